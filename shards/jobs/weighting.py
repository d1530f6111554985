"""Propensity weights as they travel: the option that asks for them, and how a query says that it uses them.

A weighted job is an ordinary one whose weights are the column `WEIGHTS`. No table has that column. A site
computes it from the `Weighting` that comes with each of the job's queries.
"""

import json
from dataclasses import replace
from functools import lru_cache
from typing import Annotated, Any, Literal

from pydantic import ValidationError

from fedlsq.shards.jobs.spec import Closed, Option
from fedlsq.shards.survey import FINAL
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Report, Request, Survey
from fedlsq.solvers.releases import added_in, newest_first

WEIGHTS = "(ipw)"
WEIGH_BY_PROPENSITY = added_in("0.3", "weight its rows by a propensity score")
# The field of a question, and of a design, that holds the weighting.
_WEIGHTING = "weighting"
_NOT_VALID = "the propensity weights are not valid, or come from another version of fedlsq"

# A job that takes weights gets --ipw by having a field `ipw` and a field `estimand` of these types.
IpwOption = Annotated[
    str | None,
    Option(
        'Weight each row by its propensity under this logistic model, such as "treated ~ age + sex".',
        "FORMULA",
        must_be='a formula such as "treated ~ age + sex"',
    ),
]
EstimandOption = Annotated[
    str | None,
    Option(
        "Whom the weights of --ipw stand for: ate (everyone), att (the treated) or overlap.",
        "NAME",
        usually="ate",
    ),
]


class Weighting(Closed):
    """A propensity model, and the kind of weights to make from it."""

    # The model's design, as it is sent for its own fit.
    design: str
    # Its coefficients. Without them, as in a check, every row of the model has the weight 1.
    x: list[float] | None
    estimand: Literal["ate", "att", "overlap"]


def weighted_query(query: Request | Survey, weighting: Weighting) -> Request | Survey:
    """Make a query of the ordinary job into one of the weighted job."""
    needs = newest_first([WEIGH_BY_PROPENSITY, *query.needs])
    if isinstance(query, Request):
        return replace(query, design=_weighted_design(query.design, weighting), needs=needs)
    if FINAL in query.question:
        added: Report = {FINAL: _weighted_design(query.question[FINAL], weighting)}
    else:
        added = {_WEIGHTING: weighting.model_dump()}
    return replace(query, question=query.question | added, needs=needs)


def _weighted_design(design: str | None, weighting: Weighting) -> str:
    return json.dumps({_WEIGHTING: weighting.model_dump(), "weighted": design})


# Every round repeats its design.
@lru_cache(maxsize=4)
def split_design(text: str) -> tuple[Weighting | None, str]:
    """Return a design's weighting, if it has one, and the ordinary job's design."""
    try:
        fields = json.loads(text)
    except (ValueError, RecursionError):
        return None, text
    if not isinstance(fields, dict) or _WEIGHTING not in fields:
        return None, text
    if not isinstance(fields.get("weighted"), str):
        raise InputError(_NOT_VALID)
    return _read(fields[_WEIGHTING]), fields["weighted"]


def split_question(question: Report) -> tuple[Weighting | None, Report]:
    """Return a question's weighting, if it has one, and the ordinary job's question."""
    if _WEIGHTING not in question:
        return None, question
    rest = {name: value for name, value in question.items() if name != _WEIGHTING}
    return _read(question[_WEIGHTING]), rest


def _read(fields: Any) -> Weighting:
    try:
        return Weighting.model_validate(fields)
    except ValidationError:
        raise InputError(_NOT_VALID) from None
