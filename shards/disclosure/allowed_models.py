"""`--allow-formula`: the only models that a site answers. It judges the design, not the server's words."""

import ast
from collections.abc import Hashable, Sequence

from fedlsq.shards.disclosure.refusal import RefusalError
from fedlsq.shards.formulas.design import Design, Factor
from fedlsq.shards.formulas.expressions import Expression, function_of, literal_of, operands
from fedlsq.shards.formulas.formula import Formula, coded_terms
from fedlsq.shards.names import column_key, quoted
from fedlsq.solvers.errors import InputError

# In an allowed formula this stands for site effects, unless the table has such a column.
_SITE = "site"
_TRUTHS = {"true": "1.0", "t": "1.0", "1": "1.0", "false": "0.0", "f": "0.0", "0": "0.0"}


class AllowedModels:
    def __init__(self, formulas: Sequence[str], available: Sequence[str]) -> None:
        present = set(map(column_key, available))
        self._formulas = [_with_site_effects(Formula(text).with_dot(available), present) for text in formulas]
        self.columns = {column_key(name) for formula in self._formulas for name in formula.columns()}
        for name in sorted(self.columns - present):
            raise InputError(f"--allow-formula uses {quoted(name)}, which is no column that may be used here")

    def check(self, design: Design) -> None:
        if any(has_terms_of(formula, design) for formula in self._formulas):
            return
        known = {_meaning(each) for formula in self._formulas for each in formula.expressions}
        strays = [each.name for each in design.expressions if _meaning(each) not in known]
        subject = f"{quoted(strays[0], 80)} is in none" if strays else "these terms together are not one"
        raise RefusalError("allow-formula", f"{subject} of the models on its list")


def has_terms_of(formula: Formula, design: Design) -> bool:
    """And its response and subset. A draft has no terms yet, and is judged by its factors."""
    ours, theirs = [*map(_meaning, formula.factors)], [*map(_factor_key, design.factors)]
    terms = list(formula.terms)
    if formula.site_effects and design.terms:
        terms.append((len(ours),))
        ours.append(_SITE)
    if {*ours} != {*theirs} or _meaning(formula.response) != _meaning(design.parsed_response):
        return False
    if _meaning(formula.subset) != _meaning(design.parsed_subset):
        return False
    sent = {frozenset(theirs[at] for at, _ in term) for term in design.terms}
    if not sent or sent == {frozenset(ours[at] for at in term) for term in terms}:
        return True
    # An interaction of categories without its main effects is coded as several terms.
    is_category = [design.factors[theirs.index(key)].levels is not None for key in ours]
    return sent == {frozenset(ours[at] for at, _ in term) for term in coded_terms(terms, is_category)}


def _with_site_effects(formula: Formula, present: set[str]) -> Formula:
    names = [name for name in formula.bare_names if column_key(name) == _SITE and _SITE not in present]
    return Formula(f"{formula.text} - {names[0]}", sorted(present), site_effects=True) if names else formula


def _factor_key(factor: Factor) -> Hashable:
    return _SITE if factor.parsed is None else _meaning(factor.parsed)


def _meaning(expression: Expression | None) -> Hashable:
    """The same for every spelling: brackets, spaces, the case of a name, np.log, the reference level."""
    if expression is None:
        return None

    def form(node: ast.expr) -> Hashable:
        if (literal := literal_of(node)) is not None:
            text = literal if isinstance(literal, str) else repr(float(literal))
            return _TRUTHS.get(text.lower(), text)
        parts = tuple(map(form, operands(node)))
        match node:
            case ast.Name():
                return "column", column_key(expression.aliases.name(node.id))
            case ast.Call():
                return parts[0] if function_of(node) == "I" else (function_of(node), *parts)
            case ast.Compare(ops=[operator]) | ast.BinOp(op=operator) | ast.UnaryOp(op=operator):
                return type(operator).__name__, *parts
        raise AssertionError("the grammar has no other node")

    return expression.is_wrapped_as_category, form(expression.root)
