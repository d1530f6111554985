"""The loop around a method that takes many small steps: it measures each iterate and decides when to stop."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from fedlsq.solvers.exchange import Array, Request, Steps, Sums
from fedlsq.solvers.journal import Progress, State
from fedlsq.solvers.numerics import norm
from fedlsq.solvers.options import Options
from fedlsq.solvers.probes.probes import Probes
from fedlsq.solvers.problem import Problem
from fedlsq.solvers.stopping import Gauge, Stop, true_error

# All that a method carries from round to round. A checkpoint stores these arrays by name.
Variables = dict[str, Array]

# A run has stalled once its gradient is down to this share of the first one, and its error has not fallen
# for _MIN_PATIENCE rounds, nor for half as many as it took to get there.
_ROUNDING_LEVEL = 1e-11
_MIN_PATIENCE = 200


class Step(NamedTuple):
    """What a method made of one round: its next variables, and what the round showed.

    `point` is the x that the round asked about, to which `gradient` and `residual_norm` belong.
    """

    variables: Variables
    point: Array
    gradient: Array
    residual_norm: float
    preconditioner_residual: float | None = None
    # Set by a method that can tell by itself that going on is useless.
    stop: Stop | None = None
    # Set by a method that has come to rest, though its gradient may not be small.
    is_settled: bool = False


@dataclass(frozen=True, eq=False)
class Method(ABC):
    """The base of every method that takes many small steps.

    A method holds no state. It says what to ask the sites for given variables, among which is always "x", and
    how their sum leads to the next variables. `Iteration` runs the loop.
    """

    name: ClassVar[str]
    # The user's options that it takes. Each is also a field of the method.
    parameters: ClassVar[tuple[str, ...]]
    # Whether it takes a preconditioner as the option k0.
    takes_k0: ClassVar[bool] = False
    # Whether it always holds n-by-n matrices.
    needs_matrices: ClassVar[bool] = False
    # Whether it rescales the columns. Its steps may then leave the row space of A, and miss the solution
    # of least norm.
    scales_columns: ClassVar[bool] = False
    # The residual may grow this much before the run counts as diverged.
    growth_limit: ClassVar[float] = 1e10
    # A warning for a run that stalled or ran out of rounds.
    caveat: ClassVar[str] = ""

    problem: Problem

    @classmethod  # noqa: B027
    def check(cls, options: Options) -> None:
        """Refuse options that this method cannot work with, before any agent is started."""

    @classmethod
    @abstractmethod
    def tuned(cls, probes: Probes) -> Steps[Self]:
        """Build the method, with safe values for the parameters that the user left out."""

    @abstractmethod
    def absorb(self, variables: Variables, total: Sums) -> Step:
        """Take one step, given the sum of the sites' replies to `request`."""

    @abstractmethod
    def blame(self, state: "IterationState") -> str:
        """Say what is the likely cause of a run that this method could not finish."""

    def start(self, options: Options) -> Variables:
        """Return the variables before the first round."""
        return {"x": options.start(self.problem)}

    def request(self, variables: Variables) -> Request:
        """Return what to ask the sites next. By default that is the gradient at x."""
        return self.problem.gradient_request(variables["x"])

    def gauge(self, probes: Probes) -> Steps[Gauge]:
        """Make the function that tells how far an iterate is from the solution."""
        return probes.exact_gauge() if self.needs_matrices else probes.vector_gauge()


@dataclass(frozen=True, kw_only=True)
class IterationState(State):
    """A method's variables, and the history by which the loop tells that it has diverged or stalled."""

    variables: Variables
    stop: str | None = None
    first_residual: float = 0.0
    first_gradient: float = 0.0
    best_error: float = math.inf
    best_round: int = 0


@dataclass(frozen=True)
class Iteration:
    """The stage that runs a `Method` until it converges, diverges, stalls or runs out of rounds."""

    method: Method
    options: Options
    # None where the user gave the true solution, against which the error is then measured.
    gauge: Gauge | None

    def start(self) -> IterationState:
        return IterationState(variables=self.method.start(self.options))

    def request(self, state: IterationState) -> Request:
        return self.method.request(state.variables)

    def absorb(self, state: IterationState, total: Sums) -> tuple[IterationState, Progress]:
        with np.errstate(all="ignore"):
            step = self.method.absorb(state.variables, total)
            x, error = self._measure(step)
        gradient_norm = norm(step.gradient)
        state = replace(state, rounds=state.rounds + 1)
        if state.rounds == 1:
            state = replace(state, first_residual=step.residual_norm, first_gradient=gradient_norm)
        if error < 0.99 * state.best_error:
            state = replace(state, best_error=error, best_round=state.rounds)
        stop = self._reason_to_stop(state, step, error, gradient_norm)
        variables = step.variables
        # The result is the point whose error was measured, or the last one before a step that diverged.
        if stop is Stop.CONVERGED:
            variables = variables | {"x": x}
        elif stop is Stop.DIVERGED:
            variables = state.variables
        progress = Progress(
            self.method.name,
            state.rounds,
            self.options.target,
            error,
            self.gauge is None,
            gradient_norm,
            step.residual_norm,
            step.preconditioner_residual,
        )
        return replace(state, variables=variables, stop=stop, done=stop is not None), progress

    def _measure(self, step: Step) -> tuple[Array, float]:
        """Return the newest point whose error can be known, and that error.

        A gauge needs the point's gradient, so it lags one step behind a comparison with the truth.
        """
        if self.gauge is not None:
            return step.point, self.gauge(step.point, step.gradient, step.residual_norm)
        assert self.options.truth is not None
        return step.variables["x"], true_error(step.variables["x"], self.options.truth)

    def _reason_to_stop(
        self, state: IterationState, step: Step, error: float, gradient_norm: float
    ) -> Stop | None:
        if error <= self.options.target:
            return Stop.CONVERGED
        if step.stop is not None:
            return step.stop
        has_grown = step.residual_norm > self.method.growth_limit * state.first_residual > 0
        # The second test stops a wild step before the sites overflow on it, and catches NaN.
        if has_grown or not norm(step.variables["x"]) < 1e120:
            return Stop.DIVERGED
        is_flat = state.rounds - state.best_round > max(_MIN_PATIENCE, state.best_round // 2)
        if is_flat and (step.is_settled or gradient_norm <= _ROUNDING_LEVEL * state.first_gradient):
            return Stop.STALLED
        return Stop.MAX_ROUNDS if state.rounds >= self.options.max_rounds else None
