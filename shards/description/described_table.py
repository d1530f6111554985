"""One site's table as a description sees it: its report, what it withholds, and the values to add up."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from fedlsq.shards.description.columns import WholeColumn, read_column
from fedlsq.shards.description.layout import (
    MOST_LEVELS,
    ColumnReport,
    Layout,
    TableReport,
    Withheld,
)
from fedlsq.shards.description.own_cells import withheld_for_weights, withheld_of_figures
from fedlsq.shards.description.selection import Selection
from fedlsq.shards.description.statement import DescriptionStatement
from fedlsq.shards.disclosure.allowed_models import unlisted_description
from fedlsq.shards.disclosure.guarded_table import GuardedTable
from fedlsq.shards.disclosure.refusal import Refusal, RefusalError
from fedlsq.shards.disclosure.statement import Stretch
from fedlsq.shards.names import nearest, quoted
from fedlsq.solvers.errors import InputError, PrivateInputError
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.sums.cells import CellValues, CellWeights


class DescribedTable:
    """All that a description needs of a table behind its limits. `count` rows of it are described."""

    def __init__(self, guarded: GuardedTable, selection: Selection) -> None:
        self._guarded = guarded
        self._table = guarded.table
        self._limits = guarded.limits
        self.selection = selection
        self.count = int(self.selection.rows.sum())

    # ---- The report ----

    def report(self, names: Sequence[str], by: str | None) -> TableReport:
        """Report on the named columns, or on all if none is named."""
        guarded = self._guarded
        asked = [*names, *([] if by is None else [by])]
        self._check_allowed(asked)
        groups = self.groups(by, folds=False)
        if guarded.pool is None or not guarded.pool.judges_total:
            self.judge_groups(by, groups)
        absent = {name: nearest(name, guarded.visible) for name in asked if not guarded.is_visible(name)}
        wanted = [name for name in names or guarded.visible if name not in absent]
        # This reads them all in one pass. A column with a fault is still reported.
        self._table.readable(wanted)
        columns = {name: self._column_report(name) for name in wanted}
        readable = [name for name, column in columns.items() if not column.fault]
        return TableReport(
            rows=self.count,
            columns=columns,
            groups=list(groups),
            absent=absent,
            notes=self._table.notes(readable, guarded.visible),
        )

    def _column_report(self, name: str) -> ColumnReport:
        try:
            column = read_column(self._table, name)
        except InputError as error:
            is_hidden = self._guarded.is_private and isinstance(error, PrivateInputError)
            fault = "describe the file there to see why" if is_hidden else str(error)
            return ColumnReport(kind="unreadable", fault=fault)
        fewest, rows = self._limits.min_level_rows, len(column.present(self.selection.rows))
        levels = None
        if column.kind != "number" and len(column.counts()) <= MOST_LEVELS:
            counts = column.counts(self.selection.rows)
            levels = [level for level, count in counts.items() if count >= fewest]
        left_out = len(column.present(~self.selection.lacks_weight)) - rows
        is_few = 0 < rows < fewest or 0 < left_out < fewest
        return ColumnReport(kind=column.kind, rows=None if is_few else rows, levels=levels)

    def _check_allowed(self, names: Sequence[str]) -> None:
        if self._limits.allow_formula:
            self._guarded.gate.enforce([unlisted_description()])
        self._guarded.check_columns(names)

    def judge_groups(self, by: str | None, groups: Mapping[str, Array]) -> None:
        self._guarded.judge(lambda: DescriptionStatement(self.selection.sets.own, by, groups))

    # ---- What is withheld ----

    def withheld(self, layout: Layout) -> Withheld:
        """Choose what to withhold by this site's own rows."""
        read = partial(self.described, layout)
        withheld = withheld_of_figures(
            layout, read, self.selection.rows, self.groups_of(layout), self._limits
        )
        for view in self.selection.further_views():
            groups, limits = view.groups(self.groups_of(layout, view.rows)), view.limits(self._limits)
            if view.weights is None:
                further = withheld_of_figures(layout, read, view.rows, groups, limits)
            else:
                further = withheld_for_weights(layout, read, view.rows, groups, view.weights, limits)
            withheld |= further.named_in(layout)
        return withheld

    # ---- The sums ----

    def statement(self, layout: Layout, choice: Stretch, groups: Mapping[str, Array]) -> DescriptionStatement:
        statement = DescriptionStatement(choice, layout.by, groups)
        for name in layout.described:
            shown_groups = [group for column, group in layout.cells if column == name]
            has_value = ~np.isnan(self.described(layout, name).values)
            statement.add_column(name, has_value & ~self.selection.lacks_weight, shown_groups)
        return statement

    def cells(self, layout: Layout) -> CellValues:
        rows: dict[str | None, Array] = {None: self.selection.rows}
        rows.update(self.shared_groups(layout).items())
        counts: Counter[tuple[str | None, str | None, str | None]] = Counter()
        for group, members in rows.items():
            counts[None, group, None] = int(members.sum())
        columns = {name: self.described(layout, name) for name in layout.described}
        values = []
        for name, group in layout.cells:
            own = columns[name].present(rows[group])
            counts[name, group, None] = len(own)
            if layout.described[name] is None:
                values.append(np.sort(own))
            else:
                for level, count in columns[name].counts(rows[group]).items():
                    counts[name, group, level] = count
        counted = np.array([counts[key] for key in layout.counted], np.float64)
        cells = CellValues(self.count, counted, values, max(self._limits.min_level_rows - 1, 0))
        cells.ranked = layout.has_quartiles
        if self.selection.weights is not None:
            cells.weights = _cell_weights(layout, columns, rows, self.selection.weights)
        return cells

    def described(self, layout: Layout, name: str) -> WholeColumn:
        """Read a column. It is empty if it is hidden or absent, or of another kind than the layout says."""
        if self._guarded.is_visible(name):
            column = read_column(self._table, name, name in layout.folded)
            if (column.kind == "number") == (layout.described[name] is None):
                return column
        return WholeColumn("empty", np.full(len(self.selection.rows), np.nan), [])

    def groups_of(self, layout: Layout, rows: Array | None = None) -> dict[str, Array]:
        """Return the rows of each group that this site has: among the described rows, or among `rows`."""
        return self.groups(layout.by, layout.by in layout.folded, rows)

    def allowed_groups(self, layout: Layout) -> dict[str, Array]:
        """Return `groups_of` a layout, or raise if the site allows no description or hides their column."""
        self._check_allowed([] if layout.by is None else [layout.by])
        return self.groups_of(layout)

    def shared_groups(self, layout: Layout, rows: Array | None = None) -> dict[str, Array]:
        """Return the rows of each of the layout's groups, whether or not this site has any."""
        groups, nobody = self.groups_of(layout, rows), np.zeros_like(self.selection.rows)
        return {group: groups.get(group, nobody) for group in layout.groups}

    def groups(self, by: str | None, folds: bool, rows: Array | None = None) -> dict[str, Array]:
        if by is None or not self._guarded.is_visible(by):
            return {}
        return read_column(self._table, by, folds).groups(by, self.selection.rows if rows is None else rows)


@np.errstate(over="ignore")
def _cell_weights(
    layout: Layout, columns: Mapping[str, WholeColumn], rows: Mapping[str | None, Array], weights: Array
) -> CellWeights:
    """Add up the weights behind each column's counts. A whole group's are not judged, and so stay zero."""
    totals: dict[tuple[str | None, str | None, str | None], float] = {}
    squares, of_values = [], []
    for name, group in layout.cells:
        column = columns[name]
        members = rows[group] & ~np.isnan(column.values)
        values, own = column.values[members], weights[members]
        totals[name, group, None] = own.sum()
        squares.append(own @ own)
        if layout.described[name] is None:
            of_values.append(own[np.argsort(values)])
        else:
            of_levels = np.bincount(values.astype(np.intp), own, len(column.levels))
            for level, total in zip(column.levels, of_levels.tolist(), strict=True):
                totals[name, group, level] = total
    return CellWeights(
        np.array([totals.get(key, 0.0) for key in layout.counted]), np.array(squares), of_values
    )


def check_nothing_withheld(layout: Layout, withheld: Withheld) -> None:
    """Refuse a final layout that still asks for something that is withheld."""
    for name, levels in layout.described.items():
        left_out = layout.left_out_of(name)
        in_groups = (withheld.cells or {}).get(name, left_out) if name in layout.by_group else left_out
        has_level = not set(withheld.levels.get(name, ())).isdisjoint(levels or ())
        if name in withheld.columns or has_level or not left_out.covers(in_groups):
            cause = f"too few rows are behind a figure of {quoted(name)}"
            raise RefusalError(Refusal("min-level-rows", cause, cause, "Leave the column out"))
