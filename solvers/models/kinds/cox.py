"""Cox regression, stratified by site, and the test of its proportional hazards."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fedlsq.solvers.errors import InputError, SitesError, one_line
from fedlsq.solvers.exchange import Array, Request, Slot, Steps, Sums
from fedlsq.solvers.journal import Progress
from fedlsq.solvers.methods.solution import Solution
from fedlsq.solvers.models.covariance import CLASSICAL, add_sandwich
from fedlsq.solvers.models.fitting import Fitting, Inference
from fedlsq.solvers.models.kind import FittedModel, HeadlineFigure, ModelKind, PartNames, ResponseRule
from fedlsq.solvers.models.likelihood import (
    column_list,
    first_factor,
    given_start,
    has_errors,
    is_well_conditioned,
    maximise,
    stopping_rule,
)
from fedlsq.solvers.models.newton import NAME, Newton, NewtonState
from fedlsq.solvers.models.number_format import number
from fedlsq.solvers.models.survival.concordance import concordance
from fedlsq.solvers.models.validation.order import BY_ORDER
from fedlsq.solvers.models.wald import ALL_TERMS, WaldTest, wald_test
from fedlsq.solvers.probes.factor import FactoredState
from fedlsq.solvers.releases import added_in
from fedlsq.solvers.stopping import Stop
from fedlsq.solvers.sums.declaration import Operation
from fedlsq.solvers.sums.observations import ObservationSource
from fedlsq.solvers.sums.regression import WeightedRows
from fedlsq.solvers.sums.survival.cox import CoxRows, cox_pairs, cox_step, cox_trend

# The information is a difference of sums, so it is lost to rounding sooner than a GLM's.
SETTLED = 1e-5
_COUNT_PAIRS = added_in("0.3", "count concordant pairs")
# The ways in which R's Surv() lets a status be coded, each with the event last.
_STATUS_CODINGS = (("0", "1"), ("1", "2"), ("False", "True"))


class Cox(ModelKind):
    """The hazard of a row is its stratum's baseline hazard times exp(aᵀx). Each site is a stratum."""

    family = "cox"
    links = ("log",)
    response = ResponseRule(is_binary=True, has_events=True)
    roles = frozenset({"start", "stop", "stratum"})
    chosen_by_role = "stop"
    has_baseline = True
    figures: tuple[str, ...] = (
        "family",
        "separated",
        "events",
        "null_log_likelihood",
        "proportional_hazards",
        "null_test",
        "concordance",
        "concordance_std_error",
    )
    headline_figures = (HeadlineFigure("events", "events", ","),)
    covariances = (CLASSICAL, "HC0", "cluster")
    cov_for_fractional_weights = "HC0"
    validator = BY_ORDER
    aliased_with = "earlier terms or with the sites and strata"

    def check_covariance(self, cov_type: str, own_options: Mapping[str, Any]) -> None:
        if cov_type not in self.covariances:
            raise InputError("a Cox model's robust errors are HC0 or clustered")

    def event_coding(self, name: str, levels: list[str], reference: int, shown: str) -> tuple[str, str]:
        for coding in _STATUS_CODINGS:
            if set(levels) <= set(coding):
                if coding[1] not in levels:
                    raise InputError("there are no events, so there is nothing to fit")
                return coding
        raise InputError(
            f"the status {name} must be 0/1, 1/2 or true/false at all sites alike, but has {shown}: "
            "say which is the event, as in Surv(time, status == 2)"
        )

    def rows(self, source: ObservationSource, link: str) -> WeightedRows:
        return CoxRows(source)

    def operations(self, own_options: Mapping[str, Any]) -> tuple[Operation, ...]:
        return cox_step, cox_trend, cox_pairs

    def disclosure(self) -> str:
        return (
            ", in several rounds with the rows weighted by the fit so far, "
            "over those at risk, with no event time, "
            "and counts of the pairs of rows whose order of events the fit gets right or wrong"
        )

    def rows_behind_sums(self, rows: WeightedRows) -> int:
        """Only those that are at risk when an event happens. A site with no event has none."""
        assert isinstance(rows, CoxRows)
        return int(rows.sorted.is_at_risk.sum())

    def fit(self, fitting: Fitting) -> Steps[Inference]:
        if not fitting.problem.columns:
            return (yield from _fit_without_terms(fitting))
        factor, w = yield from first_factor(
            fitting,
            "no term differs among the rows at risk within a site and stratum, so there is nothing to fit",
        )
        result, state = yield from _climb(fitting, factor, w)
        null_deviance = state.first_deviance
        if fitting.options.x0 is not None:
            # The climb did not start from zero.
            null_deviance = float((yield _request_at_zero(fitting))["deviance"])
        events = round(float(state.sums["events"]))
        record_likelihoods(result, float(state.sums["deviance"]), null_deviance, events)
        if not result.is_at_top:
            return result
        if has_errors(result, state.w) and fitting.cov_type == CLASSICAL:
            result.covariance_factor = state.w
        elif has_errors(result, state.w):
            yield from add_sandwich(fitting, result, state.w, is_corrected=False)
        if not result.separated:
            result.figures["proportional_hazards"] = yield from _test_proportional_hazards(
                fitting, result.solution.x, state.w, factor.kept
            )
            yield from _add_concordance(fitting, result)
        return result

    def heading(self, model: FittedModel, names: PartNames) -> list[str]:
        strata = " and ".join(["site", *names.roles.get("stratum", [])])
        return [
            f"Cox model, stratified by {strata}, with Efron's ties",
            names.about_event,
        ]

    def statistics(self, model: FittedModel) -> dict[str, str]:
        lines = {"events": f"{model.events:,}", "log-likelihood": number(model.llf, 8)}
        if not math.isnan(model.concordance):
            error = number(model.concordance_std_error, 3)
            lines["concordance"] = f"{number(model.concordance, 4)}, with a standard error of {error}"
        return lines

    def tests(self, model: FittedModel) -> list[tuple[str, WaldTest]]:
        return [("prop. hazards", test) for test in model.proportional_hazards]

    def ratio_name(self, link: str) -> str:
        return "hazard ratio"


def _climb(fitting: Fitting, factor: FactoredState, w: Array) -> Steps[tuple[Inference, NewtonState]]:
    """Maximise the partial likelihood, from zero unless the analyst gave a start."""
    x0 = given_start(fitting, factor)
    newton = _CoxNewton(
        fitting.problem,
        cox_step.name,
        ("events",),
        np.zeros(len(w)) if x0 is None else x0,
        w,
        settled=SETTLED,
        may_be_plain=is_well_conditioned(factor),
        **stopping_rule(fitting.options),
    )
    try:
        return (yield from maximise(fitting, newton, factor, can_separate=True))
    except _UninformativeError as error:
        names = column_list(fitting, error.columns)
        raise InputError(
            f"all who are at risk together have the same value of {names}: leave that out"
        ) from None


def _request_at_zero(fitting: Fitting) -> Request:
    """The request for the deviance and the events of the model with only its baselines and its offset."""
    slots = {"deviance": Slot(), "events": Slot()}
    return fitting.problem.request(cox_step.name, slots, x=np.zeros(fitting.problem.columns))


def _fit_without_terms(fitting: Fitting) -> Steps[Inference]:
    """Evaluate a model such as Surv(time, status) ~ 1, which has a likelihood but nothing to estimate."""
    total = yield _request_at_zero(fitting)
    result, deviance = without_terms(), float(total["deviance"])
    record_likelihoods(result, deviance, deviance, round(float(total["events"])))
    yield from _add_concordance(fitting, result)
    return result


def without_terms() -> Inference:
    """The result of a model that has nothing to estimate, as yet without its figures."""
    message = "took 1 round, as the model has no terms"
    solution = Solution(np.zeros(0), NAME, Stop.CONVERGED, rounds=1, rank=0, message=message)
    return Inference(solution, is_at_top=True, parameters=0)


def record_likelihoods(result: Inference, deviance: float, null_deviance: float, events: int) -> None:
    """Give `result` its events and likelihoods, and if it is at its maximum the test of all its terms."""
    result.figures["log_likelihood"] = -deviance / 2
    result.figures["null_log_likelihood"] = -null_deviance / 2
    result.figures["events"] = events
    if result.is_at_top and result.parameters:
        statistic = max(null_deviance - deviance, 0.0)
        result.figures["null_test"] = wald_test(ALL_TERMS, statistic, round(result.parameters), None)


def _add_concordance(fitting: Fitting, result: Inference) -> Steps[None]:
    """Give `result` Harrell's concordance with its jackknife error, or else warn why it has none."""
    obstacle = fitting.why_sites_cannot(_COUNT_PAIRS)
    if obstacle is not None:
        result.warnings.append(f"the concordance is left out: {obstacle}")
        return
    try:
        found = yield from concordance(fitting.problem, result.solution.x)
    except SitesError as refusal:
        result.warnings.append(f"the concordance is left out: {one_line(refusal)}")
        return
    if found is not None:
        result.figures["concordance"], result.figures["concordance_std_error"] = found


class _UninformativeError(Exception):
    """Some columns have one value among all who are at risk together, so they say nothing of the hazard."""

    def __init__(self, columns: list[int]) -> None:
        super().__init__(columns)
        self.columns = columns


class _CoxNewton(Newton):
    """Newton's method, which first checks that the information at zero has full rank."""

    def absorb(self, state: NewtonState, total: Sums) -> tuple[NewtonState, Progress | None]:
        if not state.rounds and not self.x0.any() and "information" in total:
            information = total["information"]
            if state.is_plain:
                information = self.w0.T @ information @ self.w0
            values, directions = np.linalg.eigh(information)
            if values[0] < 1e-11:
                raise _UninformativeError(self.runaways(replace(state, step=self.w0 @ directions[:, 0])))
        return super().absorb(state, total)


def _test_proportional_hazards(fitting: Fitting, x: Array, w: Array, kept: Array) -> Steps[list[WaldTest]]:
    """Score tests, for each term and for all, of a coefficient that changes with time, as in R's cox.zph."""
    size = w.shape[1]
    slots = {"score": Slot((size,)), "across": Slot((size, size)), "information": Slot((size, size))}
    trend = yield fitting.problem.request(cox_trend.name, slots, x=x, w=w)
    return trend_tests(fitting, trend, w, kept)


def trend_tests(fitting: Fitting, trend: Sums, w: Array, kept: Array) -> list[WaldTest]:
    """Make those tests from the sums of `cox_trend`."""
    variance = trend["information"] - trend["across"] @ trend["across"]
    # The sums are in the columns of W. Each column of this matrix is one of the design's, in those terms.
    design_columns = np.linalg.inv(w[kept])
    tests = []
    for name, columns in [*fitting.columns_by_term.items(), (ALL_TERMS, range(len(w)))]:
        is_tested = np.isin(kept, columns)
        if not is_tested.any():
            continue
        basis = np.linalg.qr(design_columns[:, is_tested])[0]
        score = basis.T @ trend["score"]
        score_variance = basis.T @ variance @ basis
        statistic = math.nan
        if np.linalg.eigvalsh(score_variance)[0] > 1e-10:
            statistic = float(score @ np.linalg.solve(score_variance, score))
        tests.append(wald_test(name, statistic, int(is_tested.sum()), None))
    return tests
