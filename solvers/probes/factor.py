"""The factor W, with WWᴴ = (AᴴA)⁻¹, from matrix rounds that make the columns of AW orthonormal."""

from dataclasses import dataclass, replace

import numpy as np

from fedlsq.solvers.exchange import Array, Request, Slot, Sums
from fedlsq.solvers.journal import Progress, State
from fedlsq.solvers.numerics import EPSILON, checked_lengths, matrix_norm, norm
from fedlsq.solvers.options import Options
from fedlsq.solvers.probes.cholesky import refine_factor
from fedlsq.solvers.probes.rank import dependent_columns, orthonormal, split_null
from fedlsq.solvers.problem import Problem
from fedlsq.solvers.stopping import relative
from fedlsq.solvers.sums.operations import unpack_triangle
from fedlsq.solvers.sums.rows import adjoint

# The shortest x makes Ax cancel by as much as the dependent columns differ in length. That much is always
# safe, and more where it stays under the second figure when multiplied by the condition number.
_SAFE_SPREAD, _SAFE_CANCELLATION = 1e6, 1e10


@dataclass(frozen=True)
class Goal:
    """What the caller needs of the factor."""

    # K is exact to about ε times the condition number of the last Gram matrix.
    condition: float = 1e8
    # With the columns scaled to unit length, a singular value below this is zero. None is the rounding level.
    rank_tol: float | None = None
    # Otherwise a dependent column gets the coefficient 0.
    minimum_norm: bool = True


@dataclass(frozen=True, kw_only=True)
class FactoredState(State):
    x: Array
    # As many columns as the rank may be. None stands for the identity.
    w: Array | None = None
    # Null vectors of A, other than for columns of zeros until the factor is finished, and then orthonormal.
    null: Array
    # The columns that earlier ones do not explain: all of them, until the factor is finished.
    kept: Array
    column_norms: Array | None = None
    # An estimate of ‖A‖.
    largest: float = 0.0
    factored: bool = False
    # Whether x is kept orthogonal to the null space, which makes it the solution of least norm.
    is_shortest: bool = False
    # Of A with unit columns, on the span of W. An estimate; 0 until the factor is finished.
    condition: float = 0.0
    # The longest over the shortest of the columns that have a part in the null space.
    spread: float = 1.0
    estimate: float | None = None
    # At x, where the last round gave it to full precision.
    residual_norm: float | None = None
    last_step: float | None = None
    stop: str | None = None

    @property
    def dependent(self) -> list[int]:
        return [int(column) for column in np.setdiff1d(np.arange(len(self.x)), self.kept)]

    @property
    def scales(self) -> Array:
        """The columns' lengths, with 1 for a column of zeros."""
        assert self.column_norms is not None
        return np.where(self.column_norms > 0, self.column_norms, 1.0)

    def condition_number(self) -> float | None:
        """An estimate of A's largest singular value over its smallest non-zero one."""
        if self.w is None or not self.w.size or not self.largest:
            return None
        return max(self.largest * matrix_norm(self.without_null(self.w)), 1.0)

    def without_null(self, values: Array) -> Array:
        return values - self.null @ (adjoint(self.null) @ values) if self.null.size else values

    def newton_step(self, gradient: Array) -> Array:
        assert self.w is not None
        step: Array = self.w @ (adjoint(self.w) @ gradient)
        return step

    def relative(self, step: Array, x: Array, residual_norm: float) -> float:
        assert self.column_norms is not None
        return relative(norm(step), norm(x), residual_norm, float(self.column_norms.max()) or 1.0)


@dataclass(frozen=True)
class Factoring:
    """Each round also steps x towards the solution."""

    problem: Problem
    options: Options
    goal: Goal

    def start(self) -> FactoredState:
        n = self.problem.columns
        return FactoredState(
            x=self.options.start(self.problem), kept=np.arange(n), null=self.problem.zeros(n, 0)
        )

    def request(self, state: FactoredState) -> Request:
        size, slot = (state.x if state.w is None else state.w).shape[-1], self.problem.slot
        slots = {"gram": slot(size * (size + 1) // 2), "projection": slot(size), "squares": Slot()}
        return self.problem.request("gram", slots, x=state.x if state.x.any() else None, w=state.w)

    def absorb(self, state: FactoredState, total: Sums) -> tuple[FactoredState, Progress | None]:
        new = self._factor(state, total)
        return replace(new, rounds=state.rounds + 1, done=new.factored), None

    def _factor(self, state: FactoredState, total: Sums) -> FactoredState:
        projection = total["projection"]
        gram = unpack_triangle(total["gram"], len(projection))
        if state.column_norms is None:
            state, gram, projection = self._begin(state, gram, projection)
            if not len(gram):
                return self._finish(state)
        scales = state.scales[:, None]
        refined = refine_factor(state.w, gram, projection, state.scales)
        # With unit columns the factor's norm is one over the least singular value that is possible so far.
        if norm(scales * refined.w) * self._rank_tol > 1:
            before = np.eye(len(gram), dtype=gram.dtype) if state.w is None else state.w
            used = np.count_nonzero(before, axis=1) > 0
            w, null = (
                _with_zero_rows(part, used)
                for part in split_null((scales * before)[used], refined.root, self._rank_tol)
            )
            if null.size:
                # The steps so far may have gone far along these null vectors.
                null = np.hstack([state.null, null / scales])
                return replace(state, w=w / scales, null=null, x=np.zeros_like(state.x))
        state = replace(state, w=refined.w, x=state.x + refined.step)
        return self._finish(state) if refined.condition <= self.goal.condition else state

    @property
    def _rank_tol(self) -> float:
        return max(self.goal.rank_tol or 0.0, max(self.problem.columns, 64) * EPSILON)

    def _begin(
        self, state: FactoredState, gram: Array, projection: Array
    ) -> tuple[FactoredState, Array, Array]:
        """Learn the columns' lengths from the first round, and set the columns of zeros aside."""
        lengths = checked_lengths(gram.diagonal().real)
        state = replace(state, column_norms=lengths, largest=matrix_norm(gram) ** 0.5)
        if state.x.any() and norm(projection + (pull := gram @ state.x)) <= 1e-10 * norm(pull):
            # The start dwarfs the solution, which would be lost in the rounding of a step from there.
            state, projection = replace(state, x=np.zeros_like(state.x)), np.zeros_like(projection)
        if lengths.all():
            return state, gram, projection
        used = np.flatnonzero(lengths)
        w = np.eye(len(gram), dtype=gram.dtype)[:, used]
        return replace(state, w=w), gram[np.ix_(used, used)], projection[used]

    def _finish(self, state: FactoredState) -> FactoredState:
        assert state.w is not None
        state = replace(state, factored=True, is_shortest=self.goal.minimum_norm, condition=_condition(state))
        assert state.w is not None and state.column_norms is not None
        if state.w.shape[1] == len(state.x):
            return state
        scales, zeros = state.scales[:, None], np.flatnonzero(state.column_norms == 0)
        null = state.null * scales
        null[zeros] = 0
        # Noise in the entry of a short column that has no part in a dependency would swamp the others.
        is_involved = np.linalg.norm(null, axis=1) > max(len(null), 64) * EPSILON
        null[~is_involved] = 0
        involved = scales[is_involved]
        units = np.zeros((len(null), len(zeros)))
        units[zeros, np.arange(len(zeros))] = 1
        both = np.hstack([null, units])
        dependent = dependent_columns(state.w * scales, both, state.condition)
        state = replace(
            state,
            kept=np.setdiff1d(state.kept, dependent),
            null=np.hstack([orthonormal(null / scales), units]),
            spread=float(involved.max() / involved.min()) if involved.size else 1.0,
        )
        if not self.goal.minimum_norm:
            return _without_dependent(state, both, dependent)
        if state.spread <= _SAFE_SPREAD or state.spread * state.condition <= _SAFE_CANCELLATION:
            return replace(state, x=state.without_null(state.x))
        return replace(state, is_shortest=False)


def _condition(state: FactoredState) -> float:
    assert state.w is not None
    return float(np.linalg.norm(state.scales[:, None] * state.w, axis=0).max(initial=0))


def _without_dependent(state: FactoredState, null: Array, dependent: Array) -> FactoredState:
    """Move x and W along the null vectors of the unit columns, until they are zero at the dependent ones."""
    assert state.w is not None
    scales = state.scales[:, None]
    both = np.column_stack([state.x, state.w]) * scales
    both -= null @ np.linalg.solve(null[dependent], both[dependent])
    both[dependent] = 0
    both /= scales
    state = replace(state, x=both[:, 0].copy(), w=both[:, 1:].copy())
    return replace(state, condition=_condition(state))


def _with_zero_rows(rows: Array, used: Array) -> Array:
    whole = np.zeros((len(used), rows.shape[1]), rows.dtype)
    whole[used] = rows
    return whole
