"""A site's answers to a description, judged on its own rows or together with a pool."""

from fedlsq.shards.description.described_table import DescribedTable, check_nothing_withheld
from fedlsq.shards.description.in_pool import DescriptionInPool
from fedlsq.shards.description.layout import ROW_CHOICE, read_layout
from fedlsq.shards.description.selection import Chooser, Selection
from fedlsq.shards.disclosure.guarded_table import GuardedTable
from fedlsq.shards.disclosure.traits import Traits, value_hash
from fedlsq.solvers.exchange import Report
from fedlsq.solvers.sums.cells import CellValues

# A round of the search for quartiles has under 200 thresholds a cell, and a pool adds up two counts for each.
_NUMBERS_FOR_A_CELLS_RANKS = 400


class Tabulation:
    """The `TableAnswers` of a description."""

    def __init__(self, guarded: GuardedTable, choose: Chooser) -> None:
        self._choose = choose
        self._guarded = guarded
        self._own = DescribedTable(guarded, Selection(guarded, None, choose))
        self._in_pool = DescriptionInPool(guarded, self._own)
        self._built: tuple[str, CellValues] | None = None

    def _turn_to(self, row_choice: object) -> None:
        """Take up the rows that a question or a layout is about, and forget what was judged of others."""
        if row_choice != self._own.selection.text:
            text = None if row_choice is None else str(row_choice)
            self._own = DescribedTable(self._guarded, Selection(self._guarded, text, self._choose))
            self._in_pool = DescriptionInPool(self._guarded, self._own)
            self._built = None

    def answer(self, question: Report) -> Report | None:
        pool = self._guarded.pool
        match question:
            case {"ask": "columns", "columns": list(names), "by": str() | None as by}:
                wanted, row_choice = [str(name) for name in names], question.get(ROW_CHOICE)
                self._turn_to(row_choice)
                if pool is None:
                    return self._own.report(wanted, by).model_dump()
                subject = "columns" if row_choice is None else f"columns {row_choice}"
                return pool.run(subject, lambda: self._in_pool.report(wanted, by, pool)).model_dump()
            case {"ask": "withheld", "design": design}:
                layout = read_layout(design)
                self._turn_to(layout.row_choice)
                if pool is None:
                    self._own.judge_groups(layout.by, self._own.allowed_groups(layout))
                    return self._own.withheld(layout).model_dump()
                return pool.run(
                    f"withheld {design}", lambda: self._in_pool.withheld(layout, pool)
                ).model_dump()
        return None

    def rows(self, design: str) -> CellValues:
        if self._built is None or self._built[0] != design:
            layout, pool = read_layout(design), self._guarded.pool
            self._turn_to(layout.row_choice)
            groups = self._own.allowed_groups(layout)
            if pool is None:
                self._own.judge_groups(layout.by, groups)
                check_nothing_withheld(layout, self._own.withheld(layout))
                self._guarded.judge(lambda: self._own.statement(layout, self._own.selection.sets.own, groups))
            else:
                pool.run(design, lambda: self._in_pool.judge(layout, groups, pool))
            cells = self._own.cells(layout)
            if pool is not None and self._in_pool.on_total is not None and cells.hidden > 0:
                # With too many cells for that, each site hides its own extremes, as it does without a pool.
                cells.hides_on_total = pool.has_room_for(_NUMBERS_FOR_A_CELLS_RANKS * len(cells.values))
            self._built = design, cells
        return self._built[1]

    def traits(self, design: str) -> Traits:
        """Besides a group, a column sets a site apart too, if few other sites have it."""
        self.rows(design)
        layout = read_layout(design)
        values = {}
        for name in layout.described:
            is_filled = len(self._own.described(layout, name).present(self._own.selection.rows)) > 0
            values[name] = [value_hash(name, "filled")] if is_filled else []
        if layout.by is not None:
            # A site that relies on its pool claims every group, as the pool has found that none marks it out.
            groups = self._own.groups_of(layout) if self._in_pool.on_total is None else layout.groups
            values[layout.by] = sorted(value_hash(layout.by, group) for group in groups)
        return Traits(has_rows=bool(self._own.count) or self._in_pool.on_total is not None, values=values)
