"""What a program needs, beyond a result's JSON, to show that result in its own way.

None of it is saved with a result, since all of it follows from what is.
"""

from contextlib import suppress
from dataclasses import asdict
from typing import Any

from fedlsq.messages.text import printable
from fedlsq.orchestrator.results.anova import Anova
from fedlsq.orchestrator.results.comparison import f_test
from fedlsq.orchestrator.results.estimates import Estimates
from fedlsq.orchestrator.results.result import jsonable
from fedlsq.orchestrator.results.summary import below_tables, heading
from fedlsq.shards.formulas.design import INTERCEPT
from fedlsq.shards.formulas.server.r_view import name_parts, predictor_values
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.models.wald import WaldTest


def presentation(result: Any) -> dict[str, Any]:
    """The fields of a result's record: its summary as text, and whatever else its kind has."""
    if result is None:
        return {}
    fields = {"summary": result.summary()}
    if isinstance(result, Estimates):
        fields |= _of_model(result)
    elif isinstance(result, Anova):
        exact = f_test(*result.models, result.test)
        fields["f_test"] = None if exact is None else _as_json(exact)
    return fields


def _of_model(model: Estimates) -> dict[str, Any]:
    parts = name_parts(model.design)
    columns = model.design.column_names()
    coefficients = [(each.name, columns[each.column]) for each in model.design.coefficients]
    return {
        "heading": printable(heading(model)[-1]),
        "footer": [printable(line) for line in below_tables(model)],
        "name_parts": [parts[column] for _, column in coefficients],
        "name_prefixes": [_prefix(name, column) for name, column in coefficients],
        "predictors": predictor_values(model.design),
        "ratio_name": model._ratio_name,
        "df_tests": jsonable(model._df_tests) if model.use_t else None,
        "df_likelihood": jsonable(_likelihood_parameters(model)),
        "term_tests": [_as_json(test) for test in _term_tests(model)],
    }


def _prefix(coefficient: str, column: str) -> str | None:
    """What a coefficient's name has before its column's, such as "severe:". A threshold has None."""
    if coefficient == column or coefficient.endswith(f":{column}"):
        return coefficient.removesuffix(column)
    return None


def _likelihood_parameters(model: Estimates) -> float:
    """How many parameters R's logLik() counts. For least squares that includes σ, which `aic` leaves out."""
    is_least_squares = model._kind.variance_of_new_row(model) is not None and not model.design.is_mixed
    return model._parameter_count + 1 if is_least_squares else model._parameter_count


def _term_tests(model: Estimates) -> list[WaldTest]:
    """The Wald test of each term that has one, given all the other terms."""
    tests = []
    for term, columns in model.design.columns_by_term().items():
        if columns and term != INTERCEPT:
            with suppress(InputError):
                tests.append(model.wald_test(term))
    return tests


def _as_json(test: WaldTest) -> dict[str, Any]:
    return {name: jsonable(value) for name, value in asdict(test).items()}
