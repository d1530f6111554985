"""The factor W, with WWᴴ = (AᴴA)⁻¹, from matrix rounds that make the columns of AW orthonormal."""

from dataclasses import dataclass, replace

import numpy as np

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Request, Slot, Sums
from fedlsq.solvers.journal import Progress, State
from fedlsq.solvers.numerics import EPSILON, norm
from fedlsq.solvers.options import Options
from fedlsq.solvers.probes.cholesky import Dependent, refine_factor
from fedlsq.solvers.problem import Problem
from fedlsq.solvers.stopping import relative
from fedlsq.solvers.sums.operations import unpack_triangle
from fedlsq.solvers.sums.rows import adjoint

_SMALLEST_COLUMN_NORM = 1e-125
_MAX_SPREAD_FOR_SHORTEST = 1e6


@dataclass(frozen=True)
class Goal:
    """What the caller needs of the factor."""

    # K is exact to about ε times the condition number of the last Gram matrix.
    condition: float = 1e8
    # A column is dependent once the columns, scaled to unit length, have a singular value below this.
    # None is the rounding level.
    rank_tol: float | None = None
    # Otherwise a dependent column gets the coefficient 0.
    minimum_norm: bool = True


@dataclass(frozen=True, kw_only=True)
class FactoredState(State):
    x: Array
    # The independent columns, and a factor with a column for each. None stands for the identity.
    kept: Array
    w: Array | None = None
    # Null vectors of A, one for each dependent column; orthonormal once the factor is finished.
    null: Array
    column_norms: Array | None = None
    # The first round's sums, from which the factor restarts when a dependent column turns up.
    first: Sums | None = None
    factored: bool = False
    # Whether x is kept orthogonal to the null space, which makes it the solution of least norm.
    is_shortest: bool = False
    # Of the independent columns, scaled to unit length. An estimate; 0 until the factor is finished.
    condition: float = 0.0
    estimate: float | None = None
    # At x, where the last round gave it to full precision.
    residual_norm: float | None = None
    last_step: float | None = None
    stop: str | None = None

    @property
    def dependent(self) -> list[int]:
        return [int(column) for column in np.setdiff1d(np.arange(len(self.x)), self.kept)]

    def without_null(self, values: Array) -> Array:
        result: Array = values - self.null @ (adjoint(self.null) @ values)
        return result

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
        size, slot = len(state.kept), self.problem.slot
        slots = {"gram": slot(size * (size + 1) // 2), "projection": slot(size), "squares": Slot()}
        return self.problem.request("gram", slots, x=state.x if state.x.any() else None, w=state.w)

    def absorb(self, state: FactoredState, total: Sums) -> tuple[FactoredState, Progress | None]:
        new = self._factor(state, total)
        return replace(new, rounds=state.rounds + 1, done=new.factored), None

    def _factor(self, state: FactoredState, total: Sums) -> FactoredState:
        gram, projection = unpack_triangle(total["gram"], len(state.kept)), total["projection"]
        if state.first is None:
            state = replace(state, first=total, column_norms=_column_norms(gram))
        assert state.column_norms is not None and state.first is not None
        n, first, column_norms = self.problem.columns, state.first, state.column_norms
        rank_tol = max(self.goal.rank_tol or 0.0, max(n, 64) * EPSILON)
        while len(state.kept):
            result = refine_factor(state.w, gram, projection, column_norms, rank_tol)
            if not isinstance(result, Dependent):
                state = replace(state, w=result.w, x=state.x + result.step)
                return self._finish(state) if result.condition <= self.goal.condition else state
            kept = np.delete(state.kept, result.positions)
            null = np.hstack([state.null, result.null])
            state = replace(
                state, kept=kept, null=null, w=np.eye(n)[:, kept], x=self.options.start(self.problem)
            )
            gram, projection = (
                unpack_triangle(first["gram"], n)[np.ix_(kept, kept)],
                first["projection"][kept],
            )
        return self._finish(state)

    def _finish(self, state: FactoredState) -> FactoredState:
        assert state.column_norms is not None
        scales = state.column_norms
        condition = 0 if state.w is None else np.linalg.norm(scales[:, None] * state.w, axis=0).max(initial=0)
        state = replace(
            state,
            factored=True,
            condition=float(condition),
            first=None,
            null=np.linalg.qr(state.null)[0],
        )
        # With columns of very different sizes, the shortest x can be one whose Ax cancels badly.
        sizes = scales[scales > 0]
        if self.goal.minimum_norm and sizes.size and sizes.max() <= _MAX_SPREAD_FOR_SHORTEST * sizes.min():
            return replace(state, x=state.without_null(state.x), is_shortest=True)
        return state


def _column_norms(gram: Array) -> Array:
    norms: Array = np.sqrt(gram.diagonal().real)
    faint = np.flatnonzero((norms > 0) & (norms < _SMALLEST_COLUMN_NORM))
    if faint.size:
        raise InputError(f"column {faint[0] + 1} is too small to square in double precision: rescale it")
    return norms
