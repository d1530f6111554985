"""Every message of the wire protocol. docs/protocol.md describes when each is sent.

The parent of a link is a server or a relay, and its child is an agent or a relay.
"""

from typing import Annotated, Any, Literal, NamedTuple, TypeVar

import numpy as np
from pydantic import AfterValidator, ConfigDict, Field, GetPydanticSchema, TypeAdapter

from fedlsq.messages.events import Event, JobStatus, JsonObject, Record, Status
from fedlsq.solvers.exchange import Dtype, Scope, Slot

MAX_NAME_LENGTH = 200

Name = Annotated[str, Field(min_length=1, max_length=MAX_NAME_LENGTH)]
Token = Annotated[str, Field(max_length=128)]
Count = Annotated[int, Field(ge=0, lt=2**63)]
# msgpack turns a tuple into a list, so these types accept a list and make the named tuple from it again.
_Shape = Annotated[tuple[Count, ...], Field(max_length=2, strict=False)]
_SlotPair = Annotated[tuple[_Shape, Dtype], Field(strict=False), AfterValidator(Slot._make)]
SlotSpec = Annotated[Slot, GetPydanticSchema(lambda _, schema_of: schema_of(_SlotPair))]
_ScopePair = Annotated[
    tuple[Annotated[tuple[Name, ...], Field(strict=False)], str],
    Field(strict=False),
    AfterValidator(Scope._make),
]
ScopeSpec = Annotated[Scope, GetPydanticSchema(lambda _, schema_of: schema_of(_ScopePair))]
Role = Literal["agent", "relay"]


class Hello(Record):
    """An agent or a relay asks to take part. It repeats this whenever its parent falls silent."""

    type: Literal["hello"] = "hello"
    name: Name
    role: Role = "agent"
    # Random, and new for each process, so that a restart can be told from a broken link.
    instance: Token
    # The fingerprint of each site that it speaks for.
    sites: dict[Name, Token] = Field(min_length=1)
    # What its release of fedlsq can do, as `solvers/releases.py` names it.
    abilities: list[Token] = Field(default_factory=list)


class Ping(Record):
    """A parent tells a child that it is a member, and asks for a Pong as a sign of life."""

    type: Literal["ping"] = "ping"
    serial: Count
    round_timeout: float = Field(gt=0)


class Ticket(NamedTuple):
    """The identifier of one round.

    The epoch is random, and new for each process of a server or relay, so that no reply to an earlier process
    can match.
    """

    epoch: Token
    number: Count


class Pong(Record):
    """A child answers the Ping with this serial number, and says which round it is computing, if any."""

    type: Literal["pong"] = "pong"
    serial: Count
    working_on: Ticket | None = None
    # From a relay: the sites below it that are missing, and why.
    lost: dict[Name, str] = Field(default_factory=dict)


class Ask(Record):
    """A parent asks a child for its share of a sum. This is a `Request` as it travels.

    `dropped` names the sites that the run goes on without, so that a relay stops waiting for them.
    """

    type: Literal["ask"] = "ask"
    ticket: Ticket
    dropped: list[Name] = Field(default_factory=list)
    needs: list[Token] = Field(default_factory=list)
    scope: ScopeSpec | None = None
    operation: Token
    slots: dict[Token, SlotSpec] = Field(max_length=16)
    options: dict[Token, bool | int | float | str] = Field(default_factory=dict)
    design: str | None = None
    arrays: dict[str, Any] = Field(default_factory=dict, exclude=True)
    # The header as it was received, without the ticket's number, by which an agent recognises the next round
    # of the same loop. It is empty unless the codec could split the header in that way.
    header: bytes = Field(default=b"", exclude=True, repr=False)


class Question(Record):
    """A parent asks a child for a report from each of its sites. This is a `Survey` as it travels."""

    type: Literal["question"] = "question"
    ticket: Ticket
    dropped: list[Name] = Field(default_factory=list)
    needs: list[Token] = Field(default_factory=list)
    scope: ScopeSpec | None = None
    question: JsonObject


class Reply(Record):
    """A child answers an Ask with `arrays`, or a Question with `reports`.

    `sites` is the number of sites that the answer covers, which is one for an agent.
    """

    type: Literal["reply"] = "reply"
    ticket: Ticket
    sites: Count = 1
    reports: dict[Name, JsonObject] = Field(default_factory=dict)
    arrays: dict[str, Any] = Field(default_factory=dict, exclude=True)


class Failure(Record):
    """A child says why it cannot or will not answer a task."""

    type: Literal["failure"] = "failure"
    ticket: Ticket
    reason: str


class Refuse(Record):
    """A parent says why a peer may not take part. The form is the same in every version of the protocol."""

    type: Literal["refuse"] = "refuse"
    reason: str


class StopMessage(Record):
    """A parent tells a child that the run is over, and how it went."""

    type: Literal["stop"] = "stop"
    failed: bool
    reason: str


class Watch(Record):
    """A monitor asks for one Batch, with the events after the last serial number that it has seen."""

    type: Literal["watch"] = "watch"
    stream: Token = ""
    after: Count = 0


class Batch(Record):
    """The server answers a Watch with events, their serial numbers, and its present status.

    `stream` is new for each server process, and the serial numbers start again with it.
    """

    type: Literal["batch"] = "batch"
    stream: Token
    serials: list[Count]
    events: list[Event]
    status: Status


class Petition(Record):
    """An analyst's request to a study's server. It is safe to repeat.

    "greet" does nothing but get a Response, and so tests the connection.
    """

    type: Literal["petition"] = "petition"
    number: Count
    action: Literal["submit", "show", "follow", "cancel", "list", "greet"]
    job: Count = 0
    # For "submit": the job as JSON, and a random token by which the server recognises a repeat.
    spec: str = ""
    token: Token = ""
    # For "follow": the `stream` and `serial` of the last Response, so that only newer events are sent.
    stream: Token = ""
    after: Count = 0


class Response(Record):
    """The server's answer to the Petition with the same number."""

    type: Literal["response"] = "response"
    number: Count
    error: str = ""
    job: JobStatus | None = None
    stream: Token = ""
    serial: Count = 0
    events: list[Event] = Field(default_factory=list)
    arrays: dict[str, Any] = Field(default_factory=dict, exclude=True)

    @property
    def body(self) -> bytes:
        """A job's result or a list of jobs, as JSON. It is empty if the response has neither."""
        return self.arrays["body"].tobytes() if "body" in self.arrays else b""

    def with_body(self, body: bytes) -> "Response":
        """Return a copy that carries this JSON text, as an array, since a result may not fit in a header."""
        # The protocol has no array of bytes, so the text is padded with spaces to whole 32-bit words.
        padded = body + b" " * (-len(body) % 4)
        return self.model_copy(update={"arrays": {"body": np.frombuffer(padded, "<u4")}})


Message = (
    Petition
    | Response
    | Hello
    | Ping
    | Pong
    | Ask
    | Question
    | Reply
    | Failure
    | Refuse
    | StopMessage
    | Watch
    | Batch
)
# What a parent sends to open a round, and what a child sends back.
Task = Ask | Question
Answer = Reply | Failure
M = TypeVar("M", bound=Ask | Reply)
_set_attribute = object.__setattr__


def for_round(message: M, ticket: Ticket, arrays: dict[str, Any]) -> M:
    """Return a shallow copy of a message with another ticket and other arrays, without validating it.

    This runs in every round, and pydantic's `model_copy` would take several times as long.
    """
    copy = object.__new__(type(message))
    _set_attribute(copy, "__dict__", {**message.__dict__, "ticket": ticket, "arrays": arrays})
    _set_attribute(copy, "__pydantic_fields_set__", message.__pydantic_fields_set__)
    _set_attribute(copy, "__pydantic_extra__", None)
    _set_attribute(copy, "__pydantic_private__", None)
    return copy


MESSAGE: TypeAdapter[Message] = TypeAdapter(
    Annotated[Message, Field(discriminator="type")], config=ConfigDict(defer_build=True)
)
