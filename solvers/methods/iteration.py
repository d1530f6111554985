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

Variables = dict[str, Array]

# A run has stalled once its gradient is this share of the first, and its error has long stopped falling.
_ROUNDING_LEVEL = 1e-11
_MIN_PATIENCE = 200


class Step(NamedTuple):
    """A method's next variables, "x" among them, and what the round showed about the point it asked about."""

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
    """Named arrays and two pure steps. The fields named in `parameters` are the user's options."""

    name: ClassVar[str]
    parameters: ClassVar[tuple[str, ...]]
    takes_k0: ClassVar[bool] = False
    needs_matrices: ClassVar[bool] = False
    # Its steps may then leave the row space of A.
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
        """The method, with safe values for the parameters that the user left out."""

    @abstractmethod
    def absorb(self, variables: Variables, total: Sums) -> Step: ...

    @abstractmethod
    def blame(self, state: "IterationState") -> str:
        """The likely cause of a run that this method could not finish."""

    def start(self, options: Options) -> Variables:
        return {"x": options.start(self.problem)}

    def request(self, variables: Variables) -> Request:
        return self.problem.gradient_request(variables["x"])

    def gauge(self, probes: Probes) -> Steps[Gauge]:
        return probes.exact_gauge() if self.needs_matrices else probes.vector_gauge()


@dataclass(frozen=True, kw_only=True)
class IterationState(State):
    variables: Variables
    stop: str | None = None
    first_residual: float = 0.0
    first_gradient: float = 0.0
    best_error: float = math.inf
    best_round: int = 0


@dataclass(frozen=True)
class Iteration:
    method: Method
    options: Options
    # Unused where a truth is known.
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
        stop = self._verdict(state, step, error, gradient_norm)
        variables = step.variables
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
        """The newest point whose error is known, and that error. A gauge needs the point's gradient."""
        if self.gauge is not None:
            return step.point, self.gauge(step.point, step.gradient, step.residual_norm)
        assert self.options.truth is not None
        return step.variables["x"], true_error(step.variables["x"], self.options.truth)

    def _verdict(self, state: IterationState, step: Step, error: float, gradient_norm: float) -> Stop | None:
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
