"""Forest plots, which set the estimates of several models side by side, term by term.

Only models with the same response and the same kind of effect share a plot. This module finds the rows,
and the template draws them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from fedlsq.messages.text import job_title
from fedlsq.orchestrator.plans.report import effects
from fedlsq.orchestrator.plans.report.axis import Axis
from fedlsq.orchestrator.plans.report.effects import Effect
from fedlsq.orchestrator.plans.result import PlanJob
from fedlsq.orchestrator.results.estimates import Estimates
from fedlsq.orchestrator.results.heterogeneity import ALL_SITES, estimates_by_site
from fedlsq.orchestrator.results.summary import part_names
from fedlsq.shards.formulas.design import Design, Term

# A plot has only the first terms that fit into so many rows, and always one.
_MOST_ROWS = 150
_MOST_OVERVIEW_ROWS = 36
# The share of an axis that a term needs for its intervals to be told apart.
_LEAST_SHARE = 0.1
# The options that change no estimate and no interval, and so set no model apart.
_IRRELEVANT = ("tests", "test_terms", "heterogeneity")


class ComparedColumn(NamedTuple):
    """A column of a model, with the levels that it is compared with. A subset can change those."""

    name: str
    reference: str


class ForestRow(NamedTuple):
    """One model's estimate of one term."""

    position: int
    label: str
    rows: int | None
    effect: Effect
    # Whether the term is also in an interaction, so that its effect holds only where the other factor is nil.
    is_conditional: bool


@dataclass(frozen=True)
class Forest:
    """One plot: for each term, a row for each model that has it."""

    # Such as "odds ratio", and what that is of.
    measure: str
    response: str
    terms: dict[ComparedColumn, list[ForestRow]]
    # How many further terms there was no room for.
    left_out: int = 0
    # Whether its rows are the sites' own fits of one model, and not several models.
    is_by_site: bool = False

    @property
    def rows(self) -> list[ForestRow]:
        return [row for rows in self.terms.values() for row in rows]

    @property
    def positions(self) -> set[int]:
        """The places of its models in the plan."""
        return {row.position for row in self.rows}

    @property
    def has_one_axis(self) -> bool:
        """Whether all terms share an axis.

        Where most terms are in several models, the point is to compare those. If a shared axis would then
        shrink a term to a dot, as it does a ratio per year of age beside that of sex, each gets its own.
        """
        compared = [self.axis(rows) for rows in self.terms.values() if len(rows) > 1]
        if 2 * len(compared) < len(self.terms):
            return True
        whole = self.axis(self.rows)
        return all(axis.high - axis.low > _LEAST_SHARE * (whole.high - whole.low) for axis in compared)

    @staticmethod
    def axis(rows: Sequence[ForestRow]) -> Axis:
        return Axis.around([row.effect for row in rows])


def forests(jobs: Sequence[PlanJob]) -> list[Forest]:
    """A plot for each set of two or more of these jobs' models that can share one."""
    plots = []
    for scale, terms in _by_scale(jobs).items():
        kept = _first_terms(terms, _MOST_ROWS)
        plots.append(Forest(*scale, kept, len(terms) - len(kept)))
    return [plot for plot in plots if len(plot.positions) > 1]


def forest_by_site(job: PlanJob) -> Forest | None:
    """The plot of a model that has each site's own estimates, from --heterogeneity without masks."""
    model: Estimates = job.result
    by_site = estimates_by_site(model)
    terms = {}
    for term, is_conditional in _readable_columns(model.design).items():
        rows = []
        for own in by_site.get(term.name, ()):
            effect = Effect(term.name, own.value, own.low, own.high, math.nan, model._ratio_name is not None)
            if effect.is_finite:
                label = ALL_SITES if own.site is None else own.site
                rows.append(ForestRow(job._line.position, label, own.rows, effect, is_conditional))
        if rows:
            terms[term] = rows
    kept = _first_terms(terms, _MOST_ROWS)
    return Forest(*_scale(model), kept, len(terms) - len(kept), is_by_site=True) if kept else None


def overviews(jobs: Sequence[PlanJob], of_sections: Sequence[Forest]) -> list[Forest]:
    """Plots of the terms that most models share, across the whole plan, unless a section has all of that."""
    plots = []
    for scale, terms in _by_scale(jobs).items():
        plain = {term: [row for row in rows if not row.is_conditional] for term, rows in terms.items()}
        commonest_first = sorted(plain, key=lambda term: -len(plain[term]))
        shared = {term: plain[term] for term in commonest_first if len(plain[term]) > 1}
        plot = Forest(*scale, _first_terms(shared, _MOST_OVERVIEW_ROWS))
        if shared and not any(plot.positions <= other.positions for other in of_sections):
            plots.append(plot)
    return sorted(plots, key=lambda plot: -len(plot.positions))


def _by_scale(jobs: Sequence[PlanJob]) -> dict[tuple[str, str], dict[ComparedColumn, list[ForestRow]]]:
    models: dict[tuple[str, str], list[PlanJob]] = {}
    for job in jobs:
        # The estimates of a fit that stopped early mean nothing. Under separation the finite ones hold.
        if isinstance(job.result, Estimates) and (job.result.converged or job.result.separated):
            models.setdefault(_scale(job.result), []).append(job)
    return {scale: _rows_by_term(members) for scale, members in models.items()}


def _first_terms(
    terms: dict[ComparedColumn, list[ForestRow]], room: int
) -> dict[ComparedColumn, list[ForestRow]]:
    kept: dict[ComparedColumn, list[ForestRow]] = {}
    for term, rows in terms.items():
        room -= len(rows)
        if kept and room < 0:
            break
        kept[term] = rows
    return kept


def _scale(model: Estimates) -> tuple[str, str]:
    """The kind of a model's effects, and its response as it was typed."""
    measure = model._ratio_name or "coefficient"
    if model._ratio_name is None and model.link != "identity":
        measure += f" ({model.link} link)"
    response = " ".join(model.formula.partition("~")[0].split())
    if model._kind.response.is_ordered:
        response += " (of a higher level)"
    elif model._kind.response.most_levels:
        response += f" (against {model.levels[0]})"
    elif model.design.outcomes and len(model.design.outcomes) == 2:
        response += f" (event: {part_names(model.design).event})"
    return measure, response


def _rows_by_term(jobs: Sequence[PlanJob]) -> dict[ComparedColumn, list[ForestRow]]:
    terms: dict[ComparedColumn, list[ForestRow]] = {}
    for job, label in zip(jobs, _labels(jobs), strict=True):
        model: Estimates = job.result
        found = effects.ratios(model) or effects.coefficients(model)
        for term, is_conditional in _readable_columns(model.design).items():
            effect = found.get(term.name)
            if effect is not None and effect.is_finite:
                row = ForestRow(job._line.position, label, model.nobs, effect, is_conditional)
                terms.setdefault(term, []).append(row)
    return terms


def _readable_columns(design: Design) -> dict[ComparedColumn, bool]:
    """The columns whose coefficients mean something alone, and for each whether it is in an interaction.

    That leaves out the intercept, the sites' own intercepts, and the pieces of a spline or a polynomial.
    """

    def factors(term: Term) -> set[int]:
        return {at for at, _ in term}

    by_term = design.coefficients_by_term()
    columns: dict[ComparedColumn, bool] = {}
    for term in design.terms:
        own = [design.coefficients[at].name for at in by_term[design.term_name(term)]]
        expressions = [design.factors[at].parsed for at in factors(term)]
        has_basis = any(each is not None and each.basis is not None for each in expressions)
        if term and not has_basis and not design.is_site_effect(term):
            is_conditional = any(factors(term) < factors(other) for other in design.terms)
            reference = effects.reference_levels(design, [at for at, is_reduced in term if is_reduced])
            columns |= {ComparedColumn(name, ", ".join(reference.values())): is_conditional for name in own}
    return columns


def _labels(jobs: Sequence[PlanJob]) -> list[str]:
    """Name each model by what sets it apart from the others: its terms, its options, or both."""
    choices = []
    for job in jobs:
        spec = job._line.spec
        asked = {} if spec is None else spec.as_asked()
        asked = {name: value for name, value in asked.items() if name not in _IRRELEVANT}
        asked["formula"] = job.result.formula.partition("~")[2]
        choices.append(asked)
    labels = []
    for asked in choices:
        own = {name: value for name, value in asked.items() if any(c.get(name) != value for c in choices)}
        if own and "formula" not in own:
            # Without a formula before them, the options need no brackets.
            labels.append(job_title(own).strip()[1:-1])
        else:
            labels.append(job_title(own | {"formula": asked["formula"]}))
    return labels
