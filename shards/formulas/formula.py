"""A formula's terms, by formulaic's algebra. Formulaic sees names only: it evaluates none of the text."""

import ast
import math
import re
from collections.abc import Sequence
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from fedlsq.shards.formulas import likely_mistakes, specials
from fedlsq.shards.formulas.design import COMMON_ROLES, Role, Term
from fedlsq.shards.formulas.grammar.dialect import TRUTHS, Typed
from fedlsq.shards.formulas.grammar.expressions import Expression
from fedlsq.shards.formulas.grammar.syntax import Aliases, backquoted
from fedlsq.shards.names import column_key, quoted
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.models.catalogue import chosen_family, find_kind, kind_chosen_by
from fedlsq.solvers.models.kind import ModelKind

_PARSER = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.TWOSIDED)
_MAX_DEGREE = 8
_MAX_EXPANSION = 200_000
# What to say where a formula has a role that its kind of model does not take.
_MISPLACED_ROLES = {
    "failures": "cbind() needs --family binomial",
    "stratum": "strata() is for a Cox model, with Surv() as the response",
}


class Formula:
    """With the options that shape its design. `available` are the sites' columns, if it `needs_names`."""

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
    ) -> None:
        if not isinstance(text, str):
            raise InputError(f'the formula must be text such as "y ~ x", not {type(text).__name__}')
        for name, column in (("weights", weights), ("cluster", cluster)):
            if not isinstance(column, str | None):
                raise InputError(f"{name} must be the name of a column that every site has")
        self.text, self.weights, self.site_effects = text, weights, site_effects
        # A column of that name wins, so until the names are known each is one.
        self._truths = [
            word for word in TRUTHS if available and word.lower() not in map(column_key, available)
        ]
        self._calls: dict[str, Typed] = {}
        self._subset = None if subset is None else _condition(subset, self._truths)
        self.subset = None if self._subset is None else self._subset.whole()
        self._options: dict[str, Any] = {"weights": weights, "site_effects": site_effects, "subset": subset}
        self._options |= {"family": family, "link": link, "cluster": cluster}
        self._aliases = Aliases(text)
        self._spellings: dict[str, str] = {}
        # Names that only the sites can rule out.
        self.joined_names = [
            run
            for run in likely_mistakes.joined_names(self._aliases.text)
            if self._aliases.restore(run) == run
        ]
        source = re.sub(r"\b(splines|survival|lubridate)::(?=\w+\()", "", self._aliases.text)
        source = specials.with_calls_for_bars(likely_mistakes.with_arithmetic_response(source))
        self._source = likely_mistakes.with_calls_replaced(source, self._stand_in)
        tokens = self._guarded(lambda: list(_PARSER.get_tokens(self._source)))
        operators = [token.token for token in tokens if token.kind.value == "operator"]
        if not any("~" in operator for operator in operators):
            raise self._error('it needs a response and a ~, as in "y ~ x"')
        self.has_dot = any("." in operator for operator in operators)
        self._check_size(tokens, len(available))
        names = [token for token in tokens if token.kind.value == "name" and token.token not in self._calls]
        for token, identifier in reversed(
            [(t, self._identifier(self._aliases.name(t.token))) for t in names]
        ):
            self._source = (
                self._source[: token.source_start] + identifier + self._source[token.source_end + 1 :]
            )
        self.bare_names = list(self._spellings.values())
        self._expand([])
        if self.has_dot and available:
            others = [self.response, *(each for role, each in self.roles if role != "offset")]
            taken = {column_key(name) for each in others for name in each.columns} | {
                column_key(weights or "")
            }
            self._expand([name for name in available if column_key(name) not in taken])
        if not self.terms and (available or not self.has_dot):
            raise self._error("it has no terms")
        self.joined_names += [specials.SITE] * self.has_site_intercept
        self.family, self.link = chosen_family(family, link)
        implied = kind_chosen_by([role for role, _ in self.roles])
        if implied is not None:
            if family is not None or link is not None:
                raise self._error("Surv() makes it a Cox model, which takes no family or link")
            self.family, self.link = implied.family, implied.links[0]

    @property
    def kind(self) -> ModelKind:
        """The kind of model that the formula and its family stand for."""
        kind = find_kind(self.family, self.is_mixed)
        if kind is None:
            raise self._error("a random intercept is for a linear model only")
        return kind

    def has_role(self, role: Role) -> bool:
        return any(own == role for own, _ in self.roles)

    @property
    def is_mixed(self) -> bool:
        return self.has_site_intercept or self.has_role("group")

    def check_kind(self) -> None:
        """Raise an error if the formula has a part that its kind of model does not take."""
        kind = self.kind
        roles = [role for role, _ in self.roles]
        for role in roles:
            if role not in kind.roles | COMMON_ROLES:
                raise self._error(_MISPLACED_ROLES.get(role, f"this kind of model takes no {role}"))
        if self.response.is_category() and not kind.response.is_binary:
            raise self._error("the response must be a number, not a category")
        if roles.count("group") > 1 or ("group" in roles and self.has_site_intercept):
            raise self._error("it may have only one random intercept")
        if roles.count("cluster") > 1:
            raise self._error("it may have only one cluster")
        if self.site_effects and kind.has_baseline:
            raise self._error("the model is stratified by site, which leaves no --site-effects")
        if self.site_effects and self.has_site_intercept:
            raise self._error("the sites have either fixed effects or a random intercept")

    @property
    def needs_names(self) -> bool:
        return self.has_dot or not TRUTHS.keys().isdisjoint(self.columns())

    @property
    def lenient_columns(self) -> list[str]:
        """Those in which R may keep a row with a missing value."""
        typed = [*self._calls.values(), *([self._subset] if self._subset else [])]
        plain = {factor.column for factor in (self.response, *self.factors)}
        return [name for each in typed for name in each.lenient_columns if name not in plain]

    @property
    def expressions(self) -> list[Expression]:
        return [
            self.response,
            *self.factors,
            *([self.subset] if self.subset else []),
            *(each for _, each in self.roles),
        ]

    def with_names(self, available: Sequence[str]) -> "Formula":
        return Formula(self.text, available, **self._options) if self.needs_names else self

    def columns(self) -> list[str]:
        """Every column that a fit reads."""
        names = [name for expression in self.expressions for name in expression.columns]
        return list(dict.fromkeys(names if self.weights is None else [*names, self.weights]))

    def warnings(self) -> list[str]:
        """What is fitted otherwise than it may look."""
        found = [
            f"{self._plain(typed)} is no power in a formula: for one, write {self._plain(meant)}"
            for typed, meant in likely_mistakes.lost_powers(self._source)
        ]
        terms = self._parsed(self._source).rhs
        for removed, without in likely_mistakes.removals(self._source):
            # Under a dot, a name is known to be a column: perhaps the response, or the weights.
            if not (
                self.has_dot and removed.isidentifier() and removed not in self._calls
            ) and self._removes_nothing(without, terms):
                found.append(
                    f"- {self._plain(removed)} removes nothing, as it is no term: for a difference, write "
                    "I(a - b), and put a name with a hyphen in `backquotes`"
                )
        name = quoted(self.response.name)
        if self._had_response_as_term:
            found.append(f"the response {name} is also on the right, where it was left out")
        own = set(map(column_key, self.response.columns))
        if len(own) == 1 and any(
            column_key(name) in own for factor in self.factors for name in factor.columns
        ):
            found.append(f"a term is computed from the response {name}, and so explains it by itself")
        return found

    def _removes_nothing(self, without: str, terms: Any) -> bool:
        try:
            return set(self._parsed(without).rhs) == set(terms)
        except InputError:
            return False

    def _plain(self, source: str) -> str:
        """As the user would type it."""
        typed = re.sub(
            r" ?(\w+) ?",
            lambda found: self._calls[found[1]].label if found[1] in self._calls else found[0],
            source,
        )
        return re.sub(r"`([^\W\d]\w*)`", r"\1", self._aliases.restore(typed))

    def _stand_in(self, text: str) -> str:
        typed = Typed(self._aliases.as_typed(text), self._truths)
        self._calls.setdefault(identifier := self._aliases.alias(f"\0{typed.key}"), typed)
        return identifier

    def _parsed(self, source: str) -> Any:
        context = {"__formulaic_variables_available__": self._dot}
        return self._guarded(lambda: _PARSER.get_terms(source, context=context))

    def _identifier(self, name: str) -> str:
        """One for all spellings of a column, so that `. - Age` removes the column called age."""
        return self._aliases.alias(self._spellings.setdefault(column_key(name), name))

    def _expand(self, dot: list[str]) -> None:
        self._dot = [self._identifier(name) for name in dot]
        sides = self._parsed(self._source)
        left = [factor for term in getattr(sides, "lhs", ()) for factor in term.factors]
        if len(left) != 1:
            raise self._error("it needs one response before the ~")
        self.roles: list[tuple[Role, Expression]] = []
        self.has_site_intercept = False
        if (cluster := self._options["cluster"]) is not None:
            self.roles.append(("cluster", Expression(backquoted(cluster))))
        if (typed := self._calls.get(left[0].expr)) and (special := specials.on_the_left(typed.root)):
            self._add_roles(typed, special[1])
            self.response = typed.argument(special[0], as_category=self.has_role("stop"))
        else:
            self.response = self._expression(left[0])
        self.factors: list[Expression] = []
        self.terms: list[tuple[int, ...]] = []
        self._had_response_as_term = False
        positions: dict[str, int] = {}
        for term in sorted(sides.rhs, key=lambda term: term.degree):
            factors = [factor for factor in term.factors if str(term) != "1"]
            if len(factors) > _MAX_DEGREE:
                raise self._error(f"an interaction may have at most {_MAX_DEGREE} factors")
            calls = [self._calls[factor.expr] for factor in factors if factor.expr in self._calls]
            if found := [(typed, roles) for typed in calls if (roles := specials.on_the_right(typed.root))]:
                if len(factors) > 1:
                    raise self._error(
                        "an offset, strata, a cluster or a random intercept cannot be in an interaction: "
                        "write the column itself there, as in age:ward + strata(ward)"
                    )
                self._add_roles(*found[0])
                continue
            expressions = [self._expression(factor) for factor in factors]
            if len(expressions) == 1 and expressions[0].text == self.response.text:
                self._had_response_as_term = True
                continue
            for expression in expressions:
                if positions.setdefault(expression.text, len(positions)) == len(self.factors):
                    self.factors.append(expression)
            product = tuple(dict.fromkeys(positions[expression.text] for expression in expressions))
            if product not in self.terms:
                self.terms.append(product)

    def _expression(self, factor: Any) -> Expression:
        if factor.eval_method.value == "literal":
            raise self._error(f"{quoted(factor.expr)} is not a term; write arithmetic as I(2 * x)")
        if factor.expr in self._calls:
            return self._calls[factor.expr].whole()
        if factor.eval_method.value == "lookup":
            return Expression(backquoted(self._aliases.name(factor.expr)))
        return Typed(self._plain(factor.expr)).whole()

    def _add_roles(self, typed: Typed, found: list[tuple[Role, ast.expr]]) -> None:
        for role, node in found:
            if (role, ast.unparse(node)) == ("group", specials.SITE):
                self.has_site_intercept = True
            else:
                self.roles.append((role, typed.argument(node)))

    def _check_size(self, tokens: list[Any], available: int) -> None:
        """Formulaic multiplies terms out before it removes repeats, which could take for ever."""
        size = product = 1.0
        for at, token in enumerate(tokens):
            if token.token in ("**", "^") and at + 1 < len(tokens) and tokens[at + 1].token.isdecimal():
                size = _group_size(tokens[:at], available) ** min(float(tokens[at + 1].token), 30)
            product = product * 2 if token.token == "*" else 1 if token.token == "+" else product
            if size > _MAX_EXPANSION or product > 2**_MAX_DEGREE:
                raise self._error("it multiplies out to too many terms")

    def _guarded(self, parse: Any) -> Any:
        try:
            return parse()
        except FormulaicError as error:
            cause = re.sub(r"`(_q+\d+_)`", r"\1", str(error).splitlines()[0].rstrip("."))
            cause = re.sub(
                r"\w+",
                lambda found: self._calls[found[0]].label if found[0] in self._calls else found[0],
                cause,
            )
            cause = self._aliases.restore(cause)
            hint = "; put a name with spaces in `backquotes`" if cause.startswith("Missing operator") else ""
            raise self._error(cause + hint) from error
        except Exception as error:  # Formulaic lets Python's own parser, and its indexing, fail on odd text.
            raise self._error("its syntax is wrong; put unusual column names in `backquotes`") from error

    def _error(self, cause: str) -> InputError:
        return InputError(f"cannot use the formula {quoted(self.text, 80)}: {cause}")


def _condition(text: str, truths: Sequence[str]) -> Typed:
    if not isinstance(text, str):
        raise InputError(f'the subset must be text such as "age >= 65", not {type(text).__name__}')
    if re.search(r"(?<![=!<>])=(?!=)", likely_mistakes.skeleton(Aliases(text).text)):
        raise InputError(f"the subset {quoted(text, 80)} has a single =: compare with ==")
    return Typed(text, truths)


def _group_size(tokens: list[Any], available: int) -> float:
    """About how many terms the operand at the end of `tokens` has; 2 at the least."""
    depth = size = 0
    for token in reversed(tokens):
        depth += (token.token == ")") - (token.token == "(")
        size += available if token.token == "." else token.kind.value in ("name", "python")
        if depth <= 0:
            break
    return max(size, 2)


def coded_terms(
    terms: Sequence[tuple[int, ...]], is_category: Sequence[bool], has_baseline: bool = False
) -> tuple[Term, ...]:
    """Decide which categories go without their reference level, as formulaic does on stand-in columns.

    A model that `has_baseline` is coded as if it had an intercept, and then goes without one.
    """
    if has_baseline:
        return coded_terms([(), *filter(None, terms)], is_category)[1:]
    if not any(is_category):
        return tuple(tuple((at, False) for at in term) for term in terms)
    stand_ins = pd.DataFrame(
        {
            f"f{at}": pd.Categorical(["a", "b"]) if flag else np.full(2, math.pi)
            for at, flag in enumerate(is_category)
        }
    )
    names = [":".join(f"f{at}" for at in term) or "1" for term in terms]
    spec: Any = (
        formulaic.Formula(names, _ordering="none").get_model_matrix(stand_ins, output="numpy").model_spec
    )
    return tuple(
        tuple((int(part.factor.expr[1:]), bool(part.reduced)) for part in scoped.factors)
        for term in spec.structure
        for scoped in term.scoped_terms
    )
