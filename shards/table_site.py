"""A site whose data is a table. It answers the three questions that lead to a design, and builds its rows."""

import difflib
from collections import Counter
from collections.abc import Callable

import pandas as pd

from fedlsq.shards.columns import Columns, level_text
from fedlsq.shards.disclosure.exposure import traits_of
from fedlsq.shards.disclosure.limits import NO_LIMITS, Limits, Offer
from fedlsq.shards.disclosure.traits import Traits
from fedlsq.shards.formulas.census import Census
from fedlsq.shards.formulas.design import Design, read_design
from fedlsq.shards.formulas.design_rows import DesignRows
from fedlsq.shards.formulas.expressions import is_boolean
from fedlsq.shards.formulas.levels import has_unicode_twins, is_respelling
from fedlsq.shards.formulas.reports import identifier_error, looks_like_identifier, unmatched_note
from fedlsq.shards.names import column_key
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Report

_NOT_A_MATRIX = "this site holds a table, so the server needs a --formula"
# Fewer distinct values than this are left for the server to judge, which sees all sites.
_MANY_LEVELS = 1000
_FEW_LEVELS = 20


def _kind(values: object) -> str:
    if not isinstance(values, pd.Categorical):
        return "number"
    return "boolean" if is_boolean(values) else "text"


def _filled(**fields: object) -> Report:
    return {name: value for name, value in fields.items() if value}


class TableSite:
    """`log` reaches the site's operator. There is none in a local run, where one person holds every table."""

    def __init__(
        self, table: Columns, name: str, limits: Limits = NO_LIMITS, log: Callable[[str], None] | None = None
    ) -> None:
        self._table, self._name, self._limits, self._log = table, name, limits, log
        self._names: dict[str, str] = {}
        self._offer = Offer(limits, table)
        for column in self._offer.columns:
            self._names.setdefault(column_key(column), column)
        self._built: tuple[str, DesignRows] | None = None

    def digest(self) -> bytes:
        return self._table.digest()

    def describe(self, question: Report) -> Report:
        match question:
            case {"ask": "names"}:
                return {"names": list(self._names.values())}
            case {"ask": "kinds", "columns": list(names)} if all(isinstance(name, str) for name in names):
                return self._kinds(names) | _filled(joined=self._present(question.get("joined")))
            case {"ask": "levels", "final": str(design)}:
                self.rows(design)
                return {}
            case {"ask": "levels", "design": design}:
                return self._levels(self._checked(design))
            case {"formula": _}:
                raise InputError("it does not understand the server's question: use one version of fedlsq")
        raise InputError(_NOT_A_MATRIX)

    def rows(self, design: str | None) -> DesignRows:
        if design is None:
            raise InputError(_NOT_A_MATRIX)
        if self._built is None or self._built[0] != design:
            self._built = None
            rows = DesignRows(self._table, self._checked(design), self._name)
            self._limits.check_design(rows)
            self._built = design, rows
        return self._built[1]

    def traits(self, design: str | None) -> Traits:
        return traits_of(self.rows(design), self._limits.min_level_rows)

    def _checked(self, text: object) -> Design:
        design = read_design(text)
        self._offer.check(design)
        return design

    def _kinds(self, names: list[str]) -> Report:
        self._offer.check_columns(names)
        wanted = set(map(column_key, names))
        spare = [key for key in self._names if key not in wanted]
        absent = {
            name: [self._names[key] for key in difflib.get_close_matches(column_key(name), spare, 1)]
            for name in names
            if column_key(name) not in self._names
        }
        if absent:
            return {"kinds": {}, "absent": absent}
        kinds = dict.fromkeys(names, "empty")
        typed, twins = [], []
        for chunk in self._table.chunks(names):
            for name in names:
                if kinds[name] == "empty" and chunk[name].notna().any():
                    kinds[name] = _kind(chunk[name].array)
                    levels = chunk[name].cat.categories.tolist() if kinds[name] == "text" else []
                    if self._table.is_typed_text(name) and any(
                        level_text(level) != level for level in levels
                    ):
                        typed.append(name)
                    if has_unicode_twins(levels):
                        twins.append(name)
            if "empty" not in kinds.values():
                break
        return {"kinds": kinds, "absent": {}} | _filled(typed=typed, folded=twins)

    def _present(self, names: object) -> list[str]:
        asked = names if isinstance(names, list) else []
        return [name for name in asked if isinstance(name, str) and column_key(name) in self._names]

    def _levels(self, design: Design) -> Report:
        """The levels among the complete rows. Their counts stay here."""
        census, visible = Census(self._table, design), self._names.values()
        self._limits.check_rows(census.used)
        for text, expression in census.categories.items():
            self._limits.check_levels(expression.name, census.counts[text].values())
            if (count := len(census.levels[text])) > _MANY_LEVELS and looks_like_identifier(
                count, census.used
            ):
                raise identifier_error(expression.name)
        compared = {
            name: self._shown_levels(census.compared[name], wanted)
            for name, wanted in design.compared_levels().items()
        }
        notes, codes = self._table.notes(design.columns, visible), self._table.unmatched_codes(visible)
        if self._log is not None:
            for note in [*notes, *map(unmatched_note, codes)]:
                self._log(f"warning: {note}")
        return {"rows": census.used, "dropped": census.dropped, "levels": census.levels} | _filled(
            places=dict(census.places),
            compared=compared,
            constant=census.constant_expressions(),
            dropped_by=dict(census.dropped_by),
            never_together=census.never_together() if census.dropped and not census.used else [],
            notes=notes,
            unmatched_codes=codes,
            mark=census.mark if self._log is None else None,
        )

    def _shown_levels(self, counts: Counter[str], wanted: list[str]) -> list[str]:
        """Enough to tell a misspelt level from an absent one. A rare one is only confirmed, never told."""
        levels = sorted(
            level
            for level, count in counts.items()
            if count >= self._limits.min_level_rows or level in wanted
        )
        if len(counts) <= _FEW_LEVELS:
            return levels
        if all(level in counts for level in wanted):
            return wanted
        return [level for level in levels if any(is_respelling(level, other) for other in wanted)]
