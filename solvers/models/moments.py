"""Means, standard deviations and quartiles of several cells at once, from sums."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fedlsq.solvers.exchange import Array, Request, Slot, Steps

QUANTILES = (0.25, 0.5, 0.75)
# Each round cuts the range around a quantile into so many parts.
_PARTS, _ROUNDS = 32, 5
_DIGITS = 3


class Moments(NamedTuple):
    means: Array
    deviations: Array
    quantiles: Array


def moments(request: Callable[..., Request], counts: Array, sums: Array) -> Steps[Moments]:
    """Each cell has a value. The quantiles are R's default ones, rounded to three digits of their spread."""
    means = sums / counts
    total = yield request("cell_squares", {"squares": Slot(means.shape)}, means=means)
    with np.errstate(invalid="ignore", divide="ignore"):
        deviations = np.sqrt(total["squares"] / (counts - 1))
    places = np.outer(counts - 1, QUANTILES)
    wanted = np.hstack([np.floor(places), np.ceil(places)]) + 1
    # By Cantelli's inequality, no value that a quartile is made from lies further out.
    reach = 2.5 * np.nan_to_num(deviations)
    low, step = np.repeat((means - reach)[:, None], wanted.shape[1], axis=1), 2 * reach[:, None]
    for _ in range(_ROUNDS):
        step = step / _PARTS
        thresholds = low[:, :, None] + step[:, :, None] * np.arange(1, _PARTS)
        flat = thresholds.reshape(len(means), -1)
        total = yield request("cell_ranks", {"ranks": Slot(flat.shape)}, thresholds=flat)
        low = low + step * (total["ranks"].reshape(thresholds.shape) < wanted[:, :, None]).sum(axis=2)
    below, above = np.split(low + step / 2, 2, axis=1)
    found = below + (places - np.floor(places)) * (above - below)
    return Moments(means, deviations, np.array([*map(_rounded, found, step[:, 0])]))


def _rounded(quantiles: Array, step: float) -> list[float]:
    scale = max(quantiles[-1] - quantiles[0], step * 10 ** (_DIGITS + 1))
    digits = _DIGITS - 1 - int(np.floor(np.log10(scale))) if scale else 300
    return [round(value, digits) + 0.0 for value in quantiles.tolist()]
