"""A choice of rows by a subset and by weights, for a job that has no formula.

It is written as a model without terms, whose response is true in every row. So it is read, agreed on and
judged by the very code that does so for a fit, and picks the same rows as it would there.
"""

from fedlsq.shards.formulas.design import SITE, Design
from fedlsq.shards.formulas.formula import Formula
from fedlsq.shards.formulas.grammar.dialect import R_CONSTANTS
from fedlsq.shards.formulas.grammar.rewriting import meaning_of
from fedlsq.shards.formulas.grammar.syntax import backquoted
from fedlsq.shards.names import quoted
from fedlsq.solvers.errors import InputError


def row_choice_formula(subset: str | None, weights: str | None) -> str:
    """The text of the formula that goes with these options, of which at least one is set."""
    condition = Formula("y ~ 1", subset=subset).subset
    if condition is None:
        return _always_true(str(weights))
    columns = [name for name in condition.columns if name not in (*R_CONSTANTS, SITE)]
    if not columns:
        raise InputError(f"the subset {quoted(str(subset), 80)} must compare columns, as in age >= 65")
    return _always_true(columns[0])


def is_row_choice(design: Design) -> bool:
    """Whether a design does nothing but choose and weigh rows."""
    response = design.parsed_response
    if design.factors or design.roles or design.family or design.outcomes is not None:
        return False
    if not response.optional_columns or design.has_site_intercept:
        return False
    return meaning_of(response) == meaning_of(Formula(_always_true(response.columns[0])).response)


def _always_true(column: str) -> str:
    # The grammar has no expression without a column.
    name = backquoted(column)
    return f"I(is.na({name}) | !is.na({name})) ~ 1"
