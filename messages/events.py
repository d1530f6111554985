"""The events and the status that a run reports to monitors, the progress display and the run log."""

import json
import time
from collections.abc import Callable
from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, JsonValue, TypeAdapter

SiteState = Literal["joined", "left", "lost", "back", "dropped"]
Ending = Literal["converged", "unconverged", "failed", "paused"]
JobState = Literal["queued", "waiting", "running", "done", "refused", "failed", "cancelled"]
OPEN_STATES = ("queued", "waiting", "running")


def _finite(value: dict[str, JsonValue]) -> dict[str, JsonValue]:
    """Raise ValueError if a JSON object holds NaN or infinity.

    Within a union of models, pydantic lets those into a JsonValue whatever the models' settings.
    """
    json.dumps(value, allow_nan=False)
    return value


JsonObject = Annotated[dict[str, JsonValue], AfterValidator(_finite)]


class Record(BaseModel):
    """The base of all models that travel: immutable, strictly typed, and free of NaN and infinity."""

    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False, defer_build=True)


class _Event(Record):
    """The base of all events. Each is stamped with the time at which it was made."""

    # Seconds since 1970, by the server's clock.
    time: float = Field(default_factory=time.time)


class StartEvent(_Event):
    """A job has started, or has resumed from a checkpoint. `job` holds the choices that define it."""

    event: Literal["start"] = "start"
    job: JsonObject
    resumed: bool = False


class SiteEvent(_Event):
    """A site's state has changed.

    A site that goes away before all have joined has "left". After that it is "lost", until it is "back" or
    the run has "dropped" it and gone on without it.
    """

    event: Literal["site"] = "site"
    site: str
    state: SiteState
    reason: str = ""


class RoundEvent(_Event):
    """A method has finished a round: the figures of its `Progress`, with the time and traffic so far."""

    event: Literal["round"] = "round"
    method: str
    round: int
    tol: float
    error: float | None
    error_is_true: bool
    gradient_norm: float | None
    residual_norm: float | None
    preconditioner_residual: float | None
    seconds: float
    bytes_sent: int
    bytes_received: int
    deviance: float | None = None


class NoticeEvent(_Event):
    """Something happened that is worth a line in the log."""

    event: Literal["notice"] = "notice"
    message: str


class EndEvent(_Event):
    """A job has ended. After "paused" the server may come back and go on from its checkpoint."""

    event: Literal["end"] = "end"
    outcome: Ending
    message: str
    # The scalars of --json, and the first entries of its main lists.
    result: JsonObject | None = None


Event = Annotated[StartEvent | SiteEvent | RoundEvent | NoticeEvent | EndEvent, Field(discriminator="event")]
EVENT: TypeAdapter[Event] = TypeAdapter(Event, config=ConfigDict(defer_build=True))
Listener = Callable[[Event], None]


class SiteStatus(Record):
    """What the server knows of one site at this moment."""

    name: str
    state: Literal["idle", "computing", "lost", "dropped"]
    # The relay through which the server reaches it. Its reply time is then the relay's.
    via: str | None = None
    rows: int | None = None
    # How long its last reply took.
    reply_seconds: float | None = None
    # For how long it has owed the next reply, or has been lost.
    waiting_seconds: float | None = None
    # For how much longer a lost site is waited for.
    seconds_left: float | None = None


class JobStatus(Record):
    """One job of a study: who asked for what, and how far it has got."""

    id: int
    analyst: str
    state: JobState
    asked: JsonObject
    # What it waits for, or how it ended.
    message: str = ""
    # For a job that was refused or has failed: whether the cause is what was asked, and not a lost site.
    is_bad_input: bool = False
    submitted: float


class StudyStatus(Record):
    """A study's current jobs, and how many of all its jobs are in each state."""

    # The jobs that ended most recently, and then the open ones.
    jobs: list[JobStatus]
    counts: dict[JobState, int]


class Status(Record):
    """The state of the whole federation at this moment, as monitors are told it."""

    # These two count the server's direct children, so a relay is one.
    expected: int
    joined: int
    # All rounds so far, including those outside a method's loop.
    exchanges: int
    seconds: float
    bytes_sent: int
    bytes_received: int
    sites: list[SiteStatus]
    # Who has yet to join, as far as the server knows names.
    missing: list[str] = Field(default_factory=list)
    study: StudyStatus | None = None
