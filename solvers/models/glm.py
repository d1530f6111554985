"""Generalised linear models. One loop fits every family."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import gammaln

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Slot, Steps, Sums
from fedlsq.solvers.journal import Journal
from fedlsq.solvers.models.firth import fit_firth
from fedlsq.solvers.models.likelihood import (
    Likelihood,
    first_factor,
    given_start,
    is_well_conditioned,
    limits,
    maximise,
)
from fedlsq.solvers.models.linear import SampleCounts, sandwich
from fedlsq.solvers.models.newton import Cautious, Newton
from fedlsq.solvers.options import Options
from fedlsq.solvers.probes.cholesky import refine_factor
from fedlsq.solvers.problem import Problem
from fedlsq.solvers.stopping import Stop
from fedlsq.solvers.sums.families import FAMILIES, LINKS

_TOTALS = ("weight", "response", "rest", "constant", "fractions")


def fit_glm(
    problem: Problem,
    options: Options,
    journal: Journal,
    sample: SampleCounts,
    terms: list[str],
    kind: tuple[str, str],
    cov_type: str,
    firth: bool,
) -> Steps[Likelihood]:
    """`kind` is the family and the link."""
    name, link = kind
    family = FAMILIES[name]
    totals = yield problem.request("glm_totals", dict.fromkeys(_TOTALS, Slot()))
    if not totals["response"] or (family.is_bounded and not totals["rest"]):
        raise InputError(
            f"there are no {'non-' * bool(totals['response'])}events, so there is nothing to fit"
        )
    factor, w = yield from first_factor(
        problem, journal, "every column of the design is zero, so there is nothing to fit"
    )
    stage = Newton(
        problem,
        "glm_step",
        ("pearson",),
        factor.x,
        w,
        may_be_plain=is_well_conditioned(factor),
        **limits(options),
    )
    null = yield from _null_fit(stage, journal, sample, totals, link)
    null_deviance = math.nan if null is None else null[1]
    stage = replace(stage, unit=null_deviance / sample.rows if null_deviance > 1e-12 else 1.0)
    if (x0 := given_start(options, problem, factor)) is not None:
        stage = replace(stage, x0=x0)
    elif null is not None and not null[0][factor.dependent].any():
        stage = replace(stage, fallback=null)
    if firth:
        result, sums, w = yield from fit_firth(stage, factor, journal)
    else:
        can_separate = family.is_bounded and link != "log"
        result, state = yield from maximise(stage, factor, journal, terms, can_separate)
        sums, w = state.sums, state.w
    if result.solution.stop is Stop.CONVERGED and link != family.links[0]:
        # The steps used the observed information. R's errors are from the expected one.
        sums = yield replace(stage.evaluation(result.solution.x, w), options={"expected": True})
        w = refine_factor(w, sums["information"], sums["score"], np.ones(len(w))).w
    deviance, freedom = max(float(sums["deviance"]), 0.0), sample.rows - result.parameters
    dispersion = (float(sums["pearson"]) / freedom if freedom else math.nan) if family.has_dispersion else 1.0
    result.solution.residual_norm = math.sqrt(deviance)
    result.figures = {"deviance": deviance, "null_deviance": null_deviance, "dispersion": dispersion}
    result.log_likelihood = _log_likelihood(name, totals, deviance)
    if name in ("binomial", "poisson") and totals["fractions"]:
        result.warnings.append(
            f"some counts are not whole numbers, which suits the family quasi{name} better"
        )
    if result.solution.stop is Stop.CONVERGED and cov_type != "nonrobust":
        yield from sandwich(problem, sample, cov_type, result, w)
    elif result.solution.stop is Stop.CONVERGED and math.isfinite(dispersion):
        result.covariance_factor = math.sqrt(dispersion) * w
    return result


def _null_fit(
    stage: Newton, journal: Journal, sample: SampleCounts, totals: Sums, link: str
) -> Steps[tuple[Array, float] | None]:
    """The coefficients and the deviance with a constant alone, or with nothing, beside the offset."""
    x, weight = np.zeros(len(stage.x0)), float(totals["weight"])
    start = (
        LINKS[link].link(totals["response"].reshape(1) / weight) if sample.constant_columns else np.zeros(1)
    )
    alone = Newton(
        stage.problem,
        "glm_null_step",
        (),
        start,
        np.full((1, 1), weight**-0.5),
        weight / sample.rows,
        1e-7,
        is_shown=False,
    )
    if not sample.constant_columns:
        total = yield from Cautious().ask(alone.evaluation(start, None))
        return (x, float(total["deviance"])) if "deviance" in total else None
    state = yield from journal.run("null", alone, Cautious())
    x[sample.constant_columns] = state.x[0]
    return (x, float(state.sums["deviance"])) if state.stop == Stop.CONVERGED else None


def _log_likelihood(family: str, totals: Sums, deviance: float) -> float:
    if family.startswith("quasi") or (family == "poisson" and totals["fractions"]):
        return math.nan
    if family != "gamma":
        return float(totals["constant"]) - deviance / 2
    if not deviance:
        return math.inf
    # As in R, at the shape that the deviance implies.
    shape = (weight := float(totals["weight"])) / deviance
    return float(totals["constant"] + weight * (shape * math.log(shape) - gammaln(shape) - shape - 0.5))
