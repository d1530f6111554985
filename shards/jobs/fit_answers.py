"""A table's answers to a fit: the three reports that lead to a design, and then the design's rows."""

from collections import Counter
from dataclasses import dataclass

from fedlsq.shards.disclosure.exposure import traits_of
from fedlsq.shards.disclosure.guarded_table import GuardedTable
from fedlsq.shards.disclosure.traits import Traits
from fedlsq.shards.formulas.design import Design, read_design
from fedlsq.shards.formulas.levels import is_respelling
from fedlsq.shards.formulas.reports import identifier_error, looks_like_identifier, unmatched_note
from fedlsq.shards.formulas.site.column_kinds import column_kinds
from fedlsq.shards.formulas.site.design_rows import DesignRows
from fedlsq.shards.formulas.site.learning_values import learning_cells
from fedlsq.shards.formulas.site.level_counts import LevelCounts
from fedlsq.shards.jobs.fit_statement import FitStatement
from fedlsq.shards.names import column_key, nearest
from fedlsq.solvers.exchange import Report
from fedlsq.solvers.releases import RELEASES
from fedlsq.solvers.sums.rows import Rows

# With more levels than this, a site refuses a column that looks like an identifier. With fewer it leaves
# that to the server, which sees all the sites.
_MANY_LEVELS = 1000
# Up to this many levels of a compared column are all reported.
_FEW_LEVELS = 20


@dataclass
class _Built:
    """The rows of one design, which has passed the site's limits."""

    design: str
    design_rows: DesignRows
    # What the design's requests work on.
    summed: Rows
    traits: Traits | None = None


class FitAnswers:
    """The `TableAnswers` of a fit. It keeps the latest design's rows, since every round asks for them."""

    def __init__(self, guarded: GuardedTable) -> None:
        self._guarded = guarded
        self._table = guarded.table
        self._limits = guarded.limits
        self._latest: _Built | None = None

    def answer(self, question: Report) -> Report | None:
        match question:
            case {"ask": "names"}:
                return {"names": self._guarded.visible}
            case {"ask": "kinds", "columns": list(names)} if all(isinstance(name, str) for name in names):
                report = self._kinds(names, possible_dates=self._present(question.get("dates")))
                return report | _unless_empty(joined=self._present(question.get("joined")))
            case {"ask": "levels", "design": design}:
                return self._levels(self._allowed(design))
        return None

    def rows(self, design: str) -> Rows:
        return self._built(design).summed

    def traits(self, design: str) -> Traits:
        built = self._built(design)
        if built.traits is None:
            built.traits = traits_of(built.design_rows, self._limits.min_level_rows)
        return built.traits

    def _built(self, text: str) -> _Built:
        if self._latest is None or self._latest.design != text:
            # The earlier rows are let go first, so that the site never holds two designs.
            self._latest = None
            design = self._allowed(text)
            rows = DesignRows(self._table, design, self._guarded.site_name, self._guarded.round_guard)
            self._guarded.judge(lambda: FitStatement(self._table, design, rows))
            if design.to_learn:
                summed: Rows = learning_cells(rows, hidden=self._limits.min_level_rows - 1)
            else:
                summed = rows.summed
            self._latest = _Built(text, rows, summed)
        return self._latest

    def _allowed(self, text: object) -> Design:
        design = read_design(text)
        self._guarded.check_design(design)
        return design

    def _kinds(self, names: list[str], possible_dates: list[str]) -> Report:
        """What each column holds; or, if some are not here, the nearest names to those."""
        guarded = self._guarded
        guarded.check_columns(names)
        wanted = set(map(column_key, names))
        others = [name for name in guarded.visible if column_key(name) not in wanted]
        absent = {name: nearest(name, others) for name in names if not guarded.is_visible(name)}
        if absent:
            return {"kinds": {}, "absent": absent}
        return column_kinds(self._table, names, possible_dates).model_dump(exclude_defaults=True)

    def _present(self, names: object) -> list[str]:
        """Those of a question's names that are columns here."""
        if not isinstance(names, list):
            return []
        return [name for name in names if isinstance(name, str) and self._guarded.is_visible(name)]

    def _levels(self, design: Design) -> Report:
        """The report `Levels`: the levels among the complete rows, whose counts stay here."""
        table, visible, log = self._table, self._guarded.visible, self._guarded.log
        self._guarded.judge(lambda: FitStatement(table, design))
        found = LevelCounts.of(table, design)
        for text, expression in found.categories.items():
            level_count = len(found.levels[text])
            if level_count > _MANY_LEVELS and looks_like_identifier(level_count, found.used):
                raise identifier_error(expression.name)
        compared = {
            name: self._shown_levels(found.compared[name], wanted)
            for name, wanted in design.compared_levels().items()
        }
        labelled = [
            text for text, each in found.categories.items() if each.column and table.is_labelled(each.column)
        ]
        notes = table.notes(design.columns, visible)
        unmatched_codes = table.unmatched_codes(visible)
        if log is not None:
            for note in [*notes, *map(unmatched_note, unmatched_codes), *found.time_notes()]:
                log(f"warning: {note}")
        counts = {"rows": found.used, "dropped": found.dropped, "levels": found.levels}
        counts |= found.time_report(self._limits.min_level_rows)
        return counts | _unless_empty(
            places=dict(found.places),
            labelled=labelled,
            compared=compared,
            constant=found.constant_expressions(table),
            dropped_by=dict(found.dropped_by),
            uncut=found.uncut,
            never_together=found.never_together(table) if found.dropped and not found.used else [],
            notes=notes,
            unmatched_codes=unmatched_codes,
            mark=None if self._guarded.is_private else found.mark,
            release=RELEASES[-1],
        )

    def _shown_levels(self, counts: Counter[str], wanted: list[str]) -> list[str]:
        """Enough of a compared column's levels to tell a misspelt level from an absent one.

        A rare level is named only if the formula names it already.
        """
        fewest = self._limits.min_level_rows
        levels = sorted(level for level, count in counts.items() if count >= fewest or level in wanted)
        if len(counts) <= _FEW_LEVELS:
            return levels
        if all(level in counts for level in wanted):
            return wanted
        return [level for level in levels if any(is_respelling(level, other) for other in wanted)]


def _unless_empty(**fields: object) -> Report:
    return {name: value for name, value in fields.items() if value}
