"""The server's half of --ipw: fit the propensity model, find its balance, and run the job under it."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from fedlsq.messages.text import name_some
from fedlsq.orchestrator.jobs import fit
from fedlsq.orchestrator.jobs.setting import Setting
from fedlsq.orchestrator.results.model import Model
from fedlsq.orchestrator.results.propensity import Balance, Propensity, TreatmentGroup
from fedlsq.orchestrator.results.summary import part_names
from fedlsq.services.job import Job, Tally
from fedlsq.shards.formulas.design import INTERCEPT, Design
from fedlsq.shards.formulas.grammar.wording import typed_names
from fedlsq.shards.formulas.server.agreement import agree
from fedlsq.shards.jobs.weighted import WeightedParts
from fedlsq.shards.jobs.weighting import WEIGH_BY_PROPENSITY, Weighting, weighted_query
from fedlsq.shards.names import quoted
from fedlsq.shards.survey import Inquiry
from fedlsq.solvers.errors import InputError, SitesError
from fedlsq.solvers.exchange import Request, Steps, Survey, relayed
from fedlsq.solvers.journal import Journal, SideJournal
from fedlsq.solvers.models.descriptive.balance import Arm, arm_figures, standardised_difference
from fedlsq.solvers.problem import Problem

# A larger standardised difference is commonly taken for imbalance.
_BALANCED = 0.1
# The groups overlap poorly if the weights leave one of them less than this share of its rows,
_LEAST_EFFECTIVE_SHARE = 0.25
# or if their mean propensities are further apart than this.
_WIDEST_GAP = 0.5


class WeightedJob:
    """Any job with --ipw. `weighted` is the job for the `parts`' spec of the same name."""

    def __init__(self, parts: WeightedParts, weighted: Job[Any], setting: Setting) -> None:
        self._parts = parts
        self._weighted = weighted
        self._in_study = setting.in_study
        try:
            self._formula = parts.propensity.parsed_formula()
            own_setting = Setting(in_study=setting.in_study, is_masked=setting.is_masked)
            self._propensity_job = fit.make_job(parts.propensity, own_setting)
        except InputError as error:
            raise InputError(f"in --ipw, {error}") from None
        if self._formula.is_mixed or {role for role, _ in self._formula.roles} - {"offset"}:
            raise InputError(
                'the model in --ipw must be a plain logistic one for each row, as in "treated ~ age + sex"'
            )

    def identity(self) -> dict[str, Any]:
        return self._weighted.identity() | {"ipw": self._formula.text, "estimand": self._parts.estimand}

    def steps(self, journal: Journal, tally: Tally) -> Steps[Any]:
        if self._parts.propensity.check:
            return (yield from self._check(journal, tally))
        model = yield from self._fit_propensity(journal, tally)
        design, x, estimand = model.design, model._coefficients, self._parts.estimand
        problem = Problem(design.width, design=design.sent(), needs=(WEIGH_BY_PROPENSITY, *design.needs))
        untreated = yield from arm_figures(problem, x, estimand, arm=0)
        treated = yield from arm_figures(problem, x, estimand, arm=1)
        propensity = _propensity(model, estimand, untreated, treated)
        weighting = Weighting(design=design.sent(), x=x.tolist(), estimand=estimand)
        result = yield from self._under(weighting, journal, tally)
        of_model = [f"in --ipw, {each}" for each in model.warnings if each not in result.warnings]
        warnings = [*result.warnings, *of_model, *_warnings(propensity)]
        return result._with_propensity(propensity)._with(warnings=warnings)

    def _fit_propensity(self, journal: Journal, tally: Tally) -> Steps[Model]:
        try:
            model: Model = yield from self._propensity_job.steps(SideJournal(journal, "propensity"), tally)
        except SitesError as error:
            # A limit's refusal names its own cause. Any other would seem to be about the job's own model.
            if any(error.rules.values()):
                raise
            raise SitesError(
                {site: f"in --ipw, {reason}" for site, reason in error.reasons.items()}
            ) from None
        except InputError as error:
            raise InputError(f"in --ipw, {error}") from None
        if model.separated:
            raise InputError(
                f"in --ipw, the treatment is separated by {name_some(model.separated)}, so the groups do not "
                "overlap: some patients could get only one treatment. Leave those out with --subset, "
                "or leave the term out"
            )
        if not model.converged:
            raise InputError(f"the model in --ipw gives no weights, as it {model.message}")
        return model

    def _check(self, journal: Journal, tally: Tally) -> Steps[Any]:
        """Check the propensity model, and then the job on that model's rows. No weight is known yet."""
        inquiry = Inquiry(typed_names(self._formula.expressions))
        agreement = yield from agree(self._formula, inquiry, confirms=True, in_study=self._in_study)
        inquiry.raise_refusals()
        weighting = Weighting(design=agreement.design.sent(), x=None, estimand=self._parts.estimand)
        result = yield from self._under(weighting, journal, tally)
        caveat = "a check cannot judge the propensity weights themselves, since those come from sums"
        return result._with(warnings=[*result.warnings, caveat])

    def _under(self, weighting: Weighting, journal: Journal, tally: Tally) -> Steps[Any]:
        def ask(query: Request | Survey) -> Steps[Any]:
            return (yield weighted_query(query, weighting))

        return relayed(self._weighted.steps(journal, tally), ask)


def _propensity(model: Model, estimand: str, untreated: Arm, treated: Arm) -> Propensity:
    groups = [
        TreatmentGroup(rows=arm.rows, effective_rows=arm.effective_rows, mean_propensity=arm.mean_propensity)
        for arm in (untreated, treated)
    ]
    return Propensity(
        formula=model.formula,
        estimand=estimand,
        treatment=part_names(model.design).about_event.removeprefix("the event is "),
        coefficients={
            term: None if math.isnan(x) else x for term, x in zip(model.terms, model.x, strict=True)
        },
        untreated=groups[0],
        treated=groups[1],
        balance=dict(_balance_by_column(model.design, untreated, treated)),
    )


def _balance_by_column(design: Design, untreated: Arm, treated: Arm) -> Iterator[tuple[str, Balance]]:
    """Yield the balance of every column, and of the reference of each category with three levels or more."""
    names = design.column_names()
    for term, columns in zip(design.terms, design.columns_by_term().values(), strict=True):
        if len(term) == 1 and len(columns) > 1:
            factor, is_reduced = design.factors[term[0][0]], term[0][1]
            if factor.levels is not None and is_reduced:
                arms = untreated.with_remainder(columns), treated.with_remainder(columns)
                yield f"{factor.name}[{factor.levels[factor.reference]}]", _balance(*arms, column=-1)
        for at in columns:
            if names[at] != INTERCEPT:
                yield names[at].replace("[T.", "["), _balance(untreated, treated, at)


def _balance(untreated: Arm, treated: Arm, column: int) -> Balance:
    if np.isnan([untreated.means[column], treated.means[column]]).any():
        return Balance(means_before=None, means_after=None, smd_before=None, smd_after=None)
    return Balance(
        means_before=(untreated.means[column], treated.means[column]),
        means_after=(untreated.weighted_means[column], treated.weighted_means[column]),
        smd_before=standardised_difference(untreated, treated, column, is_weighted=False),
        smd_after=standardised_difference(untreated, treated, column, is_weighted=True),
    )


def _warnings(propensity: Propensity) -> Iterator[str]:
    """Warn of poor overlap, of what the weights leave unbalanced, and of what cannot be told."""
    untreated, treated = propensity.untreated, propensity.treated
    signs = [
        f"the weights leave the {group.rows:,} {name} as precise as {group.effective_rows:,.0f}"
        for name, group in (("untreated", untreated), ("treated", treated))
        if group.effective_rows < _LEAST_EFFECTIVE_SHARE * group.rows
    ]
    if treated.mean_propensity - untreated.mean_propensity > _WIDEST_GAP:
        signs.append(
            f"the mean propensity is {treated.mean_propensity:.2f} among the treated "
            f"and {untreated.mean_propensity:.2f} among the untreated"
        )
    if signs:
        remedy = "keep to those who could get either treatment, with --subset"
        if propensity.estimand != "overlap":
            remedy += " or --estimand overlap"
        yield f"the groups overlap poorly, as {', and '.join(signs)}: {remedy}"
    balance = propensity.balance
    if unbalanced := [quoted(name) for name, own in balance.items() if abs(own.smd_after or 0) > _BALANCED]:
        yield (
            f"after weighting, the groups still differ by more than {_BALANCED} standard deviations in "
            f"{name_some(unbalanced)}: try splines or interactions in --ipw, or --estimand overlap"
        )
    if withheld := [quoted(name) for name, own in balance.items() if own.means_after is None]:
        yield (
            f"the balance of {name_some(withheld)} is withheld, as it would show the weights of a few "
            "treated or untreated patients. With --pool-limits, the sites count those together"
        )
