"""The limit `--allow-formula`: a list of the only models that a site answers.

It judges the design that the server sends, and not the formula that the server says it has.
"""

from collections.abc import Hashable, Iterator, Sequence

from fedlsq.shards.disclosure.refusal import Refusal
from fedlsq.shards.formulas.design import Design, Factor, RandomBlocks
from fedlsq.shards.formulas.formula import Formula, with_levels_modelled
from fedlsq.shards.formulas.grammar.rewriting import meaning_of
from fedlsq.shards.formulas.grammar.wording import spoken_name
from fedlsq.shards.formulas.row_choice import is_row_choice
from fedlsq.shards.names import column_key, quoted
from fedlsq.solvers.errors import InputError

# In an allowed formula this stands for site effects, unless the table has such a column.
_SITE = "site"


class AllowedModels:
    """An operator's list of formulas, read against the columns that are `available` at the site."""

    def __init__(self, formulas: Sequence[str], available: Sequence[str]) -> None:
        present = set(map(column_key, available))
        self._formulas = [
            _with_site_effects(Formula(text).with_names(available), present) for text in formulas
        ]
        # The keys of the columns that any of them uses.
        self.columns = {column_key(name) for formula in self._formulas for name in formula.columns()}
        absent = self.columns - present
        if absent:
            raise InputError(
                f"--allow-formula uses {quoted(min(absent))}, which is no column that may be used here"
            )

    def refusals(self, design: Design) -> Iterator[Refusal]:
        """Refuse a design that is none of the models, or that misuses the weights or the clusters."""
        if is_row_choice(design):
            yield unlisted_description()
        elif design.grid is not None:
            yield unlisted_job("sums on a grid of times are not among the models on its list")
        elif not any(is_design_of(formula, design) for formula in self._formulas):
            yield unlisted_job(f"{self._what_is_unlisted(design)} of the models on its list")
        if any(cluster.column is None for cluster in design.role("cluster")):
            yield Refusal("allow-formula", "cluster", "a cluster must be a column", "Give it a column")
        if design.weights is not None and column_key(design.weights) in self.columns:
            cause = f"column {quoted(design.weights)} may not serve as weights"
            yield Refusal("allow-formula", "weights", cause, "Fit the model without them")

    def _what_is_unlisted(self, design: Design) -> str:
        known = {meaning_of(each) for formula in self._formulas for each in formula.expressions}
        for expression in design.expressions:
            if meaning_of(expression) not in known:
                return f"{quoted(spoken_name(expression), 80)} is in none"
        return "these terms together are not one"


def unlisted_job(cause: str) -> Refusal:
    """The refusal of a job that is not on the operator's list."""
    return Refusal("allow-formula", "job", cause, "Ask the site which models it allows")


def unlisted_description() -> Refusal:
    return unlisted_job("a description is not one of the models on its list")


def is_design_of(formula: Formula, design: Design) -> bool:
    """Whether a design has a formula's response, subset, roles and terms, however they are spelled.

    The design may add a cluster. A draft has no terms yet, and is judged by its factors.
    """
    response = formula.response
    if design.kind.response.most_levels:
        response = with_levels_modelled(response)
    return (
        meaning_of(response) == meaning_of(design.parsed_response)
        and meaning_of(formula.subset) == meaning_of(design.parsed_subset)
        and _has_roles_of(formula, design)
        and _has_terms_of(formula, design)
        and _has_random_effects_of(formula, design)
    )


def _has_roles_of(formula: Formula, design: Design) -> bool:
    wanted = {(role, meaning_of(expression)) for role, expression in formula.roles}
    sent = {(role, meaning_of(expression)) for role, expression in design.parsed_roles}
    adds_only_clusters = all(role == "cluster" for role, _ in sent - wanted)
    return formula.has_site_intercept == design.has_site_intercept and wanted <= sent and adds_only_clusters


def _has_random_effects_of(formula: Formula, design: Design) -> bool:
    def meanings(blocks: RandomBlocks, factors: Sequence[Hashable]) -> object:
        return {frozenset(frozenset(factors[at] for at in term) for term in block) for block in blocks}

    wanted = meanings(formula.random_blocks, [meaning_of(each) for each in formula.factors_as_in(design)])
    return wanted == meanings(design.random_blocks, [_factor_key(each) for each in design.factors])


def _has_terms_of(formula: Formula, design: Design) -> bool:
    wanted_factors = [meaning_of(factor) for factor in formula.factors_as_in(design)]
    if formula.site_factor is not None and design.terms:
        wanted_factors.append(_SITE)
    sent_factors = [_factor_key(factor) for factor in design.factors]
    if set(wanted_factors) != set(sent_factors):
        return False
    sent = {frozenset(sent_factors[at] for at, _ in term) for term in design.terms}
    if not sent or sent == {frozenset(wanted_factors[at] for at in term) for term in formula.terms}:
        return True
    # A Cox model has no intercept, and an interaction without its main effects is coded as several terms.
    is_category = [design.factors[sent_factors.index(key)].levels is not None for key in wanted_factors]
    coded = formula.coding(is_category, design.text_columns).coded_terms()
    return sent == {frozenset(wanted_factors[at] for at, _ in term) for term in coded}


def _with_site_effects(formula: Formula, present: set[str]) -> Formula:
    """Read a term named "site" as site effects, unless the table has a column of that name."""
    if _SITE in present or formula.site_factor is not None:
        return formula
    for name in formula.bare_names:
        if column_key(name) == _SITE:
            return Formula(f"{formula.text} - {name}", sorted(present), site_effects=True)
    return formula


def _factor_key(factor: Factor) -> Hashable:
    return _SITE if factor.parsed is None else meaning_of(factor.parsed)
