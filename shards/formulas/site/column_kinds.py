"""What a site's columns hold, as it answers the first question about a formula."""

from functools import partial

import pandas as pd

from fedlsq.shards.columns import Columns, each_part, level_text
from fedlsq.shards.dates import looks_like_dates
from fedlsq.shards.formulas.grammar.evaluation import is_boolean
from fedlsq.shards.formulas.levels import has_unicode_twins
from fedlsq.shards.formulas.reports import Kinds
from fedlsq.shards.names import quoted
from fedlsq.solvers.errors import InputError


def column_kinds(table: Columns, names: list[str], possible_dates: list[str]) -> Kinds:
    whole, *others = each_part(table, partial(_of_part, names, possible_dates))
    for other in others:
        for name, kind in other.kinds.items():
            both = {kind, whole.kinds[name]} - {"empty"}
            if "number" in both and len(both) > 1:
                raise InputError(
                    f"column {quoted(name)} is text in some parts of its table and numbers in others: "
                    f"store it alike, or use --text {quoted(name)}"
                )
            whole.kinds[name] = max(both or {"empty"})
        for field in ("typed", "folded", "dates"):
            setattr(whole, field, list(dict.fromkeys(getattr(whole, field) + getattr(other, field))))
    return whole


def _of_part(names: list[str], possible_dates: list[str], table: Columns) -> Kinds:
    found = Kinds(kinds=dict.fromkeys(names, "empty"), absent={})
    for chunk in table.chunks(names):
        for name in names:
            if found.kinds[name] != "empty" or not chunk[name].notna().any():
                continue
            if not isinstance(values := chunk[name].array, pd.Categorical):
                found.kinds[name] = "number"
                continue
            found.kinds[name], levels = (
                "boolean" if is_boolean(values) else "text",
                values.categories.tolist(),
            )
            if table.is_typed_text(name) and any(level_text(level) != level for level in levels):
                found.typed.append(name)
            if has_unicode_twins(levels):
                found.folded.append(name)
            if name in possible_dates and looks_like_dates(levels[:: 1 + len(levels) // 100]):
                found.dates.append(name)
        if "empty" not in found.kinds.values():
            break
    return found
