"""What all generalised linear models share. A family is a subclass with a distribution and a likelihood."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Slot, Steps, Sums
from fedlsq.solvers.models.covariance import CLASSICAL, add_sandwich
from fedlsq.solvers.models.fitting import Fitting, Inference
from fedlsq.solvers.models.kind import FittedModel, HeadlineFigure, ModelKind
from fedlsq.solvers.models.likelihood import (
    first_factor,
    given_start,
    has_errors,
    is_well_conditioned,
    maximise,
    stopping_rule,
)
from fedlsq.solvers.models.newton import CautiousAsking, Newton
from fedlsq.solvers.models.number_format import number, on_degrees_of_freedom
from fedlsq.solvers.models.validation.errors import BY_ERRORS
from fedlsq.solvers.models.wald import ALL_TERMS, WaldTest, wald_test
from fedlsq.solvers.probes.cholesky import refine_factor
from fedlsq.solvers.probes.factor import FactoredState
from fedlsq.solvers.stopping import Stop
from fedlsq.solvers.sums.declaration import Operation
from fedlsq.solvers.sums.families import LINKS, Distribution
from fedlsq.solvers.sums.glm import EXPECTED, GlmRows, glm_null_step, glm_step, glm_totals
from fedlsq.solvers.sums.observations import ObservationSource

_TOTALS = ("weight", "response", "rest", "constant", "fractions")


class Start(NamedTuple):
    """What is known of a generalised linear model before the climb to its maximum."""

    # The sums that no coefficient changes. See `glm_totals`.
    totals: Sums
    factor: FactoredState
    null_deviance: float
    # Newton's method, ready to run.
    newton: Newton


class NullFit(NamedTuple):
    """The fit of a model with at most a constant beside its offset."""

    # Its coefficients, as a point of the whole design.
    x: Array
    deviance: float


class Maximum(NamedTuple):
    """Where a climb ended: the result so far, the last round's sums, and W of the inverse information."""

    result: Inference
    sums: Sums
    w: Array


class GeneralisedLinear(ModelKind):
    """A model whose response has `distribution`, with a mean that is a link's function of Ax."""

    distribution: Distribution
    # What e to the power of a coefficient is, under the log link.
    ratio_under_log_link: str
    cov_for_fractional_weights = CLASSICAL
    validator = BY_ERRORS
    figures: tuple[str, ...] = (
        "family",
        "link",
        "separated",
        "firth",
        "deviance",
        "null_deviance",
        "dispersion",
        "null_test",
    )
    headline_figures: tuple[HeadlineFigure, ...] = (HeadlineFigure("deviance", "deviance", ".8g"),)

    @abstractmethod
    def maximum_log_likelihood(self, totals: Sums, deviance: float) -> float:
        """The log-likelihood of a fit with this deviance, or NaN if the family has none."""

    def doubts(self, totals: Sums) -> list[str]:
        """Warnings about a response that does not suit the family."""
        return []

    def rows(self, source: ObservationSource, link: str) -> GlmRows:
        return GlmRows(source, self.distribution, link)

    def operations(self, own_options: Mapping[str, Any]) -> tuple[Operation, ...]:
        return glm_totals, glm_step, glm_null_step

    def disclosure(self) -> str:
        return ", in several rounds with the rows weighted by the fit so far"

    def fit(self, fitting: Fitting) -> Steps[Inference]:
        start = yield from self.start(fitting)
        maximum = yield from self.climb(fitting, start)
        return (yield from self.finish(fitting, start, maximum))

    def checked_totals(self, fitting: Fitting) -> Steps[Sums]:
        """Ask for the sums of `glm_totals`, and raise an error if the response does not vary."""
        totals: Sums = yield fitting.problem.request(glm_totals.name, dict.fromkeys(_TOTALS, Slot()))
        if not totals["response"]:
            raise InputError("there are no events, so there is nothing to fit")
        if self.distribution.is_bounded and not totals["rest"]:
            raise InputError("there are no non-events, so there is nothing to fit")
        return totals

    def start(self, fitting: Fitting) -> Steps[Start]:
        """Check the response, settle the rank, and fit the null model."""
        problem = fitting.problem
        totals = yield from self.checked_totals(fitting)
        factor, w = yield from first_factor(fitting)
        null = simplest = yield from fit_null_model(fitting, totals)
        if fitting.constant_columns and not fitting.has_intercept:
            # The null model then has no constant, but the fit with one is the better place to start.
            simplest = yield from _fit_constant(fitting, totals, "null")
        unit = 1.0
        if simplest is not None and simplest.deviance > 1e-12:
            unit = simplest.deviance / fitting.rows
        newton = Newton(
            problem,
            glm_step.name,
            ("pearson",),
            factor.x,
            w,
            unit=unit,
            # Large counts leave more rounding in a score, so their climb cannot go as far.
            settled=max(1e-5 / math.sqrt(max(unit, 1.0)), 1e-7),
            may_be_plain=is_well_conditioned(factor),
            **stopping_rule(fitting.options),
        )
        x0 = given_start(fitting, factor)
        if x0 is not None:
            newton = replace(newton, x0=x0)
        elif simplest is not None and not simplest.x[factor.dependent].any():
            newton = replace(newton, fallback=simplest)
        return Start(totals, factor, math.nan if null is None else null.deviance, newton)

    def climb(self, fitting: Fitting, start: Start) -> Steps[Maximum]:
        """Find the coefficients."""
        can_separate = self.distribution.is_bounded and fitting.link != "log"
        result, state = yield from maximise(fitting, start.newton, start.factor, can_separate)
        return Maximum(result, state.sums, state.w)

    def finish(self, fitting: Fitting, start: Start, maximum: Maximum) -> Steps[Inference]:
        """Add the deviance, the likelihood and the covariance to the result of a climb."""
        result, sums, w = maximum
        gives_errors = has_errors(result, w)
        if gives_errors and fitting.link != self.distribution.canonical_link:
            # The steps used the observed information. R's errors are from the expected one.
            sums = yield replace(start.newton.evaluation(result.solution.x, w), options={EXPECTED: True})
            w = refine_factor(w, sums["information"], sums["score"], np.ones(len(w))).w
        deviance = max(float(sums["deviance"]), 0.0)
        dispersion = 1.0
        if self.estimates_dispersion:
            freedom = fitting.rows - result.parameters
            dispersion = float(sums["pearson"]) / freedom if freedom else math.nan
        result.solution.residual_norm = math.sqrt(deviance)
        result.figures["deviance"] = deviance
        result.figures["null_deviance"] = start.null_deviance
        result.figures["dispersion"] = dispersion
        result.figures["log_likelihood"] = self.maximum_log_likelihood(start.totals, deviance)
        result.warnings += self.doubts(start.totals)
        result.figures["null_test"] = self._null_test(fitting, result)
        if gives_errors and fitting.cov_type != CLASSICAL:
            yield from add_sandwich(fitting, result, w)
        elif gives_errors and math.isfinite(dispersion):
            result.covariance_factor = math.sqrt(dispersion) * w
        return result

    def _null_test(self, fitting: Fitting, result: Inference) -> WaldTest | None:
        """The test against the null model: χ² on the deviances, or F where the dispersion is estimated."""
        figures = result.figures
        constraints = round(result.parameters) - int(fitting.has_intercept)
        # A penalised fit is not at the top of the likelihood that the deviances are of.
        if not constraints or not result.is_at_top or figures.get("firth") or not figures["dispersion"]:
            return None
        statistic = (figures["null_deviance"] - figures["deviance"]) / figures["dispersion"]
        if math.isnan(statistic):
            return None
        freedom = fitting.rows - result.parameters if self.estimates_dispersion else None
        return wald_test(ALL_TERMS, max(statistic, 0.0), constraints, freedom)

    def statistics(self, model: FittedModel) -> dict[str, str]:
        lines = {
            "deviance": number(model.deviance, 8) + on_degrees_of_freedom(model.df_resid),
            "null deviance": number(model.null_deviance, 8),
        }
        if self.estimates_dispersion:
            lines["dispersion"] = number(model.dispersion)
        lines["log-likelihood"] = number(model.llf, 8)
        return lines

    def ratio_name(self, link: str) -> str | None:
        names = {"logit": "odds ratio", "cloglog": "hazard ratio", "log": self.ratio_under_log_link}
        return names.get(link)

    def scale(self, model: FittedModel) -> float:
        return float(model.dispersion)


def fit_null_model(fitting: Fitting, totals: Sums, name: str = "null") -> Steps[NullFit | None]:
    """Fit the model that has only the offset, and the intercept if the formula has one, as R does.

    Returns None if it has no fit. `name` is the stage's name in a checkpoint.
    """
    if fitting.has_intercept:
        return (yield from _fit_constant(fitting, totals, name))
    zero = np.zeros(1)
    total = yield from CautiousAsking().ask(_null_stage(fitting, totals, zero).evaluation(zero, None))
    if "deviance" not in total:
        return None
    return NullFit(np.zeros(fitting.problem.columns), float(total["deviance"]))


def _fit_constant(fitting: Fitting, totals: Sums, name: str) -> Steps[NullFit | None]:
    """Fit a constant beside the offset. The design must have `constant_columns`."""
    start = LINKS[fitting.link].link(totals["response"].reshape(1) / totals["weight"])
    state = yield from fitting.journal.run(name, _null_stage(fitting, totals, start), CautiousAsking())
    if state.stop != Stop.CONVERGED:
        return None
    x = np.zeros(fitting.problem.columns)
    x[fitting.constant_columns] = state.x[0]
    return NullFit(x, float(state.sums["deviance"]))


def _null_stage(fitting: Fitting, totals: Sums, constant: Array) -> Newton:
    """Newton's method for the one coefficient of a null model, from `constant`."""
    weight = float(totals["weight"])
    return Newton(
        fitting.problem,
        glm_null_step.name,
        (),
        constant,
        np.full((1, 1), weight**-0.5),
        unit=weight / fitting.rows,
        tol=1e-7,
        is_start_informative=False,
        is_shown=False,
    )


def fraction_doubts(totals: Sums, better_family: str) -> list[str]:
    """The warning for a family of counts whose response is not all whole numbers."""
    if totals["fractions"]:
        return [f"some counts are not whole numbers, which suits the family {better_family} better"]
    return []
