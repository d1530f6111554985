"""The design that the sites agree on: how a table's columns become the columns of A."""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Self

from pydantic import BaseModel, Field, ValidationError, model_validator

from fedlsq.shards.formulas.expressions import Expression
from fedlsq.solvers.errors import InputError

INTERCEPT = "Intercept"
MAX_WIDTH = 100_000


class Factor(BaseModel, frozen=True, strict=True, extra="forbid"):
    # None stands for the name of the site that holds the row.
    expression: str | None
    # None for a number.
    levels: tuple[str, ...] | None = None
    reference: int = Field(default=0, ge=0)

    @cached_property
    def parsed(self) -> Expression | None:
        return None if self.expression is None else Expression(self.expression)

    @property
    def name(self) -> str:
        return "Site" if self.parsed is None else self.parsed.name

    def width(self, is_reduced: bool) -> int:
        return 1 if self.levels is None else max(len(self.levels) - is_reduced, 0)

    def column_names(self, is_reduced: bool) -> list[str]:
        if self.levels is None:
            return [self.name]
        if is_reduced:
            return [f"{self.name}[T.{level}]" for at, level in enumerate(self.levels) if at != self.reference]
        return [f"{self.name}[{level}]" for level in self.levels]


# A product of factors: the position of each, and whether it goes without its reference level.
# The empty product is the intercept.
Term = tuple[tuple[int, bool], ...]


class Design(BaseModel, frozen=True, strict=True, extra="forbid"):
    response: str
    weights: str | None = None
    text_columns: tuple[str, ...] = ()
    factors: tuple[Factor, ...]
    terms: tuple[Term, ...]

    @model_validator(mode="after")
    def _check_references(self) -> Self:
        for factor in self.factors:
            levels = factor.levels or ()
            if len(set(levels)) < len(levels) or factor.reference >= max(len(levels), 1):
                raise ValueError("levels repeat, or the reference is not among them")
            if factor.expression is None and factor.levels is None:
                raise ValueError("the site is not a number")
        if any(not 0 <= at < len(self.factors) for term in self.terms for at, _ in term):
            raise ValueError("a term uses a factor that is not there")
        return self

    @cached_property
    def parsed_response(self) -> Expression:
        return Expression(self.response)

    @cached_property
    def predictors(self) -> list[str]:
        """The table's columns that the right-hand side reads."""
        names = (name for factor in self.factors if factor.parsed for name in factor.parsed.columns)
        return list(dict.fromkeys(names))

    @cached_property
    def columns(self) -> list[str]:
        weights = [] if self.weights is None else [self.weights]
        return list(dict.fromkeys([*self.parsed_response.columns, *self.predictors, *weights]))

    @cached_property
    def term_widths(self) -> list[int]:
        return [math.prod(self.factors[at].width(reduced) for at, reduced in term) for term in self.terms]

    @property
    def width(self) -> int:
        return sum(self.term_widths)

    def term_name(self, term: Term) -> str:
        return ":".join(self.factors[at].name for at, _ in term) or INTERCEPT

    def is_site_effect(self, term: Term) -> bool:
        return len(term) == 1 and self.factors[term[0][0]].expression is None

    def constant_columns(self) -> list[int]:
        """The intercept, or else a term that has an indicator for every level."""
        start = 0
        for term, width in zip(self.terms, self.term_widths, strict=True):
            if all(self.factors[at].levels is not None and not is_reduced for at, is_reduced in term):
                return list(range(start, start + width))
            start += width
        return []

    def column_names(self) -> list[str]:
        """As formulaic names and orders them: a term's first factor varies fastest."""
        names = []
        for term in self.terms:
            parts = [self.factors[at].column_names(reduced) for at, reduced in reversed(term)]
            names += [":".join(reversed(product)) or INTERCEPT for product in itertools.product(*parts)]
        return names


def read_design(text: object) -> Design:
    """A design from someone else, with every expression checked against the grammar."""
    try:
        design = Design.model_validate_json(text if isinstance(text, str) else "")
    except ValidationError as error:
        raise InputError("the design is not valid, or comes from another version of fedlsq") from error
    if not design.columns or design.width > MAX_WIDTH:
        raise InputError(f"the design has more than {MAX_WIDTH:,} columns")
    return design


def merge_levels(lists: Sequence[Sequence[str]]) -> list[str]:
    """The union, sorted, unless the lists agree on an order of their own, as pandas categories can."""
    union = sorted({level for levels in lists for level in levels})
    try:
        by_value = sorted(union, key=float)
    except ValueError:
        by_value = union
    if all(list(levels) == sorted(levels) for levels in lists):
        return by_value
    order: TopologicalSorter[str] = TopologicalSorter(dict.fromkeys(by_value, ()))
    for levels in lists:
        for earlier, later in itertools.pairwise(levels):
            order.add(later, earlier)
    try:
        return list(order.static_order())
    except CycleError:
        return by_value
