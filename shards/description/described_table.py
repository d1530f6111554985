"""One site's table as a description sees it: its report, what it withholds, and the values to add up."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from fedlsq.shards.description import suppression
from fedlsq.shards.description.columns import WholeColumn, read_column
from fedlsq.shards.description.layout import (
    MOST_LEVELS,
    ColumnReport,
    Layout,
    TableReport,
    Withheld,
    WithheldCells,
)
from fedlsq.shards.description.statement import DescriptionStatement
from fedlsq.shards.disclosure.allowed_models import unlisted_job
from fedlsq.shards.disclosure.guarded_table import GuardedTable
from fedlsq.shards.disclosure.refusal import Refusal, RefusalError
from fedlsq.shards.names import nearest, quoted
from fedlsq.solvers.errors import InputError, PrivateInputError
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.sums.cells import CellValues


class DescribedTable:
    """All that a description needs of a table behind its limits. `count` is its number of rows."""

    def __init__(self, guarded: GuardedTable) -> None:
        self._guarded = guarded
        self._table = guarded.table
        self._limits = guarded.limits
        self.count = sum(map(len, self._table.chunks([])))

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
        fewest, rows = self._limits.min_level_rows, len(column.present())
        levels = None
        if column.kind != "number" and len(counts := column.counts()) <= MOST_LEVELS:
            levels = [level for level, count in counts.items() if count >= fewest]
        return ColumnReport(kind=column.kind, rows=None if 0 < rows < fewest else rows, levels=levels)

    def _check_allowed(self, names: Sequence[str]) -> None:
        if self._limits.allow_formula:
            self._guarded.gate.enforce([unlisted_job("a description is not one of the models on its list")])
        self._guarded.check_columns(names)

    def judge_groups(self, by: str | None, groups: Mapping[str, Array]) -> None:
        self._guarded.judge(lambda: self.groups_statement(by, groups))

    def groups_statement(self, by: str | None, groups: Mapping[str, Array]) -> DescriptionStatement:
        return DescriptionStatement(self.count, by if groups else None, groups)

    # ---- What is withheld ----

    def withheld(self, layout: Layout) -> Withheld:
        """Choose what to withhold by this site's own rows."""
        groups = self.groups_of(layout)
        fewest = self._limits.min_level_rows
        columns, levels, cells = [], {}, {}
        for name, counted_levels in layout.described.items():
            column = self.described(layout, name)
            values = column.present()
            if counted_levels is None:
                is_thin = 0 < len(values) < self._limits.min_rows or suppression.is_telling(values, fewest)
                in_groups = self._withheld_of_numbers(column, groups)
            else:
                is_thin = 0 < len(values) < fewest
                hidden_levels = suppression.withheld_levels(column.counts(), fewest)
                levels[name] = sorted(hidden_levels.intersection(counted_levels))
                counts = {group: column.counts(rows) for group, rows in groups.items()}
                in_groups = suppression.withheld_of_levels(counts, hidden_levels, fewest)
            if is_thin:
                columns.append(name)
            elif in_groups and name in layout.by_group:
                cells[name] = in_groups
        return Withheld(
            columns=columns, by_group=list(cells), levels=levels, cells=cells, hides_extremes=fewest > 1
        )

    def _withheld_of_numbers(self, column: WholeColumn, groups: Mapping[str, Array]) -> WithheldCells:
        values = {group: column.present(rows) for group, rows in groups.items()}

        def are_telling(some: list[str]) -> bool:
            together = np.concatenate([values[group] for group in some])
            return suppression.is_telling(together, self._limits.min_level_rows)

        sizes = {group: len(own) for group, own in values.items()}
        return suppression.withheld_of_numbers(sizes, are_telling, self._limits.min_rows)

    # ---- The sums ----

    def statement(self, layout: Layout, groups: Mapping[str, Array]) -> DescriptionStatement:
        statement = self.groups_statement(layout.by, groups)
        for name in layout.described:
            shown_groups = [group for column, group in layout.cells if column == name]
            statement.add_column(name, ~np.isnan(self.described(layout, name).values), shown_groups)
        return statement

    def cells(self, layout: Layout) -> CellValues:
        rows: dict[str | None, Array] = {None: np.ones(self.count, bool)}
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
        return cells

    def described(self, layout: Layout, name: str) -> WholeColumn:
        """Read a column. It is empty if it is hidden or absent, or of another kind than the layout says."""
        if self._guarded.is_visible(name):
            column = read_column(self._table, name, name in layout.folded)
            if (column.kind == "number") == (layout.described[name] is None):
                return column
        return WholeColumn("empty", np.full(self.count, np.nan), [])

    def groups_of(self, layout: Layout) -> dict[str, Array]:
        """Return the rows of each group that this site has."""
        return self.groups(layout.by, layout.by in layout.folded)

    def allowed_groups(self, layout: Layout) -> dict[str, Array]:
        """Return `groups_of` a layout, or raise if the site allows no description or hides their column."""
        self._check_allowed([] if layout.by is None else [layout.by])
        return self.groups_of(layout)

    def shared_groups(self, layout: Layout) -> dict[str, Array]:
        """Return the rows of each of the layout's groups, whether or not this site has any."""
        groups, nobody = self.groups_of(layout), np.zeros(self.count, bool)
        return {group: groups.get(group, nobody) for group in layout.groups}

    def groups(self, by: str | None, folds: bool) -> dict[str, Array]:
        if by is None or not self._guarded.is_visible(by):
            return {}
        return read_column(self._table, by, folds).groups(by)


def check_nothing_withheld(layout: Layout, withheld: Withheld) -> None:
    """Refuse a final layout that still asks for something that is withheld."""
    for name, levels in layout.described.items():
        left_out = layout.left_out_of(name)
        in_groups = (withheld.cells or {}).get(name, left_out) if name in layout.by_group else left_out
        has_level = not set(withheld.levels.get(name, ())).isdisjoint(levels or ())
        if name in withheld.columns or has_level or not left_out.covers(in_groups):
            cause = f"too few rows are behind a figure of {quoted(name)}"
            raise RefusalError(Refusal("min-level-rows", cause, cause, "Leave the column out"))
