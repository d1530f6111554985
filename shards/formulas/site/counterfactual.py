"""Build a design's rows as if one column had the same value in all of them."""

import numpy as np
import pandas as pd

from fedlsq.shards.formulas.design import Design
from fedlsq.shards.formulas.grammar.evaluation import Values
from fedlsq.shards.formulas.grammar.wording import spoken_name
from fedlsq.shards.formulas.site.complete_cases import CompleteCases
from fedlsq.shards.names import column_key, listed, quoted
from fedlsq.solvers.errors import InputError


def settable_spellings(design: Design, column: str) -> list[str]:
    """List the ways in which a design spells a column that is to be set. Raises if it cannot be set.

    It may not share an expression with another column. Setting `age` in `I(age + bmi > 90)` would move a
    threshold on `bmi`, which no limit has judged.
    """
    key = column_key(column)
    spellings = [name for name in design.predictors if column_key(name) == key]
    if not spellings:
        raise InputError(
            f"the model does not use a column {quoted(column)}, only {listed(design.predictors)}"
        )
    for expression in design.predictor_expressions:
        keys = set(map(column_key, expression.columns))
        if key in keys and (len(keys) > 1 or expression.date_columns):
            cause = "together with another column" if len(keys) > 1 else "as a date"
            raise InputError(
                f"column {quoted(column)} cannot be set, as {quoted(spoken_name(expression), 80)} uses it "
                f"{cause}: give it a term of its own, or an interaction"
            )
    return spellings


def constant_column(value: float | str, size: int) -> Values:
    """A column that has one number, or one level, in every row."""
    if isinstance(value, str):
        return pd.Categorical.from_codes(np.zeros(size, np.int8), pd.Index([value]))
    return np.full(size, float(value))


def with_column_set(cases: CompleteCases, column: str, value: float | str) -> CompleteCases:
    """Return the same rows with `value` in a column."""
    spellings = settable_spellings(cases.design, column)
    return cases._replace(
        columns=cases.columns | dict.fromkeys(spellings, constant_column(value, cases.size))
    )


def is_indicator(cases: CompleteCases, column: str) -> bool:
    """Whether a column that can be set is 0 or 1 in all these rows."""
    values = cases.columns[settable_spellings(cases.design, column)[0]]
    return not isinstance(values, pd.Categorical) and bool(np.isin(values, (0, 1)).all())
