"""IPG's step x ← x − Kg with a K that is already close to (AᴴA)⁻¹, for all right-hand sides at once.

The step Kg is the error of x only as far as K is right. So the same steps can be taken on a probe: a random
start for b = 0. It dies away if K is right in every direction, and otherwise shows where it is not.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fedlsq.solvers.exchange import Array, Request, Slot, Steps, Sums
from fedlsq.solvers.journal import Journal, Progress, State
from fedlsq.solvers.methods.solution import Solution
from fedlsq.solvers.numerics import EPSILON, norm
from fedlsq.solvers.options import Options
from fedlsq.solvers.problem import Problem
from fedlsq.solvers.stopping import Stop, true_error
from fedlsq.solvers.sums.sparse import FINE

# The probe starts at about 1 in each direction, so this is also the chance that one goes unnoticed.
_PROBE_GONE = 1e-6
_SLOWEST_RATE = 0.7
# With no tol given, it goes on until the step after the last would be this small.
_SETTLED = 1e-11


@dataclass(frozen=True, kw_only=True)
class RefinementState(State):
    x: Array
    # With unit columns. None once it has died away.
    probe: Array | None
    # By how much each step shrinks the error, as far as the probe shows.
    rate: float = 0.0
    is_fine: bool = False
    # The largest relative step of any column.
    size: float = np.inf
    # For each column at x, where the last round gave them to full precision.
    squares: Array | None = None
    stop: str | None = None


@dataclass(frozen=True, eq=False)
class Refinement:
    name: str
    problem: Problem
    options: Options
    newton_step: Callable[[Array], Array]
    lengths: Array
    # Of A with unit columns.
    condition: float
    x0: Array
    is_probed: bool
    # Whether to leave no digit to the rounding of a plain gradient.
    is_thorough: bool

    def run(self, journal: Journal) -> Steps[tuple[Solution, RefinementState]]:
        unpenalised = replace(self.problem, penalty=None)
        state = yield from journal.run(f"{self.name} steps", self, unpenalised)
        if (squares := state.squares) is None:
            slots = {"squares": Slot(state.x.shape[1:])}
            squares = (yield self.problem.request("gradients", slots, x=state.x))["squares"]
        solution = Solution(self._shaped(state.x), self.name, Stop(str(state.stop)), state.rounds)
        solution.residual_norm = norm(np.sqrt(squares))
        solution.residual_norms = np.sqrt(squares) if self.problem.sides > 1 else None
        solution.error_estimate = state.size if state.probe is None else None
        solution.is_measured = True
        if self.options.truth is not None:
            solution.relative_error = true_error(solution.x, self.options.truth)
            if solution.relative_error > self.options.target and solution.stop is Stop.CONVERGED:
                solution.stop = Stop.STALLED
        return solution, state

    def start(self) -> RefinementState:
        probe = np.random.default_rng(1).standard_normal(len(self.lengths)) * (self.lengths > 0)
        return RefinementState(x=self.x0, probe=probe.astype(self.x0.dtype) if self.is_probed else None)

    def request(self, state: RefinementState) -> Request:
        whole, probe = self.problem.slot(*state.x.shape), state.probe
        slots = {"gradient": whole, "squares": Slot(whole.shape[1:])}
        slots |= {"remainder": whole} if state.is_fine else {}
        slots |= {} if probe is None else {"product": self.problem.slot(len(probe))}
        request = self.problem.request(
            "gradients", slots, x=state.x, v=None if probe is None else probe / self._scales
        )
        return replace(request, options={**request.options, FINE: state.is_fine})

    @np.errstate(all="ignore")
    def absorb(self, state: RefinementState, total: Sums) -> tuple[RefinementState, Progress]:
        gradient, squares, penalty = total["gradient"], total["squares"], self.problem.penalty
        gradient = gradient + total["remainder"] if state.is_fine else gradient
        gradient = gradient if penalty is None else gradient + penalty[:, None] * state.x
        step = self.newton_step(gradient)
        x = state.x - step
        size, noise = self._sizes(step, x, np.sqrt(squares))
        new = self._probed(replace(state, rounds=state.rounds + 1, x=x, size=size), total)
        # The step takes this much off the squared residual. Unless that is little, the difference cancels.
        gain = np.einsum("ij,ij->j", gradient.conj() if self.problem.is_complex else gradient, step).real
        is_known = penalty is None and (abs(gain) <= 1e-6 * squares).all() and new.probe is None
        is_slow = size > max(state.size / 2, state.size * (1 + new.rate) / 2)
        is_rough = not state.is_fine and (noise > self._allowed_noise or is_slow)
        stop = self._verdict(new, is_slow, is_rough)
        new = replace(new, squares=squares - gain if is_known else None, is_fine=state.is_fine or is_rough)
        if not np.isfinite(size) and not np.isfinite(x).all():
            new, stop = replace(new, x=state.x), Stop.STALLED
        truth = self.options.truth
        error = size if truth is None else true_error(self._shaped(x), truth)
        progress = Progress(
            self.name,
            new.rounds,
            self.options.target,
            error,
            truth is not None,
            norm(gradient),
            norm(np.sqrt(squares)),
        )
        return replace(new, stop=stop and stop.value, done=stop is not None), progress

    @property
    def _scales(self) -> Array:
        return np.where(self.lengths > 0, self.lengths, 1)

    @property
    def _allowed_noise(self) -> float:
        return min(100 * EPSILON if self.is_thorough else np.inf, self.options.target / 10)

    def _shaped(self, x: Array) -> Array:
        return x if self.problem.sides > 1 else x[:, 0]

    def _sizes(self, step: Array, x: Array, residuals: Array) -> tuple[float, float]:
        """The relative step, also with unit columns, and how far a plain gradient's rounding can move x.

        As in `stopping.relative`, an x of rounding noise counts as a small share of what would explain b.
        """
        longest, weights = self.lengths.max() or 1.0, (self.lengths / (self.lengths.max() or 1)) ** 2
        floor = np.maximum(1e-4 * residuals / longest, 1e-300)
        (steps, scaled_steps), (sizes, scaled_sizes) = (_lengths(each, weights) for each in (step, x))
        sizes, scaled_sizes = np.maximum(sizes, floor), np.maximum(scaled_sizes, floor)
        noise = (
            self.condition
            * EPSILON
            * (1 + self.condition * residuals / longest / scaled_sizes)
            / np.sqrt(len(x))
        )
        return float(np.max([steps / sizes, scaled_steps / scaled_sizes])), float(noise.max())

    def _probed(self, state: RefinementState, total: Sums) -> RefinementState:
        if state.probe is None:
            return state
        product = total["product"]
        if self.problem.penalty is not None:
            product = product + self.problem.penalty * state.probe / self._scales
        probe = state.probe - self._scales * self.newton_step(product[:, None])[:, 0]
        rate = norm(probe) / (norm(state.probe) or 1)
        return replace(state, probe=None if norm(probe) <= _PROBE_GONE else probe, rate=rate)

    def _verdict(self, state: RefinementState, is_slow: bool, is_rough: bool) -> Stop | None:
        is_last = state.rounds >= self.options.max_rounds
        if state.probe is not None:
            if state.rounds > 2 and not state.rate <= _SLOWEST_RATE:
                return Stop.STALLED
        elif not is_rough:
            is_within = state.size <= self.options.target * (1 - state.rate)
            is_settled = (state.size if self.is_thorough else state.size * state.rate) <= _SETTLED
            if is_within and (self.options.tol is not None or is_settled or is_slow or is_last):
                return Stop.CONVERGED
            if is_slow:
                return Stop.STALLED
        return Stop.MAX_ROUNDS if is_last else None


def _lengths(values: Array, weights: Array) -> Array:
    """Of each column, plain and with these weights on the squares."""
    squares = np.square(abs(values) if values.dtype.kind == "c" else values)
    both = np.stack([np.ones_like(weights), weights])
    unit = 1.0
    if not (((sums := both @ squares) > 1e-200) & (sums < 1e200)).all():
        unit = np.maximum(abs(values).max(axis=0), 1e-300)
        sums = both @ np.square(abs(values) / unit)
    lengths: Array = unit * np.sqrt(sums)
    return lengths
