"""Compute a fitted model's values on new rows, whose columns must mean what they meant in the fit."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy.sparse

from fedlsq.shards.columns import Columns
from fedlsq.shards.formulas.design import Design
from fedlsq.shards.formulas.grammar.evaluation import as_numbers
from fedlsq.shards.formulas.levels import is_respelling
from fedlsq.shards.formulas.reports import rows_counted
from fedlsq.shards.formulas.site.complete_cases import CompleteCases, complete_cases
from fedlsq.shards.formulas.site.encoder import Encoder
from fedlsq.shards.names import column_key, quoted
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array


def fitted_categories(design: Design, names: list[str]) -> dict[str, list[str]]:
    """Return the fitted levels of each predictor among `names` that was text in the fit.

    The reader of the new rows needs them, because a few rows of such a column can look like numbers.
    """
    usable = set(map(column_key, design.predictors)) & set(map(column_key, names))
    levels: dict[str, list[str]] = {name: [] for name in design.text_columns}
    for factor in design.factors:
        if factor.parsed and factor.parsed.column in levels:
            levels[factor.parsed.column] += factor.levels or ()
    return {name: found for name, found in levels.items() if column_key(name) in usable}


def predictions(
    table: Columns, design: Design, x: Array, site: str | None, factor: Array | None
) -> Iterator[Array]:
    """Yield two columns for each stretch of the table: the linear predictor, and its standard error.

    `factor` is a square root of the covariance of `x`. Without it, the errors are NaN. Both columns are NaN
    in a row that lacks a predictor.
    """
    encoder = Encoder(design, site)
    for stretch in complete_cases(table, design, encoder.step, to_predict=True):
        fitted = np.full((len(stretch.kept), 2), np.nan)
        if stretch.size:
            cases = _with_fitted_kinds(stretch)
            _check_spellings(cases)
            a = encoder.matrix(cases)
            fitted[cases.kept, 0] = a @ x + encoder.offset(cases) if design.role("offset") else a @ x
            if factor is not None:
                fitted[cases.kept, 1] = np.linalg.norm(a @ factor, axis=1)
        yield fitted


def design_rows(table: Columns, design: Design, site: str | None) -> Array:
    """Build the table's rows of the design, with the offset last. A row that lacks a predictor is NaN."""
    encoder = Encoder(design, site)
    parts = [np.empty((0, design.width + 1))]
    for stretch in complete_cases(table, design, encoder.step, to_predict=True):
        rows = np.full((len(stretch.kept), design.width + 1), np.nan)
        if stretch.size:
            cases = _with_fitted_kinds(stretch)
            _check_spellings(cases)
            a = encoder.matrix(cases)
            rows[cases.kept, :-1] = scipy.sparse.csr_array(a).toarray() if encoder.is_sparse else a
            rows[cases.kept, -1] = encoder.offset(cases)
        parts.append(rows)
    return np.concatenate(parts)


def _with_fitted_kinds(cases: CompleteCases) -> CompleteCases:
    """Turn truth values into 1 and 0 where the model compares a column that held numbers in the fit."""
    design, columns = cases.design, dict(cases.columns)
    compared = {name for expression in design.expressions for name, _ in expression.comparisons}
    for name in compared - set(design.text_columns):
        if isinstance(columns.get(name), pd.Categorical):
            columns[name] = as_numbers(columns[name], name)
    return cases._replace(columns=columns)


def _check_spellings(cases: CompleteCases) -> None:
    """Refuse rows that have 'yes' where the model looks for 'Yes', as the comparison would be false."""
    design = cases.design
    for name, wanted in design.compared_levels().items():
        column = cases.columns.get(name)
        if not isinstance(column, pd.Categorical):
            continue
        levels = [design.level(name, level) for level in column.categories]
        for sought in set(wanted) - set(levels):
            respellings = [code for code, level in enumerate(levels) if is_respelling(sought, level)]
            is_respelled = np.isin(column.codes, respellings)
            if is_respelled.any():
                found = quoted(levels[column.codes[is_respelled.argmax()]])
                cause = f"column {quoted(name)} has {found}, where the model looks for {quoted(sought)}"
                raise cases.fault(is_respelled, f"{cause}: recode it")


def weights_of_new_rows(table: Columns, design: Design) -> tuple[Array | float, list[str]]:
    """Return the weight that each row has in a prediction interval, and any warnings about those."""
    name = design.weights
    if name is None:
        return 1.0, []
    if column_key(name) not in map(column_key, table.names):
        return 1.0, [
            f"the fit is weighted, but the new rows have no column {quoted(name)}: "
            "the prediction intervals are for a row of weight 1"
        ]
    parts = [np.empty(0)]
    for chunk in table.chunks([name]):
        if isinstance(chunk[name].dtype, pd.CategoricalDtype):
            raise InputError(f"the weights in column {quoted(name)} are text, but must be numbers")
        parts.append(chunk[name].to_numpy(np.float64, na_value=np.nan))
    weights = np.concatenate(parts)
    if (weights < 0).any():
        raise InputError(f"column {quoted(name)} has a negative weight: weights must be 0 or more")
    missing = int(np.isnan(weights).sum())
    doubts = [f"no prediction interval for {rows_counted(missing)} with a missing weight"] if missing else []
    # Adding zero turns -0.0 into 0.0, which as a divisor gives an infinite variance and not a negative one.
    return weights + 0.0, doubts


def missing_predictions(fitted: Array) -> list[str]:
    """Return a warning if any of the predictions are NaN."""
    missing = int(np.isnan(fitted).sum())
    return [f"no prediction for {rows_counted(missing)} with a missing value"] if missing else []
