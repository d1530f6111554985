"""What a run tells those who watch it: monitors, the progress display and the run log."""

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
    """Within a union of models, pydantic lets NaN into a JsonValue whatever their settings."""
    json.dumps(value, allow_nan=False)
    return value


JsonObject = Annotated[dict[str, JsonValue], AfterValidator(_finite)]


class Record(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False, defer_build=True)


class _Event(Record):
    # Seconds since 1970, by the server's clock.
    time: float = Field(default_factory=time.time)


class StartEvent(_Event):
    event: Literal["start"] = "start"
    job: JsonObject
    resumed: bool = False


class SiteEvent(_Event):
    event: Literal["site"] = "site"
    site: str
    state: SiteState
    reason: str = ""


class RoundEvent(_Event):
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
    event: Literal["notice"] = "notice"
    message: str


class EndEvent(_Event):
    """After "paused" the server may come back and go on from its checkpoint."""

    event: Literal["end"] = "end"
    outcome: Ending
    message: str
    # The scalars of --json, and the first entries of its main lists.
    result: JsonObject | None = None


Event = Annotated[StartEvent | SiteEvent | RoundEvent | NoticeEvent | EndEvent, Field(discriminator="event")]
EVENT: TypeAdapter[Event] = TypeAdapter(Event, config=ConfigDict(defer_build=True))
Listener = Callable[[Event], None]


class SiteStatus(Record):
    name: str
    state: Literal["idle", "computing", "lost", "dropped"]
    # The relay through which the server reaches it. Its reply time is then the relay's.
    via: str | None = None
    rows: int | None = None
    # How long its last reply took, and for how long the next has been owed or the site has been lost.
    reply_seconds: float | None = None
    waiting_seconds: float | None = None
    # For how much longer a lost site is waited for.
    seconds_left: float | None = None


class JobStatus(Record):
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
    # The open jobs, and the last that ended.
    jobs: list[JobStatus]
    counts: dict[JobState, int]


class Status(Record):
    """The federation as it stands."""

    expected: int
    joined: int
    exchanges: int
    seconds: float
    bytes_sent: int
    bytes_received: int
    sites: list[SiteStatus]
    # Who has yet to join, as far as the server knows names.
    missing: list[str] = Field(default_factory=list)
    study: StudyStatus | None = None
