"""The rows of a table that a design uses, a stretch at a time."""

import ast
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from fedlsq.shards.columns import Columns, level_text
from fedlsq.shards.formulas.design import Design
from fedlsq.shards.formulas.grammar.evaluation import Values, as_numbers, as_written, days_of
from fedlsq.shards.formulas.grammar.expressions import Expression
from fedlsq.shards.formulas.grammar.syntax import is_condition
from fedlsq.shards.names import quoted
from fedlsq.solvers.errors import InputError, PrivateInputError
from fedlsq.solvers.exchange import Array, is_finite


class CompleteCases(NamedTuple):
    """Those rows of a stretch of a table that have a value in every column used."""

    label: str
    # For every row of the stretch: its number in the file, and whether it is kept.
    row_numbers: "pd.Index[int]"
    kept: Array
    size: int
    columns: dict[str, Values]
    design: Design
    # For each column: which rows of the stretch it would drop.
    lacking: dict[str, Array]
    # Which rows of the stretch are complete, but outside the subset.
    outside: Array
    # Those that the job chose to drop: by a weight of zero, or as they lie beyond the breaks of a cut().
    weightless: Array
    uncut: Array

    def fault(self, is_bad: Array, cause: str, public: str | None = None) -> PrivateInputError:
        row = self.row_numbers[self.kept][int(np.argmax(is_bad))]
        public = f"{public or cause}; the site's own log names the row"
        return PrivateInputError(f"{self.label}, row {row}: {cause}", public)

    def values(self, expression: Expression) -> Values:
        values = expression.evaluate(self.columns, self.design.level)
        if expression.column is None:
            is_bad = values.isna() if isinstance(values, pd.Categorical) else ~np.isfinite(values)
            if is_bad.any():
                text = quoted(expression.label or expression.text)
                cause = f"{text} is infinite or undefined: change the formula or remove the row"
                raise self.fault(np.asarray(is_bad.reshape(self.size, -1).any(axis=1)), cause)
        return values

    def numbers(self, expression: Expression) -> Array:
        return as_numbers(self.values(expression), expression.name)

    def levels(self, expression: Expression) -> tuple[Array, list[str]]:
        """A code for each row, and the level that each code stands for."""
        values = self.values(expression)
        if isinstance(values, pd.Categorical):
            codes, present = pd.factorize(values.codes, sort=True)
            spell = str if expression.column is None else partial(self.design.level, expression.column)
            return codes, list(map(spell, values.categories[present]))
        if not expression.is_wrapped_as_category:
            raise InputError(f"{quoted(expression.name)} holds numbers, but the model needs categories")
        codes, distinct = pd.factorize(as_written(values), sort=True)
        return codes, [level_text(value) for value in distinct.tolist()]


def complete_cases(
    table: Columns, design: Design, step: int, to_predict: bool = False
) -> Iterator[CompleteCases]:
    """The table in stretches of at most `step` rows. A row with a weight of zero is left out too."""
    names, weights = (design.predictors, None) if to_predict else (design.model_columns, design.weights)
    subset = None if to_predict else design.parsed_subset
    read = names if subset is None else design.columns
    used = [each for each in design.expressions if {*each.columns} <= {*read}]
    dates = dict.fromkeys(name for each in used for name in each.date_columns)
    kept_names = [*names, *(days_of(name) for name in dates if name in names)]
    cuts = [
        each
        for each in used
        if each.cut and (not to_predict or any(f.parsed is each for f in design.factors))
    ]
    for chunk in table.chunks(read):
        whole = {name: _stored(chunk[name]) for name in chunk.columns}
        whole |= {days_of(name): _days(table, name, whole[name]) for name in dates}
        for start in range(0, len(chunk), step):
            stretch = {name: values[start : start + step] for name, values in whole.items()}
            row_numbers = chunk.index[start : start + step]
            kept, outside = np.ones(len(row_numbers), bool), np.zeros(len(row_numbers), bool)
            lacking = {name: _gaps(stretch[name], outside) for name in names}
            weightless = outside if weights is None else np.asarray(stretch[weights] == 0)
            if weights is not None:
                lacking[weights] = lacking[weights] | weightless
            for rows in lacking.values():
                kept = kept if rows is outside else kept & ~rows
            for failures in () if to_predict else design.role("failures"):
                # No trials are a weight of zero.
                counts = (each.evaluate(stretch, design.level) for each in (design.parsed_response, failures))
                is_empty = np.logical_and(*(as_numbers(each, failures.name) == 0 for each in counts)) & kept
                lacking[failures.columns[0]], kept = lacking[failures.columns[0]] | is_empty, kept & ~is_empty
            if subset is not None:
                is_true, is_false = _truth(subset, subset.root, stretch, design)
                lacking = {name: rows & ~is_false for name, rows in lacking.items()}
                for name in subset.columns:
                    lacking[name] = lacking.get(name, False) | (pd.isna(stretch[name]) & ~is_true & ~is_false)
                kept, outside = kept & is_true, kept & ~is_true
            uncut = np.zeros(len(kept), bool)
            for each in cuts if kept.any() else ():
                is_beyond = np.zeros(len(kept), bool)
                is_beyond[kept] = each.evaluate(
                    {name: stretch[name][kept] for name in each.inputs}, design.level
                ).isna()
                lacking[each.columns[0]], uncut = lacking[each.columns[0]] | is_beyond, uncut | is_beyond
            kept = kept & ~uncut
            columns = {name: stretch[name] if kept.all() else stretch[name][kept] for name in kept_names}
            yield CompleteCases(
                table.label,
                row_numbers,
                kept,
                int(kept.sum()),
                columns,
                design,
                lacking,
                outside,
                weightless,
                uncut,
            )


def _gaps(values: Values, none: Array) -> Array:
    """Most columns have none, which one quick pass shows."""
    is_whole = isinstance(values, np.ndarray) and values.dtype == np.float64 and is_finite(values)
    return none if is_whole else np.asarray(pd.isna(values))


def _days(table: Columns, name: str, values: Values) -> Array:
    days = table.days(name)
    if not isinstance(values, pd.Categorical):
        return np.full(len(values), np.nan)
    found: Array = np.array([*(days.get(level, np.nan) for level in values.categories), np.nan])[values.codes]
    return found


def _truth(
    subset: Expression, node: ast.expr, columns: dict[str, Values], design: Design
) -> tuple[Array, Array]:
    """Where a condition is true, and where false. As in R, a missing value matters only where it could."""
    match node:
        case ast.BinOp(left=left, op=ast.BitAnd() | ast.BitOr() as operator, right=right):
            (true, false), (also_true, also_false) = (
                _truth(subset, side, columns, design) for side in (left, right)
            )
            if isinstance(operator, ast.BitAnd):
                return true & also_true, false | also_false
            return true | also_true, false & also_false
    part = subset.part(node)
    if part is None or not (is_condition(node) or isinstance(node, ast.Name)):
        raise InputError(f"the subset {quoted(subset.name, 80)} must compare columns, as in age >= 65")
    needed = Counter(part.columns) - Counter(part.optional_columns)
    is_known = ~np.logical_or.reduce([pd.isna(columns[name]) & (name in needed) for name in part.columns])
    values = np.full(len(is_known), np.nan)
    if is_known.any():
        known = {name: columns[name][is_known] for name in part.inputs}
        values[is_known] = as_numbers(part.evaluate(known, design.level), subset.name)
    if not np.isin(values[is_known], (0, 1)).all():
        raise InputError(f"the subset {quoted(subset.name, 80)} is neither true nor false in some row")
    return values == 1, values == 0


def _stored(column: "pd.Series[float]") -> Values:
    return column.array if isinstance(column.dtype, pd.CategoricalDtype) else column.to_numpy()
