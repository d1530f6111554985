"""`--allow-formula`: the only models that a site answers. It judges the design, not the server's words."""

from collections.abc import Hashable, Sequence

from fedlsq.shards.disclosure.refusal import RefusalError
from fedlsq.shards.formulas.design import Design, Factor
from fedlsq.shards.formulas.formula import Formula, coded_terms
from fedlsq.shards.formulas.grammar.rewriting import meaning_of
from fedlsq.shards.names import column_key, quoted
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.sums.families import COX

# In an allowed formula this stands for site effects, unless the table has such a column.
_SITE = "site"


class AllowedModels:
    def __init__(self, formulas: Sequence[str], available: Sequence[str]) -> None:
        present = set(map(column_key, available))
        self._formulas = [
            _with_site_effects(Formula(text).with_names(available), present) for text in formulas
        ]
        self.columns = {column_key(name) for formula in self._formulas for name in formula.columns()}
        for name in sorted(self.columns - present):
            raise InputError(f"--allow-formula uses {quoted(name)}, which is no column that may be used here")

    def check(self, design: Design) -> None:
        if any(has_terms_of(formula, design) for formula in self._formulas):
            return
        known = {meaning_of(each) for formula in self._formulas for each in formula.expressions}
        strays = [each.name for each in design.expressions if meaning_of(each) not in known]
        subject = f"{quoted(strays[0], 80)} is in none" if strays else "these terms together are not one"
        raise RefusalError("allow-formula", f"{subject} of the models on its list")


def has_terms_of(formula: Formula, design: Design) -> bool:
    """And its response and subset. A draft has no terms yet, and is judged by its factors."""
    ours, theirs = [*map(meaning_of, formula.factors)], [*map(_factor_key, design.factors)]
    terms = [term for term in formula.terms if term or formula.family != COX]
    if formula.site_effects and design.terms:
        terms.append((len(ours),))
        ours.append(_SITE)
    if {*ours} != {*theirs} or meaning_of(formula.response) != meaning_of(design.parsed_response):
        return False
    if (
        meaning_of(formula.subset) != meaning_of(design.parsed_subset)
        or formula.has_site_intercept != design.has_site_intercept
    ):
        return False
    told, sent_roles = (
        {(role, meaning_of(each)) for role, each in roles} for roles in (formula.roles, design.parsed_roles)
    )
    if told != {pair for pair in sent_roles if pair in told or pair[0] != "cluster"}:
        return False
    sent = {frozenset(theirs[at] for at, _ in term) for term in design.terms}
    if not sent or sent == {frozenset(ours[at] for at in term) for term in terms}:
        return True
    # An interaction of categories without its main effects is coded as several terms.
    is_category = [design.factors[theirs.index(key)].levels is not None for key in ours]
    coded = (
        coded_terms([(), *terms], is_category)[1:]
        if formula.family == COX
        else coded_terms(terms, is_category)
    )
    return sent == {frozenset(ours[at] for at, _ in term) for term in coded}


def _with_site_effects(formula: Formula, present: set[str]) -> Formula:
    names = [name for name in formula.bare_names if column_key(name) == _SITE and _SITE not in present]
    return Formula(f"{formula.text} - {names[0]}", sorted(present), site_effects=True) if names else formula


def _factor_key(factor: Factor) -> Hashable:
    return _SITE if factor.parsed is None else meaning_of(factor.parsed)
