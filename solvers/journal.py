"""Run a job's stages so that the job can be saved between any two rounds and picked up again."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

from fedlsq.solvers.exchange import Request, Steps, Sums


@dataclass(frozen=True)
class Progress:
    """The figures of one round of a method, for the progress line, the log and monitors.

    `error` is relative to the size of x. It is an estimate or a bound, unless the user gave the true
    solution, and then `error_is_true` is set.
    """

    method: str
    round: int
    tol: float
    error: float | None
    error_is_true: bool
    gradient_norm: float | None
    residual_norm: float | None
    preconditioner_residual: float | None = None
    # Set for a model that is fitted by likelihood. Its `error` is the step's size in standard errors.
    deviance: float | None = None


@dataclass(frozen=True, kw_only=True)
class State:
    """What a stage carries from one round to the next.

    The fields are scalars, arrays and dicts of arrays, and are never changed in place. A checkpoint stores
    them by name, so a field of any subclass must keep its name.
    """

    rounds: int = 0
    done: bool = False


S = TypeVar("S", bound=State)


class Stage(Protocol[S]):
    """A loop of rounds, written as pure functions of a state so that it can be saved and resumed."""

    def start(self) -> S:
        """Return the state before the first round."""

    def request(self, state: S) -> Request:
        """Return what to ask the sites in the next round."""

    def absorb(self, state: S, total: Sums) -> tuple[S, Progress | str | None]:
        """Take in the sum of the replies. Return the next state, and figures or a notice to show."""


class Asking(Protocol):
    """Anything that can get the sum for a request, such as a `Problem`."""

    def ask(self, request: Request) -> Steps[Sums]: ...


class Journal:
    """The latest state of each stage of a job. It is all that a checkpoint needs of the solvers.

    A resumed job starts again from its first line. Rounds outside any stage are asked again, and
    get the same answers; a stage goes on from its saved state.
    """

    def __init__(
        self,
        report: Callable[[Progress | str], None] = lambda progress: None,
        stages: dict[str, dict[str, Any]] | None = None,
    ) -> None:
        self.report = report
        self.stages = dict(stages or {})

    def run(self, name: str, stage: Stage[S], problem: Asking) -> Steps[S]:
        """Run a stage to its end, resuming any state saved under `name`. Return its last state."""
        state = replace(stage.start(), **self.stages.get(name, {}))
        while not state.done:
            total = yield from problem.ask(stage.request(state))
            state, progress = stage.absorb(state, total)
            # One assignment, so that a checkpoint taken from another thread sees a whole round.
            self.stages = self.stages | {name: vars(state)}
            if progress is not None:
                self.report(progress)
        return state


class SideJournal(Journal):
    """A view of a journal for one of several solves in a job, such as one for each right-hand side.

    They all run stages of the same names, so this adds the solve's own number or name to each.
    """

    def __init__(self, whole: Journal, side: int | str) -> None:
        super().__init__(whole.report)
        self._whole = whole
        self._side = side

    def run(self, name: str, stage: Stage[S], problem: Asking) -> Steps[S]:
        return self._whole.run(f"{name} {self._side}", stage, problem)
