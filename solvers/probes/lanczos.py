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
# How far below and above the Ritz values the bounds lie. A step size needs them close; an error bound
# does not, and loose ones take half the rounds.
CLOSE, LOOSE = (0.9, 1.01), (0.5, 1.5)
# Up to this width every vector is kept and reorthogonalised against, which ends the search by round n.
_MAX_WIDTH_WITH_BASIS = 2048
_ROUNDS_PER_NOTICE = 500


@dataclass(frozen=True, kw_only=True)
class LanczosState(State):
    # The Lanczos vectors as rows, newest last: all of them, or the last two.
    vectors: Array
    diagonal: Array
    off_diagonal: Array
    largest: float = 0.0
    # Stays 0 where H is singular to rounding, or the rounds ran out.
    smallest: float = 0.0
    # The lowest Ritz value above the rounding level. It is no bound, but good enough to tune by.
    lowest_seen: float = 0.0


@dataclass(frozen=True, eq=False)
class Lanczos:
    """Bounds for SᴴHS. `scale` is the matrix S, or its diagonal, in which a 0 leaves a column out."""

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
        basis, rest = state.vectors, _times(np.conj(self.scale).T, total["product"])
        diagonal = np.append(state.diagonal, np.vdot(basis[-1], rest).real)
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
            state = self._check(state, is_exhausted, is_last)
        if state.done or state.rounds % _ROUNDS_PER_NOTICE:
            return state, None
        return (
            state,
            f"setting up: {state.rounds:,} of at most {self.max_rounds:,} rounds to bound the spectrum",
        )

    def _check(self, state: LanczosState, is_exhausted: bool, is_last: bool) -> LanczosState:
        unit = float(state.diagonal.max())
        if unit <= 0:
            return replace(state, done=True)
        diagonal, off_diagonal = state.diagonal / unit, state.off_diagonal / unit
        low, high = (_ritz_value(diagonal, off_diagonal, index) for index in (0, len(diagonal) - 1))
        below, above = self.margins
        is_singular = low <= 64 * EPSILON * high
        has_top = is_exhausted or self._excludes(above * high - diagonal, off_diagonal)
        has_bottom = not is_singular and (
            is_exhausted or self._excludes(diagonal - below * low, off_diagonal)
        )
        if not is_last and not (has_top and (has_bottom or is_singular or not self.needs_smallest)):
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

    def _excludes(self, shifted: Array, off_diagonal: Array) -> bool:
        """Whether |p(t)| = |det(T − tI)| / Πβ is past the limit, given the diagonal of ±(T − tI)."""
        pivots, failed = shifted, False
        if len(shifted) > 1:
            pivots, _, failed = scipy.linalg.lapack.dpttrf(shifted, off_diagonal[:-1])
        limit = np.sqrt(self.problem.columns) / _FAILURE_CHANCE
        return not failed and bool(np.log(pivots / off_diagonal).sum() >= np.log(limit))


def _times(scale: Array | float, vector: Array) -> Array:
    return np.asarray(scale @ vector if np.ndim(scale) == 2 else scale * vector)


def _lowest_above_noise(diagonal: Array, off_diagonal: Array, high: float) -> float:
    values = (_ritz_value(diagonal, off_diagonal, index) for index in range(len(diagonal)))
    return next((value for value in values if value > 1e4 * EPSILON * high), high)


def _ritz_value(diagonal: Array, off_diagonal: Array, index: int) -> float:
    values = scipy.linalg.eigvalsh_tridiagonal(diagonal, off_diagonal[:-1], "i", (index, index))
    return float(values[0])
