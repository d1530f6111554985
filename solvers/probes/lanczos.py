"""Bounds on the extreme eigenvalues of H = AᴴA, from vector rounds alone.

Lanczos estimates lie inside the spectrum, which is the unsafe side for a step size or an error bound.
The k-th Lanczos vector is p(H)v for a known polynomial p, so |p(λ)| ≤ 1/|c| for any eigenvalue λ whose
eigenvector has weight c in the start v. A random v has no weight under 1e-4/√n, but for a chance of
about 1e-4. So no eigenvalue lies beyond the point where |p| passes √n/1e-4. The argument is that of
van Dorsselaer, Hochstenbach and van der Vorst (2000).
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from fedlsq.solvers.exchange import Array, Request, Sums
from fedlsq.solvers.journal import State
from fedlsq.solvers.numerics import EPSILON, norm
from fedlsq.solvers.problem import Problem

_FAILURE_CHANCE = 1e-4
# The bounds are the lowest and the highest estimate (Ritz value) times these margins. A step size needs
# close bounds. An error bound does not, and loose ones take half the rounds.
CLOSE = (0.9, 1.01)
LOOSE = (0.5, 1.5)
# Up to this width every vector is kept and reorthogonalised against, which ends the search by round n.
_MAX_WIDTH_WITH_BASIS = 2048
_ROUNDS_PER_NOTICE = 500


@dataclass(frozen=True, kw_only=True)
class LanczosState(State):
    """The Lanczos recurrence so far and, once it is done, the bounds that it found."""

    # The Lanczos vectors as rows, newest last: all of them, or the last two.
    vectors: Array
    # The tridiagonal matrix T, whose eigenvalues are the Ritz values.
    diagonal: Array
    off_diagonal: Array
    # The upper bound.
    largest: float = 0.0
    # The lower bound. It stays 0 if H is singular to rounding, or if the rounds ran out.
    smallest: float = 0.0
    # The lowest Ritz value above the rounding level. It is no bound, but good enough to tune by.
    lowest_seen: float = 0.0


@dataclass(frozen=True, eq=False)
class Lanczos:
    """The stage that bounds the eigenvalues of SᴴHS, with one product of H and a vector a round.

    `scale` is the matrix S, or its diagonal, in which a 0 leaves a column out. `operation` names what the
    sites compute as that product.
    """

    problem: Problem
    max_rounds: int
    needs_smallest: bool = True
    scale: Array | float = 1.0
    operation: str = "product"
    margins: tuple[float, float] = CLOSE

    def start(self) -> LanczosState:
        start = np.random.default_rng(0).standard_normal(self.problem.columns)
        if np.ndim(self.scale) == 1:
            start *= self.scale != 0
        vectors = (start / (norm(start) or 1.0)).astype(self.problem.slot().dtype)[None]
        return LanczosState(vectors=vectors, diagonal=np.zeros(0), off_diagonal=np.zeros(0))

    def request(self, state: LanczosState) -> Request:
        slots = {"product": self.problem.slot(self.problem.columns)}
        return self.problem.request(self.operation, slots, v=_times(self.scale, state.vectors[-1]))

    def absorb(self, state: LanczosState, total: Sums) -> tuple[LanczosState, str | None]:
        basis = state.vectors
        rest = _times(np.conj(self.scale).T, total["product"])
        diagonal = np.append(state.diagonal, np.vdot(basis[-1], rest).real)
        # Orthogonalise twice, since rounding leaves too much after once.
        for _ in range(2):
            rest = rest - (basis @ rest.conj()).conj() @ basis
        length = norm(rest)
        keeps_all = self.problem.columns <= _MAX_WIDTH_WITH_BASIS
        state = replace(
            state,
            rounds=state.rounds + 1,
            vectors=np.vstack([basis if keeps_all else basis[-1:], rest / (length or 1.0)]),
            diagonal=diagonal,
            off_diagonal=np.append(state.off_diagonal, length),
        )
        is_exhausted = length <= 64 * EPSILON * diagonal.max()
        is_last = is_exhausted or state.rounds >= self.max_rounds
        # A check costs O(rounds), so it is made less often as they add up.
        if is_last or state.rounds % min(1 + state.rounds // 100, 100) == 0:
            state = self._finish_if_bounded(state, is_exhausted, is_last)
        if state.done or state.rounds % _ROUNDS_PER_NOTICE:
            return state, None
        notice = f"setting up: {state.rounds:,} of at most {self.max_rounds:,} rounds to bound the spectrum"
        return state, notice

    def _finish_if_bounded(self, state: LanczosState, is_exhausted: bool, is_last: bool) -> LanczosState:
        """End the search if the bounds that are needed hold, or if this round was the last.

        `is_exhausted` says that the vectors span all that the start can reach, so the Ritz values are exact.
        """
        unit = float(state.diagonal.max())
        if unit <= 0:
            return replace(state, done=True)
        diagonal, off_diagonal = state.diagonal / unit, state.off_diagonal / unit
        low, high = (_ritz_value(diagonal, off_diagonal, index) for index in (0, len(diagonal) - 1))
        below, above = self.margins
        is_singular = low <= 64 * EPSILON * high
        has_top = is_exhausted or self._rules_out_beyond(above * high - diagonal, off_diagonal)
        has_bottom = not is_singular and (
            is_exhausted or self._rules_out_beyond(diagonal - below * low, off_diagonal)
        )
        is_bottom_settled = has_bottom or is_singular or not self.needs_smallest
        if not (is_last or (has_top and is_bottom_settled)):
            return state
        smallest = below * low * unit if has_bottom else 0.0
        return replace(
            state,
            done=True,
            largest=above * high * unit,
            smallest=smallest,
            lowest_seen=_lowest_above_noise(diagonal, off_diagonal, high) * unit,
            vectors=state.vectors[:0].copy(),
        )

    def _rules_out_beyond(self, shifted: Array, off_diagonal: Array) -> bool:
        """Whether no eigenvalue lies beyond a point t, by the argument at the top of this file.

        `shifted` is the diagonal of T − tI for a t under the Ritz values, or of tI − T for one above them.
        |p(t)| is that matrix's determinant over the product of the off-diagonal.
        """
        pivots, failed = shifted, False
        if len(shifted) > 1:
            pivots, _, failed = scipy.linalg.lapack.dpttrf(shifted, off_diagonal[:-1])
        limit = np.sqrt(self.problem.columns) / _FAILURE_CHANCE
        return not failed and bool(np.log(pivots / off_diagonal).sum() >= np.log(limit))


def _times(scale: Array | float, vector: Array) -> Array:
    """Multiply a vector by a scale that is a number, a diagonal or a matrix."""
    return np.asarray(scale @ vector if np.ndim(scale) == 2 else scale * vector)


def _lowest_above_noise(diagonal: Array, off_diagonal: Array, high: float) -> float:
    """Return the lowest Ritz value that rounding cannot explain, given the highest."""
    values = (_ritz_value(diagonal, off_diagonal, index) for index in range(len(diagonal)))
    return next((value for value in values if value > 1e4 * EPSILON * high), high)


def _ritz_value(diagonal: Array, off_diagonal: Array, index: int) -> float:
    """Return one eigenvalue of T, counting from the lowest."""
    values = scipy.linalg.eigvalsh_tridiagonal(diagonal, off_diagonal[:-1], "i", (index, index))
    return float(values[0])
