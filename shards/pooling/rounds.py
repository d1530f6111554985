"""What the members of a pool add up before a round, so that each can answer it by the total.

For a fit, that is what their rows weigh, and any small counts that the round's operation would hide. For a
description's quartiles, it is whether a threshold cuts off only the few most extreme values.
"""

from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fedlsq.shards.disclosure.concentration import RoundGuard, RoundTotals, is_concentrated, totals_of
from fedlsq.shards.disclosure.pool import Counts, Pool, Pooling
from fedlsq.shards.pooling import encodings
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Request
from fedlsq.solvers.sums.cells import CellValues, OthersAtThresholds, cell_rank_bounds, cell_ranks
from fedlsq.solvers.sums.declaration import OPERATIONS, Operation
from fedlsq.solvers.sums.rows import PoolCounts, Rows, Weighed


class OthersInFit(NamedTuple):
    """The other members' part in a round of a model."""

    # None for an operation that is not guarded.
    totals: RoundTotals | None
    counts: PoolCounts | None


OthersInRound = OthersInFit | OthersAtThresholds


def operations_to_prepare(rows: Rows, operations: Iterable[Operation]) -> list[str]:
    """Name those of a job's operations for which a site that relies on its pool needs the others' part."""
    if isinstance(rows, CellValues):
        return [cell_ranks.name, cell_rank_bounds.name] if rows.hides_on_total else []
    return [
        each.name
        for each in operations
        if (rows.guard is not None if each.is_guarded else each.counts_for_pool is not None)
    ]


def others_in_round(rows: Rows, request: Request, pool: Pool) -> Pooling[OthersInRound]:
    if isinstance(rows, CellValues):
        return (yield from _others_at_thresholds(rows, request, pool))
    if not OPERATIONS[request.operation].is_guarded:
        others = yield _own_counts(rows, request, pool)
        return OthersInFit(None, _others_counts(others, pool))
    return (yield from _others_weights(rows, request, pool))


def count_in(rows: Rows, others: OthersInRound | None) -> None:
    """Have the rows answer their next round by the total with `others`, or without any by themselves."""
    if isinstance(rows, CellValues):
        rows.others = others if isinstance(others, OthersAtThresholds) else None
        return
    totals, rows.pool_counts = others if isinstance(others, OthersInFit) else (None, None)
    if isinstance(rows.guard, RoundGuard):
        rows.guard.others = totals


def _others_at_thresholds(cells: CellValues, request: Request, pool: Pool) -> Pooling[OthersAtThresholds]:
    thresholds = request.arrays["thresholds"]
    sizes = np.array([len(values) for values in cells.values])[:, None] * np.array(cells.ranked)[:, None]
    if cells.hides_on_total:
        below = np.array(
            [own.searchsorted(row, "right") for own, row in zip(cells.values, thresholds, strict=True)]
        )
        least = most = np.minimum(below, sizes)
    else:
        # A site that hides its own extremes does so from the other sites too.
        bounds = cell_rank_bounds.compute(cells, request)
        least, most = bounds["least"], bounds["most"]
    others = yield {
        "below": encodings.capped(least, pool.fewest),
        "above": encodings.capped(sizes - most, pool.fewest),
        "hiding_sites": np.array(cells.hides_on_total and cells.count > 0, np.int64),
    }
    return OthersAtThresholds(others["below"], others["above"], 1 + int(others["hiding_sites"]))


def _others_weights(rows: Rows, request: Request, pool: Pool) -> Pooling[OthersInFit]:
    """Find what the other members' rows weigh together at a request's coefficients."""
    count, size = rows.weighing_shape(request)
    if not pool.has_room_for(count * encodings.symmetric_numbers(size) + 3 * encodings.DIGITS):
        size = 0
    own = _own_totals(rows, request, pool)
    gram = np.zeros((count, size, size))
    own_count, _, own_size = own.gram.shape
    if own_count <= count and own_size <= size:
        gram[:own_count, :own_size, :own_size] = own.gram
    shared = {
        "gram": encodings.symmetric_as_digits(gram),
        "sizes": encodings.as_digits(np.array([own.weight, own.score, own.weight * own.risk_concentration])),
    }
    others = yield shared | _own_counts(rows, request, pool)
    weight, score, concentrated = encodings.from_digits(others["sizes"]).tolist()
    gram = encodings.symmetric_from_digits(others["gram"], size)
    totals = RoundTotals(gram, weight, score, concentrated / weight if weight else 0.0)
    return OthersInFit(totals, _others_counts(others, pool))


def _own_counts(rows: Rows, request: Request, pool: Pool) -> Counts:
    counts_for_pool = OPERATIONS[request.operation].counts_for_pool
    if counts_for_pool is None:
        return {}
    with np.errstate(all="ignore"):
        return {
            "counts": encodings.capped(counts_for_pool(rows, request, not pool.judges_total), pool.fewest)
        }


def _others_counts(others: Counts, pool: Pool) -> PoolCounts | None:
    return PoolCounts(others["counts"], pool.fewest) if "counts" in others else None


def _own_totals(rows: Rows, request: Request, pool: Pool) -> RoundTotals:
    """Weigh this site's rows. A site that will refuse the round adds nothing."""
    totals = RoundTotals(np.zeros((0, 0, 0)), 0.0, 0.0, 0.0)

    def measure(weighed: Weighed, risk_concentration: float) -> None:
        nonlocal totals
        if pool.judges_total or guard is None or not is_concentrated(weighed, risk_concentration):
            totals = totals_of(weighed, risk_concentration)

    guard, rows.guard = rows.guard, measure
    try:
        with suppress(InputError), np.errstate(all="ignore"):
            if rows.count:
                rows.check_round(OPERATIONS[request.operation].weighings, request)
    finally:
        rows.guard = guard
    return totals
