"""Count a site's concordant pairs in O(n log n), without ever listing the pairs.

Two rows of one stratum are a pair if one has an event while the other is at risk, and has no event at that
same time. The pair is concordant if the row with the event has the higher linear predictor, discordant if it
has the lower, and otherwise tied. A pair weighs the product of its rows' weights.
"""

from typing import NamedTuple

import numpy as np

from fedlsq.solvers.exchange import Array
from fedlsq.solvers.sums.survival.survival_rows import SurvivalRows

# Linear predictors that differ by less than this share of the largest are equal but for rounding.
_SAME_PREDICTOR = 1e-13


class Pairs(NamedTuple):
    """For each row, the weight of the pairs that it is in. Every pair counts at both of its rows."""

    weight: Array
    # The concordant pairs less the discordant ones.
    margin: Array


def pairs_by_row(rows: SurvivalRows, predictor: Array) -> Pairs:
    """Walk back through each stratum's times, and compare each event with the rows then at risk.

    The walk is a list of moves. A row joins those at risk at its stop, and leaves them at its start. An event
    is compared after the rows that are censored at its time have joined, and before those that fail then.
    """
    joining = np.flatnonzero(rows.is_at_risk)
    leaving = joining[rows.start[joining] > 0]
    is_censored = np.ones(len(predictor), bool)
    is_censored[rows.events] = False
    row = np.concatenate([joining, leaving, rows.events])
    moment = np.concatenate(
        [
            3 * rows.stop[joining] + 2 * is_censored[joining],
            3 * rows.start[leaving] + 2,
            3 * rows.stop[rows.events] + 1,
        ]
    )
    # A move adds its row to those at risk, takes it away, or neither if it is an event's comparison.
    direction = np.repeat([1.0, -1.0, 0.0], [len(joining), len(leaving), len(rows.events)])
    order = np.argsort(rows.strata[row] * (moment.max() + 1) - moment, kind="stable")
    row, direction = row[order], direction[order]
    strata, ranks = rows.strata[row], _ranks(predictor)[row]
    at_risk = direction * rows.weights[row]
    failing = np.where(direction == 0, rows.weights[row], 0.0)

    # An event pairs with the moves before it, and a row at risk with the events after it.
    weight = failing * _sum_before(at_risk, strata) + at_risk * _sum_before(failing[::-1], strata[::-1])[::-1]
    margin = failing * _signed_sum_before(at_risk, strata, ranks)
    margin -= at_risk * _signed_sum_before(failing[::-1], strata[::-1], ranks[::-1])[::-1]
    return Pairs(np.bincount(row, weight, len(predictor)), np.bincount(row, margin, len(predictor)))


def _ranks(predictor: Array) -> Array:
    """Number the distinct values from 0, in their order."""
    values, places = np.unique(predictor, return_inverse=True)
    is_higher = np.diff(values) > _SAME_PREDICTOR * np.abs(values).max()
    ranks: Array = np.r_[0, np.cumsum(is_higher)][places]
    return ranks


def _sum_before(weights: Array, groups: Array) -> Array:
    """For each place, the sum of the weights at earlier places of its group. A group is one unbroken run."""
    sums = np.cumsum(weights) - weights
    firsts = np.flatnonzero(np.r_[True, groups[1:] != groups[:-1]])
    sums -= np.repeat(sums[firsts], np.diff(firsts, append=len(sums)))
    return np.asarray(sums)


def _signed_sum_before(weights: Array, strata: Array, ranks: Array) -> Array:
    """For each place, the earlier weights of its stratum that have a lower rank, less those with a higher.

    Of two ranks, the lower is the one with a 0 at the highest bit where they differ. So this is a radix sort
    from the highest bit down, which at each bit counts within the groups whose higher bits agree.
    """
    bits = int(ranks.max()).bit_length()
    keys = (strata << bits) | ranks
    places = np.arange(len(keys))
    signed = -_sum_before(weights, strata)
    lower = np.zeros(len(keys))
    for bit in reversed(range(bits)):
        has_one = (keys & (1 << bit)) > 0
        lower += has_one * _sum_before(weights * ~has_one, keys >> (bit + 1))
        order = np.argsort(has_one, kind="stable")
        keys, weights, places, lower = keys[order], weights[order], places[order], lower[order]
    # The higher ones are all the earlier ones, less the lower and the equal.
    signed[places] += 2 * lower + _sum_before(weights, keys)
    return signed
