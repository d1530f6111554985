"""Find the rows of a table that a design uses, and why each of the others is left out.

A table is read in *stretches* of consecutive rows, so that it need not fit in memory.
"""

import ast
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from fedlsq.shards.columns import Columns, level_text
from fedlsq.shards.formulas.design import Design
from fedlsq.shards.formulas.grammar.evaluation import Values, as_numbers, as_written, days_of
from fedlsq.shards.formulas.grammar.expressions import Expression
from fedlsq.shards.formulas.site.survival_times import has_recorded_length
from fedlsq.shards.names import quoted
from fedlsq.solvers.errors import InputError, PrivateInputError
from fedlsq.solvers.exchange import Array, is_finite


class CompleteCases(NamedTuple):
    """The rows of one stretch of a table that a design uses.

    `columns` holds only these rows. Every other array has an entry for each row of the stretch.
    """

    # The table's name, for messages.
    label: str
    # Each row's number in the file.
    row_numbers: "pd.Index[int]"
    kept: Array
    # How many rows are kept.
    size: int
    columns: dict[str, Values]
    # Every column that the design reads, in all the rows of the stretch.
    whole: dict[str, Values]
    design: Design
    # For each column, the rows that are dropped on its account. A row may be under several.
    lacking: dict[str, Array]
    # The rows that are complete, but that the job leaves out: by its subset, or as `made_missing`.
    outside: Array
    # The rows with a weight of zero, and those beyond the breaks of a cut(). Both are in `lacking` too.
    weightless: Array
    uncut: Array
    # The rows that the formula's own arithmetic drops, as ifelse(age > 90, NA, age) does.
    made_missing: Array
    # The rows whose interval at risk does not end after it starts. They are `lacking` or `made_missing`.
    empty_intervals: Array

    def fault(self, is_bad: Array, cause: str, public: str | None = None) -> PrivateInputError:
        """Build the error for the first bad row. Only the site's operator is told which row that is.

        `is_bad` has an entry for each kept row. `public` replaces a cause that quotes a cell.
        """
        row = self.row_numbers[self.kept][int(np.argmax(is_bad))]
        public = f"{public or cause}; the site's own log names the row"
        return PrivateInputError(f"{self.label}, row {row}: {cause}", public)

    def values(self, expression: Expression, as_labels: bool = False) -> Values:
        """Compute an expression on the kept rows. Raises if it is infinite or undefined in any of them."""
        values = expression.evaluate(self.columns, self.design.level, as_labels)
        if expression.column is None:
            if isinstance(values, pd.Categorical):
                is_bad = values.isna()
            else:
                is_bad = ~np.isfinite(np.asarray(values, np.float64))
            if is_bad.any():
                text = quoted(expression.label or expression.text)
                cause = f"{text} is infinite or undefined: change the formula or remove the row"
                raise self.fault(np.asarray(is_bad.reshape(self.size, -1).any(axis=1)), cause)
        return values

    def numbers(self, expression: Expression) -> Array:
        """Compute an expression on the kept rows, as doubles."""
        return as_numbers(self.values(expression), expression.name)

    def levels(self, expression: Expression) -> tuple[Array, list[str]]:
        """Compute a category on the kept rows. Returns a code for each row, and the level of each code."""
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
    """Yield the table's usable rows, from stretches of at most `step` rows.

    With `to_predict`, only the predictors count: the response, the weights and the subset are ignored.
    """
    if to_predict:
        expressions, model_columns = design.predictor_expressions, design.predictors
        read = model_columns
    else:
        expressions, model_columns = design.model_expressions, design.model_columns
        read = design.columns
    required = _required_columns(expressions, model_columns, None if to_predict else design.weights)
    dates = [name for each in design.expressions for name in each.date_columns if name in read]
    kept_names = [*model_columns, *(days_of(name) for name in dict.fromkeys(dates) if name in model_columns)]

    for chunk in table.chunks(read):
        whole = {name: _stored(chunk[name]) for name in chunk.columns}
        whole |= {days_of(name): _days(table, name, whole[name]) for name in set(dates)}
        for start in range(0, len(chunk), step):
            row_numbers = chunk.index[start : start + step]
            stretch = {name: values[start : start + step] for name, values in whole.items()}
            rows = _RowSelection(design, stretch, len(row_numbers))
            rows.drop_incomplete(required)
            if not to_predict:
                rows.drop_weightless()
                rows.apply_subset()
            rows.drop_made_missing(expressions)
            rows.drop_uncut(expressions)
            if not to_predict:
                rows.drop_empty_intervals()
            yield CompleteCases(
                label=table.label,
                row_numbers=row_numbers,
                kept=rows.kept,
                size=int(rows.kept.sum()),
                columns=rows.kept_values(kept_names),
                whole=stretch,
                design=design,
                lacking=rows.lacking,
                outside=rows.outside | rows.made_missing,
                weightless=rows.weightless,
                uncut=rows.uncut,
                made_missing=rows.made_missing,
                empty_intervals=rows.empty_intervals,
            )


def _required_columns(
    expressions: list[Expression], columns: list[str], weights: str | None
) -> dict[str, bool]:
    """Say for each column whether a row that lacks it is dropped."""
    required = {name for expression in expressions for name in expression.required_columns}
    return {name: name in required or name == weights for name in columns}


class _RowSelection:
    """Narrows one stretch down to the rows that are kept, rule by rule. `CompleteCases` explains the fields.

    No array is changed in place, so all that mark no row can be one and the same.
    """

    def __init__(self, design: Design, stretch: dict[str, Values], size: int) -> None:
        self._design = design
        self._stretch = stretch
        self._no_rows: Array = np.zeros(size, bool)
        self.kept: Array = np.ones(size, bool)
        self.lacking: dict[str, Array] = {}
        self.outside = self.weightless = self.uncut = self.made_missing = self.empty_intervals = self._no_rows

    def kept_values(self, names: list[str]) -> dict[str, Values]:
        if self.kept.all():
            return {name: self._stretch[name] for name in names}
        return {name: self._stretch[name][self.kept] for name in names}

    def drop_incomplete(self, is_required: dict[str, bool]) -> None:
        for name, must_have_value in is_required.items():
            self.lacking[name] = self._no_rows
            if must_have_value and not _is_plainly_complete(self._stretch[name]):
                self._drop(np.asarray(pd.isna(self._stretch[name])), name)

    def drop_weightless(self) -> None:
        """Drop the rows with a weight of zero, and those of cbind() that have no trials."""
        design = self._design
        if design.weights is not None:
            self.weightless = np.asarray(self._stretch[design.weights] == 0)
            self._drop(self.weightless, design.weights)
        for failures in design.role("failures"):
            if self.kept.any():
                has_no_trials = (self._numbers(design.parsed_response) == 0) & (self._numbers(failures) == 0)
                self._drop(self._among_all(has_no_trials), failures.columns[0])

    def apply_subset(self) -> None:
        """Keep the rows in which the subset is true. One in which it is false does not count as dropped."""
        subset = self._design.parsed_subset
        if subset is None:
            return
        is_true, is_false = _truth(subset, subset.root, self._stretch, self._design)
        self.lacking = {name: rows & ~is_false for name, rows in self.lacking.items()}
        for name in subset.columns:
            leaves_undecided = pd.isna(self._stretch[name]) & ~is_true & ~is_false
            self.lacking[name] = self.lacking.get(name, self._no_rows) | leaves_undecided
        self.outside = self.kept & ~is_true
        self.kept = self.kept & is_true

    def drop_made_missing(self, expressions: list[Expression]) -> None:
        for expression in expressions:
            if expression.handles_missing and self.kept.any():
                is_missing = expression.is_missing(self.kept_values(expression.inputs), self._design.level)
                self._drop_by_choice(self._among_all(is_missing))

    def drop_uncut(self, expressions: list[Expression]) -> None:
        cuts = [expression for expression in expressions if expression.cut]
        if not cuts or not self.kept.any():
            return
        # Each cut() is judged on the same rows, so that a row counts under every column that loses it.
        beyond = [self._among_all(self._values(cut).isna()) for cut in cuts]
        for cut, rows in zip(cuts, beyond, strict=True):
            self.uncut = self.uncut | rows
            self._drop(rows, cut.columns[0])

    def drop_empty_intervals(self) -> None:
        """Drop the rows of Surv(start, stop, status) that do not end after they start, as R does."""
        for start, stop in zip(self._design.role("start"), self._design.role("stop"), strict=False):
            if not self.kept.any():
                return
            self.empty_intervals = self._among_all(self._numbers(stop) <= self._numbers(start))
            if has_recorded_length(start, stop):
                self._drop(self.empty_intervals, stop.columns[0])
            else:
                self._drop_by_choice(self.empty_intervals)

    def _drop(self, rows: Array, column: str) -> None:
        self.lacking[column] = self.lacking[column] | rows
        self.kept = self.kept & ~rows

    def _drop_by_choice(self, rows: Array) -> None:
        """Drop rows that the analyst's formula picks. A site's limits judge them as they do a subset."""
        self.made_missing = self.made_missing | rows
        self.kept = self.kept & ~rows

    def _values(self, expression: Expression) -> Values:
        return expression.evaluate(self.kept_values(expression.inputs), self._design.level)

    def _numbers(self, expression: Expression) -> Array:
        return as_numbers(self._values(expression), expression.name)

    def _among_all(self, among_kept: Array) -> Array:
        """Spread truth values for the kept rows over the whole stretch."""
        rows = np.zeros(len(self.kept), bool)
        rows[self.kept] = among_kept
        return rows


def _is_plainly_complete(values: Values) -> bool:
    """Whether one quick pass shows that a column has no missing value, as it does for most columns."""
    return isinstance(values, np.ndarray) and values.dtype == np.float64 and is_finite(values)


def _days(table: Columns, name: str, values: Values) -> Array:
    """Convert a column of dates to days since 1970, with NaN where it has none."""
    days = table.days(name)
    if not isinstance(values, pd.Categorical):
        return np.full(len(values), np.nan)
    by_level = [days.get(level, np.nan) for level in values.categories]
    # The code of a missing value is -1, which picks the last entry.
    by_row: Array = np.array([*by_level, np.nan])[values.codes]
    return by_row


def _truth(
    subset: Expression, node: ast.expr, columns: dict[str, Values], design: Design
) -> tuple[Array, Array]:
    """Find the rows in which a node of the subset is true, and those in which it is false.

    As in R, a row is in neither only if a missing value could decide the matter.
    """
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
        left_true, left_false = _truth(subset, node.left, columns, design)
        right_true, right_false = _truth(subset, node.right, columns, design)
        if isinstance(node.op, ast.BitAnd):
            return left_true & right_true, left_false | right_false
        return left_true | right_true, left_false & right_false

    clause = subset.part(node)
    if clause is None or not (isinstance(node, ast.Name) or clause.is_logical(design.text_columns)):
        raise InputError(f"the subset {quoted(subset.name, 80)} must compare columns, as in age >= 65")
    is_known = np.ones(len(columns[clause.columns[0]]), bool)
    for name in clause.required_columns:
        is_known &= ~pd.isna(columns[name])
    values = np.full(len(is_known), np.nan)
    if is_known.any():
        known = {name: columns[name][is_known] for name in clause.inputs}
        values[is_known] = as_numbers(clause.evaluate(known, design.level), subset.name)
    if clause.handles_missing:
        is_known &= ~np.isnan(values)
    if not np.isin(values[is_known], (0, 1)).all():
        raise InputError(f"the subset {quoted(subset.name, 80)} is neither true nor false in some row")
    return values == 1, values == 0


def _stored(column: "pd.Series[float]") -> Values:
    """Return a column's values, if possible without copying them: a Categorical for text, or an array."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array
    if column.dtype.kind in "iuO" and column.hasnans:
        # Left to itself, pandas would round these long integers to floats, to make room for NaN.
        return column.to_numpy(object, na_value=np.nan)
    return column.to_numpy()
