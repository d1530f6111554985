"""A plan, once it has been read and checked: its headings, and what each line asks for."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from fedlsq.shards.jobs.spec import Spec
from fedlsq.solvers.errors import InputError

# The one command in a plan that is no job: it works on saved models, and asks the sites nothing.
ANOVA = "anova"


class PlanError(InputError):
    """A plan has mistakes. The message has a line for each."""


@dataclass(frozen=True, kw_only=True)
class PlanLine:
    """One command of a plan."""

    # Its line in the file, and its place among the commands. Both count from 1.
    number: int
    position: int
    command: str
    # The command's first word.
    kind: str
    # The name that --out gives its result, and the names of the earlier results that it reads.
    saves: str | None = None
    reads: tuple[str, ...] = ()
    # The job, which `anova` has none of. If the line reads a model, the spec lacks its coefficients.
    spec: Spec | None = None


@dataclass(frozen=True)
class PlanHeading:
    """A line that starts with #. It stands over the commands from there to the next heading."""

    number: int
    text: str


@dataclass(frozen=True)
class AnalysisPlan:
    """The commands and the headings of a plan's file, each in their order."""

    path: Path
    lines: Sequence[PlanLine]
    headings: Sequence[PlanHeading]
