"""A site's part in a description: its report on the columns, what it withholds, and the values to add up."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial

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
    read_layout,
)
from fedlsq.shards.description.statement import DescriptionStatement
from fedlsq.shards.disclosure.allowed_models import unlisted_job
from fedlsq.shards.disclosure.guarded_table import GuardedTable
from fedlsq.shards.disclosure.refusal import Refusal, RefusalError
from fedlsq.shards.disclosure.traits import Traits, value_hash
from fedlsq.shards.names import nearest, quoted
from fedlsq.solvers.errors import InputError, PrivateInputError
from fedlsq.solvers.exchange import Array, Report
from fedlsq.solvers.sums.cells import CellValues


class Tabulation:
    """The `TableAnswers` of a description."""

    def __init__(self, guarded: GuardedTable) -> None:
        self._guarded = guarded
        self._table = guarded.table
        self._limits = guarded.limits
        self._count = sum(map(len, self._table.chunks([])))
        self._built: tuple[str, CellValues] | None = None

    def answer(self, question: Report) -> Report | None:
        match question:
            case {"ask": "columns", "columns": list(names), "by": str() | None as by}:
                return self._report([str(name) for name in names], by).model_dump()
            case {"ask": "withheld", "design": design}:
                return self._withheld(read_layout(design)).model_dump()
        return None

    def rows(self, design: str) -> CellValues:
        if self._built is None or self._built[0] != design:
            layout = read_layout(design)
            self._check_nothing_withheld(layout)
            self._guarded.judge(lambda: self._statement(layout))
            self._built = design, self._cells(layout)
        return self._built[1]

    def traits(self, design: str) -> Traits:
        """Besides a group, a column sets a site apart too, if few other sites have it."""
        self.rows(design)
        layout = read_layout(design)
        values = {}
        for name in layout.described:
            is_filled = len(self._described(layout, name).present()) > 0
            values[name] = [value_hash(name, "filled")] if is_filled else []
        if layout.by is not None:
            values[layout.by] = sorted(value_hash(layout.by, group) for group in self._groups_of(layout))
        return Traits(has_rows=bool(self._count), values=values)

    # ---- The report ----

    def _report(self, names: Sequence[str], by: str | None) -> TableReport:
        """Report on the named columns, or on all if none is named."""
        guarded = self._guarded
        asked = [*names, *([] if by is None else [by])]
        groups = self._checked_groups(asked, by)
        absent = {name: nearest(name, guarded.visible) for name in asked if not guarded.is_visible(name)}
        wanted = [name for name in names or guarded.visible if name not in absent]
        # This reads them all in one pass. A column with a fault is still reported.
        self._table.readable(wanted)
        columns = {name: self._column_report(name) for name in wanted}
        readable = [name for name, column in columns.items() if not column.fault]
        return TableReport(
            rows=self._count,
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

    def _checked_groups(self, names: Sequence[str], by: str | None, folds: bool = False) -> dict[str, Array]:
        """Return the rows of each group, unless the site refuses these columns or these groups."""
        if self._limits.allow_formula:
            self._guarded.gate.enforce([unlisted_job("a description is not one of the models on its list")])
        self._guarded.check_columns(names)
        groups = self._groups(by, folds)
        self._guarded.judge(lambda: DescriptionStatement(self._count, by if groups else None, groups))
        return groups

    # ---- What is withheld ----

    def _withheld(self, layout: Layout) -> Withheld:
        groups = self._checked_groups(
            [] if layout.by is None else [layout.by], layout.by, layout.by in layout.folded
        )
        fewest = self._limits.min_level_rows
        columns, levels, cells = [], {}, {}
        for name, counted_levels in layout.described.items():
            column = self._described(layout, name)
            values = column.present()
            if counted_levels is None:
                is_thin = 0 < len(values) < self._limits.min_rows or suppression.is_telling(values, fewest)
                in_groups = self._withheld_of_numbers(column, groups)
            else:
                is_thin = 0 < len(values) < fewest
                hidden_levels = suppression.withheld_levels(column.counts(), fewest)
                levels[name] = sorted(hidden_levels.intersection(counted_levels))
                in_groups = self._withheld_of_levels(column, groups, hidden_levels)
            if is_thin:
                columns.append(name)
            elif in_groups and name in layout.by_group:
                cells[name] = in_groups
        return Withheld(
            columns=columns, by_group=list(cells), levels=levels, cells=cells, hides_extremes=fewest > 1
        )

    def _withheld_of_numbers(self, column: WholeColumn, groups: Mapping[str, Array]) -> WithheldCells:
        values = {group: column.present(rows) for group, rows in groups.items()}
        is_telling = partial(suppression.is_telling, fewest=self._limits.min_level_rows)
        # With the mean and the deviation, three quartiles could give away all of a few values.
        few = [group for group, own in values.items() if 0 < len(own) < self._limits.min_rows]
        return WithheldCells(groups=suppression.withheld_groups(values, is_telling), quartiles=few)

    def _withheld_of_levels(
        self, column: WholeColumn, groups: Mapping[str, Array], hidden_levels: set[str]
    ) -> WithheldCells:
        fewest = self._limits.min_level_rows
        values = {group: column.present(rows) for group, rows in groups.items()}
        hidden_groups = suppression.withheld_groups(values, lambda own: 0 < len(own) < fewest)
        counts = {group: column.counts(rows) for group, rows in groups.items()}
        levels: dict[str, list[str]] = {}
        for group, level in suppression.withheld_counts(counts, hidden_groups, hidden_levels, fewest):
            levels.setdefault(group, []).append(level)
        return WithheldCells(groups=hidden_groups, levels=levels)

    def _check_nothing_withheld(self, layout: Layout) -> None:
        """Refuse a final layout that still asks for something that this site withholds."""
        withheld = self._withheld(layout)
        names = [*withheld.columns, *(name for name, levels in withheld.levels.items() if levels)]
        for name, own in (withheld.cells or {}).items():
            left_out = layout.left_out_of(name)
            if left_out | own != left_out | left_out:
                names.append(name)
        if names:
            cause = f"too few rows are behind a figure of {quoted(names[0])}"
            raise RefusalError(Refusal("min-level-rows", cause, cause, "Leave the column out"))

    # ---- The sums ----

    def _statement(self, layout: Layout) -> DescriptionStatement:
        groups = self._groups_of(layout)
        statement = DescriptionStatement(self._count, layout.by if groups else None, groups)
        for name in layout.described:
            shown_groups = [group for column, group in layout.cells if column == name]
            statement.add_column(name, ~np.isnan(self._described(layout, name).values), shown_groups)
        return statement

    def _cells(self, layout: Layout) -> CellValues:
        groups, nobody = self._groups_of(layout), np.zeros(self._count, bool)
        rows = {None: ~nobody} | {group: groups.get(group, nobody) for group in layout.groups}
        counts: Counter[tuple[str | None, str | None, str | None]] = Counter()
        for group, members in rows.items():
            counts[None, group, None] = int(members.sum())
        columns = {name: self._described(layout, name) for name in layout.described}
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
        cells = CellValues(self._count, counted, values, max(self._limits.min_level_rows - 1, 0))
        cells.ranked = layout.has_quartiles
        return cells

    def _described(self, layout: Layout, name: str) -> WholeColumn:
        """Read a column. It is empty if it is hidden or absent, or of another kind than the layout says."""
        if self._guarded.is_visible(name):
            column = read_column(self._table, name, name in layout.folded)
            if (column.kind == "number") == (layout.described[name] is None):
                return column
        return WholeColumn("empty", np.full(self._count, np.nan), [])

    def _groups_of(self, layout: Layout) -> dict[str, Array]:
        return self._groups(layout.by, layout.by in layout.folded)

    def _groups(self, by: str | None, folds: bool) -> dict[str, Array]:
        if by is None or not self._guarded.is_visible(by):
            return {}
        return read_column(self._table, by, folds).groups(by)
