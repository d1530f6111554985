"""A site whose data is a table. It answers the three questions that lead to a design, and builds its rows."""

from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cached_property

from fedlsq.shards.columns import Columns
from fedlsq.shards.description.layout import read_layout
from fedlsq.shards.description.tabulation import Tabulation
from fedlsq.shards.disclosure.exposure import traits_of
from fedlsq.shards.disclosure.limits import NO_LIMITS, Limits, Offer
from fedlsq.shards.disclosure.row_sets import RowSets, design_row_sets
from fedlsq.shards.disclosure.traits import Traits
from fedlsq.shards.formulas.design import Design, read_design
from fedlsq.shards.formulas.levels import is_respelling
from fedlsq.shards.formulas.reports import identifier_error, looks_like_identifier, unmatched_note
from fedlsq.shards.formulas.site.column_kinds import column_kinds
from fedlsq.shards.formulas.site.design_rows import DesignRows
from fedlsq.shards.formulas.site.learning_values import learning_cells
from fedlsq.shards.formulas.site.level_counts import LevelCounts
from fedlsq.shards.names import column_key, nearest
from fedlsq.shards.survey import is_layout
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Report
from fedlsq.solvers.sums.rows import Rows

_NOT_A_MATRIX = "this site holds a table, so the server needs a --formula"
# Fewer distinct values than this are left for the server to judge, which sees all sites.
_MANY_LEVELS = 1000
_FEW_LEVELS = 20


def _filled(**fields: object) -> Report:
    return {name: value for name, value in fields.items() if value}


class TableSite:
    """`log` reaches the site's operator. There is none in a local run, where one person holds every table."""

    def __init__(
        self, table: Columns, name: str, limits: Limits = NO_LIMITS, log: Callable[[str], None] | None = None
    ) -> None:
        self.table, self._name, self.limits, self._log = table, name, limits, log
        self._names: dict[str, str] = {}
        self._offer = Offer(limits, table)
        for column in self._offer.columns:
            self._names.setdefault(column_key(column), column)
        self._built: tuple[str, DesignRows] | None = None
        self._summed: Rows
        self._traits: Traits | None = None
        self._guard = limits.guard()

    def digest(self) -> bytes:
        return self.table.digest()

    @property
    def visible(self) -> list[str]:
        return list(self._names.values())

    def describe(self, question: Report) -> Report:
        match question:
            case {"ask": "names"}:
                return {"names": self.visible}
            case {"ask": "kinds", "columns": list(names)} if all(isinstance(name, str) for name in names):
                return self._kinds(names, self._present(question.get("dates"))) | _filled(
                    joined=self._present(question.get("joined"))
                )
            case {"ask": "levels", "final": str(design)}:
                self.rows(design)
                return {}
            case {"ask": "levels", "design": design}:
                return self._levels(self._checked(design))
            case {"ask": "columns", "columns": list(names), "by": str() | None as by}:
                return self._tabulation.report(list(map(str, names)), by).model_dump()
            case {"ask": "withheld", "design": layout}:
                return self._tabulation.withheld(read_layout(layout)).model_dump()
            case {"formula": _}:
                raise InputError("it does not understand the server's question: use one version of fedlsq")
        raise InputError(_NOT_A_MATRIX)

    def rows(self, design: str | None) -> Rows:
        if design is not None and is_layout(design):
            return self._tabulation.cells(read_layout(design))
        self._design_rows(design)
        return self._summed

    def _design_rows(self, design: str | None) -> DesignRows:
        if design is None:
            raise InputError(_NOT_A_MATRIX)
        if self._built is None or self._built[0] != design:
            self._built = self._traits = None
            rows = DesignRows(self.table, self._checked(design), self._name, self._guard)
            self.limits.check_design(rows)
            is_learning = bool(rows.encoder.design.to_learn)
            self._summed = (
                learning_cells(rows, self.limits.min_level_rows - 1) if is_learning else rows.summed
            )
            self._built = design, rows
        return self._built[1]

    def traits(self, design: str | None) -> Traits:
        if design is not None and is_layout(design):
            return self._tabulation.traits(read_layout(design))
        rows = self._design_rows(design)
        self._traits = self._traits or traits_of(rows, self.limits.min_level_rows)
        return self._traits

    def row_sets(self, design: str) -> RowSets:
        if is_layout(design):
            return self._tabulation.row_sets(read_layout(design))
        return design_row_sets(self._design_rows(design).shown)

    def begin_fit(self) -> None:
        if self._guard is not None:
            self._guard.rounds = 0

    def without_limits(self, also_visible: Collection[str]) -> "TableSite":
        """For a job that the operator has accepted. Hidden columns stay hidden, unless it names them."""
        shown = {*self._names, *map(column_key, also_visible)}
        columns = tuple(name for name in self.table.names if column_key(name) in shown)
        return TableSite(self.table, self._name, replace(NO_LIMITS, allow_columns=columns), self._log)

    @cached_property
    def _tabulation(self) -> Tabulation:
        return Tabulation(self.table, self.limits, self._offer, is_private=self._log is not None)

    def _checked(self, text: object) -> Design:
        design = read_design(text)
        self._offer.check(design)
        return design

    def _kinds(self, names: list[str], possible_dates: list[str]) -> Report:
        self._offer.check_columns(names)
        wanted = set(map(column_key, names))
        spare = [name for key, name in self._names.items() if key not in wanted]
        absent = {name: nearest(name, spare) for name in names if column_key(name) not in self._names}
        if absent:
            return {"kinds": {}, "absent": absent}
        return column_kinds(self.table, names, possible_dates).model_dump(exclude_defaults=True)

    def _present(self, names: object) -> list[str]:
        asked = names if isinstance(names, list) else []
        return [name for name in asked if isinstance(name, str) and column_key(name) in self._names]

    def _levels(self, design: Design) -> Report:
        """The levels among the complete rows. Their counts stay here."""
        level_counts, visible = LevelCounts.of(self.table, design), self._names.values()
        self.limits.check_rows(level_counts.used)
        for text, expression in level_counts.categories.items():
            self.limits.check_levels(expression.name, level_counts.counts[text].values())
            if (count := len(level_counts.levels[text])) > _MANY_LEVELS and looks_like_identifier(
                count, level_counts.used
            ):
                raise identifier_error(expression.name)
        compared = {
            name: self._shown_levels(level_counts.compared[name], wanted)
            for name, wanted in design.compared_levels().items()
        }
        notes, codes = self.table.notes(design.columns, visible), self.table.unmatched_codes(visible)
        if self._log is not None:
            for note in [*notes, *map(unmatched_note, codes)]:
                self._log(f"warning: {note}")
        return {
            "rows": level_counts.used,
            "dropped": level_counts.dropped,
            "levels": level_counts.levels,
        } | _filled(
            places=dict(level_counts.places),
            labelled=[
                text
                for text, each in level_counts.categories.items()
                if each.column and self.table.is_labelled(each.column)
            ],
            compared=compared,
            constant=level_counts.constant_expressions(self.table),
            dropped_by=dict(level_counts.dropped_by),
            uncut=level_counts.uncut,
            never_together=level_counts.never_together(self.table)
            if level_counts.dropped and not level_counts.used
            else [],
            notes=notes,
            unmatched_codes=codes,
            mark=level_counts.mark if self._log is None else None,
        )

    def _shown_levels(self, counts: Counter[str], wanted: list[str]) -> list[str]:
        """Enough to tell a misspelt level from an absent one. A rare one is only confirmed, never told."""
        levels = sorted(
            level for level, count in counts.items() if count >= self.limits.min_level_rows or level in wanted
        )
        if len(counts) <= _FEW_LEVELS:
            return levels
        if all(level in counts for level in wanted):
            return wanted
        return [level for level in levels if any(is_respelling(level, other) for other in wanted)]
