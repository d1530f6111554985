"""Choose which figures of a description a site withholds.

To leave out a figure that rests on too few rows is not enough, as it would follow from the totals and the
figures beside it. So each function here adds as few others as it takes to prevent that.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fedlsq.shards.description.layout import Layout, Withheld, WithheldCells
from fedlsq.shards.disclosure.limits import Limits
from fedlsq.shards.disclosure.single_rows import MAX_LEVERAGE
from fedlsq.solvers.exchange import Array

# Stands for all the withheld groups together, or all the withheld levels.
_ALL_WITHHELD = None
_Line = str | None


def is_telling(values: Array, fewest: int) -> bool:
    """Whether the mean and deviation of these values would say too much about fewer than `fewest` of them."""
    if len(values) < fewest or not len(values):
        return bool(len(values))
    offsets = values - np.sort(values)[len(values) // 2]
    if fewest <= 1 or not offsets.any():
        return False
    squares = np.square(offsets / np.abs(offsets).max())
    return bool(np.count_nonzero(offsets) < fewest or squares.sum() * MAX_LEVERAGE < 1)


def are_telling_weights(weights: Array, fewest: int) -> bool:
    """Whether these weights set fewer than `fewest` rows apart, or put nearly all the weight on so few."""
    if not len(weights) or fewest <= 1:
        return False
    relative = weights / weights.max()
    return is_telling(weights, fewest) or are_too_few(relative.sum() ** 2 / (relative @ relative), fewest)


def are_too_few(effective_rows: float, fewest: int) -> bool:
    """Whether (Σw)²/Σw², to the nearest row, is under the limit."""
    return bool(effective_rows < fewest - 0.5)


class WeightedCells(NamedTuple):
    """The weights behind one column's figures. Position 0 stands for all rows, and the groups follow."""

    sizes: Sequence[int]
    # Whether the weights of the cells at these positions, taken together, would say too much.
    are_telling: Callable[[list[int]], bool]


def withheld_of_weights(
    layout: Layout, groups: Sequence[str], cells_of: Callable[[str], WeightedCells], limits: Limits
) -> Withheld:
    """Choose what to withhold on account of the weights. `cells_of` is given a column's name."""
    thin, in_groups = [], {}
    for name, levels in layout.described.items():
        # A plain and a weighted mean and deviation are four figures, which could give away a few values.
        least = limits.min_rows if levels is None else 0
        is_thin, hidden = _judged_weights(cells_of(name), groups, least)
        if is_thin:
            thin.append(name)
        elif hidden and name in layout.by_group:
            in_groups[name] = WithheldCells(groups=hidden)
    return Withheld(columns=thin, by_group=list(in_groups), levels={}, cells=in_groups)


def _judged_weights(cells: WeightedCells, groups: Sequence[str], least: int) -> tuple[bool, list[str]]:
    """Return whether the whole column is to be withheld, and in which groups it is."""

    def say_too_much(positions: list[int]) -> bool:
        return 0 < sum(cells.sizes[at] for at in positions) < least or cells.are_telling(positions)

    sizes = dict(zip(groups, cells.sizes[1:], strict=False))
    hidden = withheld_groups(sizes, lambda some: say_too_much([1 + groups.index(each) for each in some]))
    return say_too_much([0]), hidden


def withheld_levels(counts: Counter[str], fewest: int) -> set[str]:
    """Return the rare levels, and as many of the next smallest as hide the rare ones' counts."""
    ordered = sorted(counts, key=lambda level: (counts[level], level))
    hidden = sum(count < fewest for count in counts.values())
    while 0 < hidden < len(ordered):
        if hidden >= 2 and sum(counts[level] for level in ordered[:hidden]) >= fewest:
            break
        hidden += 1
    return set(ordered[:hidden])


def withheld_of_numbers(
    sizes: Mapping[str, int], say_too_much: Callable[[list[str]], bool], min_rows: int
) -> WithheldCells:
    """Choose what to withhold of a column of numbers, given how many values each group has."""
    # With the mean and the deviation, three quartiles could give away all of a few values.
    few = [group for group, size in sizes.items() if 0 < size < min_rows]
    return WithheldCells(groups=withheld_groups(sizes, say_too_much), quartiles=few)


def withheld_of_levels(
    counts: Mapping[str, Counter[str]], hidden_levels: set[str], fewest: int
) -> WithheldCells:
    """Choose what to withhold of a category, given the count of each level in each group."""
    sizes = {group: own.total() for group, own in counts.items()}
    hidden_groups = withheld_groups(sizes, lambda groups: 0 < sum(sizes[each] for each in groups) < fewest)
    levels: dict[str, list[str]] = {}
    for group, level in withheld_counts(counts, hidden_groups, hidden_levels, fewest):
        levels.setdefault(group, []).append(level)
    return WithheldCells(groups=hidden_groups, levels=levels)


def withheld_groups(sizes: Mapping[str, int], say_too_much: Callable[[list[str]], bool]) -> list[str]:
    """Return the groups whose values say too much, and the next smallest until together they do not."""
    hidden = [group for group in sizes if say_too_much([group])]
    others = [group for group, size in sizes.items() if size and group not in hidden]
    others.sort(key=lambda group: (sizes[group], group))
    while hidden and others and say_too_much(hidden):
        hidden.append(others.pop(0))
    return hidden


def withheld_counts(
    counts: Mapping[str, Counter[str]], hidden_groups: list[str], hidden_levels: set[str], fewest: int
) -> list[tuple[str, str]]:
    """Return the group and level of each further count to withhold, in a table of groups by levels.

    These form a rectangle around the small counts. It grows until each of its rows and columns adds up to
    `fewest` or to nothing. Many different counts then fit the totals.
    """
    table: Counter[tuple[_Line, _Line]] = Counter()
    for group, own in counts.items():
        for level, count in own.items():
            row = _ALL_WITHHELD if group in hidden_groups else group
            table[row, _ALL_WITHHELD if level in hidden_levels else level] += count
    rows = {row for (row, _), count in table.items() if 0 < count < fewest}
    columns = {column for (_, column), count in table.items() if 0 < count < fewest}
    transposed = Counter({(column, row): count for (row, column), count in table.items()})
    while _widen(table, rows, columns, fewest) or _widen(transposed, columns, rows, fewest):
        pass
    return sorted(
        (row, column) for row in rows for column in columns if row is not None and column is not None
    )


def _widen(table: Counter[tuple[_Line, _Line]], rows: set[_Line], columns: set[_Line], fewest: int) -> bool:
    """Add one to `columns` if any of `rows` has too few rows in them. Return whether one was added."""
    for row in sorted(rows, key=repr):
        if 0 < sum(table[row, column] for column in columns) < fewest:
            outside = [column for own, column in table if own == row and column not in columns]
            if outside:
                columns.add(min(outside, key=lambda column: (table[row, column], repr(column))))
                return True
    return False
