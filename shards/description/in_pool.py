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
from fedlsq.shards.description.pooled_cells import withheld_for_total_weights, withheld_on_total
from fedlsq.shards.description.statement import DescriptionStatement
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
        selection = self._own.selection
        report, groups = self._own.report(names, by), self._own.groups(by, folds=False)
        if selection.text is not None:
            # Even the names of the levels would say something about rows that are too few.
            own_choice, shared_choice = (
                DescriptionStatement(each, None, {}) for each in (selection.sets.own, selection.sets.shared())
            )
            yield from judge_together(self._guarded, own_choice, shared_choice, is_draft=True)
        may_name_groups = passes_alone(self._guarded, DescriptionStatement(selection.sets.own, by, groups))
        counts = {
            name: read_column(self._guarded.table, name).counts(selection.rows)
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
        own = DescriptionStatement(self._own.selection.sets.own, draft.by, own_groups)
        shared = DescriptionStatement(self._own.selection.sets.shared(), draft.by, groups)
        verdict = yield from judge_together(self._guarded, own, shared, has_rows)
        self.on_total = None
        if not verdict.shows_own_sums:
            on_total = yield from self._withheld_on_total(draft, pool)
            if verdict.is_on_total:
                self.on_total = draft, on_total
        withheld = self._own.withheld(draft) if self.on_total is None else self.on_total[1]
        empty_groups = [group for group, sites in zip(groups, verdict.totals, strict=True) if not sites]
        rows = None if verdict.withholds_counts else self._own.count
        fields = {"rows": rows, "empty_groups": empty_groups, "is_on_total": self.on_total is not None}
        return withheld.model_copy(update=fields)

    def _withheld_on_total(self, draft: Layout, pool: Pool) -> Pooling[Withheld]:
        """Do for the pool's total what `DescribedTable.withheld` does for this site's rows."""
        columns = {name: self._own.described(draft, name) for name in draft.described}
        rows, groups = self._own.selection.rows, self._own.shared_groups(draft)
        withheld = yield from withheld_on_total(draft, columns, rows, groups, self._limits, pool)
        for view in self._own.selection.further_views():
            groups, limits = view.groups(self._own.shared_groups(draft, view.rows)), view.limits(self._limits)
            if view.weights is None:
                further = yield from withheld_on_total(draft, columns, view.rows, groups, limits, pool)
            else:
                further = yield from withheld_for_total_weights(
                    draft, columns, view.rows, groups, view.weights, limits, pool
                )
            withheld |= further.named_in(draft)
        return withheld

    def judge(self, layout: Layout, own_groups: Mapping[str, Array], pool: Pool) -> Pooling[None]:
        """Judge the final layout together."""
        if self.on_total is not None and not layout.is_part_of(self.on_total[0]):
            raise InputError("the layout is not part of the one that the sites have judged together")
        check_nothing_withheld(
            layout, self._own.withheld(layout) if self.on_total is None else self.on_total[1]
        )
        shared_choice = yield from self._own.selection.sets.finally_shared(pool.size)
        own = self._own.statement(layout, self._own.selection.sets.own, own_groups)
        shared = self._own.statement(layout, shared_choice, self._own.shared_groups(layout))
        verdict = yield from judge_together(self._guarded, own, shared)
        if self.on_total is not None and not verdict.is_on_total:
            self.on_total = None
            check_nothing_withheld(layout, self._own.withheld(layout))
