"""Which formulas a site must have 0.3 for, beyond what `Design.needs` can tell from the design.

In a single run a site is sent only the design, in which R's spellings have been translated. In a study it
also reads the formula, as its own release does, and answers for no design but the one that it finds there.
"""

import ast
import re
from collections.abc import Collection, Iterator

from fedlsq.shards.formulas import source_text
from fedlsq.shards.formulas.design import LABELS, Design
from fedlsq.shards.formulas.formula import Formula
from fedlsq.shards.formulas.grammar.expressions import Expression
from fedlsq.shards.formulas.grammar.r_syntax import MEMBERSHIP, QUOTIENT, REMAINDER
from fedlsq.shards.formulas.grammar.syntax import STRING, Aliases, descendants, function_of, is_call
from fedlsq.solvers.releases import added_in, newest_first

_CONDITION_AS_CATEGORY = added_in("0.3", "make a category of a condition, as z:I(x > 0) does")
_NESTING = added_in("0.3", "read x %in% group as R does, which is x:group alone")
_EXACT_INTEGERS = added_in("0.3", "keep whole numbers with more than 15 digits apart")
# Patterns for spellings that 0.2 cannot read, each with its name in a message.
_NEW_SPELLINGS = {
    r"(?<![\w.])\d+L(?![\w.])": "whole numbers such as 2L",
    r"\b(stats|base|dplyr)::": "the name of that package",
}


def needs_to_read(formula: Formula) -> tuple[str, ...]:
    """List the abilities that a site in a study needs to read a formula as the server does."""
    spellings = [*_new_in_text(formula), *_new_among_terms(formula)]
    for typed in formula.typed_expressions:
        spellings += filter(None, map(_new_call, descendants(typed.root)))
    needs = [added_in("0.3", f"read {spelling} in a formula") for spelling in spellings]
    return newest_first([*needs, *(need for each in formula.expressions for need in each.needs)])


def needs_to_accept(formula: Formula, draft: Design, boolean_columns: Collection[str]) -> tuple[str, ...]:
    """List what a site in a study needs to recognise the coming design as that of the formula."""
    coding = formula.coding([factor.levels is not None for factor in draft.factors], boolean_columns)
    needs = list(needs_to_read(formula))
    if coding.conditions_as_categories():
        needs.append(_CONDITION_AS_CATEGORY)
    if formula.has_other_terms_in_0_2 and not coding.keeps_released_terms:
        needs.append(_NESTING)
    return tuple(needs)


def needs_to_stay_exact(draft: Design, long_columns: Collection[str]) -> tuple[str, ...]:
    """List what a site needs if long identifiers are levels, groups or compared. Older sites round them.

    `long_columns` are those in which any site has found such numbers. An older site does not look for them.
    """
    labels = draft.role(*LABELS)
    for each in draft.expressions:
        is_long = each.has_long_constant or not set(each.columns).isdisjoint(long_columns)
        if is_long and (each in labels or each.is_category() or _needs_every_digit(each)):
            return (_EXACT_INTEGERS,)
    return ()


def _needs_every_digit(expression: Expression) -> bool:
    return any(
        isinstance(node, ast.Compare) or (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mod))
        for node in descendants(expression.root)
    )


def _new_in_text(formula: Formula) -> Iterator[str]:
    texts = [formula.text, *(typed.label for typed in formula.typed_expressions)]
    code = " ".join(re.sub(STRING, "", Aliases(text).text) for text in texts)
    for pattern, spelling in _NEW_SPELLINGS.items():
        if re.search(pattern, code):
            yield spelling

    source = source_text.with_arithmetic_response(Aliases(formula.text).text)
    if source_text.with_conditions_wrapped(source) != source:
        yield "a condition without I()"
    elif re.search(r"\|\||~[^(]*\|", source_text.skeleton(source)):
        yield "a random intercept that is not written as (1 | group)"


def _new_among_terms(formula: Formula) -> Iterator[str]:
    if formula.reserved_words - {"TRUE", "FALSE"}:
        yield min(formula.reserved_words - {"TRUE", "FALSE"})
    if formula.has_strata_in_interaction:
        yield "strata() as part of an interaction"


def _new_call(node: ast.expr) -> str | None:
    """Name a call of the typed form that 0.2 cannot translate, though it could compute the result."""
    if not isinstance(node, ast.Call):
        return None
    name = function_of(node)
    if name in (REMAINDER, QUOTIENT):
        return "%% or %/%"
    if name in ("plogis", "qlogis", "as_integer"):
        return f"{name.replace('_', '.')}()"
    if name == MEMBERSHIP and isinstance(node.args[0], ast.BinOp):
        return "arithmetic before %in%"
    if name == "Surv":
        arguments = [*node.args, *(word.value for word in node.keywords)]
        has_factor = any(is_call(each, "C", "factor", "as_factor") for each in arguments)
        if len(arguments) == 1 or has_factor or any(word.arg == "type" for word in node.keywords):
            return "this form of Surv()"
    if name in ("pmin", "pmax") and len(node.args) + len(node.keywords) > 2:
        return "na.rm"
    return None
