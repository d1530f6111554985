"""Every message of the wire protocol. docs/protocol.md tells the conversation."""

from typing import Annotated, Any, Literal, NamedTuple, TypeVar

import numpy as np
from pydantic import AfterValidator, ConfigDict, Field, GetPydanticSchema, TypeAdapter

from fedlsq.messages.events import Event, JobStatus, JsonObject, Record, Status
from fedlsq.solvers.exchange import Dtype, Scope, Slot

MAX_NAME_LENGTH = 200

Name = Annotated[str, Field(min_length=1, max_length=MAX_NAME_LENGTH)]
Token = Annotated[str, Field(max_length=128)]
Count = Annotated[int, Field(ge=0, lt=2**63)]
# A tuple travels as a list.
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
    # Each `Ability` of its release. The first release sends none.
    abilities: list[Token] = Field(default_factory=list)


class Ping(Record):
    type: Literal["ping"] = "ping"
    serial: Count
    round_timeout: float = Field(gt=0)


class Ticket(NamedTuple):
    """Names one round. The epoch is new for each server process, so that no older reply can match."""

    epoch: Token
    number: Count


class Pong(Record):
    type: Literal["pong"] = "pong"
    serial: Count
    working_on: Ticket | None = None
    # From a relay: the sites below it that are missing, and why.
    lost: dict[Name, str] = Field(default_factory=dict)


class Ask(Record):
    """Asks for a share of a sum."""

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
    # As it was received, up to the ticket's number: the same in every round of a loop. Otherwise empty.
    header: bytes = Field(default=b"", exclude=True, repr=False)


class Question(Record):
    """Asks for a report from each site."""

    type: Literal["question"] = "question"
    ticket: Ticket
    dropped: list[Name] = Field(default_factory=list)
    needs: list[Token] = Field(default_factory=list)
    scope: ScopeSpec | None = None
    question: JsonObject


class Reply(Record):
    """Answers an Ask with `arrays`, or a Question with `reports`, for so many sites."""

    type: Literal["reply"] = "reply"
    ticket: Ticket
    sites: Count = 1
    reports: dict[Name, JsonObject] = Field(default_factory=dict)
    arrays: dict[str, Any] = Field(default_factory=dict, exclude=True)


class Failure(Record):
    """The site cannot or will not answer."""

    type: Literal["failure"] = "failure"
    ticket: Ticket
    reason: str


class Refuse(Record):
    """The receiver may not take part. Its form is the same in every version of the protocol."""

    type: Literal["refuse"] = "refuse"
    reason: str


class StopMessage(Record):
    type: Literal["stop"] = "stop"
    failed: bool
    reason: str


class Watch(Record):
    """A monitor asks for one batch of the events after those that it has."""

    type: Literal["watch"] = "watch"
    stream: Token = ""
    after: Count = 0


class Batch(Record):
    """Events with their serial numbers. The numbers start again in each `stream`."""

    type: Literal["batch"] = "batch"
    stream: Token
    serials: list[Count]
    events: list[Event]
    status: Status


class Petition(Record):
    """An analyst asks something of a study. Asking twice does no harm."""

    type: Literal["petition"] = "petition"
    number: Count
    action: Literal["submit", "show", "follow", "cancel", "list", "greet"]
    job: Count = 0
    # To submit: the job as JSON, and a random name by which a repeat is known.
    spec: str = ""
    token: Token = ""
    # To follow: how far the analyst has got in the job's events.
    stream: Token = ""
    after: Count = 0


class Response(Record):
    """Answers the petition of that number. Its one array is JSON: a result, or a list of jobs."""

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
        return self.arrays["body"].tobytes() if "body" in self.arrays else b""

    def with_body(self, body: bytes) -> "Response":
        return self.model_copy(
            update={"arrays": {"body": np.frombuffer(body + b" " * (-len(body) % 4), "<u4")}}
        )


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
Task = Ask | Question
Answer = Reply | Failure
M = TypeVar("M", bound=Ask | Reply)
_set = object.__setattr__


def for_round(message: M, ticket: Ticket, arrays: dict[str, Any]) -> M:
    """A shallow copy that is not validated again. `model_copy` would take several times as long."""
    copy = object.__new__(type(message))
    _set(copy, "__dict__", {**message.__dict__, "ticket": ticket, "arrays": arrays})
    _set(copy, "__pydantic_fields_set__", message.__pydantic_fields_set__)
    _set(copy, "__pydantic_extra__", None)
    _set(copy, "__pydantic_private__", None)
    return copy


MESSAGE: TypeAdapter[Message] = TypeAdapter(
    Annotated[Message, Field(discriminator="type")], config=ConfigDict(defer_build=True)
)
