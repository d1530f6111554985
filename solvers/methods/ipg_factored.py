"""IPG with its preconditioner kept as a factor, K = WWᴴ, whose own update is preconditioned too.

Matrix rounds make the columns of AW orthonormal, and step x on the way. Vector rounds then refine x
with K = (AᴴA)⁻¹. The step Kg is the error of x itself, which is what the stopping rule reads.
"""

import math
from dataclasses import replace

import numpy as np

from fedlsq.solvers.exchange import Array, Request, Sums
from fedlsq.solvers.journal import Progress
from fedlsq.solvers.numerics import EPSILON, SMALLEST_NORM, norm
from fedlsq.solvers.probes.factor import FactoredState, Factoring
from fedlsq.solvers.stopping import Stop, relative, true_error

NAME = "ipg-factored"

# After a step this small, the next would be rounding noise.
_SETTLED = 1e-11
# With no tol given, an answer that rounding leaves worse than this does not count as converged.
LOOSEST_DEFAULT_TOL = 1e-4
# Past this condition number of A with unit columns, a plain gradient's rounding would show in x.
_FINE_CONDITION = 100
# Past this one it shows in the last digit or two. The fine gradient takes several passes over the rows,
# which those digits are worth only on a tiny problem.
_FINE_CONDITION_IF_SMALL = 10
# The steps can come to rest inside the fine gradient's own rounding. So the estimated error is never
# less than this share of ε times the condition number.
_FINE_ROUNDING = 1e-3


class IpgFactored(Factoring):
    """The stage of the method ipg-factored: it finds the factor, and then refines x with it."""

    def request(self, state: FactoredState) -> Request:
        if not state.factored:
            return super().request(state)
        fine_from = _FINE_CONDITION_IF_SMALL if self.problem.is_small else _FINE_CONDITION
        if state.condition > fine_from:
            slots = self.problem.gradient_slots | {"remainder": self.problem.slot(self.problem.columns)}
            return self.problem.request("fine_gradient", slots, x=state.x)
        return self.problem.gradient_request(state.x)

    def absorb(self, state: FactoredState, total: Sums) -> tuple[FactoredState, Progress | None]:
        residual_norm = float(np.sqrt(total["squares"]))
        gradient: Array | None
        if state.factored:
            gradient = total["gradient"] + total.get("remainder", 0)
            new, is_settled = self._refine(state, gradient, residual_norm)
        else:
            # A matrix round shows the gradient, but for its sign, only while W is the identity.
            gradient = total["projection"] if state.w is None else None
            is_settled = False
            new = self._factor(state, total)
            new = replace(new, estimate=new.relative(new.x - state.x, new.x, residual_norm))
        truth = self.options.truth
        error = new.estimate if truth is None else true_error(new.x, truth)
        assert error is not None
        new = replace(new, rounds=state.rounds + 1)
        stop = self._reason_to_stop(new, error, is_settled)
        new = replace(new, stop=stop, done=stop is not None)
        gradient_norm = None if gradient is None else norm(gradient)
        target = self.options.target
        return new, Progress(NAME, new.rounds, target, error, truth is not None, gradient_norm, residual_norm)

    def _reason_to_stop(self, state: FactoredState, error: float, is_settled: bool) -> Stop | None:
        tol = self.options.tol
        has_truth = self.options.truth is not None
        is_measured = state.factored and (has_truth or state.last_step is not None)
        if tol is not None and is_measured and error <= tol:
            return Stop.CONVERGED
        if is_settled:
            enough = LOOSEST_DEFAULT_TOL if tol is None and not has_truth else self.options.target
            return Stop.CONVERGED if error <= enough else Stop.STALLED
        if state.rounds >= self.options.max_rounds:
            return Stop.CONVERGED if is_measured and error <= self.options.target else Stop.MAX_ROUNDS
        return None

    def _refine(
        self, state: FactoredState, gradient: Array, residual_norm: float
    ) -> tuple[FactoredState, bool]:
        """Take one step on x. Return the new state, and whether further steps would gain nothing."""
        assert state.column_norms is not None
        step = state.solving_step(gradient)
        if state.is_shortest:
            # x is projected too: the steps that led to it may have been far longer than it is.
            x = state.without_null(state.x - step)
        else:
            x = state.x - step
        estimate = state.relative(step, x, residual_norm)
        # The step is also measured with unit columns, so that a long column's small coefficient counts.
        scaled = relative(norm(state.column_norms * step), norm(state.column_norms * x), residual_norm, 1.0)
        size = max(estimate, scaled)
        is_noise = state.last_step is not None and size > state.last_step / 2
        if is_noise:
            # Two steps of noise in a row: the larger is the safer estimate.
            estimate = max(estimate, state.estimate or 0.0)
        estimate = max(estimate, _FINE_ROUNDING * state.condition * EPSILON)
        if not _explains_gradient(state, step, gradient, residual_norm):
            estimate = max(estimate, 1.0)
        is_settled = is_noise or size <= min(_SETTLED, self.options.target)
        new_residual = _residual_after(step, gradient, residual_norm)
        return replace(state, x=x, estimate=estimate, last_step=size, residual_norm=new_residual), is_settled


def _residual_after(step: Array, gradient: Array, residual_norm: float) -> float | None:
    """Return ‖Ax − b‖ after a step, or None if working it out without a round would lose digits."""
    # The step takes this much off the squared residual.
    gain = float(np.vdot(gradient, step).real)
    if abs(gain) <= 1e-12 * residual_norm**2:
        return math.sqrt(residual_norm**2 - gain)
    return None


def _explains_gradient(state: FactoredState, step: Array, gradient: Array, residual_norm: float) -> bool:
    """Whether the step is long enough for AᴴA·step to be the gradient.

    If not, the factor lacks a direction, and its small steps do not mean that x is near a solution. The test
    uses that ‖AᴴA‖ ≤ n with unit columns. `noise` allows for rounding, and for singular values that were
    taken as zero.
    """
    scales = state.scales
    noise = 1e-10 * max(residual_norm, SMALLEST_NORM) + 1e-14 * norm(scales * state.x)
    return norm(gradient / scales) <= 2 * len(step) * (norm(scales * step) + noise)
