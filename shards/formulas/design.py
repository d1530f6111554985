"""The design that the sites agree on: how a table's columns become the columns of the design matrix A.

The server sends it as JSON with each request, and a saved model holds it for `predict`.
"""

import ast
import itertools
import json
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, Literal, Self

from pydantic import BaseModel, Field, ValidationError, model_validator

from fedlsq.shards.columns import level_text
from fedlsq.shards.formulas.grammar.conditions import clauses
from fedlsq.shards.formulas.grammar.expressions import Expression, refusal
from fedlsq.shards.formulas.grammar.functions import KEEPS_MISSING
from fedlsq.shards.formulas.grammar.transforms import Transform
from fedlsq.shards.names import column_key, folded, quoted, trimmed
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.models.catalogue import DEFAULT_FAMILY, find_kind
from fedlsq.solvers.models.kind import Coefficient, ModelKind, RandomEffects
from fedlsq.solvers.models.kinds.random_slopes import FIT_RANDOM_SLOPES, MOST_EFFECTS
from fedlsq.solvers.models.on_grid import KINDS_ON_GRID
from fedlsq.solvers.releases import Ability, added_in, newest_first

INTERCEPT = "Intercept"
# The name of the factor whose levels are the sites.
SITE = "Site"
# The most columns that a design may have.
MAX_WIDTH = 100_000

# What an expression can be for, other than a term, the response or the subset.
Role = Literal["failures", "start", "stop", "offset", "stratum", "group", "cluster"]
# The roles whose values only say which rows belong together, and never leave a site.
LABELS = ("stratum", "group", "cluster")
# The roles that every kind of model takes. Each kind lists its others.
COMMON_ROLES = frozenset({"offset", "cluster"})
_REPEATABLE_ROLES = ("offset", "stratum")

# The fields that fedlsq 0.1 lacks, each with the ability that an agent needs if the field is set.
_ABILITY_OF_FIELD = {
    "family": Ability.MODELS,
    "link": Ability.MODELS,
    "roles": Ability.MODELS,
    "outcomes": Ability.MODELS,
    "has_site_intercept": Ability.MODELS,
    "random_blocks": FIT_RANDOM_SLOPES,
    "subset": Ability.SUBSET,
    "typed_columns": Ability.TYPED_TEXT,
    "folded_columns": Ability.FOLD_UNICODE,
    "grid": added_in("0.3", "round survival times to a grid"),
}
_SCALED_CONDITION = added_in("0.3", "make a category of a condition on scale() or center()")
_NO_COLUMNS = added_in("0.3", "fit a model that has no terms")
# Beyond so many factors, a term is known to `wholes` only with its columns in the formula's order.
_MOST_PERMUTED = 3


def sent_family(kind: ModelKind, link: str) -> tuple[str | None, str | None]:
    """A model's family and link as a design holds them. Each is None where the analyst cannot choose it."""
    if kind.family == DEFAULT_FAMILY:
        return None, None
    if kind.chosen_by_role is not None:
        return kind.family, None
    return kind.family, link


def truth_levels(condition: Expression) -> tuple[str, str]:
    """Return the levels of a condition as a category. ifelse(a, TRUE, FALSE) is computed as 0 and 1."""
    return ("0", "1") if isinstance(condition.root, ast.Call) else ("False", "True")


class Factor(BaseModel, frozen=True, strict=True, extra="forbid"):
    """One factor of a design: a number, a basis of several columns such as a spline, or a category."""

    # The text of its expression. None stands for the name of the site that holds the row.
    expression: str | None
    # None unless it is a category. In a draft, a category has no levels yet.
    levels: tuple[str, ...] | None = None
    # The position of the reference level.
    reference: int = Field(default=0, ge=0)
    # Its name, if that is not its expression. It is saved with a model, and never sent.
    label: str | None = None

    @cached_property
    def parsed(self) -> Expression | None:
        return None if self.expression is None else Expression(self.expression, self.label)

    @property
    def name(self) -> str:
        return SITE if self.parsed is None else self.parsed.name

    def width(self, is_reduced: bool) -> int:
        """Count its columns. A category that `is_reduced` goes without its reference level."""
        if self.levels is not None:
            return max(len(self.levels) - 1, 0) if is_reduced else len(self.levels)
        if self.parsed is not None and self.parsed.basis is not None:
            return self.parsed.basis.width
        return 1

    def column_names(self, is_reduced: bool) -> list[str]:
        """Name its columns as formulaic does: `sex[T.M]` if it is reduced, and else `sex[F]` and `sex[M]`."""
        if self.levels is None:
            is_basis = self.parsed is not None and self.parsed.basis is not None
            return [f"{self.name}[{at + 1}]" for at in range(self.width(False))] if is_basis else [self.name]
        if is_reduced:
            return [f"{self.name}[T.{level}]" for at, level in enumerate(self.levels) if at != self.reference]
        return [f"{self.name}[{level}]" for level in self.levels]


class TimeGrid(BaseModel, frozen=True, strict=True, extra="forbid"):
    """The grid to which the times of Surv() are rounded up, and what its sums are for."""

    # A key of KINDS_ON_GRID.
    use: Literal["curves", "baseline"]
    # The step. It is None until the server has chosen one.
    every: float | None = Field(default=None, gt=0, allow_inf_nan=False)
    # The time at which every row that is still at risk is censored.
    until: float | None = Field(default=None, gt=0, allow_inf_nan=False)
    # The level of the status that stands for no event, if the analyst names it.
    censored: str | None = None

    def admits(self, other: "TimeGrid | None") -> bool:
        """Whether another grid is this one, with any step if this one has none."""
        return other is not None and other == self.model_copy(update={"every": self.every or other.every})


# A product of factors: the position of each, and whether it goes without its reference level.
# The empty product is the intercept.
Term = tuple[tuple[int, bool], ...]
# Blocks of random effects that are correlated. Each effect is a term, given by the positions of its factors.
RandomBlocks = tuple[tuple[tuple[int, ...], ...], ...]


class Design(BaseModel, frozen=True, strict=True, extra="forbid"):
    """All that a site needs to build its rows of a model. Expressions are text, in their sent form."""

    # For a Cox model this is the status, and for cbind() the successes.
    response: str
    # The column that holds the weights.
    weights: str | None = None
    # The columns that hold text or truth values.
    text_columns: tuple[str, ...] = ()
    factors: tuple[Factor, ...]
    # A draft has none yet.
    terms: tuple[Term, ...]
    # The columns in which 250.0 is another level than 250.
    typed_columns: tuple[str, ...] = ()
    # The columns in which Ｂ is the same level as B.
    folded_columns: tuple[str, ...] = ()
    # The condition on the rows that are fitted.
    subset: str | None = None
    # See `sent_family`.
    family: str | None = None
    link: str | None = None
    roles: tuple[tuple[Role, str], ...] = ()
    # If the response is a category, its levels. Of a yes and a no, the event is last. A draft has none yet.
    outcomes: tuple[str, ...] | None = None
    # Whether the groups of the random effects are the sites.
    has_site_intercept: bool = False
    # The random effects, unless there is only an intercept.
    random_blocks: RandomBlocks = ()
    # Set if the times of Surv() are rounded to a grid. Curves may have `outcomes` with several events.
    grid: TimeGrid | None = None

    # ---- Checks ----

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
        has_several_events = self.grid is not None and self.grid.censored is not None
        most_outcomes = MAX_WIDTH if has_several_events else self.kind.response.most_levels or 2
        if self.outcomes and not 2 <= len(set(self.outcomes)) == len(self.outcomes) <= most_outcomes:
            raise ValueError("the response has too few levels, or too many")
        effects = [product for block in self.random_blocks for product in block]
        if any(not 0 <= at < len(self.factors) for product in effects for at in product):
            raise ValueError("a random effect uses a factor that is not there")
        if not all(self.random_blocks) or (effects and not self.is_mixed):
            raise ValueError("random effects need terms, and groups")
        return self

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        kind = self.kind
        roles = [role for role, _ in self.roles]
        if self.link_name not in kind.links or (self.family, self.link) != sent_family(kind, self.link_name):
            raise ValueError("the family and the link do not go together")
        if not set(roles) <= kind.roles | COMMON_ROLES:
            raise ValueError("the kind of model does not take one of the roles")
        if kind.chosen_by_role is not None and kind.chosen_by_role not in roles:
            raise ValueError("the kind of model lacks a role that it needs")
        if any(roles.count(role) > 1 for role in roles if role not in _REPEATABLE_ROLES):
            raise ValueError("a role repeats")
        if kind.response.most_levels and not self.outcomes and (self.outcomes is None or self.terms):
            raise ValueError("the kind of model needs a response with levels")
        if kind.needs_intercept and self.terms and self.terms[0] != ():
            raise ValueError("the kind of model needs an intercept")
        if "offset" in roles and not kind.takes_offset:
            raise ValueError("the kind of model takes no offset")
        if self.grid is not None and self.outcomes is None:
            raise ValueError("a grid needs a status")
        if kind.has_groups and not self._has_column_for_each_group:
            raise ValueError("the columns do not divide the rows into groups")
        return self

    @property
    def _has_column_for_each_group(self) -> bool:
        whole_term = tuple((at, False) for at in range(len(self.factors)))
        are_categories = all(each.levels is not None and each.expression for each in self.factors)
        return are_categories and self.terms in ((), (whole_term,))

    def check_places(self) -> None:
        """Raise an error if an expression has no meaning where it stands, like a spline as the response."""
        levels_of = {factor.parsed: factor.levels for factor in self.factors}
        row_choosers = [self.parsed_subset, *self.role("start", "stop", "failures", *LABELS)]
        for each in self.expressions:
            has_levels = each.is_category() or levels_of.get(each) is not None
            if each.basis and (each not in levels_of or has_levels):
                raise refusal(each.name, "it has several columns, and so can only be a term")
            if each.is_ready:
                continue
            # The levels of a condition are known beforehand. Other levels would depend on the constants.
            finds_levels = has_levels and levels_of.get(each) != truth_levels(each)
            if finds_levels or each in row_choosers or _learns_what_is_missing(each):
                raise refusal(
                    each.name,
                    "center() and scale() take their constants from the rows of the fit, "
                    "and so cannot choose or group them",
                )

    def check_random_slopes(self) -> None:
        """Raise an error unless the columns of the fixed terms are those that R gives the random effects."""
        for block in self.random_blocks:
            in_block = set(map(frozenset, block))
            for product in block:
                coded = [term for term in self.terms if {at for at, _ in term} == set(product)]
                categories = [at for at in product if self.factors[at].levels is not None]
                for at in categories:
                    is_reduced = len(coded) == 1 and (at, True) in coded[0]
                    if not is_reduced or frozenset(product) - {at} not in in_block:
                        raise category_without_intercept(self.factors[at].name)
                if len(coded) != 1 or not self._columns_of(product):
                    name = quoted(":".join(self.factors[at].name for at in product) or INTERCEPT, 80)
                    raise InputError(f"{name} has no column of its own in the fit, and so no random effect")
        count = sum(map(len, self.random_columns))
        if count > MOST_EFFECTS:
            raise InputError(f"a group may have at most {MOST_EFFECTS} random effects, and not {count:,}")

    # ---- As it is sent and saved ----

    def sent(self) -> str:
        """Write it as JSON for the sites. Newer fields are left out unless set, so that 0.1 can read it."""
        unset = {field: True for field in _ABILITY_OF_FIELD if not self._is_set(field)}
        return self.model_dump_json(exclude={**unset, "factors": {"__all__": {"label"}}})

    def saved(self) -> dict[str, Any]:
        """Return it as a model's file holds it: as it is sent, but with the factors' labels."""
        values: dict[str, Any] = json.loads(self.sent())
        for saved, factor in zip(values["factors"], self.factors, strict=True):
            if factor.label is not None:
                saved["label"] = factor.label
        return values

    @property
    def needs(self) -> tuple[str, ...]:
        """The abilities that an agent must have to build the right rows and columns."""
        needs: list[str] = [ability for field, ability in _ABILITY_OF_FIELD.items() if self._is_set(field)]
        needs += [ability for expression in self.expressions for ability in expression.needs]
        if any(each.handles_missing for each in self.model_expressions) or self._subset_keeps_missing():
            needs.append(KEEPS_MISSING)
        if any(each.is_wrapped_as_category and not each.is_ready for each in self.model_expressions):
            needs.append(_SCALED_CONDITION)
        if self.kind.has_baseline and not self.factors:
            needs.append(_NO_COLUMNS)
        return newest_first([*needs, *self.kind.needs])

    def _is_set(self, field: str) -> bool:
        return bool(getattr(self, field) != Design.model_fields[field].default)

    def _subset_keeps_missing(self) -> bool:
        """Whether the subset has a clause such as ifelse(is.na(x), 0, x) > 1, where 0.2 would need x."""
        subset = self.parsed_subset
        if subset is None or not subset.handles_missing:
            return False
        for clause in filter(None, map(subset.part, clauses(subset.root))):
            read_as_values = Counter(clause.columns) - Counter(clause.optional_columns)
            if read_as_values.keys() - set(clause.required_columns):
                return True
        return False

    # ---- The kind of model ----

    @property
    def kind(self) -> ModelKind:
        """The kind of model that this is the design of."""
        if self.grid is not None:
            return KINDS_ON_GRID[self.grid.use]
        kind = find_kind(self.family or DEFAULT_FAMILY, random_effects(self.is_mixed, self.random_blocks))
        if kind is None:
            raise ValueError("there is no such kind of model")
        return kind

    @property
    def link_name(self) -> str:
        """The model's link, also where the analyst cannot choose it."""
        return self.link or self.kind.links[0]

    @property
    def is_mixed(self) -> bool:
        """Whether the model has random effects."""
        return self.has_site_intercept or any(role == "group" for role, _ in self.roles)

    @property
    def random_columns(self) -> list[list[int]]:
        """With random slopes, the columns of A in each of the `random_blocks`."""
        return [[at for product in block for at in self._columns_of(product)] for block in self.random_blocks]

    def _columns_of(self, product: tuple[int, ...]) -> list[int]:
        own = [columns for term, columns in self._term_columns() if {at for at, _ in term} == set(product)]
        return list(itertools.chain(*own))

    def random_covariances(self) -> set[frozenset[str]]:
        """The variances and covariances of random effects that are estimated, each by its columns' names."""
        if not self.random_blocks:
            return {frozenset({INTERCEPT})} if self.is_mixed else set()
        names = self.column_names()
        pairs = (itertools.product(block, block) for block in self.random_columns)
        return {frozenset({names[one], names[other]}) for one, other in itertools.chain(*pairs)}

    # ---- Its expressions ----

    @cached_property
    def parsed_response(self) -> Expression:
        return Expression(self.response)

    @cached_property
    def parsed_subset(self) -> Expression | None:
        return None if self.subset is None else Expression(self.subset)

    @cached_property
    def parsed_roles(self) -> list[tuple[Role, Expression]]:
        return [(role, Expression(text)) for role, text in self.roles]

    def role(self, *wanted: str) -> list[Expression]:
        """List the expressions that have any of these roles."""
        return [expression for role, expression in self.parsed_roles if role in wanted]

    @cached_property
    def outcome(self) -> Factor | None:
        """The response as a factor, if it is a category."""
        return None if self.outcomes is None else Factor(expression=self.response, levels=self.outcomes)

    @property
    def categories(self) -> list[Expression]:
        """The expressions that are coded by their levels: such factors, and then such a response."""
        return [
            factor.parsed
            for factor in (*self.factors, self.outcome)
            if factor is not None and factor.parsed is not None and factor.levels is not None
        ]

    @property
    def expressions(self) -> list[Expression]:
        """The response, the factors, the subset and those with other roles, in this order."""
        parsed = [self.parsed_response, *(factor.parsed for factor in self.factors), self.parsed_subset]
        return [*filter(None, parsed), *(expression for _, expression in self.parsed_roles)]

    @property
    def model_expressions(self) -> list[Expression]:
        """The expressions that are computed on the fitted rows: all but the subset."""
        return [each for each in self.expressions if each is not self.parsed_subset]

    @property
    def predictor_expressions(self) -> list[Expression]:
        """The expressions that a prediction needs: the factors and the offsets."""
        return [*(factor.parsed for factor in self.factors if factor.parsed), *self.role("offset")]

    @cached_property
    def to_learn(self) -> list[tuple[Transform, Expression]]:
        """The transforms whose constants can be learned next, each with its argument."""
        return [
            (transform, argument) for each in self.expressions for _, transform, argument in each.to_learn()
        ]

    def rewritten(self, change: Callable[[Expression], Expression]) -> "Design":
        """Return a copy in which `change` has been applied to each of its `expressions`, in their order."""
        response = change(self.parsed_response).text
        factors = []
        for factor in self.factors:
            fields = factor.model_dump()
            if factor.parsed is not None:
                new = change(factor.parsed)
                fields |= {"expression": new.text, "label": new.label}
            factors.append(fields)
        subset = None if self.parsed_subset is None else change(self.parsed_subset).text
        roles = tuple((role, change(each).text) for role, each in self.parsed_roles)
        return self.changed(response=response, factors=tuple(factors), subset=subset, roles=roles)

    def changed(self, **fields: object) -> "Design":
        """Return a checked copy with other values in some fields. `model_copy` would keep stale caches."""
        return Design.model_validate(self.model_dump() | fields)

    # ---- The table's columns and their levels ----

    @cached_property
    def predictors(self) -> list[str]:
        """The table's columns that a prediction reads."""
        return list(dict.fromkeys(name for each in self.predictor_expressions for name in each.columns))

    @cached_property
    def model_columns(self) -> list[str]:
        """The table's columns that a fit reads, apart from those that only the subset does."""
        weights = [] if self.weights is None else [self.weights]
        others = [name for _, each in self.parsed_roles for name in each.columns]
        return list(dict.fromkeys([*self.parsed_response.columns, *self.predictors, *weights, *others]))

    @cached_property
    def columns(self) -> list[str]:
        """All the table's columns that a fit reads."""
        subset_columns = [] if self.parsed_subset is None else self.parsed_subset.columns
        return list(dict.fromkeys([*self.model_columns, *subset_columns]))

    def level(self, column: str | None, value: object) -> str:
        """Return the name of the level that a column's cell, or a constant compared with it, stands for."""
        if not (self.typed_columns or self.folded_columns):
            return level_text(value)
        key = column_key(column or "")
        is_typed = isinstance(value, str) and key in map(column_key, self.typed_columns)
        text = trimmed(str(value)) if is_typed else level_text(value)
        return folded(text) if key in map(column_key, self.folded_columns) else text

    def compared_levels(self) -> dict[str, list[str]]:
        """For each column of text that is compared with a constant, list the levels that are looked for."""
        wanted: dict[str, list[str]] = defaultdict(list)
        for expression in self.expressions:
            for column, constant in expression.comparisons:
                if column in self.text_columns:
                    wanted[column].append(self.level(column, constant))
        return {column: list(dict.fromkeys(levels)) for column, levels in wanted.items()}

    # ---- The terms, and the columns of A ----

    @cached_property
    def term_widths(self) -> list[int]:
        """How many columns each term has."""
        return [math.prod(self.factors[at].width(reduced) for at, reduced in term) for term in self.terms]

    @property
    def width(self) -> int:
        return sum(self.term_widths)

    def width_at_one_site(self, term: Term) -> int:
        """Count the columns of a term that one site can fill. Of the sites' own columns, it fills one."""
        count = 1
        for at, reduced in term:
            width = self.factors[at].width(reduced)
            count *= min(width, 1) if self.factors[at].expression is None else width
        return count

    def term_name(self, term: Term) -> str:
        return ":".join(self.factors[at].name for at, _ in term) or INTERCEPT

    def is_site_effect(self, term: Term) -> bool:
        """Whether a term is the sites alone, and so an intercept for each."""
        return len(term) == 1 and self.factors[term[0][0]].expression is None

    @property
    def has_site_factor(self) -> bool:
        """Whether any term depends on the site that holds the row."""
        return any(factor.expression is None for factor in self.factors)

    def column_names(self) -> list[str]:
        """Name the columns of A as formulaic does. Within a term, the first factor varies fastest."""
        names = []
        for term in self.terms:
            parts = [self.factors[at].column_names(reduced) for at, reduced in reversed(term)]
            names += [":".join(reversed(product)) or INTERCEPT for product in itertools.product(*parts)]
        return names

    def _term_columns(self) -> Iterator[tuple[Term, range]]:
        start = 0
        for term, width in zip(self.terms, self.term_widths, strict=True):
            yield term, range(start, start + width)
            start += width

    def columns_by_term(self) -> dict[str, range]:
        """Return the columns of A that each term has, by the term's name."""
        return {self.term_name(term): columns for term, columns in self._term_columns()}

    @cached_property
    def coefficients(self) -> list[Coefficient]:
        """The entries of x. In most kinds of model they are the columns of A."""
        return self.kind.coefficients(self.column_names(), self.outcomes or ())

    def coefficient_names(self) -> list[str]:
        return [coefficient.name for coefficient in self.coefficients]

    def coefficients_by_term(self) -> dict[str, list[int]]:
        """Return the positions in x that each term has, by the term's name."""
        term_of = {at: name for name, columns in self.columns_by_term().items() for at in columns}
        by_term: dict[str, list[int]] = {self.term_name(term): [] for term in self.terms}
        for at, coefficient in enumerate(self.coefficients):
            by_term[term_of[coefficient.column]].append(at)
        return by_term

    def intercept_names(self) -> list[str]:
        """Name the coefficients that stand for the intercept, such as an ordinal model's thresholds."""
        return [self.coefficients[at].name for at in self.coefficients_by_term().get(INTERCEPT, [])]

    def wholes(self) -> dict[str, list[int]]:
        """Return `coefficients_by_term` with the short names by which a test may also call a whole term.

        `ns(age, 4):sex` is also `age:sex` and `sex:age`, unless another term could be called that too.
        """
        by_term = self.coefficients_by_term()
        meant: dict[str, set[str]] = defaultdict(set)
        for term in filter(None, self.terms):
            for short_name in self._short_names(term):
                meant[short_name].add(self.term_name(term))
        return {short: by_term[names.pop()] for short, names in meant.items() if len(names) == 1} | by_term

    def _short_names(self, term: Term) -> list[str]:
        """Name a term by the table's columns, in every order. There is no name if a factor reads several."""
        columns = []
        for at, _ in term:
            parsed = self.factors[at].parsed
            own = {SITE} if parsed is None else set(parsed.columns)
            if len(own) > 1:
                return []
            columns.append(own.pop())
        if len(columns) > _MOST_PERMUTED:
            return [":".join(columns)]
        return [":".join(order) for order in itertools.permutations(columns)]

    def constant_columns(self) -> list[int]:
        """List columns that add up to 1 in every row: the intercept, or else a term with all its levels."""
        for term, columns in self._term_columns():
            if all(self.factors[at].levels is not None and not is_reduced for at, is_reduced in term):
                return list(columns)
        return []


def random_effects(has_groups: bool, blocks: RandomBlocks) -> RandomEffects:
    if not has_groups:
        return RandomEffects.NONE
    return RandomEffects.SLOPES if blocks else RandomEffects.INTERCEPT


def category_without_intercept(name: str) -> InputError:
    """The error for a category whose random effects would be other than its fixed ones."""
    return InputError(
        f"{quoted(name, 80)} is a category, so its random slopes must be correlated with a random intercept, "
        "as in (arm | Site): for || or 0 +, make it a number in the fixed terms and the random ones, "
        "as in as.numeric(arm == 'drug')"
    )


def _learns_what_is_missing(expression: Expression) -> bool:
    """Whether constants that are still to be learned could decide in which rows an expression is missing."""
    inner = [transform for node, transform in expression.transforms.items() if node is not expression.root]
    return expression.handles_missing and not all(transform.is_ready for transform in inner)


def read_design(text: object) -> Design:
    """Read a design that came from elsewhere, and check every expression in it against the grammar."""
    try:
        design = Design.model_validate_json(text if isinstance(text, str) else "")
    except ValidationError as error:
        raise InputError("the design is not valid, or comes from another version of fedlsq") from error
    if not design.columns or design.width > MAX_WIDTH:
        raise InputError(f"the design has more than {MAX_WIDTH:,} columns")
    design.check_places()
    if design.terms:
        design.check_random_slopes()
    return design
