"""Choose what a description withholds from the totals over a pool, and not from one site's rows."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fedlsq.shards.description import suppression
from fedlsq.shards.description.columns import WholeColumn
from fedlsq.shards.description.layout import Layout, Withheld, WithheldCells
from fedlsq.shards.disclosure.limits import Limits
from fedlsq.shards.disclosure.pool import Counts, Pool, Pooling
from fedlsq.shards.disclosure.single_rows import MAX_LEVERAGE
from fedlsq.shards.pooling import encodings
from fedlsq.solvers.exchange import Array

# Stands for all the levels of a column that no site has named. A level is never empty.
_UNNAMED = ""


class _NumberTotals(NamedTuple):
    """A column of numbers over the pool. Each array has an entry for all rows, and one for each group."""

    sizes: Array
    bit_counts: Array
    has_wild_value: Array

    def is_telling(self, cells: list[int], fewest: int) -> bool:
        """What `suppression.is_telling` finds for the values of these cells together."""
        size = int(self.sizes[cells].sum())
        if size < fewest or fewest <= 1:
            return 0 < size < fewest
        unusual = encodings.unusual_rows(np.minimum(self.bit_counts[cells], encodings.ENOUGH).sum(axis=0))
        return unusual > 0 and (unusual < fewest or bool(self.has_wild_value[cells].any()))


def withheld_on_total(
    layout: Layout,
    columns: Mapping[str, WholeColumn],
    all_rows: Array,
    groups: Mapping[str, Array],
    limits: Limits,
    pool: Pool,
) -> Pooling[Withheld]:
    """Add up these rows of the `columns`, in all and by group, with the other members'. Judge that."""
    numbers: dict[str, list[Array]] = {}
    own: Counts = {}
    for name, levels in layout.described.items():
        cells = _rows_of_cells(layout, name, all_rows, groups)
        if levels is None:
            numbers[name] = [columns[name].present(rows) for rows in cells]
            own[name] = np.array([len(values) for values in numbers[name]])
        else:
            own[name] = np.array([_level_counts(columns[name].counts(rows), levels) for rows in cells])
    if not own:
        return Withheld(
            columns=[], by_group=[], levels={}, cells={}, hides_extremes=limits.min_level_rows > 1
        )
    sizes = yield from _total(own)
    of_numbers = yield from _number_totals(numbers, sizes, pool.fewest)

    fewest = limits.min_level_rows
    thin, hidden_levels, in_groups = [], {}, {}
    for name, levels in layout.described.items():
        size = int(np.sum(sizes[name][0]))
        if levels is None:
            is_thin = 0 < size < limits.min_rows or of_numbers[name].is_telling([0], fewest)
            cells_withheld = _of_numbers(of_numbers[name], layout.groups, limits)
        else:
            is_thin = 0 < size < fewest
            counts = [
                +Counter(dict(zip([*levels, _UNNAMED], row, strict=True))) for row in sizes[name].tolist()
            ]
            hidden = suppression.withheld_levels(counts[0], fewest) | (counts[0].keys() & {_UNNAMED})
            hidden_levels[name] = sorted(hidden)
            cells_withheld = suppression.withheld_of_levels(
                dict(zip(layout.groups, counts[1:], strict=False)), hidden, fewest
            )
        if is_thin:
            thin.append(name)
        elif cells_withheld:
            in_groups[name] = cells_withheld
    return Withheld(
        columns=thin,
        by_group=list(in_groups),
        levels=hidden_levels,
        cells=in_groups,
        hides_extremes=fewest > 1,
    )


def withheld_for_total_weights(
    layout: Layout,
    columns: Mapping[str, WholeColumn],
    all_rows: Array,
    groups: Mapping[str, Array],
    weights: Array,
    limits: Limits,
    pool: Pool,
) -> Pooling[Withheld]:
    """Add up the weights behind each column's figures with the other members', and judge those."""
    own = {
        name: [
            weights[rows & ~np.isnan(columns[name].values)]
            for rows in _rows_of_cells(layout, name, all_rows, groups)
        ]
        for name in layout.described
    }
    if not own:
        return Withheld(columns=[], by_group=[], levels={}, cells={})
    sizes = yield from _total({name: np.array([*map(len, cells)]) for name, cells in own.items()})
    spreads = yield from _number_totals(own, sizes, pool.fewest)
    summed = _summable(own, sizes, pool.fewest)
    sums = yield from _real_total({name: [each.sum() for each in summed[name]] for name in own})
    # Shares have the same range whatever the scale of the weights, and so survive fixed point.
    squared_shares = yield from _real_total(
        {name: list(map(_squared_shares, summed[name], sums[name])) for name in own}
    )
    fewest = limits.min_level_rows

    def cells_of(name: str) -> suppression.WeightedCells:
        def are_telling(some: list[int]) -> bool:
            if fewest <= 1 or not sizes[name][some].any():
                return False
            totals = sums[name][some]
            if spreads[name].is_telling(some, fewest) or not totals.sum() > 0:
                return True
            concentration = np.square(totals / totals.sum()) @ squared_shares[name][some]
            return suppression.are_too_few(1 / concentration if concentration > 0 else 0.0, fewest)

        return suppression.WeightedCells(sizes[name].tolist(), are_telling)

    return suppression.withheld_of_weights(layout, layout.groups, cells_of, limits)


def _squared_shares(weights: Array, total: float) -> float:
    return float(np.square(weights / total).sum()) if total > 0 else 0.0


def _rows_of_cells(layout: Layout, name: str, all_rows: Array, groups: Mapping[str, Array]) -> list[Array]:
    if name not in layout.by_group:
        return [all_rows]
    return [all_rows, *(groups[group] for group in layout.groups)]


def _summable(numbers: Mapping[str, list[Array]], sizes: Counts, fewest: int) -> dict[str, list[Array]]:
    """Empty each cell that has too few values over the pool, so that no sum is taken of it."""
    return {
        name: [
            values if size >= fewest else values[:0] for values, size in zip(cells, sizes[name], strict=True)
        ]
        for name, cells in numbers.items()
    }


def _level_counts(counts: Counter[str], levels: tuple[str, ...]) -> list[int]:
    named = [counts[level] for level in levels]
    return [*named, counts.total() - sum(named)]


def _total(own: Counts) -> Pooling[Counts]:
    others = yield own
    return {name: own[name] + others[name] for name in own}


def _number_totals(
    numbers: Mapping[str, list[Array]], sizes: Counts, fewest: int
) -> Pooling[dict[str, _NumberTotals]]:
    """Find how each cell's values vary. No sum is taken of a cell that has too few of them."""
    if not numbers:
        return {}
    summed = _summable(numbers, sizes, fewest)
    own = {
        f"bits of {name}": np.array([_bit_counts(each, fewest) for each in summed[name]]) for name in summed
    }
    own |= {
        f"sums of {name}": encodings.as_digits(np.array([each.sum() for each in summed[name]]))
        for name in summed
    }
    total = yield from _total(own)
    sums = {name: encodings.from_digits(total[f"sums of {name}"]) for name in summed}
    offsets = {
        name: [values - mean for values, mean in zip(cells, sums[name] / sizes[name].clip(1), strict=True)]
        for name, cells in summed.items()
    }
    squares = yield from _real_total(
        {name: [each @ each for each in cells] for name, cells in offsets.items()}
    )
    is_wild = {
        name: list(map(_has_wild_value, offsets[name], squares[name], sizes[name])) for name in numbers
    }
    wild = yield from _total({name: encodings.capped(np.array(each), 1) for name, each in is_wild.items()})
    return {name: _NumberTotals(sizes[name], total[f"bits of {name}"], wild[name] > 0) for name in numbers}


def _real_total(own: Mapping[str, list[float]]) -> Pooling[dict[str, Array]]:
    others = yield {name: encodings.as_digits(np.array(values)) for name, values in own.items()}
    return {name: np.array(values) + encodings.from_digits(others[name]) for name, values in own.items()}


def _bit_counts(values: Array, fewest: int) -> Array:
    distinct, repeats = np.unique(values, return_counts=True)
    if len(values) - repeats.max(initial=0) >= max(fewest, 1):
        return encodings.varied_bit_counts()
    return encodings.bit_counts(distinct, repeats, fewest)


def _has_wild_value(offsets: Array, squares: float, size: int) -> bool:
    """Whether one of this site's values lies so far out that all the others look the same beside it."""
    if size < 2 or not len(offsets):
        return False
    largest = np.abs(offsets).max()
    from_the_others = largest * size / (size - 1)
    return bool(squares - largest * from_the_others < (1 / MAX_LEVERAGE - 1) * from_the_others**2)


def _of_numbers(totals: _NumberTotals, groups: tuple[str, ...], limits: Limits) -> WithheldCells:
    sizes = dict(zip(groups, totals.sizes[1:].tolist(), strict=False))

    def is_telling(some: list[str]) -> bool:
        return totals.is_telling([1 + groups.index(group) for group in some], limits.min_level_rows)

    return suppression.withheld_of_numbers(sizes, is_telling, limits.min_rows)
