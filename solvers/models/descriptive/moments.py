"""Deviations, quantiles and orthogonal polynomials, found from sums alone.

A *cell* is a set of values, such as one column within one group. Each round serves all the cells at once.
Each function's `request` makes a request from an operation's name, its slots and its arrays.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fedlsq.solvers.exchange import Array, Request, Slot, Steps

# Each round cuts the range around a quantile into so many parts.
_PARTS, _ROUNDS = 32, 5
_DIGITS = 3


class Brackets(NamedTuple):
    """Where the values lie that quantiles are made from. Each array has a row for each cell.

    R's default quantile lies between two neighbours in the sorted values. The first half of a row of `ranks`
    and of `lows` is for the lower neighbour of each quantile, and the second half for the upper one.
    """

    # Each value's place in the sorted values, from 1. It lies above its low, by at most the cell's width.
    ranks: Array
    lows: Array
    widths: Array
    # How far each quantile lies from its lower neighbour towards its upper one.
    fractions: Array

    def interpolated(self, values: Array) -> Array:
        """Return the quantiles, given a value for each bracket."""
        below, above = np.split(values, 2, axis=1)
        return np.asarray(below + self.fractions * (above - below))


def deviations_from(request: Callable[..., Request], counts: Array, means: Array) -> Steps[Array]:
    """Find each cell's standard deviation. It is NaN for a single value."""
    total = yield _polynomial_request(request, means[:, None], np.zeros((len(means), 1)))
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray(np.sqrt(total["squares"] / (counts - 1)))


def recurrences(request: Callable[..., Request], cells: int, degree: int) -> Steps[tuple[Array, Array]]:
    """The centres and the sums of squares of each cell's orthogonal polynomials, by Stieltjes' procedure.

    Unlike sums of powers, it loses no digits to a large mean or a high degree.
    """
    centres, squares, ratios = np.zeros((3, cells, degree + 1))
    for at in range(degree + 1):
        total = yield _polynomial_request(request, centres[:, :at].copy(), ratios[:, :at].copy())
        squares[:, at] = total["squares"]
        divisors = np.where(squares > 0, squares, 1)
        centres[:, at] = centres[:, at - 1] + total["moments"] / divisors[:, at]
        ratios[:, at] = squares[:, at] / divisors[:, at - 1]
    return centres, squares


def _polynomial_request(request: Callable[..., Request], centres: Array, ratios: Array) -> Request:
    slots = dict.fromkeys(("squares", "moments"), Slot((len(centres),)))
    return request("cell_polynomial", slots, centres=centres, ratios=ratios)


def quantiles(
    request: Callable[..., Request], counts: Array, means: Array, deviations: Array, shares: Array
) -> Steps[Array]:
    """Find R's default quantiles at a row of `shares` for each cell, to three digits of their spread."""
    found = yield from brackets(request, counts, means, deviations, shares)
    midpoints = found.interpolated(found.lows + found.widths / 2)
    return np.array([*map(_rounded, midpoints, found.widths[:, 0])])


def brackets(
    request: Callable[..., Request], counts: Array, means: Array, deviations: Array, shares: Array
) -> Steps[Brackets]:
    """Close in on each cell's quantiles at its row of `shares`, by counting the values below thresholds."""
    places = (counts - 1)[:, None] * shares
    wanted = np.hstack([np.floor(places), np.ceil(places)]) + 1
    # By Cantelli's inequality, no value that a quantile is made from lies further out.
    tail = np.minimum(np.maximum(np.minimum(shares, 1 - shares).min(axis=1), 1 / counts), 0.25)
    reach = (tail**-0.5 + 0.5) * np.nan_to_num(deviations)
    low, step = np.repeat((means - reach)[:, None], wanted.shape[1], axis=1), 2 * reach[:, None]
    for _ in range(_ROUNDS):
        step = step / _PARTS
        thresholds = low[:, :, None] + step[:, :, None] * np.arange(1, _PARTS)
        flat = thresholds.reshape(len(means), -1)
        total = yield request("cell_ranks", {"ranks": Slot(flat.shape)}, thresholds=flat)
        low = low + step * (total["ranks"].reshape(thresholds.shape) < wanted[:, :, None]).sum(axis=2)
    return Brackets(wanted, low, step, places - np.floor(places))


def _rounded(quantiles: Array, step: float) -> list[float]:
    """Round a cell's quantiles to three digits of their range, and no finer than the search resolved."""
    scale = max(np.ptp(quantiles), step * 10 ** (_DIGITS + 1))
    digits = _DIGITS - 1 - int(np.floor(np.log10(scale))) if scale else 300
    return [round(value, digits) + 0.0 for value in quantiles.tolist()]
