"""The interface between the server and a job, and the running totals that the server keeps for it."""

import time
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

from fedlsq.solvers.exchange import Steps
from fedlsq.solvers.journal import Journal


@dataclass
class Tally:
    """The running totals of a run. The job fills in `rows`, and the server keeps the rest up to date."""

    agents: tuple[str, ...] = ()
    dropped: tuple[str, ...] = ()
    rows: dict[str, int] = field(default_factory=dict)
    # Groups of sites whose fingerprints show that they hold the same rows. With keys there are none, since
    # each site's fingerprint then depends on its key.
    twins: list[list[str]] = field(default_factory=list)
    # Warnings for the result from a wrapper around the job, such as the one that masks its sums.
    warnings: list[str] = field(default_factory=list)
    is_masked: bool = False
    # In a study, the version of each site's data that the job runs on.
    data_versions: dict[str, str] = field(default_factory=dict)
    exchanges: int = 0
    bytes_sent: int = 0
    bytes_received: int = 0
    started: float = field(default_factory=time.monotonic)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.started


class Outcome(Protocol):
    """The result of a job, such as a solution, a model or a description."""

    def to_dict(self) -> dict[str, Any]:
        """Return the object that --json prints."""

    def _stored(self) -> dict[str, Any]:
        """Return what a study stores: `to_dict`, and all else that is needed to rebuild the result."""


R = TypeVar("R", bound=Outcome)
R_co = TypeVar("R_co", bound=Outcome, covariant=True)


class Job(Protocol[R_co]):
    """Something that an analyst asks for, as the server runs it: a series of queries to the sites."""

    def identity(self) -> dict[str, Any]:
        """Return every choice that shapes the answer, as JSON values. A checkpoint must match these."""

    def steps(self, journal: Journal, tally: Tally) -> Steps[R_co]:
        """Yield the job's queries from its start, and return its result.

        This is called again after a resume, and when the set of sites changes.
        """
