"""A site whose data is a table. It answers the three questions that lead to a design, and builds its rows."""

import difflib
from collections import Counter

import numpy as np
import pandas as pd

from fedlsq.shards.columns import Columns
from fedlsq.shards.disclosure.limits import NO_LIMITS, Limits
from fedlsq.shards.formulas.design import MAX_WIDTH, Design, merge_levels, read_design
from fedlsq.shards.formulas.design_rows import DesignRows, complete_cases
from fedlsq.shards.formulas.expressions import is_boolean
from fedlsq.shards.formulas.reports import identifier_error, looks_like_identifier
from fedlsq.shards.names import column_key, quoted
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Report
from fedlsq.solvers.sums.rows import BLOCK_NUMBERS, Rows

_NOT_A_MATRIX = "this site holds a table, so the server needs a --formula"
# Fewer distinct values than this are left for the server to judge, which sees all sites.
_MANY_LEVELS = 1000


def _kind(values: object) -> str:
    if not isinstance(values, pd.Categorical):
        return "number"
    return "boolean" if is_boolean(values) else "text"


class TableSite:
    def __init__(self, table: Columns, name: str, limits: Limits = NO_LIMITS) -> None:
        self._table, self._name, self._limits = table, name, limits
        self._names = {column_key(name): name for name in limits.visible(table)}
        self._built: tuple[str, Rows] | None = None

    def digest(self) -> bytes:
        return self._table.digest()

    def describe(self, question: Report) -> Report:
        match question:
            case {"ask": "names"}:
                return {"names": list(self._names.values())}
            case {"ask": "kinds", "columns": list(names)} if all(isinstance(name, str) for name in names):
                return self._kinds(names)
            case {"ask": "levels", "design": design}:
                return self._levels(self._checked(design))
            case {"formula": _}:
                raise InputError("it does not understand the server's question: use one version of fedlsq")
        raise InputError(_NOT_A_MATRIX)

    def rows(self, design: str | None) -> Rows:
        if design is None:
            raise InputError(_NOT_A_MATRIX)
        if self._built is None or self._built[0] != design:
            self._built = None
            rows = DesignRows(self._table, self._checked(design), self._name)
            self._limits.check_design(rows)
            self._built = design, rows
        return self._built[1]

    def _checked(self, text: object) -> Design:
        design = read_design(text)
        self._limits.check_columns(design.columns)
        return design

    def _kinds(self, names: list[str]) -> Report:
        self._limits.check_columns(names)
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
        for chunk in self._table.chunks(names):
            for name in names:
                if kinds[name] == "empty" and chunk[name].notna().any():
                    kinds[name] = _kind(chunk[name].array)
            if "empty" not in kinds.values():
                break
        return {"kinds": kinds, "absent": {}}

    def _levels(self, design: Design) -> Report:
        """The levels among the complete rows. Their counts stay here."""
        categories = {f.parsed.text: f.parsed for f in design.factors if f.parsed and f.levels is not None}
        counts: dict[str, Counter[str]] = {text: Counter() for text in categories}
        levels: dict[str, list[str]] = {text: [] for text in categories}
        used = dropped = 0
        for cases in complete_cases(self._table, design.columns, design.weights, BLOCK_NUMBERS):
            used, dropped = used + cases.size, dropped + len(cases.kept) - cases.size
            for text, expression in categories.items() if cases.size else ():
                codes, found = cases.levels(expression)
                for level, count in zip(found, np.bincount(codes).tolist(), strict=True):
                    counts[text][level] += count
                if len(counts[text]) > MAX_WIDTH:
                    raise InputError(f"{quoted(expression.name)} has too many levels to be a category")
                levels[text] = merge_levels([levels[text], list(dict.fromkeys(found))])
        self._limits.check_rows(used)
        for text, expression in categories.items():
            self._limits.check_levels(expression.name, counts[text].values())
            if len(levels[text]) > _MANY_LEVELS and looks_like_identifier(len(levels[text]), used):
                raise identifier_error(expression.name)
        return {"rows": used, "dropped": dropped, "levels": levels}
