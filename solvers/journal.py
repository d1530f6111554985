"""Run a job's stages so that the job can be saved between any two rounds and picked up again."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

from fedlsq.solvers.exchange import Request, Steps, Sums


@dataclass(frozen=True)
class Progress:
    """One round of a method. `error` is relative, and is a true error only where a truth is known."""

    method: str
    round: int
    tol: float
    error: float | None
    error_is_true: bool
    gradient_norm: float | None
    residual_norm: float | None
    preconditioner_residual: float | None = None
    # For a model beyond least squares, whose `error` is its step in standard errors.
    deviance: float | None = None


@dataclass(frozen=True, kw_only=True)
class State:
    """What a stage carries between rounds: scalars, arrays and dicts of arrays, never changed in place."""

    rounds: int = 0
    done: bool = False


S = TypeVar("S", bound=State)


class Stage(Protocol[S]):
    """A loop of rounds, as pure steps."""

    def start(self) -> S: ...

    def request(self, state: S) -> Request: ...

    def absorb(self, state: S, total: Sums) -> tuple[S, Progress | str | None]:
        """The next state, and what to show for the round: a method's figures, or a notice."""


class Asking(Protocol):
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
    """For one of several right-hand sides, each of which runs stages of the same names."""

    def __init__(self, whole: Journal, side: int) -> None:
        super().__init__(whole.report)
        self._whole, self._side = whole, side

    def run(self, name: str, stage: Stage[S], problem: Asking) -> Steps[S]:
        return self._whole.run(f"{name} {self._side}", stage, problem)
