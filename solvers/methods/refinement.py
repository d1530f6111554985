"""Refine x for all right-hand sides at once, given a K that is already close to (AᴴA)⁻¹.

Each round takes IPG's step x ← x − Kg, with g the gradient. That step equals the error of x only as far as K
is right. To check K, the same steps can be taken on a probe: a random start for the problem with b = 0, whose
solution is 0. The probe dies away if K is right in every direction, and otherwise shows where it is not.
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
from fedlsq.solvers.stopping import LEAST_SIZE, Stop, true_error
from fedlsq.solvers.sums.sparse import FINE

# The probe has died away once its norm is under this. It starts at about 1 in each direction, so this is
# also the chance that a direction in which K is wrong goes unnoticed.
_PROBE_GONE = 1e-6
# The run has stalled if a step leaves more than this share of the probe.
_SLOWEST_RATE = 0.7
# With no tol given, the steps go on until they are this small, relative to x.
_SETTLED = 1e-11


@dataclass(frozen=True, kw_only=True)
class RefinementState(State):
    """The latest x, with a column for each right-hand side, and what the steps have shown so far."""

    x: Array
    # The probe, for A with unit columns. None once it has died away, or if there is none.
    probe: Array | None
    # The factor by which each step shrinks the error, as far as the probe shows.
    rate: float = 0.0
    # Whether the sites are asked for the fine gradient, which has digits beyond double precision.
    is_fine: bool = False
    # The latest step relative to x, for the right-hand side where that is largest.
    size: float = np.inf
    # ‖Ax − b‖² for each right-hand side, if the last round gave them to full precision.
    squares: Array | None = None
    stop: str | None = None


@dataclass(frozen=True, eq=False)
class Refinement:
    """The stage that refines x with a given K, dense or sparse."""

    # The name of the method that this is part of.
    name: str
    problem: Problem
    options: Options
    # Multiplies gradients by K.
    newton_step: Callable[[Array], Array]
    # The lengths of A's columns, and its condition number with unit columns.
    lengths: Array
    condition: float
    x0: Array
    # Whether to check K with a probe.
    is_probed: bool
    # Whether to ask for the fine gradient even where a plain one would meet the tolerance.
    is_thorough: bool

    def run(self, journal: Journal) -> Steps[tuple[Solution, RefinementState]]:
        """Run the stage to its end. Return the solution, and the last state."""
        # `absorb` adds the ridge penalty itself, so that the residuals stay without it.
        unpenalised = replace(self.problem, penalty=None)
        state = yield from journal.run(f"{self.name} steps", self, unpenalised)
        squares = state.squares
        if squares is None:
            slots = {"squares": Slot(state.x.shape[1:])}
            total = yield self.problem.request("gradients", slots, x=state.x)
            squares = total["squares"]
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
        if not self.is_probed:
            return RefinementState(x=self.x0, probe=None)
        probe = np.random.default_rng(1).standard_normal(len(self.lengths))
        # No step could shrink its entry for a column of zeros.
        probe[self.lengths == 0] = 0
        return RefinementState(x=self.x0, probe=probe.astype(self.x0.dtype))

    def request(self, state: RefinementState) -> Request:
        like_x = self.problem.slot(*state.x.shape)
        slots = {"gradient": like_x, "squares": Slot(like_x.shape[1:])}
        if state.is_fine:
            slots["remainder"] = like_x
        v = None
        if state.probe is not None:
            slots["product"] = self.problem.slot(len(state.probe))
            v = state.probe / self._scales
        request = self.problem.request("gradients", slots, x=state.x, v=v)
        return replace(request, options={**request.options, FINE: state.is_fine})

    @np.errstate(all="ignore")
    def absorb(self, state: RefinementState, total: Sums) -> tuple[RefinementState, Progress]:
        gradient = total["gradient"]
        if state.is_fine:
            gradient = gradient + total["remainder"]
        if self.problem.penalty is not None:
            gradient = gradient + self.problem.penalty[:, None] * state.x
        residuals = np.sqrt(total["squares"])
        step = self.newton_step(gradient)
        x = state.x - step
        size, noise = self._step_size_and_noise(step, x, residuals)
        new = self._with_probe_stepped(replace(state, rounds=state.rounds + 1, x=x, size=size), total)

        # Steps that no longer shrink as the probe does are made of rounding.
        is_slow = size > max(state.size / 2, state.size * (1 + new.rate) / 2)
        turns_fine = not state.is_fine and (noise > self._allowed_noise or is_slow)
        stop = self._reason_to_stop(new, is_slow, turns_fine)
        if not np.isfinite(size) and not np.isfinite(x).all():
            new = replace(new, x=state.x)
            stop = Stop.STALLED
        new = replace(
            new,
            squares=self._squares_after(step, gradient, total["squares"]) if new.probe is None else None,
            is_fine=state.is_fine or turns_fine,
            stop=None if stop is None else stop.value,
            done=stop is not None,
        )

        truth = self.options.truth
        error = size if truth is None else true_error(self._shaped(x), truth)
        target = self.options.target
        return new, Progress(
            self.name, new.rounds, target, error, truth is not None, norm(gradient), norm(residuals)
        )

    def _squares_after(self, step: Array, gradient: Array, squares: Array) -> Array | None:
        """Return each ‖Ax − b‖² after a step, or None if it takes a round to know them to full precision."""
        if self.problem.penalty is not None:
            return None
        # The step takes this much off each. Unless that is little, the difference would cancel.
        gain = np.einsum("ij,ij->j", gradient.conj() if self.problem.is_complex else gradient, step).real
        return squares - gain if (abs(gain) <= 1e-6 * squares).all() else None

    @property
    def _scales(self) -> Array:
        """The columns' lengths, with 1 for a column of zeros."""
        return np.where(self.lengths > 0, self.lengths, 1)

    @property
    def _allowed_noise(self) -> float:
        """The share of x by which a plain gradient's rounding may move it before the fine one is needed."""
        allowed = self.options.target / 10
        return min(100 * EPSILON, allowed) if self.is_thorough else allowed

    def _shaped(self, x: Array) -> Array:
        """Return x as the user gets it: a plain vector if there is one right-hand side."""
        return x if self.problem.sides > 1 else x[:, 0]

    def _step_size_and_noise(self, step: Array, x: Array, residuals: Array) -> tuple[float, float]:
        """Return the size of the step, and how far a plain gradient's rounding can move x.

        Both are relative to x, and for the worst right-hand side. The step is measured with the columns as
        they are and at unit length, and the larger counts.
        """
        longest = self.lengths.max() or 1.0
        weights = (self.lengths / longest) ** 2
        steps, scaled_steps = _plain_and_weighted_norms(step, weights)
        # As in `stopping.relative`, an x of rounding noise counts as a small share of what would explain b.
        floor = np.maximum(LEAST_SIZE * residuals / longest, 1e-300)
        sizes, scaled_sizes = np.maximum(_plain_and_weighted_norms(x, weights), floor)
        # The usual bound for least squares: κε, and κ²ε times the residual's share.
        from_residual = self.condition * residuals / longest / scaled_sizes
        noise = self.condition * EPSILON * (1 + from_residual) / np.sqrt(len(x))
        return float(np.max([steps / sizes, scaled_steps / scaled_sizes])), float(noise.max())

    def _with_probe_stepped(self, state: RefinementState, total: Sums) -> RefinementState:
        """Take the round's step on the probe too, and note how much that shrinks it."""
        if state.probe is None:
            return state
        product = total["product"]
        if self.problem.penalty is not None:
            product = product + self.problem.penalty * state.probe / self._scales
        probe = state.probe - self._scales * self.newton_step(product[:, None])[:, 0]
        rate = norm(probe) / (norm(state.probe) or 1)
        return replace(state, probe=None if norm(probe) <= _PROBE_GONE else probe, rate=rate)

    def _reason_to_stop(self, state: RefinementState, is_slow: bool, turns_fine: bool) -> Stop | None:
        """Decide whether the run ends. It converges only once the probe is gone and the gradient will do."""
        is_last = state.rounds >= self.options.max_rounds
        if state.probe is not None:
            if state.rounds > 2 and not state.rate <= _SLOWEST_RATE:
                return Stop.STALLED
        elif not turns_fine:
            is_within_target = state.size <= self.options.target * (1 - state.rate)
            # A run that need not be thorough may end if the next step would be small enough.
            is_settled = (state.size if self.is_thorough else state.size * state.rate) <= _SETTLED
            if is_within_target and (self.options.tol is not None or is_settled or is_slow or is_last):
                return Stop.CONVERGED
            if is_slow:
                return Stop.STALLED
        return Stop.MAX_ROUNDS if is_last else None


def _plain_and_weighted_norms(values: Array, weights: Array) -> Array:
    """Return two rows: the norm of each column of `values`, and its norm with weights on the squares."""
    both_weights = np.stack([np.ones_like(weights), weights])
    sums = both_weights @ np.square(abs(values) if values.dtype.kind == "c" else values)
    unit = 1.0
    if not ((sums > 1e-200) & (sums < 1e200)).all():
        # The squares may have overflowed or vanished, so measure in units of each column's largest entry.
        unit = np.maximum(abs(values).max(axis=0), 1e-300)
        sums = both_weights @ np.square(abs(values) / unit)
    norms: Array = unit * np.sqrt(sums)
    return norms
