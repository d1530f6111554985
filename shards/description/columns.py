"""A table's columns, each read whole in the form that a description counts and averages."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from fedlsq.shards.columns import Columns, level_text
from fedlsq.shards.description.layout import MOST_LEVELS, NO_VALUE, Kind
from fedlsq.shards.formulas.grammar.evaluation import as_written, is_boolean
from fedlsq.shards.formulas.levels import has_unicode_twins
from fedlsq.shards.names import folded, quoted, trimmed
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array


class WholeColumn(NamedTuple):
    """One column of a table, with an entry in `values` for each row."""

    kind: Kind
    # The numbers, or each row's place in `levels`. NaN where it is missing.
    values: Array
    levels: list[str]

    def present(self, rows: Array | slice = slice(None)) -> Array:
        """Return the values of those of the rows that have one."""
        values = self.values[rows]
        return np.asarray(values[~np.isnan(values)])

    def counts(self, rows: Array | slice = slice(None)) -> Counter[str]:
        """Count each level that any of the rows has."""
        found = np.bincount(self.present(rows).astype(np.intp), minlength=len(self.levels))
        return +Counter(dict(zip(self.levels, found.tolist(), strict=True)))

    def groups(self, name: str, rows: Array) -> dict[str, Array]:
        """Divide these rows by their value. Those with none are the last group, and no group is empty."""
        # The whole column is judged, so that the error says nothing about the chosen rows.
        distinct = np.unique(self.present())
        if len(distinct) > MOST_LEVELS:
            raise InputError(f"{quoted(name)} has more than {MOST_LEVELS} values, which is too many groups")
        groups = {}
        for value in distinct:
            groups[self.levels[int(value)] if self.levels else level_text(value)] = self.values == value
        is_missing = np.isnan(self.values) | groups.pop(NO_VALUE, False)
        if is_missing.any():
            groups[NO_VALUE] = is_missing
        return {group: members & rows for group, members in groups.items() if members[rows].any()}


def read_column(table: Columns, name: str, folds: bool = False) -> WholeColumn:
    """Read a column. As in a fit, Unicode forms of a level are one if it has several, or with `folds`."""
    parts = [chunk[name] for chunk in table.chunks([name])]
    if not any(isinstance(part.dtype, pd.CategoricalDtype) for part in parts):
        numbers = np.concatenate([as_written(part.to_numpy()).astype(np.float64) for part in parts])
        return WholeColumn("empty" if np.isnan(numbers).all() else "number", numbers, [])
    filled = [pd.Categorical(part) for part in parts if part.notna().any()]
    whole = pd.api.types.union_categoricals(filled or parts[:1])
    spelled = whole.categories.map(trimmed if table.is_typed_text(name) else level_text)
    if folds or has_unicode_twins(spelled):
        spelled = spelled.map(folded)
    places, levels = pd.factorize(spelled)
    codes = np.concatenate([pd.Categorical(part).set_categories(whole.categories).codes for part in parts])
    kind: Kind = "text"
    if (codes < 0).all():
        kind = "empty"
    elif is_boolean(whole):
        kind = "boolean"
    return WholeColumn(kind, np.append(places, np.nan)[codes], levels.tolist())
