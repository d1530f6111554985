"""What the server needs from a job, and the account that it keeps for it."""

import time
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

from fedlsq.solvers.exchange import Steps
from fedlsq.solvers.journal import Journal


@dataclass
class Tally:
    """The running totals of a run. The job fills in `rows`; the rest is kept for it."""

    agents: tuple[str, ...] = ()
    dropped: tuple[str, ...] = ()
    rows: dict[str, int] = field(default_factory=dict)
    # Groups of sites with one fingerprint. With keys there are none, as each site's is keyed.
    twins: list[list[str]] = field(default_factory=list)
    # From a job that wraps the one that makes the result.
    warnings: list[str] = field(default_factory=list)
    is_masked: bool = False
    data_versions: dict[str, str] = field(default_factory=dict)
    exchanges: int = 0
    bytes_sent: int = 0
    bytes_received: int = 0
    started: float = field(default_factory=time.monotonic)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.started


class Outcome(Protocol):
    def to_dict(self) -> dict[str, Any]:
        """The object that --json prints."""

    def _stored(self) -> dict[str, Any]:
        """The same, with all else that is needed to make it again exactly."""


R = TypeVar("R", bound=Outcome)
R_co = TypeVar("R_co", bound=Outcome, covariant=True)


class Job(Protocol[R_co]):
    def identity(self) -> dict[str, Any]:
        """Every choice that shapes the answer, as JSON values. A checkpoint must match it."""

    def steps(self, journal: Journal, tally: Tally) -> Steps[R_co]:
        """The job from its start. It is called again after a resume, and when the sites change."""
