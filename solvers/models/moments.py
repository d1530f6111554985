"""Means, deviations, quantiles and orthogonal polynomials, found from sums alone.

A *cell* is a set of values, such as one column within one group. Each round serves all the cells at once.
Each function's `request` makes a request from an operation's name, its slots and its arrays.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fedlsq.solvers.exchange import Array, Request, Slot, Steps

QUANTILES = (0.25, 0.5, 0.75)
# Each round cuts the range around a quantile into so many parts.
_PARTS, _ROUNDS = 32, 5
_DIGITS = 3


class Moments(NamedTuple):
    """The mean, the standard deviation and the quartiles of each cell."""

    means: Array
    deviations: Array
    quantiles: Array


def moments(request: Callable[..., Request], counts: Array, sums: Array) -> Steps[Moments]:
    """Find each cell's `Moments` from its count and its sum. Every cell must have at least one value."""
    means = sums / counts
    total = yield _polynomial_request(request, means[:, None], np.zeros((len(means), 1)))
    with np.errstate(invalid="ignore", divide="ignore"):
        deviations = np.sqrt(total["squares"] / (counts - 1))
    shares = np.tile(QUANTILES, (len(means), 1))
    return Moments(means, deviations, (yield from quantiles(request, counts, means, deviations, shares)))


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
    """Find quantiles as R does by default, by counting the values below ever closer thresholds.

    `shares` has a row for each cell. The results are rounded to three digits of their spread.
    """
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
    below, above = np.split(low + step / 2, 2, axis=1)
    found = below + (places - np.floor(places)) * (above - below)
    return np.array([*map(_rounded, found, step[:, 0])])


def _rounded(quantiles: Array, step: float) -> list[float]:
    """Round a cell's quantiles to three digits of their range, and no finer than the search resolved."""
    scale = max(np.ptp(quantiles), step * 10 ** (_DIGITS + 1))
    digits = _DIGITS - 1 - int(np.floor(np.log10(scale))) if scale else 300
    return [round(value, digits) + 0.0 for value in quantiles.tolist()]
