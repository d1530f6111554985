"""Find out whether each of a site's columns holds numbers, text or truth values, for the `Kinds` report."""

from functools import partial

import pandas as pd

from fedlsq.shards.columns import Columns, each_part, level_text
from fedlsq.shards.dates import looks_like_dates
from fedlsq.shards.formulas.grammar.evaluation import is_boolean
from fedlsq.shards.formulas.levels import has_unicode_twins
from fedlsq.shards.formulas.reports import ColumnKind, Kinds
from fedlsq.shards.names import quoted
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.releases import RELEASES

# About so many of a column's levels are tried as dates.
_LEVELS_TRIED = 100


def column_kinds(table: Columns, names: list[str], possible_dates: list[str]) -> Kinds:
    """Report on the named columns. Only those among `possible_dates` are tried as dates."""
    whole, *others = each_part(table, partial(_kinds_in_part, names, possible_dates))
    for other in others:
        for name, kind in other.kinds.items():
            whole.kinds[name] = _common_kind(name, {kind, whole.kinds[name]})
        whole.typed = _union(whole.typed, other.typed)
        whole.folded = _union(whole.folded, other.folded)
        whole.dates = _union(whole.dates, other.dates)
        whole.long = _union(whole.long, other.long)
    whole.labelled = [name for name in names if table.is_labelled(name)]
    if any(
        whole.kinds.get(name) in ("text", "boolean") and name not in whole.dates for name in possible_dates
    ):
        whole.release = RELEASES[-1]
    return whole


def _union(first: list[str], second: list[str]) -> list[str]:
    return list(dict.fromkeys(first + second))


def _common_kind(name: str, kinds: set[ColumnKind]) -> ColumnKind:
    """Return the kind of a column whose parts have these kinds."""
    filled = kinds - {"empty"}
    if len(filled) < 2:
        return filled.pop() if filled else "empty"
    if "number" in filled:
        raise InputError(
            f"column {quoted(name)} is text in some parts of its table and numbers in others: "
            f"store it alike, or use --text {quoted(name)}"
        )
    return "text"


def _kinds_in_part(names: list[str], possible_dates: list[str], table: Columns) -> Kinds:
    """Judge each column by the first chunk in which it has a value."""
    found = Kinds(kinds=dict.fromkeys(names, "empty"), absent={})
    for chunk in table.chunks(names):
        for name in names:
            if found.kinds[name] != "empty" or not chunk[name].notna().any():
                continue
            values = chunk[name].array
            if not isinstance(values, pd.Categorical):
                found.kinds[name] = "number"
                if chunk[name].dtype.kind in "iuO":
                    found.long.append(name)
                continue
            found.kinds[name] = "boolean" if is_boolean(values) else "text"
            levels = values.categories.tolist()
            if table.is_typed_text(name) and any(level_text(level) != level for level in levels):
                found.typed.append(name)
            if has_unicode_twins(levels):
                found.folded.append(name)
            if name in possible_dates and looks_like_dates(levels[:: 1 + len(levels) // _LEVELS_TRIED]):
                found.dates.append(name)
        if "empty" not in found.kinds.values():
            break
    return found
