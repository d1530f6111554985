"""Cox regression, stratified by site, and the test of its proportional hazards."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Slot, Steps, Sums
from fedlsq.solvers.journal import Journal, Progress
from fedlsq.solvers.models.likelihood import (
    Likelihood,
    first_factor,
    given_start,
    is_well_conditioned,
    limits,
    maximise,
)
from fedlsq.solvers.models.linear import SampleCounts, sandwich
from fedlsq.solvers.models.newton import Newton, NewtonState
from fedlsq.solvers.models.wald import WaldTest, wald_test
from fedlsq.solvers.options import Options
from fedlsq.solvers.problem import Problem
from fedlsq.solvers.stopping import Stop

# The information is a difference of sums, so it is lost to rounding sooner than a GLM's.
_SETTLED = 1e-5
ALL_TERMS = "all terms"


class _CoxNewton(Newton):
    def absorb(self, state: NewtonState, total: Sums) -> tuple[NewtonState, Progress | None]:
        if not state.rounds and not self.x0.any() and "information" in total:
            information = (
                self.w0.T @ total["information"] @ self.w0 if state.is_plain else total["information"]
            )
            values, directions = np.linalg.eigh(information)
            if values[0] < 1e-11:
                raise _UninformativeError(self.runaways(replace(state, step=self.w0 @ directions[:, 0])))
        return super().absorb(state, total)


class _UninformativeError(Exception):
    """Its argument is the columns that are the same for all who are at risk together."""


def fit_cox(
    problem: Problem,
    options: Options,
    journal: Journal,
    sample: SampleCounts,
    terms: list[str],
    columns_by_term: Mapping[str, range],
    cov_type: str,
) -> Steps[Likelihood]:
    if_zero = "no term differs among the rows at risk within a site and stratum, so there is nothing to fit"
    factor, w = yield from first_factor(problem, journal, if_zero)
    x0 = given_start(options, problem, factor)
    start, choices = np.zeros(len(w)) if x0 is None else x0, limits(options)
    stage = _CoxNewton(
        problem,
        "cox_step",
        ("events",),
        start,
        w,
        settled=_SETTLED,
        may_be_plain=is_well_conditioned(factor),
        **choices,
    )
    try:
        result, state = yield from maximise(stage, factor, journal, terms, can_separate=True)
    except _UninformativeError as error:
        names = ", ".join(terms[at] for at in error.args[0][:20])
        raise InputError(
            f"all who are at risk together have the same value of {names}: leave that out"
        ) from None
    result.log_likelihood = -float(state.sums["deviance"]) / 2
    result.figures = {
        "events": round(float(state.sums["events"])),
        "null_log_likelihood": math.nan if start.any() else -state.first_deviance / 2,
    }
    if result.solution.stop is not Stop.CONVERGED:
        return result
    if cov_type == "nonrobust":
        result.covariance_factor = state.w
    else:
        yield from sandwich(problem, sample, cov_type, result, state.w, is_corrected=False)
    size = state.w.shape[1]
    slots = {"score": Slot((size,)), "across": Slot((size, size)), "information": Slot((size, size))}
    trend = yield problem.request("cox_trend", slots, x=result.solution.x, w=state.w)
    result.figures["proportional_hazards"] = _trend_tests(trend, state.w, factor.kept, columns_by_term)
    return result


def _trend_tests(trend: Sums, w: Array, kept: Array, columns_by_term: Mapping[str, range]) -> list[WaldTest]:
    """Score tests of a coefficient that changes with time, as R's cox.zph makes them."""
    variance = trend["information"] - trend["across"] @ trend["across"]
    back, tests = np.linalg.inv(w[kept]), []
    for name, columns in [*columns_by_term.items(), (ALL_TERMS, range(len(w)))]:
        if (own := np.isin(kept, columns)).any():
            basis = np.linalg.qr(back[:, own])[0]
            score, own_variance = basis.T @ trend["score"], basis.T @ variance @ basis
            is_sound = np.linalg.eigvalsh(own_variance)[0] > 1e-10
            statistic = float(score @ np.linalg.solve(own_variance, score)) if is_sound else math.nan
            tests.append(wald_test(name, statistic, int(own.sum()), None))
    return tests
