"""Read a formula into its response, its factors and terms, and the expressions that have other roles."""

import ast
import re
from collections.abc import Collection, Sequence
from typing import Any

from fedlsq.shards.formulas import specials
from fedlsq.shards.formulas.coding import Coding, Product
from fedlsq.shards.formulas.design import (
    COMMON_ROLES,
    SITE,
    Design,
    RandomBlocks,
    Role,
    TimeGrid,
    random_effects,
)
from fedlsq.shards.formulas.grammar.conditions import clauses
from fedlsq.shards.formulas.grammar.dialect import R_CONSTANTS, TypedExpression
from fedlsq.shards.formulas.grammar.expressions import Expression
from fedlsq.shards.formulas.grammar.rewriting import as_category, meaning_of
from fedlsq.shards.formulas.grammar.syntax import Aliases, backquoted, is_call
from fedlsq.shards.formulas.source_text import skeleton
from fedlsq.shards.formulas.term_algebra import (
    MAX_FACTORS_IN_TERM,
    Expansion,
    TermAlgebra,
    TypedFactor,
    formula_error,
)
from fedlsq.shards.names import column_key, quoted
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.models.catalogue import chosen_family, find_kind, kind_chosen_by
from fedlsq.solvers.models.kind import ModelKind
from fedlsq.solvers.models.on_grid import KINDS_ON_GRID

# Words that have a meaning of their own, unless a column has that name.
_RESERVED_WORDS = (*R_CONSTANTS, SITE)
# Stands for the random effects of a formula that has not yet been read with its columns.
_UNKNOWN_TERM = (-1,)
# What to say where a formula has a role that its kind of model does not take.
_MISPLACED_ROLES = {
    "failures": "cbind() needs --family binomial",
    "stratum": "strata() is for a Cox model, with Surv() as the response",
}


class Formula:
    """A formula, together with the options that shape its design.

    What a dot stands for depends on the sites' columns, and so does whether TRUE, NA or Site is a column.
    A formula with any of these `needs_names`, and `with_names` reads it again with `available` columns.

    Attributes:
        response: The response proper. In Surv() that is the status, and in cbind() the successes.
        factors: The factors that are computed from columns.
        site_factor: The factor whose levels are the sites, if there is one. Its position follows `factors`.
        terms: For each term, the positions of its factors.
        roles: The expressions that are no terms, such as an offset, each with its role.
        has_site_intercept: Whether the groups of its random effects are the sites, as in (1 | Site).
        random_blocks: Its random effects, unless there is only an intercept.
        has_other_terms_in_0_2: Whether fedlsq 0.2 multiplies it out otherwise, as it does `b %in% a`.
        typed_expressions: Its calls and its subset, as they were typed.
    """

    def __init__(
        self,
        text: str,
        available: Sequence[str] = (),
        *,
        weights: str | None = None,
        site_effects: bool = False,
        subset: str | None = None,
        family: str | None = None,
        link: str | None = None,
        cluster: str | None = None,
        grid: TimeGrid | None = None,
    ) -> None:
        if not isinstance(text, str):
            raise InputError(f'the formula must be text such as "y ~ x", not {type(text).__name__}')
        for option, column in (("weights", weights), ("cluster", cluster)):
            if not isinstance(column, str | None):
                raise InputError(f"{option} must be the name of a column that every site has")
        self.text = text
        self.weights = weights
        self.site_effects = site_effects
        self.grid = grid
        self._options: dict[str, Any] = {
            "weights": weights,
            "site_effects": site_effects,
            "subset": subset,
            "family": family,
            "link": link,
            "cluster": cluster,
            "grid": grid,
        }
        # Until the columns are known, each reserved word is taken for a column.
        keys = set(map(column_key, available))
        self._reserved = {word for word in _RESERVED_WORDS if available and column_key(word) not in keys}
        constants = self._reserved & R_CONSTANTS.keys()
        typed_subset = None if subset is None else _read_subset(subset, constants)
        self.subset = None if typed_subset is None else typed_subset.whole()

        self._algebra = TermAlgebra(text, constants, len(available))
        self.has_dot = self._algebra.has_dot
        self.bare_names = self._algebra.bare_names
        self.typed_expressions = [*self._algebra.calls, *([] if typed_subset is None else [typed_subset])]
        self._read(self._algebra.expand())
        if self.has_dot and available:
            self._read(self._algebra.expand(self._dot_columns(available)))
        # Until a dot's columns are known, so are not the fixed terms that the random ones refer to.
        self.random_blocks = self._read_random_blocks(constants, self.has_dot and not available)
        self.family, self.link = self._family_and_link(family, link)
        if self.kind.response.most_levels:
            self.response: Expression = with_levels_modelled(self.response)
        if grid is not None:
            self._put_on_grid()
        awaits_columns = self.has_dot and not available
        if not self.terms and not awaits_columns and not self.kind.has_baseline:
            raise self._error("it has no terms")

    @property
    def needs_names(self) -> bool:
        return self.has_dot or any(name in _RESERVED_WORDS for name in self.columns())

    def with_names(self, available: Sequence[str]) -> "Formula":
        """Read the formula again, now that the columns are known, if that can make a difference."""
        return Formula(self.text, available, **self._options) if self.needs_names else self

    @property
    def joined_names(self) -> list[str]:
        """Texts that must not be names of columns, since the formula would then be misread."""
        if self.has_site_intercept:
            return [*self._algebra.joined_names, SITE]
        return self._algebra.joined_names

    @property
    def reserved_words(self) -> set[str]:
        """The words such as NA, pi and Site that it uses in their own meaning, other than in (1 | Site)."""
        used = {name for typed in self.typed_expressions for name in typed.names} | set(self.bare_names)
        if self.has_site_intercept and self.site_factor is None:
            used.discard(SITE)
        return used & self._reserved

    @property
    def has_strata_in_interaction(self) -> bool:
        return bool(self._strata_factors)

    @property
    def kind(self) -> ModelKind:
        """The kind of model that the formula and its family stand for."""
        if self.grid is not None:
            return KINDS_ON_GRID[self.grid.use]
        kind = find_kind(self.family, random_effects(self.is_mixed, self.random_blocks))
        if kind is None and self.random_blocks:
            raise self._error("random slopes are for a linear model only")
        if kind is None:
            raise self._error("a random intercept is for a linear, a binomial or a Poisson model only")
        return kind

    def has_role(self, role: Role) -> bool:
        return any(own == role for own, _ in self.roles)

    @property
    def is_mixed(self) -> bool:
        """Whether it has random effects."""
        return self.has_site_intercept or self.has_role("group")

    @property
    def expressions(self) -> list[Expression]:
        """The response, the factors, the subset and those with other roles."""
        subset = [] if self.subset is None else [self.subset]
        return [self.response, *self.factors, *subset, *(expression for _, expression in self.roles)]

    @property
    def columns_of_options(self) -> dict[str, str]:
        """Map each column that an option names, and not the formula's text, to that option."""
        named = {"weights": self.weights, "cluster": self._options["cluster"]}
        return {column: option for option, column in named.items() if column is not None}

    def columns(self) -> list[str]:
        """List every column that a fit reads."""
        names = [name for expression in self.expressions for name in expression.columns]
        if self.weights is not None:
            names.append(self.weights)
        return list(dict.fromkeys(names))

    @property
    def lenient_columns(self) -> list[str]:
        """The columns whose missing values drop a row here, though R may keep that row.

        R needs no value of b in `a > 0 | b > 0` where a is positive, and its %in% is false if a is missing.
        """
        lenient: list[str] = []
        needed_by_r = {self.weights}
        for expression in self.expressions:
            needed_by_r |= set(expression.decisive_columns) - set(expression.memberships)
            lenient += expression.memberships
            if expression is not self.subset:
                lenient += expression.required_columns
                continue
            # A subset follows R in its & and |, so only its clauses can differ.
            for clause in filter(None, map(expression.part, clauses(expression.root))):
                lenient += sorted(set(clause.required_columns) - set(clause.decisive_columns))
        return [name for name in dict.fromkeys(lenient) if name not in needed_by_r]

    def check_kind(self) -> None:
        """Raise an error if the formula has a part that its kind of model does not take."""
        kind = self.kind
        roles = [role for role, _ in self.roles]
        for role in roles:
            if role not in kind.roles | COMMON_ROLES:
                raise self._error(_MISPLACED_ROLES.get(role, f"this kind of model takes no {role}"))
        if self._has_site_strata and not kind.has_baseline:
            raise self._error(_MISPLACED_ROLES["stratum"])
        if self.link not in kind.links:
            raise self._error(
                f"with {kind.random_effects.value}, the link must be one of {', '.join(kind.links)}"
            )
        if kind.needs_intercept and () not in self.terms:
            raise self._error(f"the family {kind.family} needs the intercept: leave out the 0 or the - 1")
        if "offset" in roles and not kind.takes_offset:
            raise self._error(f"the family {kind.family} takes no offset")
        if self.response.is_category() and not (kind.response.is_binary or kind.response.most_levels):
            raise self._error("the response must be a number, not a category")
        if roles.count("group") > 1 or ("group" in roles and self.has_site_intercept):
            raise self._error("its random effects may have only one grouping")
        if roles.count("cluster") > 1:
            raise self._error("it may have only one cluster")
        if self.site_effects and kind.has_baseline:
            raise self._error("the model is stratified by site, which leaves no --site-effects")
        site = len(self.factors)
        if kind.has_baseline and [term for term in self.terms if site in term] == [(site,)]:
            raise self._error(f"the model is stratified by site, so {SITE} can only be in an interaction")
        has_intercept = not self.random_blocks or any(() in block for block in self.random_blocks)
        if self.has_site_intercept and has_intercept and (site,) in self.terms:
            raise self._error("the sites have either fixed effects or a random intercept")

    def coding(self, is_category: Sequence[bool], boolean_columns: Collection[str]) -> Coding:
        """Prepare to code the terms, given which of `factors` are categories."""
        categories = {at for at, is_one in enumerate(is_category) if is_one}
        conditions = {
            at: factor
            for at, factor in enumerate(self.factors)
            if at not in categories and factor.is_logical(boolean_columns)
        }
        site = [] if self.site_factor is None else [len(self.factors)]
        baseline = (*self._strata, *site) if self.kind.has_baseline and not self.kind.has_groups else None
        return Coding(
            self.terms, baseline, frozenset(categories.union(site)), conditions, self._released_terms
        )

    def factors_as_in(self, design: Design) -> list[Expression]:
        """Return `factors`, with C() around each condition that has to be a category and is one in a design.

        A site compares these with the design's factors. A draft, or a server of fedlsq 0.2, has no such C().
        """
        categories = {meaning_of(factor.parsed) for factor in design.factors if factor.levels is not None}
        coding = self.coding([meaning_of(each) in categories for each in self.factors], design.text_columns)
        factors = list(self.factors)
        for at in coding.conditions_as_categories():
            if meaning_of(as_category(factors[at])) in categories:
                factors[at] = as_category(factors[at])
        return factors

    def warnings(self) -> list[str]:
        """Warn of whatever is fitted otherwise than it may look."""
        warnings = self._algebra.warnings()
        name = quoted(self.response.name)
        if self._had_response_as_term:
            warnings.append(f"the response {name} is also on the right, where it was left out")
        response_columns = set(map(column_key, self.response.columns))
        factor_columns = {column_key(column) for factor in self.factors for column in factor.columns}
        if len(response_columns) == 1 and response_columns <= factor_columns:
            warnings.append(f"a term is computed from the response {name}, and so explains it by itself")
        return warnings

    def _family_and_link(self, family: str | None, link: str | None) -> tuple[str, str]:
        chosen = chosen_family(family, link)
        implied = kind_chosen_by([role for role, _ in self.roles])
        if implied is None:
            return chosen
        if family is not None or link is not None:
            raise self._error("Surv() makes it a Cox model, which takes no family or link")
        return implied.family, implied.links[0]

    def _put_on_grid(self) -> None:
        """Refuse what a grid of times cannot go with. For curves, cross all the factors into one term."""
        has_groups = self.kind.has_groups
        if not self.has_role("stop"):
            job = "curves need" if has_groups else "--every is for a Cox model, which needs"
            raise self._error(f"{job} a response such as Surv(time, status)")
        if self.site_factor is not None:
            raise self._error("sums on a grid of times are not taken apart for each site")
        if self.is_mixed:
            raise self._error("a grid of times cannot go with random effects")
        if not has_groups:
            if self.has_role("stratum") or self._has_site_strata:
                raise self._error("--every gives all rows one baseline, and so cannot go with strata()")
            return
        if self.has_role("offset") or self.has_role("cluster"):
            raise self._error("curves take no offset or cluster")
        if any(each.basis or not each.is_ready for each in self.factors):
            raise self._error(
                "curves need groups: divide a number into ranges, as in cut(age, c(0, 65, Inf))"
            )
        factors = [each if each.is_category() else as_category(each) for each in self.factors]
        self._number_factors([factors] if factors else [], None)

    def _dot_columns(self, available: Sequence[str]) -> list[str]:
        """List what a dot stands for: all columns but those of the response, weights, strata and so on."""
        others = [self.response, *(expression for role, expression in self.roles if role != "offset")]
        taken = {column_key(name) for expression in others for name in expression.columns}
        taken.add(column_key(self.weights or ""))
        return [name for name in available if column_key(name) not in taken]

    def _read(self, expansion: Expansion) -> None:
        """Set the response, the factors, the terms and the roles."""
        self.roles: list[tuple[Role, Expression]] = []
        self.has_site_intercept = self._has_site_strata = self._had_response_as_term = False
        if self._options["cluster"] is not None:
            self.roles.append(("cluster", Expression(backquoted(self._options["cluster"]))))
        self.response = self._read_response(expansion.response)

        # The factors that strata() has put into interactions.
        self._strata_factors: list[Expression] = []
        terms = [self._read_term(factors) for factors in expansion.terms]
        self.has_other_terms_in_0_2 = expansion.released_terms is not None
        # 0.2 refused strata() in an interaction, and so has no names to keep there.
        released = None if self._strata_factors else _read_released_terms(expansion, terms)
        self._number_factors([term for term in terms if term is not None], released)

    def _read_random_blocks(self, constants: Collection[str], awaits_columns: bool) -> RandomBlocks:
        def terms_of(text: str) -> list[list[Expression]]:
            algebra = TermAlgebra(f"response ~ {text}", constants, 0)
            if algebra.has_dot:
                raise self._error("name each term that has a random slope, without a dot")
            terms = [list(map(_expression, factors)) for factors in algebra.expand().terms]
            if any(factor.column == SITE for factors in terms for factor in factors if self._is_site(factor)):
                raise self._error(f"groups lie within the sites, so {SITE} can have no random slope")
            return terms

        bars = self._algebra.bars if self.is_mixed else []
        if awaits_columns:
            has_slopes = any(
                factors for bar in bars if bar.effects != "1" for factors in terms_of(bar.effects)
            )
            return ((_UNKNOWN_TERM,),) if has_slopes else ()
        site = len(self.factors)
        fixed = {
            frozenset(self.factors[at].text for at in term): term for term in self.terms if site not in term
        }
        return specials.random_blocks(bars, terms_of, fixed)

    def _read_response(self, typed: TypedFactor) -> Expression:
        if isinstance(typed, str) or (special := specials.on_the_left(typed.root)) is None:
            return _expression(typed)
        response, others = special
        self._add_roles(typed, others)
        return typed.argument(response, as_category=self.has_role("stop"))

    def _read_term(self, factors: list[TypedFactor]) -> list[Expression] | None:
        """Return a term's factors, or None if it is no term, as an offset or the response itself is not."""
        expressions = []
        for typed in factors:
            if isinstance(typed, str) or (roles := specials.on_the_right(typed.root)) is None:
                expressions.append(_expression(typed))
                continue
            is_interaction = len(factors) > 1
            if is_interaction and not is_call(typed.root, "strata"):
                raise self._error("an offset, a cluster or a random effect cannot be in an interaction")
            if not is_interaction:
                self._add_roles(typed, roles)
                return None
            # As in R, strata(ward) in an interaction both stratifies and is a category.
            for role, node in roles:
                if not self._has_stratum(typed.argument(node)):
                    self._add_roles(typed, [(role, node)])
                stratum = typed.argument(node, as_category=True)
                self._strata_factors.append(Expression(stratum.text, f"strata({stratum.label})"))
                expressions.append(self._strata_factors[-1])
        if len(expressions) == 1 and expressions[0].text == self.response.text:
            self._had_response_as_term = True
            return None
        return expressions

    def _add_roles(self, typed: TypedExpression, arguments: specials.Roles) -> None:
        for role, node in arguments:
            if role == "group" and ast.unparse(node) == SITE:
                self.has_site_intercept = True
                continue
            expression = typed.argument(node)
            if role == "stratum" and self._is_site(expression):
                # Every site is a stratum in any case.
                self._has_site_strata = True
            else:
                self.roles.append((role, expression))

    def _has_stratum(self, expression: Expression) -> bool:
        return any(role == "stratum" and other.text == expression.text for role, other in self.roles)

    def _is_site(self, factor: Expression) -> bool:
        return SITE in self._reserved and factor.column == SITE

    def _number_factors(self, terms: list[list[Expression]], released: list[list[Expression]] | None) -> None:
        """Give each distinct factor a position, in the order of first use, and write the terms with these."""
        used = [factor for term in terms for factor in term]
        distinct: dict[tuple[str, bool], Expression] = {}
        for factor in used:
            if not self._is_site(factor):
                distinct.setdefault(_identity(factor), factor)
        self.factors = list(distinct.values())
        positions = {identity: at for at, identity in enumerate(distinct)}
        site = len(self.factors)
        self.site_factor = next(filter(self._is_site, used), None)

        def product(factors: list[Expression]) -> Product:
            return tuple(
                dict.fromkeys(site if self._is_site(each) else positions[_identity(each)] for each in factors)
            )

        def products(terms: list[list[Expression]]) -> list[Product]:
            # Two spellings of a factor can make the same term twice, with its factors in either order.
            unique: dict[frozenset[int], Product] = {}
            for each in map(product, terms):
                unique.setdefault(frozenset(each), each)
            if self.site_effects:
                unique.setdefault(frozenset({site}), (site,))
            return list(unique.values())

        if self.site_effects:
            self.site_factor = self.site_factor or Expression(SITE)
        self.terms = products(terms)
        self._released_terms = None if released is None else products(released)
        self._strata = [at for at in product(self._strata_factors) if at != site]

    def _error(self, cause: str) -> InputError:
        return formula_error(self.text, cause)


def with_levels_modelled(response: Expression) -> Expression:
    """Make a category of a response whose values are levels even if they are numbers."""
    return response if response.is_category() else as_category(response)


def _expression(typed: TypedFactor) -> Expression:
    return Expression(backquoted(typed)) if isinstance(typed, str) else typed.whole()


def _read_released_terms(
    expansion: Expansion, terms: Sequence[list[Expression] | None]
) -> list[list[Expression]] | None:
    """Read the terms that 0.2 had, given what today's have been read as. None if they have other factors."""
    if expansion.released_terms is None:
        return None
    released = list(expansion.released_terms)
    read: dict[TypedFactor, Expression] = {}
    for factors, term in zip(expansion.terms, terms, strict=True):
        if term is not None:
            read.update(zip(factors, term, strict=True))
        elif factors in released:
            released.remove(factors)
    if any(len(factors) > MAX_FACTORS_IN_TERM or not read.keys() >= set(factors) for factors in released):
        return None
    return [[read[typed] for typed in factors] for factors in released]


def _identity(factor: Expression) -> tuple[str, bool]:
    """Return what tells factors apart. as.numeric(x > 0) is sent as I(x > 0), but is never a category."""
    return factor.text, factor.is_logical(boolean_columns=())


def _read_subset(text: str, constants: Collection[str]) -> TypedExpression:
    if not isinstance(text, str):
        raise InputError(f'the subset must be text such as "age >= 65", not {type(text).__name__}')
    if re.search(r"(?<![=!<>])=(?!=)", skeleton(Aliases(text).text)):
        raise InputError(f"the subset {quoted(text, 80)} has a single =: compare with ==")
    return TypedExpression(text, constants, is_subset=True)
