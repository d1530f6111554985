"""The result of running a plan: how each of its jobs ended."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fedlsq.messages.events import JobState
from fedlsq.messages.text import printable
from fedlsq.orchestrator.plans.plan import PlanLine
from fedlsq.solvers.errors import FedlsqError

FORMAT_VERSION = 1


@dataclass(frozen=True, kw_only=True)
class PlanJob:
    """How one command of a plan ended."""

    _line: PlanLine = field(repr=False)
    state: JobState
    """It is "done", "refused", "failed" or "cancelled"."""
    message: str
    """The outcome or the error, in one line."""
    result: Any = field(default=None, repr=False)
    """A Model, or any other command's result with its `summary()` and `to_dict()`. None if there is none."""
    error: FedlsqError | None = field(default=None, repr=False)
    """The error that the job would have raised by itself, if any."""
    data_versions: dict[str, str] = field(default_factory=dict, repr=False)
    """For each site, a name for the data that the result is of."""
    # The version of fedlsq that asked for the result, and whether that was in an earlier run.
    _fedlsq_version: str = field(default="", repr=False)
    _is_kept: bool = field(default=False, repr=False)

    @property
    def command(self) -> str:
        """The command, as it stands in the plan."""
        return self._line.command

    @property
    def line(self) -> int:
        """The number of its line in the plan."""
        return self._line.number

    @property
    def warnings(self) -> list[str]:
        """The result's warnings, of which the first says so if it did not converge."""
        if self.result is None:
            return []
        if getattr(self.result, "converged", True):
            return list(self.result.warnings)
        return [f"{self.result.method} {self.message}", *self.result.warnings]

    @property
    def _reasons(self) -> list[str]:
        """Why the job was not answered, with a line for each site that gave a reason."""
        if self.error is not None:
            return str(self.error).split("\n")
        refusals = getattr(self.result, "refusals", {})
        return [f"agent {site}: {reason}" for site, reason in refusals.items()] or [self.message]

    def to_dict(self) -> dict[str, Any]:
        """Its entry in the object that --json prints."""
        result = None if self.result is None else self.result.to_dict()
        return {"command": self.command, "state": self.state, "message": self.message, "result": result}


@dataclass(frozen=True, kw_only=True, repr=False)
class PlanResult:
    """What `run` returns. A job that was not answered raises no error, so look at each one's `state`."""

    jobs: list[PlanJob]
    """A job for each command, in the plan's order."""
    report: Path | None
    """The report's file. A check writes none."""
    warnings: list[str]
    """What is doubtful about the run as a whole. Each job has its own warnings too."""

    @property
    def message(self) -> str:
        """How many jobs were answered, and how the others ended."""
        counts = Counter(job.state for job in self.jobs)
        verb = "would be answered" if self.report is None else "answered"
        noun = "job" if len(self.jobs) == 1 else "jobs"
        answered = f"{counts.pop('done', 0):,} of {len(self.jobs):,} {noun} {verb}"
        return ", ".join([answered, *(f"{count:,} {state}" for state, count in counts.items())])

    def to_dict(self) -> dict[str, Any]:
        """The object that --json prints."""
        return {"format_version": FORMAT_VERSION, "jobs": [job.to_dict() for job in self.jobs]}

    def summary(self) -> str:
        """The text that the command prints: each job that was not answered, and then the totals."""
        lines = []
        for job in self.jobs:
            if job.state != "done":
                lines += [f"line {job.line}, {job.state}: {job.command}"]
                lines += [f"  {reason}" for reason in job._reasons]
        if lines:
            lines.append("")
        lines += [f"warning: {warning}" for warning in self.warnings]
        lines.append(self.message)
        with_warnings = sum(bool(job.warnings) for job in self.jobs)
        if with_warnings:
            lines[-1] += f"; {with_warnings:,} with warnings"
        if self.report is not None:
            lines.append(f"the report is {self.report}")
        return "\n".join(map(printable, lines))

    def __repr__(self) -> str:
        return self.summary()
