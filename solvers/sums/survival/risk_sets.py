"""Who is at risk at each event time, as two linear maps.

Neither subtracts, so a small risk set keeps its digits.
Rows are in order of stratum, and within one from the latest stop to the earliest. So are the event times.
"""

from itertools import pairwise
from typing import Protocol

import numpy as np
import scipy.sparse

from fedlsq.solvers.exchange import Array

_FEW_STRATA = 200


class RiskSets(Protocol):
    """The rows that are at risk at each event time of a Cox model."""

    def at_risk(self, risk: Array, values: Array | None = None) -> Array:
        """For each event time, the sum of `risk`, or of `risk` times `values`, over the rows at risk."""

    def over_time(self, values: Array) -> Array:
        """For each row, the sum of `values` over the event times at which it is at risk."""


class RightCensored:
    """The risk sets of rows that are all at risk from the start.

    Each set holds the one before it, so running sums are enough. `ends` has the last row of each set.
    A row that is never at risk falls among those of the next time, and must have no risk.
    """

    def __init__(self, strata: Array, ends: Array) -> None:
        self._strata, self._edges, self._count = strata[ends], np.r_[0, ends + 1], len(strata)
        self._joins_at = np.minimum(ends.searchsorted(np.arange(len(strata))), len(ends) - 1)

    def at_risk(self, risk: Array, values: Array | None = None) -> Array:
        used = self._edges[-1]
        if values is None:
            return _running(np.add.reduceat(risk[:used], self._edges[:-1]), self._strata)
        joining = scipy.sparse.csr_array(
            (risk[:used], np.arange(used), self._edges), (len(self._strata), self._count)
        )
        return _running(joining @ values, self._strata)

    def over_time(self, values: Array) -> Array:
        found: Array = _running(values[::-1], self._strata[::-1])[::-1][self._joins_at]
        return found


class Intervals:
    """The risk sets of rows that enter late: each is at risk from time number `first` to before `last`.

    As in a segment tree, each such interval is made of a few whole blocks of 2ᵏ times.
    """

    def __init__(self, first: Array, last: Array, times: int) -> None:
        rows, entries, ancestors, start = np.arange(len(first)), [], [], 0
        for level in range(times.bit_length()):
            is_open = first < last
            left, right = is_open & (first % 2 == 1), is_open & (last % 2 == 1)
            entries += [(start + first[left], rows[left]), (start + last[right] - 1, rows[right])]
            ancestors.append((np.arange(times), start + (np.arange(times) >> level)))
            first, last, start = (first + left) // 2, (last - right) // 2, start + (times >> level) + 1
        self._blocks, self._times = _ones(entries, (start, len(rows))), _ones(ancestors, (times, start))

    def at_risk(self, risk: Array, values: Array | None = None) -> Array:
        return np.asarray(self._times @ (self._blocks @ (risk if values is None else values * risk[:, None])))

    def over_time(self, values: Array) -> Array:
        return np.asarray(self._blocks.T @ (self._times.T @ values))


def _ones(places: list[tuple[Array, Array]], shape: tuple[int, int]) -> "scipy.sparse.csc_array":
    """Make a sparse matrix with a 1 at each of these rows and columns."""
    rows, columns = (np.concatenate(part) for part in zip(*places, strict=True))
    return scipy.sparse.csc_array((np.ones(len(rows)), (rows, columns)), shape)


def _running(values: Array, strata: Array) -> Array:
    """Running sums that start again in each stratum."""
    edges = np.flatnonzero(np.r_[True, strata[1:] != strata[:-1], True])
    sums = np.empty_like(values)
    if len(edges) <= _FEW_STRATA:
        for start, end in pairwise(edges):
            np.cumsum(values[start:end], axis=0, out=sums[start:end])
        return sums
    # A loop over many strata is slow. Each pass here doubles how far back the sums reach, in all at once.
    sums[:], reach = values, 1
    while reach < np.diff(edges).max():
        later = reach + np.flatnonzero(strata[reach:] == strata[:-reach])
        sums[later] += sums[later - reach]
        reach *= 2
    return sums
