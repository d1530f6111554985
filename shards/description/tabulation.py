"""A site's part in a description: its report on the columns, what it withholds, and the values to add up."""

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
    read_layout,
)
from fedlsq.shards.description.pooled_cells import withheld_on_total
from fedlsq.shards.description.statement import DescriptionStatement
from fedlsq.shards.disclosure.allowed_models import unlisted_job
from fedlsq.shards.disclosure.guarded_table import GuardedTable
from fedlsq.shards.disclosure.pool import Pool, Pooling
from fedlsq.shards.disclosure.refusal import Refusal, RefusalError
from fedlsq.shards.disclosure.traits import Traits, value_hash
from fedlsq.shards.formulas.levels import merge_levels
from fedlsq.shards.names import column_key, nearest, quoted
from fedlsq.shards.pooling.judgement import Totals, judge_together, passes_alone
from fedlsq.shards.pooling.naming import Naming
from fedlsq.solvers.errors import InputError, PrivateInputError
from fedlsq.solvers.exchange import Array, Report
from fedlsq.solvers.sums.cells import CellValues

# Stands for the groups among the columns whose levels a pool names. No column has an empty name.
_GROUPS = ""


class Tabulation:
    """The `TableAnswers` of a description."""

    def __init__(self, guarded: GuardedTable) -> None:
        self._guarded = guarded
        self._table = guarded.table
        self._limits = guarded.limits
        self._count = sum(map(len, self._table.chunks([])))
        self._built: tuple[str, CellValues] | None = None
        # If this site relies on its pool: the draft that the pool has judged, and what is withheld of that.
        self._on_total: tuple[Layout, Withheld] | None = None

    def answer(self, question: Report) -> Report | None:
        pool = self._guarded.pool
        match question:
            case {"ask": "columns", "columns": list(names), "by": str() | None as by}:
                wanted = [str(name) for name in names]
                if pool is None:
                    return self._report(wanted, by).model_dump()
                return pool.run("columns", lambda: self._report_in_pool(wanted, by, pool)).model_dump()
            case {"ask": "withheld", "design": design}:
                layout = read_layout(design)
                if pool is None:
                    self._judge_groups(layout.by, self._groups_of(layout, checks_column=True))
                    return self._withheld(layout).model_dump()
                return pool.run(
                    f"withheld {design}", lambda: self._withheld_in_pool(layout, pool)
                ).model_dump()
        return None

    def rows(self, design: str) -> CellValues:
        if self._built is None or self._built[0] != design:
            layout, pool = read_layout(design), self._guarded.pool
            groups = self._groups_of(layout, checks_column=True)
            if pool is None:
                self._judge_groups(layout.by, groups)
                _check_nothing_withheld(layout, self._withheld(layout))
                self._guarded.judge(lambda: self._statement(layout, groups))
            else:
                pool.run(design, lambda: self._judge_in_pool(layout, groups))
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
            # A site that relies on its pool claims every group, as the pool has found that none marks it out.
            groups = self._groups_of(layout) if self._on_total is None else layout.groups
            values[layout.by] = sorted(value_hash(layout.by, group) for group in groups)
        return Traits(has_rows=bool(self._count) or self._on_total is not None, values=values)

    # ---- The report ----

    def _report(self, names: Sequence[str], by: str | None) -> TableReport:
        """Report on the named columns, or on all if none is named."""
        guarded = self._guarded
        asked = [*names, *([] if by is None else [by])]
        self._check_allowed(asked)
        groups = self._groups(by, folds=False)
        if guarded.pool is None or not guarded.pool.judges_total:
            self._judge_groups(by, groups)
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

    def _check_allowed(self, names: Sequence[str]) -> None:
        if self._limits.allow_formula:
            self._guarded.gate.enforce([unlisted_job("a description is not one of the models on its list")])
        self._guarded.check_columns(names)

    def _judge_groups(self, by: str | None, groups: Mapping[str, Array]) -> None:
        self._guarded.judge(lambda: self._groups_statement(by, groups))

    def _groups_statement(self, by: str | None, groups: Mapping[str, Array]) -> DescriptionStatement:
        return DescriptionStatement(self._count, by if groups else None, groups)

    # ---- What is withheld ----

    def _withheld(self, layout: Layout) -> Withheld:
        """Choose what to withhold by this site's own rows."""
        groups = self._groups_of(layout)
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

    # ---- In a pool ----

    def _report_in_pool(self, names: Sequence[str], by: str | None, pool: Pool) -> Pooling[TableReport]:
        """With --pool-limits, the report has no count, and only the names that are common here or overall."""
        report, groups = self._report(names, by), self._groups(by, folds=False)
        may_name_groups = passes_alone(self._guarded, self._groups_statement(by, groups))
        counts = {
            name: read_column(self._table, name).counts()
            for name, column in report.columns.items()
            if column.levels is not None
        }
        sizes = Counter({group: int(rows.sum()) for group, rows in groups.items()})
        rare = {column_key(name): self._rare(own) for name, own in counts.items()}
        rare[_GROUPS] = {} if may_name_groups else self._rare(sizes)
        by_owner = {column_key(name): own for name, own in counts.items()} | {_GROUPS: sizes}
        common = {
            owner: [level for level in own if level not in rare[owner]] for owner, own in by_owner.items()
        }
        naming = Naming(rare, common, pool)
        yield from naming.steps()
        if not pool.judges_total:
            return report

        columns = {}
        for name, column in report.columns.items():
            key = column_key(name)
            fields = {"rows": None, "levels": common.get(key), "levels_of_pool": naming.levels_of(key)}
            columns[name] = column.model_copy(update=fields)
        return TableReport(
            rows=0,
            withholds_counts=True,
            columns=columns,
            groups=merge_levels([common[_GROUPS], naming.levels_of(_GROUPS)]),
            absent=report.absent,
            notes=report.notes if self._count >= self._limits.min_rows else [],
        )

    def _rare(self, counts: Counter[str]) -> dict[str, int]:
        """Those of a column's levels that this site may not name by itself."""
        is_small = counts.total() < self._limits.min_rows
        return {
            level: count for level, count in counts.items() if is_small or count < self._limits.min_level_rows
        }

    def _withheld_in_pool(self, draft: Layout, pool: Pool) -> Pooling[Withheld]:
        own_groups, groups = self._groups_of(draft, checks_column=True), self._shared_groups(draft)
        has_rows = Totals(len(groups), lambda: np.array([rows.any() for rows in groups.values()], np.int64))
        own, shared = (self._groups_statement(draft.by, each) for each in (own_groups, groups))
        verdict = yield from judge_together(self._guarded, own, shared, has_rows)
        self._on_total = None
        if not verdict.shows_own_sums:
            columns = {name: self._described(draft, name) for name in draft.described}
            on_total = yield from withheld_on_total(draft, columns, groups, self._limits, pool)
            if verdict.is_on_total:
                self._on_total = draft, on_total
        withheld = self._withheld(draft) if self._on_total is None else self._on_total[1]
        empty_groups = [group for group, sites in zip(groups, verdict.totals, strict=True) if not sites]
        rows = None if verdict.withholds_counts else self._count
        fields = {"rows": rows, "empty_groups": empty_groups, "is_on_total": self._on_total is not None}
        return withheld.model_copy(update=fields)

    def _judge_in_pool(self, layout: Layout, own_groups: Mapping[str, Array]) -> Pooling[None]:
        if self._on_total is not None and not layout.is_part_of(self._on_total[0]):
            raise InputError("the layout is not part of the one that the sites have judged together")
        _check_nothing_withheld(
            layout, self._withheld(layout) if self._on_total is None else self._on_total[1]
        )
        own, shared = (self._statement(layout, each) for each in (own_groups, self._shared_groups(layout)))
        verdict = yield from judge_together(self._guarded, own, shared)
        if self._on_total is not None and not verdict.is_on_total:
            self._on_total = None
            _check_nothing_withheld(layout, self._withheld(layout))

    # ---- The sums ----

    def _statement(self, layout: Layout, groups: Mapping[str, Array]) -> DescriptionStatement:
        statement = self._groups_statement(layout.by, groups)
        for name in layout.described:
            shown_groups = [group for column, group in layout.cells if column == name]
            statement.add_column(name, ~np.isnan(self._described(layout, name).values), shown_groups)
        return statement

    def _cells(self, layout: Layout) -> CellValues:
        rows: dict[str | None, Array] = {None: np.ones(self._count, bool)}
        rows.update(self._shared_groups(layout).items())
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
        cells.hides_on_total = self._on_total is not None and cells.hidden > 0
        return cells

    def _described(self, layout: Layout, name: str) -> WholeColumn:
        """Read a column. It is empty if it is hidden or absent, or of another kind than the layout says."""
        if self._guarded.is_visible(name):
            column = read_column(self._table, name, name in layout.folded)
            if (column.kind == "number") == (layout.described[name] is None):
                return column
        return WholeColumn("empty", np.full(self._count, np.nan), [])

    def _groups_of(self, layout: Layout, checks_column: bool = False) -> dict[str, Array]:
        """Return the rows of each group that this site has."""
        if checks_column:
            self._check_allowed([] if layout.by is None else [layout.by])
        return self._groups(layout.by, layout.by in layout.folded)

    def _shared_groups(self, layout: Layout) -> dict[str, Array]:
        """Return the rows of each of the layout's groups, whether or not this site has any."""
        groups, nobody = self._groups_of(layout), np.zeros(self._count, bool)
        return {group: groups.get(group, nobody) for group in layout.groups}

    def _groups(self, by: str | None, folds: bool) -> dict[str, Array]:
        if by is None or not self._guarded.is_visible(by):
            return {}
        return read_column(self._table, by, folds).groups(by)


def _check_nothing_withheld(layout: Layout, withheld: Withheld) -> None:
    """Refuse a final layout that still asks for something that is withheld."""
    for name, levels in layout.described.items():
        left_out = layout.left_out_of(name)
        in_groups = (withheld.cells or {}).get(name, left_out) if name in layout.by_group else left_out
        has_level = not set(withheld.levels.get(name, ())).isdisjoint(levels or ())
        if name in withheld.columns or has_level or left_out | in_groups != left_out | left_out:
            cause = f"too few rows are behind a figure of {quoted(name)}"
            raise RefusalError(Refusal("min-level-rows", cause, cause, "Leave the column out"))
