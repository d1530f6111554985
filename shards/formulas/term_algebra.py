"""Multiply a formula out into terms with formulaic, which sees only names and evaluates nothing."""

import operator
import re
from collections.abc import Callable, Collection, Sequence
from functools import reduce
from typing import Any, NamedTuple, TypeVar

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet

from fedlsq.shards.formulas import likely_mistakes, source_text, specials
from fedlsq.shards.formulas.grammar.dialect import TypedExpression
from fedlsq.shards.formulas.grammar.syntax import Aliases
from fedlsq.shards.names import column_key, quoted
from fedlsq.solvers.errors import InputError

T = TypeVar("T")
# A factor as it was typed: the name of a column, or a call.
TypedFactor = str | TypedExpression

MAX_FACTORS_IN_TERM = 8
_MAX_EXPANSION = 200_000


class _OperatorsOfR(DefaultOperatorResolver):  # type: ignore[misc]  # Formulaic ships no types.
    """Formulaic's operators between terms, but with R's %in%. Formulaic's own `a %in% b` also adds `b`."""

    @property
    def operators(self) -> list[Operator]:
        # It binds more tightly than * and /, which have 200, and less tightly than :, which has 300.
        nesting = Operator("in", arity=2, precedence=250, associativity="left", to_terms=_nested_in)
        return [*(each for each in super().operators if each.symbol != "in"), nesting]


def _nested_in(terms: Any, parents: Any) -> Any:
    """Multiply each term by all the parents together."""
    common = reduce(operator.mul, parents)
    return OrderedSet(common * term for term in terms)


_PARSER = DefaultFormulaParser(
    operator_resolver=_OperatorsOfR(), feature_flags=DefaultFormulaParser.FeatureFlags.TWOSIDED
)
# It reads %in% as fedlsq 0.2 did.
_FORMULAICS_PARSER = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.TWOSIDED)


def formula_error(text: str, cause: str) -> InputError:
    return InputError(f"cannot use the formula {quoted(text, 80)}: {cause}")


class Expansion(NamedTuple):
    """A formula that has been multiplied out."""

    response: TypedFactor
    # The factors of each term. As in R, terms with fewer factors come first. The intercept has none.
    terms: list[list[TypedFactor]]
    # The terms that fedlsq 0.2 had instead, since it read `b %in% a` as `a / b`. None if they are the same.
    released_terms: list[list[TypedFactor]] | None


class TermAlgebra:
    """A formula's text with an identifier in place of each column and each call, ready for formulaic.

    `constants` are passed on to each `TypedExpression`. A dot may stand for `column_count` columns.
    """

    def __init__(self, text: str, constants: Collection[str], column_count: int) -> None:
        self._text = text
        self._constants = constants
        self._aliases = Aliases(text)
        # The call that each identifier stands for.
        self._calls: dict[str, TypedExpression] = {}
        # The first spelling of each column, by its `column_key`.
        self._spellings: dict[str, str] = {}
        # The identifiers that a dot stands for.
        self._dot: list[str] = []

        # Runs of words such as bmi-z. Only the sites can tell whether one is the name of a column.
        runs = likely_mistakes.joined_names(self._aliases.text)
        self.joined_names = [run for run in runs if self._aliases.restore(run) == run]

        source = source_text.without_packages(self._aliases.text)
        source = source_text.with_arithmetic_response(source)
        source = source_text.with_conditions_wrapped(source)
        source, bars = specials.with_calls_for_bars(source)
        self.bars = [bar._replace(effects=self._aliases.as_typed(bar.effects)) for bar in bars]
        source = source_text.with_calls_replaced(source, self._call_identifier)
        tokens = self._with_plain_errors(lambda: list(_PARSER.get_tokens(source)))
        operators = "".join(token.token for token in tokens if token.kind.value == "operator")
        if "~" not in operators:
            raise self._error('it needs a response and a ~, as in "y ~ x"')
        self.has_dot = "." in operators
        self._check_size(tokens, column_count)
        self._source = self._with_column_identifiers(source, tokens)
        # The columns that the formula names outside any call.
        self.bare_names = list(self._spellings.values())

    def expand(self, dot_columns: Sequence[str] = ()) -> Expansion:
        """Multiply the formula out, with a dot standing for `dot_columns`."""
        self._dot = [self._column_identifier(name) for name in dot_columns]
        sides = self._parse(self._source)
        left = [factor for term in getattr(sides, "lhs", ()) for factor in term.factors]
        if len(left) != 1:
            raise self._error("it needs one response before the ~")
        response, terms = self._typed_factor(left[0]), self._typed_terms(sides.rhs)
        if any(len(factors) > MAX_FACTORS_IN_TERM for factors in terms):
            raise self._error(f"an interaction may have at most {MAX_FACTORS_IN_TERM} factors")
        if "%in%" in self._source:
            released = self._parse(self._source, _FORMULAICS_PARSER).rhs
            if set(released) != set(sides.rhs):
                return Expansion(response, terms, self._typed_terms(released))
        return Expansion(response, terms, None)

    @property
    def calls(self) -> list[TypedExpression]:
        return list(self._calls.values())

    def warnings(self) -> list[str]:
        """Warn of operators between terms that were probably meant as arithmetic."""
        warnings = [
            f"{self._as_typed(typed)} is no power in a formula: for one, write {self._as_typed(meant)}"
            for typed, meant in likely_mistakes.lost_powers(self._source)
        ]
        for removed, without_removal in likely_mistakes.removals(self._source):
            # With a dot, every name is known to be a column. It may be the response, or the weights.
            is_known_column = self.has_dot and removed.isidentifier() and removed not in self._calls
            if not is_known_column and self._has_same_terms(without_removal):
                warnings.append(
                    f"- {self._as_typed(removed)} removes nothing, as it is no term: for a difference, write "
                    "I(a - b), and put a name with a hyphen in `backquotes`"
                )
        return warnings

    def _has_same_terms(self, other_source: str) -> bool:
        try:
            return set(self._parse(other_source).rhs) == set(self._parse(self._source).rhs)
        except InputError:
            return False

    def _call_identifier(self, text: str) -> str:
        typed = TypedExpression(self._aliases.as_typed(text), self._constants)
        # No column's name starts with this character, so a call cannot get a column's identifier.
        identifier = self._aliases.alias(f"\0{typed.key}")
        self._calls.setdefault(identifier, typed)
        return identifier

    def _column_identifier(self, name: str) -> str:
        """Return one identifier for all spellings of a column, so that `. - Age` removes the column age."""
        return self._aliases.alias(self._spellings.setdefault(column_key(name), name))

    def _with_column_identifiers(self, source: str, tokens: list[Any]) -> str:
        pieces, end = [], 0
        for token in tokens:
            if token.kind.value == "name" and token.token not in self._calls:
                pieces.append(source[end : token.source_start])
                pieces.append(self._column_identifier(self._aliases.name(token.token)))
                end = token.source_end + 1
        return "".join(pieces) + source[end:]

    def _typed_terms(self, terms: Any) -> list[list[TypedFactor]]:
        return [
            [] if str(term) == "1" else [self._typed_factor(factor) for factor in term.factors]
            for term in sorted(terms, key=lambda term: term.degree)
        ]

    def _typed_factor(self, factor: Any) -> TypedFactor:
        """Look up what one of formulaic's factors stands for."""
        if factor.eval_method.value == "literal":
            raise self._error(f"{quoted(factor.expr)} is not a term; write arithmetic as I(2 * x)")
        if factor.expr in self._calls:
            return self._calls[factor.expr]
        if factor.eval_method.value == "lookup":
            return self._aliases.name(factor.expr)
        return TypedExpression(self._as_typed(factor.expr))

    def _as_typed(self, source: str) -> str:
        """Turn a piece of the prepared text back into what the analyst would type."""

        def call_as_typed(word: re.Match[str]) -> str:
            return self._calls[word[1]].label if word[1] in self._calls else word[0]

        restored = self._aliases.restore(re.sub(r" ?(\w+) ?", call_as_typed, source))
        # Plain names need no backquotes.
        return re.sub(r"`([^\W\d]\w*)`", r"\1", restored)

    def _parse(self, source: str, parser: Any = _PARSER) -> Any:
        context = {"__formulaic_variables_available__": self._dot}
        return self._with_plain_errors(lambda: parser.get_terms(source, context=context))

    def _check_size(self, tokens: list[Any], column_count: int) -> None:
        """Refuse a formula with too many terms in advance, since formulaic could take for ever over it."""
        # How many * the current summand has so far. Each one doubles its terms.
        stars = 0
        for at, token in enumerate(tokens):
            if token.token == "+":
                stars = 0
            elif token.token == "*":
                stars += 1
            size = 1.0
            if token.token in ("**", "^") and at + 1 < len(tokens) and tokens[at + 1].token.isdecimal():
                exponent = min(float(tokens[at + 1].token), 30)
                size = _last_operand_size(tokens[:at], column_count) ** exponent
            if size > _MAX_EXPANSION or stars > MAX_FACTORS_IN_TERM:
                raise self._error("it multiplies out to too many terms")

    def _with_plain_errors(self, parse: Callable[[], T]) -> T:
        """Call formulaic, and word its errors with the analyst's names in place of the identifiers."""

        def call_as_typed(word: re.Match[str]) -> str:
            return self._calls[word[0]].label if word[0] in self._calls else word[0]

        try:
            return parse()
        except FormulaicError as error:
            cause = str(error).splitlines()[0].rstrip(".")
            cause = re.sub(r"`(_q+\d+_)`", r"\1", cause)
            cause = self._aliases.restore(re.sub(r"\w+", call_as_typed, cause))
            if cause.startswith("Missing operator"):
                cause += "; put a name with spaces in `backquotes`"
            elif re.match(r"Unknown operator '.*[<>=!%&]", cause):
                cause += "; put a condition or arithmetic in I(), as in I(age > 65)"
            raise self._error(cause) from error
        except Exception as error:
            # On odd text, formulaic lets errors of Python's parser and of its own indexing through.
            raise self._error("its syntax is wrong; put unusual column names in `backquotes`") from error

    def _error(self, cause: str) -> InputError:
        return formula_error(self._text, cause)


def _last_operand_size(tokens: list[Any], column_count: int) -> float:
    """Estimate how many terms the operand at the end of `tokens` has. The estimate is at least 2."""
    depth = size = 0
    for token in reversed(tokens):
        if token.token == ")":
            depth += 1
        elif token.token == "(":
            depth -= 1
        elif token.token == ".":
            size += column_count
        elif token.kind.value in ("name", "python"):
            size += 1
        if depth <= 0:
            break
    return max(size, 2)
