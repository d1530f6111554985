"""A fitted model's values on new rows, whose columns must mean what they meant in the fit."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from fedlsq.shards.columns import Columns
from fedlsq.shards.formulas.design import Design
from fedlsq.shards.formulas.grammar.evaluation import as_numbers
from fedlsq.shards.formulas.levels import is_respelling
from fedlsq.shards.formulas.site.complete_cases import CompleteCases, complete_cases
from fedlsq.shards.formulas.site.encoder import Encoder
from fedlsq.shards.names import column_key, quoted
from fedlsq.solvers.exchange import Array


def fitted_categories(design: Design, names: list[str]) -> dict[str, list[str]]:
    """The levels of those columns that were text in the fit. A few new rows of one can look numeric."""
    usable = set(map(column_key, design.predictors)) & set(map(column_key, names))
    levels: dict[str, list[str]] = {name: [] for name in design.text_columns}
    for factor in design.factors:
        if factor.parsed and factor.parsed.column in levels:
            levels[factor.parsed.column] += factor.levels or ()
    return {name: found for name, found in levels.items() if column_key(name) in usable}


def predictions(
    table: Columns, design: Design, x: Array, site: str | None, factor: Array | None
) -> Iterator[Array]:
    """For every row, in order: Ax plus the offset, and its standard error if there is a `factor`.

    Both are NaN where a predictor is missing.
    """
    encoder = Encoder(design, site)
    for cases in complete_cases(table, design, encoder.step, to_predict=True):
        fitted = np.full((len(cases.kept), 2), np.nan)
        if cases.size:
            a = encoder.matrix(cases := _with_fitted_kinds(cases))
            fitted[cases.kept, 0] = a @ x + encoder.offset(cases) if design.role("offset") else a @ x
            if factor is not None:
                fitted[cases.kept, 1] = np.linalg.norm(a @ factor, axis=1)
        yield fitted


def _with_fitted_kinds(cases: CompleteCases) -> CompleteCases:
    """A comparison would be false in every row that codes its column otherwise than the fit's did."""
    design, columns = cases.design, dict(cases.columns)
    for name in {
        name for expression in design.expressions for name, _ in expression.comparisons
    } & columns.keys():
        if name not in design.text_columns:
            columns[name] = (
                as_numbers(values, name) if isinstance(values := columns[name], pd.Categorical) else values
            )
    for name, wanted in design.compared_levels().items():
        if not isinstance(values := columns.get(name), pd.Categorical):
            continue
        levels = [design.level(name, level) for level in values.categories]
        for level in set(wanted) - set(levels):
            is_other = np.array([is_respelling(level, found) for found in levels], bool)[values.codes]
            if is_other.any():
                found = quoted(levels[values.codes[is_other.argmax()]])
                cause = (
                    f"column {quoted(name)} has {found}, where the model looks for {quoted(level)}: recode it"
                )
                raise cases.fault(is_other, cause)
    return cases._replace(columns=columns)


def missing_predictions(fitted: Array) -> list[str]:
    missing = int(np.isnan(fitted).sum())
    return [f"no prediction for {missing:,} row{'s' * (missing > 1)} with a missing value"] if missing else []
