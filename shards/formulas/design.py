"""The design that the sites agree on: how a table's columns become the columns of A."""

import ast
import itertools
import json
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, Literal, Self, get_args

from pydantic import BaseModel, Field, ValidationError, model_validator

from fedlsq.shards.columns import level_text
from fedlsq.shards.formulas.grammar.expressions import Expression, parts_of, refusal
from fedlsq.shards.formulas.grammar.syntax import is_call
from fedlsq.shards.formulas.grammar.transforms import Transform
from fedlsq.shards.names import column_key, folded, trimmed
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.models.catalogue import DEFAULT_FAMILY, find_kind
from fedlsq.solvers.models.kind import ModelKind
from fedlsq.solvers.releases import Ability, newest_first

INTERCEPT = "Intercept"
MAX_WIDTH = 100_000
# The fields that the first release lacks.
_MODEL_FIELDS = ("family", "link", "roles", "outcomes", "has_site_intercept")
_LATER = dict.fromkeys(_MODEL_FIELDS, Ability.MODELS) | {
    "subset": Ability.SUBSET,
    "typed_columns": Ability.TYPED_TEXT,
    "folded_columns": Ability.FOLD_UNICODE,
}

# What an expression can be for, other than a term, the response or the subset.
Role = Literal["failures", "start", "stop", "offset", "stratum", "group", "cluster"]
# Those whose values only say which rows belong together, and never leave a site.
LABELS = ("stratum", "group", "cluster")
# The roles that every kind of model takes. Each kind lists its others.
COMMON_ROLES = frozenset({"offset", "cluster"})


def sent_family(kind: ModelKind, link: str) -> tuple[str | None, str | None]:
    """A model's family and link as a design holds them. Each is None where the analyst cannot choose it."""
    if kind.family == DEFAULT_FAMILY:
        return None, None
    if kind.chosen_by_role is not None:
        return kind.family, None
    return kind.family, link


class Factor(BaseModel, frozen=True, strict=True, extra="forbid"):
    # None stands for the name of the site that holds the row.
    expression: str | None
    # None for a number.
    levels: tuple[str, ...] | None = None
    reference: int = Field(default=0, ge=0)
    # Its name, where that is not its expression. Saved with a model, and never sent.
    label: str | None = None

    @cached_property
    def parsed(self) -> Expression | None:
        return None if self.expression is None else Expression(self.expression, self.label)

    @property
    def name(self) -> str:
        return "Site" if self.parsed is None else self.parsed.name

    def width(self, is_reduced: bool) -> int:
        if self.levels is None:
            return self.parsed.basis.width if self.parsed and self.parsed.basis else 1
        return max(len(self.levels) - is_reduced, 0)

    def column_names(self, is_reduced: bool) -> list[str]:
        if self.levels is None:
            is_basis = self.parsed is not None and self.parsed.basis is not None
            return [f"{self.name}[{at + 1}]" for at in range(self.width(False))] if is_basis else [self.name]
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
    # Columns in which 250.0 is another level than 250, and those in which Ｂ is the same as B.
    typed_columns: tuple[str, ...] = ()
    folded_columns: tuple[str, ...] = ()
    # The condition on the rows that are fitted.
    subset: str | None = None
    # See `sent_family`. For Cox, the response is the status.
    family: str | None = None
    link: str | None = None
    roles: tuple[tuple[Role, str], ...] = ()
    # Where the response is a category: its two levels, the event last. A draft has none yet.
    outcomes: tuple[str, ...] | None = None
    # A random intercept for each site.
    has_site_intercept: bool = False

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
        kind = self.kind
        roles = [role for role, _ in self.roles]
        if self.link_name not in kind.links or (self.family, self.link) != sent_family(kind, self.link_name):
            raise ValueError("the family and the link do not go together")
        if not set(roles) <= kind.roles | COMMON_ROLES:
            raise ValueError("the kind of model does not take one of the roles")
        if kind.chosen_by_role is not None and kind.chosen_by_role not in roles:
            raise ValueError("the kind of model lacks a role that it needs")
        if any(roles.count(role) > 1 for role in roles if role not in ("offset", "stratum")):
            raise ValueError("a role repeats")
        if self.outcomes and len({*self.outcomes}) != 2:
            raise ValueError("an outcome has two levels")
        return self

    def sent(self) -> str:
        """With no field that the first release lacks, unless the design `needs` it."""
        unused = {name: True for name in _LATER if not self._has(name)}
        return self.model_dump_json(exclude={**unused, "factors": {"__all__": {"label"}}})

    @property
    def needs(self) -> tuple[str, ...]:
        needs = [ability for name, ability in _LATER.items() if self._has(name)]
        needs += [Ability.FUNCTIONS for each in self.expressions if not each.is_first]
        return newest_first([*needs, *self.kind.needs])

    @property
    def kind(self) -> ModelKind:
        """The kind of model that this is the design of."""
        kind = find_kind(self.family or DEFAULT_FAMILY, self.is_mixed)
        if kind is None:
            raise ValueError("there is no such kind of model")
        return kind

    @property
    def link_name(self) -> str:
        """The model's link, also where the analyst cannot choose it."""
        return self.link or self.kind.links[0]

    def _has(self, field: str) -> bool:
        return bool(getattr(self, field) != Design.model_fields[field].default)

    @cached_property
    def parsed_roles(self) -> list[tuple[Role, Expression]]:
        return [(role, Expression(text)) for role, text in self.roles]

    def role(self, *wanted: str) -> list[Expression]:
        return [expression for role, expression in self.parsed_roles if role in wanted]

    @property
    def is_mixed(self) -> bool:
        """Whether the model has a random intercept."""
        return self.has_site_intercept or any(role == "group" for role, _ in self.roles)

    @cached_property
    def outcome(self) -> Factor | None:
        return None if self.outcomes is None else Factor(expression=self.response, levels=self.outcomes)

    def columns_by_term(self) -> dict[str, range]:
        ends = itertools.accumulate(self.term_widths)
        spans = zip(self.terms, self.term_widths, ends, strict=True)
        return {self.term_name(term): range(end - width, end) for term, width, end in spans}

    def wholes(self) -> dict[str, range]:
        """The columns of each term, also under the name of a table's column that it alone is made from."""
        wholes, named = self.columns_by_term(), defaultdict(list)
        for term in self.terms:
            columns = [
                dict.fromkeys(parsed.columns if (parsed := self.factors[at].parsed) else ["Site"])
                for at, _ in term
            ]
            if all(len(own) == 1 for own in columns):
                for order in itertools.permutations(columns) if len(term) < 4 else [columns]:
                    named[":".join(name for own in order for name in own)].append(self.term_name(term))
        return {
            name: wholes[terms[0]] for name, terms in named.items() if name and len({*terms}) == 1
        } | wholes

    def saved(self) -> dict[str, Any]:
        values: dict[str, Any] = json.loads(self.sent())
        for saved, factor in zip(values["factors"], self.factors, strict=True):
            saved |= {} if factor.label is None else {"label": factor.label}
        return values

    def level(self, column: str | None, value: object) -> str:
        """The name of the level that a cell of this column, or a constant, stands for."""
        if not (self.typed_columns or self.folded_columns):
            return level_text(value)
        key = column_key(column or "")
        is_typed = isinstance(value, str) and key in map(column_key, self.typed_columns)
        text = trimmed(str(value)) if is_typed else level_text(value)
        return folded(text) if key in map(column_key, self.folded_columns) else text

    @property
    def expressions(self) -> list[Expression]:
        parsed = [self.parsed_response, *(factor.parsed for factor in self.factors), self.parsed_subset]
        return [expression for expression in parsed if expression is not None] + self.role(*get_args(Role))

    def check_places(self) -> None:
        """Each kind of expression where it has a meaning."""
        factors = {factor.parsed: factor for factor in self.factors}
        others = [self.parsed_subset, *self.role("start", "stop", "failures", *LABELS)]
        for each in self.expressions:
            is_levelled = each.is_category() or (each in factors and factors[each].levels is not None)
            faults = {
                "it has several columns, and so can only be a term": each.basis
                and (each not in factors or is_levelled),
                "is.na() is for --subset, since a fit uses complete rows": each.optional_columns
                and each is not self.parsed_subset,
                (
                    "center() and scale() take their constants from the rows of the fit, "
                    "and so cannot choose or group them"
                ): (not each.is_ready and (is_levelled or each in others)),
            }
            for fault in filter(faults.get, faults):
                raise refusal(each.name, fault)

    def parts(self, expression: Expression) -> Iterator[ast.expr]:
        """None for a choice among levels, whose sums show its levels and not how they were merged."""
        is_levelled = any(each.parsed is expression and each.levels is not None for each in self.factors)
        is_levelled |= expression is self.parsed_response and self.outcomes is not None
        return iter(()) if is_levelled and is_call(expression.root, "ifelse") else parts_of(expression.root)

    @cached_property
    def to_learn(self) -> list[tuple[Transform, Expression]]:
        """The calls whose constants can be learned next, each with its argument."""
        return [
            (transform, argument) for each in self.expressions for _, transform, argument in each.to_learn()
        ]

    def with_terms(self, factors: Sequence[Factor], terms: Sequence[Term]) -> "Design":
        return Design.model_validate(
            self.model_dump() | {"factors": (*self.factors, *factors), "terms": (*self.terms, *terms)}
        )

    def rewritten(self, change: Callable[[Expression], Expression]) -> "Design":
        """With each of its `expressions` changed, in their order."""
        response = change(self.parsed_response).text
        factors = tuple(
            factor.model_dump()
            | (
                {"expression": (new := change(factor.parsed)).text, "label": new.label}
                if factor.parsed
                else {}
            )
            for factor in self.factors
        )
        subset = self.parsed_subset and change(self.parsed_subset).text
        roles = tuple((role, change(each).text) for role, each in self.parsed_roles)
        return Design.model_validate(
            self.model_dump() | {"response": response, "factors": factors, "subset": subset, "roles": roles}
        )

    def compared_levels(self) -> dict[str, list[str]]:
        """For each column of text that is compared with a constant, the levels looked for."""
        wanted: dict[str, dict[str, None]] = {}
        for expression in self.expressions:
            for column, literal in expression.comparisons:
                if column in self.text_columns:
                    wanted.setdefault(column, {})[self.level(column, literal)] = None
        return {column: list(levels) for column, levels in wanted.items()}

    @cached_property
    def parsed_response(self) -> Expression:
        return Expression(self.response)

    @cached_property
    def predictors(self) -> list[str]:
        """The table's columns that the right-hand side reads."""
        names = (name for factor in self.factors if factor.parsed for name in factor.parsed.columns)
        return list(dict.fromkeys([*names, *(name for each in self.role("offset") for name in each.columns)]))

    @cached_property
    def parsed_subset(self) -> Expression | None:
        return None if self.subset is None else Expression(self.subset)

    @cached_property
    def model_columns(self) -> list[str]:
        """Those in which a fitted row must have a value."""
        weights = [] if self.weights is None else [self.weights]
        others = [name for _, each in self.parsed_roles for name in each.columns]
        return list(dict.fromkeys([*self.parsed_response.columns, *self.predictors, *weights, *others]))

    @cached_property
    def columns(self) -> list[str]:
        return list(
            dict.fromkeys(self.model_columns + (self.parsed_subset.columns if self.parsed_subset else []))
        )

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
    design.check_places()
    return design
