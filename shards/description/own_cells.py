"""Choose what a description withholds from one site's own rows. `pooled_cells.py` does so for a pool."""

from collections.abc import Callable, Mapping

import numpy as np

from fedlsq.shards.description import suppression
from fedlsq.shards.description.columns import WholeColumn
from fedlsq.shards.description.layout import Layout, Withheld, WithheldCells
from fedlsq.shards.disclosure.limits import Limits
from fedlsq.solvers.exchange import Array

# Reads the column of this name.
ColumnReader = Callable[[str], WholeColumn]


def withheld_of_figures(
    layout: Layout, read: ColumnReader, rows: Array, groups: Mapping[str, Array], limits: Limits
) -> Withheld:
    """Judge the plain figures of these rows, which `groups` divides."""
    fewest = limits.min_level_rows
    thin, levels, cells = [], {}, {}
    for name, counted_levels in layout.described.items():
        column = read(name)
        values = column.present(rows)
        if counted_levels is None:
            is_thin = 0 < len(values) < limits.min_rows or suppression.is_telling(values, fewest)
            in_groups = _of_numbers(column, groups, limits)
        else:
            is_thin = 0 < len(values) < fewest
            hidden_levels = suppression.withheld_levels(column.counts(rows), fewest)
            levels[name] = sorted(hidden_levels.intersection(counted_levels))
            counts = {group: column.counts(members) for group, members in groups.items()}
            in_groups = suppression.withheld_of_levels(counts, hidden_levels, fewest)
        if is_thin:
            thin.append(name)
        elif in_groups and name in layout.by_group:
            cells[name] = in_groups
    return Withheld(columns=thin, by_group=list(cells), levels=levels, cells=cells, hides_extremes=fewest > 1)


def _of_numbers(column: WholeColumn, groups: Mapping[str, Array], limits: Limits) -> WithheldCells:
    values = {group: column.present(rows) for group, rows in groups.items()}

    def are_telling(some: list[str]) -> bool:
        together = np.concatenate([values[group] for group in some])
        return suppression.is_telling(together, limits.min_level_rows)

    sizes = {group: len(own) for group, own in values.items()}
    return suppression.withheld_of_numbers(sizes, are_telling, limits.min_rows)


def withheld_for_weights(
    layout: Layout,
    read: ColumnReader,
    rows: Array,
    groups: Mapping[str, Array],
    weights: Array,
    limits: Limits,
) -> Withheld:
    """Judge the weights behind each column's figures, in these rows and in each of their `groups`."""

    def cells_of(name: str) -> suppression.WeightedCells:
        has_value = ~np.isnan(read(name).values)
        cells = [weights[members & has_value] for members in (rows, *groups.values())]

        def are_telling(some: list[int]) -> bool:
            together = np.concatenate([cells[at] for at in some])
            return suppression.are_telling_weights(together, limits.min_level_rows)

        return suppression.WeightedCells(list(map(len, cells)), are_telling)

    return suppression.withheld_of_weights(layout, list(groups), cells_of, limits)
