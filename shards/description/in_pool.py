"""A table's part in a description whose sites judge it together."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from fedlsq.shards.description.columns import read_column
from fedlsq.shards.description.described_table import DescribedTable, check_nothing_withheld
from fedlsq.shards.description.layout import (
    Layout,
    TableReport,
    Withheld,
)
from fedlsq.shards.description.pooled_cells import withheld_on_total
from fedlsq.shards.disclosure.guarded_table import GuardedTable
from fedlsq.shards.disclosure.pool import Pool, Pooling
from fedlsq.shards.formulas.levels import merge_levels
from fedlsq.shards.names import column_key
from fedlsq.shards.pooling.judgement import Totals, judge_together, passes_alone
from fedlsq.shards.pooling.naming import Naming
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array

# Stands for the groups among the columns whose levels a pool names. No column has an empty name.
_GROUPS = ""


class DescriptionInPool:
    """The procedure that a pool goes through for each of a description's three questions."""

    def __init__(self, guarded: GuardedTable, own: DescribedTable) -> None:
        self._guarded = guarded
        self._limits = guarded.limits
        self._own = own
        # If this site relies on its pool: the draft that the pool has judged, and what is withheld of that.
        self.on_total: tuple[Layout, Withheld] | None = None

    def report(self, names: Sequence[str], by: str | None, pool: Pool) -> Pooling[TableReport]:
        """With --pool-limits, the report has no count, and only the names that are common here or overall."""
        report, groups = self._own.report(names, by), self._own.groups(by, folds=False)
        may_name_groups = passes_alone(self._guarded, self._own.groups_statement(by, groups))
        counts = {
            name: read_column(self._guarded.table, name).counts()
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
            notes=report.notes if self._own.count >= self._limits.min_rows else [],
        )

    def _rare(self, counts: Counter[str]) -> dict[str, int]:
        """Those of a column's levels that this site may not name by itself."""
        is_small = counts.total() < self._limits.min_rows
        return {
            level: count for level, count in counts.items() if is_small or count < self._limits.min_level_rows
        }

    def withheld(self, draft: Layout, pool: Pool) -> Pooling[Withheld]:
        """Judge the groups together, and then choose what to withhold: by the total, if this site may."""
        own_groups, groups = self._own.allowed_groups(draft), self._own.shared_groups(draft)
        has_rows = Totals(len(groups), lambda: np.array([rows.any() for rows in groups.values()], np.int64))
        own, shared = (self._own.groups_statement(draft.by, each) for each in (own_groups, groups))
        verdict = yield from judge_together(self._guarded, own, shared, has_rows)
        self.on_total = None
        if not verdict.shows_own_sums:
            columns = {name: self._own.described(draft, name) for name in draft.described}
            on_total = yield from withheld_on_total(draft, columns, groups, self._limits, pool)
            if verdict.is_on_total:
                self.on_total = draft, on_total
        withheld = self._own.withheld(draft) if self.on_total is None else self.on_total[1]
        empty_groups = [group for group, sites in zip(groups, verdict.totals, strict=True) if not sites]
        rows = None if verdict.withholds_counts else self._own.count
        fields = {"rows": rows, "empty_groups": empty_groups, "is_on_total": self.on_total is not None}
        return withheld.model_copy(update=fields)

    def judge(self, layout: Layout, own_groups: Mapping[str, Array]) -> Pooling[None]:
        """Judge the final layout together."""
        if self.on_total is not None and not layout.is_part_of(self.on_total[0]):
            raise InputError("the layout is not part of the one that the sites have judged together")
        check_nothing_withheld(
            layout, self._own.withheld(layout) if self.on_total is None else self.on_total[1]
        )
        own, shared = (
            self._own.statement(layout, each) for each in (own_groups, self._own.shared_groups(layout))
        )
        verdict = yield from judge_together(self._guarded, own, shared)
        if self.on_total is not None and not verdict.is_on_total:
            self.on_total = None
            check_nothing_withheld(layout, self._own.withheld(layout))
