"""Find a dense factor W with WWᴴ = (AᴴA)⁻¹, and with it the rank and the null space of A.

In each round the sites sum the Gram matrix of AW, and the server improves W, until the columns of AW are
close to orthonormal. "With unit columns" means for A with each column divided by its length, which is how
rank and conditioning are judged.
"""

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
from fedlsq.solvers.sums.gram import unpack_triangle
from fedlsq.solvers.sums.rows import adjoint

# At the solution of least norm, Ax cancels by as much as the dependent columns differ in length (their
# spread). So that solution is sought only if the spread is at most the first figure, or if the spread times
# the condition number is at most the second.
_SAFE_SPREAD = 1e6
_SAFE_CANCELLATION = 1e10


@dataclass(frozen=True)
class Goal:
    """What the caller needs of the factor."""

    # The rounds end once the Gram matrix of AW has a condition number under this. WWᴴ is then exact to
    # about ε times that number.
    condition: float = 1e8
    # With the columns scaled to unit length, a singular value below this is zero. None is the rounding level.
    rank_tol: float | None = None
    # Whether to seek the solution of least norm. If not, each dependent column gets the coefficient 0.
    minimum_norm: bool = True


@dataclass(frozen=True, kw_only=True)
class FactoredState(State):
    """The factor W as far as it has been found, what it shows about A, and the latest x."""

    x: Array
    # The factor. It loses a column for each null vector that is found. None stands for the identity.
    w: Array | None = None
    # Null vectors of A, as columns. When the factor is finished, they are made orthonormal, and one is
    # added for each column of zeros.
    null: Array
    # The columns that earlier ones do not explain: all of them, until the factor is finished.
    kept: Array
    # The lengths of A's columns, known from the first round on.
    column_norms: Array | None = None
    # An estimate of ‖A‖.
    largest: float = 0.0
    # Whether the factor is finished.
    factored: bool = False
    # Whether x is kept orthogonal to the null space, which makes it the solution of least norm.
    is_shortest: bool = False
    # An estimate of A's condition number with unit columns, null space aside. 0 until the factor is finished.
    condition: float = 0.0
    # The longest over the shortest of the columns that have a part in the null space.
    spread: float = 1.0

    # The rest is set by the method ipg-factored, which goes on to refine x.
    # The estimated relative error of x.
    estimate: float | None = None
    # ‖Ax − b‖, if the last round gave it to full precision.
    residual_norm: float | None = None
    # The relative size of the latest refining step.
    last_step: float | None = None
    stop: str | None = None

    @property
    def dependent(self) -> list[int]:
        """The positions of the columns that earlier ones explain, counting from 0."""
        return [int(column) for column in np.setdiff1d(np.arange(len(self.x)), self.kept)]

    @property
    def scales(self) -> Array:
        """The columns' lengths, with 1 for a column of zeros."""
        assert self.column_norms is not None
        return np.where(self.column_norms > 0, self.column_norms, 1.0)

    def condition_number(self) -> float | None:
        """Estimate A's largest singular value over its smallest non-zero one, without rescaling."""
        if self.w is None or not self.w.size or not self.largest:
            return None
        return max(self.largest * matrix_norm(self.without_null(self.w)), 1.0)

    def without_null(self, values: Array) -> Array:
        """Return a vector, or each column of a matrix, less its part in A's null space."""
        return values - self.null @ (adjoint(self.null) @ values) if self.null.size else values

    def newton_step(self, gradient: Array) -> Array:
        """Return (AᴴA)⁻¹·gradient. Subtracted from the point with that gradient, it gives a solution."""
        assert self.w is not None
        step: Array = self.w @ (adjoint(self.w) @ gradient)
        return step

    def solving_step(self, gradient: Array) -> Array:
        """Return `newton_step`, but without its part in the null space if x is to stay the shortest."""
        step = self.newton_step(gradient)
        return self.without_null(step) if self.is_shortest else step

    def relative(self, step: Array, x: Array, residual_norm: float) -> float:
        """Return the size of a step as a share of the size of x."""
        assert self.column_norms is not None
        return relative(norm(step), norm(x), residual_norm, float(self.column_norms.max()) or 1.0)


@dataclass(frozen=True)
class Factoring:
    """The stage that finds the factor. Each of its rounds also steps x towards the solution."""

    problem: Problem
    options: Options
    goal: Goal

    def start(self) -> FactoredState:
        n = self.problem.columns
        return FactoredState(
            x=self.options.start(self.problem), kept=np.arange(n), null=self.problem.zeros(n, 0)
        )

    def request(self, state: FactoredState) -> Request:
        size = len(state.x) if state.w is None else state.w.shape[1]
        slot = self.problem.slot
        slots = {"gram": slot(size * (size + 1) // 2), "projection": slot(size), "squares": Slot()}
        return self.problem.request("gram", slots, x=state.x if state.x.any() else None, w=state.w)

    def absorb(self, state: FactoredState, total: Sums) -> tuple[FactoredState, Progress | None]:
        new = self._factor(state, total)
        return replace(new, rounds=state.rounds + 1, done=new.factored), None

    def _factor(self, state: FactoredState, total: Sums) -> FactoredState:
        """Improve W and x from one round's sums, and finish the factor if it is good enough."""
        projection = total["projection"]
        gram = unpack_triangle(total["gram"], len(projection))
        if state.column_norms is None:
            state, gram, projection = self._begin(state, gram, projection)
            if not len(gram):
                return self._finish(state)
        scales = state.scales[:, None]
        refined = refine_factor(state.w, gram, projection, state.scales)
        # With unit columns, the factor's norm is about one over the least singular value seen so far.
        may_be_singular = norm(scales * refined.w) * self._rank_tol > 1
        if may_be_singular:
            w, null = self._split_off_null(state, refined.root)
            if null.size:
                # x starts again, since the steps so far may have gone far along these null vectors.
                return replace(state, w=w, null=np.hstack([state.null, null]), x=np.zeros_like(state.x))
        state = replace(state, w=refined.w, x=state.x + refined.step)
        return self._finish(state) if refined.condition <= self.goal.condition else state

    def _split_off_null(self, state: FactoredState, root: Array) -> tuple[Array, Array]:
        """Divide the span of W into a new factor and the null vectors that this round has shown."""
        scales = state.scales[:, None]
        before = np.eye(len(root), dtype=root.dtype) if state.w is None else state.w
        used = np.count_nonzero(before, axis=1) > 0
        w, null = split_null((scales * before)[used], root, self._rank_tol)
        return _with_zero_rows(w, used) / scales, _with_zero_rows(null, used) / scales

    @property
    def _rank_tol(self) -> float:
        """The singular value, with unit columns, under which a direction counts as null."""
        return max(self.goal.rank_tol or 0.0, max(self.problem.columns, 64) * EPSILON)

    def _begin(
        self, state: FactoredState, gram: Array, projection: Array
    ) -> tuple[FactoredState, Array, Array]:
        """Learn the columns' lengths from the first round, and set the columns of zeros aside."""
        lengths = checked_lengths(gram.diagonal().real)
        state = replace(state, column_norms=lengths, largest=matrix_norm(gram) ** 0.5)
        if _dwarfs_solution(state.x, gram, projection):
            state = replace(state, x=np.zeros_like(state.x))
            projection = np.zeros_like(projection)
        if lengths.all():
            return state, gram, projection
        used = np.flatnonzero(lengths)
        w = np.eye(len(gram), dtype=gram.dtype)[:, used]
        return replace(state, w=w), gram[np.ix_(used, used)], projection[used]

    def _finish(self, state: FactoredState) -> FactoredState:
        """Mark the factor as finished. If columns are dependent, name them and choose among the solutions."""
        state = replace(state, factored=True, is_shortest=self.goal.minimum_norm, condition=_condition(state))
        assert state.w is not None
        if state.w.shape[1] == len(state.x):
            return state
        scales = state.scales[:, None]
        null, for_zero_columns, spread = _null_with_unit_columns(state)
        whole_null = np.hstack([null, for_zero_columns])
        dependent = dependent_columns(state.w * scales, whole_null, state.condition)
        state = replace(
            state,
            kept=np.setdiff1d(state.kept, dependent),
            null=np.hstack([orthonormal(null / scales), for_zero_columns]),
            spread=spread,
        )
        if not self.goal.minimum_norm:
            return _without_dependent(state, whole_null, dependent)
        if state.spread <= _SAFE_SPREAD or state.spread * state.condition <= _SAFE_CANCELLATION:
            return replace(state, x=state.without_null(state.x))
        return replace(state, is_shortest=False)


def _dwarfs_solution(start: Array, gram: Array, projection: Array) -> bool:
    """Whether the start is so large that the solution would be lost in the rounding of a step from there."""
    if not start.any():
        return False
    # The projection is Aᴴb − AᴴA·start, so this compares Aᴴb with AᴴA·start.
    product = gram @ start
    return norm(projection + product) <= 1e-10 * norm(product)


def _null_with_unit_columns(state: FactoredState) -> tuple[Array, Array, float]:
    """Return the null space of A with unit columns, in two parts, and the state's `spread`.

    The first part holds the dependencies among non-zero columns. The second has a unit vector for each
    column of zeros.
    """
    assert state.column_norms is not None
    scales = state.scales[:, None]
    zeros = np.flatnonzero(state.column_norms == 0)
    null = state.null * scales
    null[zeros] = 0
    # Noise in the entry of a short column that has no part in a dependency would swamp the others.
    is_involved = np.linalg.norm(null, axis=1) > max(len(null), 64) * EPSILON
    null[~is_involved] = 0
    lengths = scales[is_involved]
    spread = float(lengths.max() / lengths.min()) if lengths.size else 1.0
    for_zero_columns = np.zeros((len(null), len(zeros)))
    for_zero_columns[zeros, np.arange(len(zeros))] = 1
    return null, for_zero_columns, spread


def _condition(state: FactoredState) -> float:
    """Estimate A's condition number with unit columns, as the length of the factor's longest column."""
    assert state.w is not None
    return float(np.linalg.norm(state.scales[:, None] * state.w, axis=0).max(initial=0))


def _without_dependent(state: FactoredState, null: Array, dependent: Array) -> FactoredState:
    """Move x and W along null vectors until their entries for the dependent columns are zero.

    `null` is the null space of A with unit columns.
    """
    assert state.w is not None
    scales = state.scales[:, None]
    both = np.column_stack([state.x, state.w]) * scales
    both -= null @ np.linalg.solve(null[dependent], both[dependent])
    both[dependent] = 0
    both /= scales
    state = replace(state, x=both[:, 0].copy(), w=both[:, 1:].copy())
    return replace(state, condition=_condition(state))


def _with_zero_rows(rows: Array, used: Array) -> Array:
    """Return a matrix that has these rows where `used` is true, and zeros elsewhere."""
    whole = np.zeros((len(used), rows.shape[1]), rows.dtype)
    whole[used] = rows
    return whole
