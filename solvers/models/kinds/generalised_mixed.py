"""Binomial and Poisson models with a random intercept, by maximum likelihood, as `lme4::glmer` fits them.

The sites integrate each group's intercept out. Newton's method then climbs in the coefficients and the
intercepts' variance together, and keeps that variance from falling below zero.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Request, Slot, Steps, Sums
from fedlsq.solvers.journal import Progress
from fedlsq.solvers.models.covariance import CLASSICAL
from fedlsq.solvers.models.fitting import Fitting, Inference
from fedlsq.solvers.models.kind import FittedModel, HeadlineFigure, PartNames
from fedlsq.solvers.models.kinds.binomial import Binomial
from fedlsq.solvers.models.kinds.generalised_linear import GeneralisedLinear
from fedlsq.solvers.models.kinds.mixed import Mixed, each_group
from fedlsq.solvers.models.kinds.poisson import Poisson
from fedlsq.solvers.models.likelihood import first_factor, has_errors, maximise, stopping_rule
from fedlsq.solvers.models.newton import Newton, NewtonState
from fedlsq.solvers.models.number_format import number
from fedlsq.solvers.releases import added_in
from fedlsq.solvers.stopping import Stop
from fedlsq.solvers.sums.declaration import Operation
from fedlsq.solvers.sums.glm import glm_totals
from fedlsq.solvers.sums.mixed.glm_groups import VARIANCE, GroupedGlmRows, glm_group_step
from fedlsq.solvers.sums.observations import ObservationSource

# A variance that would grow beyond this is taken to be infinite.
_LARGEST_VARIANCE = 400.0
# A variance that is under this share of the sampling variance of a group's intercept is taken to be zero.
_NEGLIGIBLE_VARIANCE = 1e-9
# The upper quartile of the standard normal distribution.
_QUARTILE = 0.6744897501960817
# The variance of the distribution whose quantiles a binomial link gives.
_LATENT_VARIANCES = {"logit": math.pi**2 / 3, "probit": 1.0, "cloglog": math.pi**2 / 6}


class GeneralisedMixed(Mixed):
    """The model `fixed`, with a normal intercept for each group added to its linear predictor."""

    fixed: GeneralisedLinear
    cov_for_fractional_weights = CLASSICAL
    needs = (added_in("0.3", "fit a random intercept in a binomial or Poisson model"), *Mixed.needs)
    figures = (
        "family",
        "link",
        "separated",
        "groups",
        "group_variance",
        "group_variance_std_error",
        "residual_variance",
        "icc",
        "median_ratio",
    )
    headline_figures = (HeadlineFigure("group_variance", "group variance", ".4g"),)

    def rows(self, source: ObservationSource, link: str) -> GroupedGlmRows:
        return GroupedGlmRows(source, self.fixed.distribution, link)

    def operations(self, own_options: Mapping[str, Any]) -> tuple[Operation, ...]:
        return glm_totals, glm_group_step

    def disclosure(self) -> str:
        return (
            self.fixed.disclosure() + ", and of products of the groups' own weighted sums, "
            "which can show those of single groups"
        )

    def own_sums_by_site(self) -> str:
        return "its share of events, and its sums of each term with the rows weighted by the fit"

    def fit(self, fitting: Fitting) -> Steps[Inference]:
        totals = yield from self.fixed.checked_totals(fitting)
        factor, w = yield from first_factor(fitting)
        is_bounded = self.fixed.distribution.is_bounded
        newton = _VarianceNewton(
            fitting.problem,
            glm_group_step.name,
            ("groups",),
            np.append(factor.x, 1.0),
            scipy.linalg.block_diag(w, 1.0),
            settled=1e-5,
            most_groups=fitting.rows - 1 if is_bounded and totals["weight"] <= fitting.rows else fitting.rows,
            **stopping_rule(fitting.options),
        )
        result, state = yield from maximise(fitting, newton, factor, can_separate=is_bounded)
        result.solution.x, variance = result.solution.x[:-1], float(result.solution.x[-1])
        if result.solution.stop is Stop.DIVERGED:
            variance = math.nan
            result.solution.message += (
                ": the outcome hardly varies within the groups, so their variance grows without bound"
            )
        elif state.sums["at_zero"] and has_errors(result, state.w):
            variance = 0.0
            result.warnings.append(
                "the groups differ no more than chance would make them, so their variance is 0 "
                "and this is the fit without a random intercept"
            )
        error = math.nan
        if has_errors(result, state.w):
            result.covariance_factor = state.w[:-1]
            error = float(np.linalg.norm(state.w[-1])) if variance else math.nan
        if totals["fractions"]:
            result.warnings.append("some counts are not whole numbers, which this family does not describe")
        has_ratios = self.ratio_name(fitting.link) is not None
        result.figures = {
            "log_likelihood": self.fixed.maximum_log_likelihood(totals, float(state.sums["deviance"])),
            "groups": round(float(state.sums["groups"])),
            "group_variance": variance,
            "group_variance_std_error": error,
            "residual_variance": _residual_variance(fitting.link, totals),
            "median_ratio": math.exp(_QUARTILE * math.sqrt(2 * variance)) if has_ratios else math.nan,
        }
        return result

    def heading(self, model: FittedModel, names: PartNames) -> list[str]:
        return [*self.fixed.heading(model, names), f"a random intercept for {each_group(names)}"]

    def statistics(self, model: FittedModel) -> dict[str, str]:
        variance = number(model.group_variance)
        if math.isfinite(model.group_variance_std_error):
            variance += f", with a standard error of {number(model.group_variance_std_error, 3)}"
        lines = {
            "group variance": f"{variance}, among {model.groups:,} groups",
            "intraclass corr.": f"{number(model.icc, 4)}, on the scale of the link",
        }
        ratio = self.ratio_name(model.link)
        if ratio is not None:
            lines[f"median {ratio}"] = number(model.median_ratio, 4)
        return lines | {"log-likelihood": number(model.llf, 8)}

    def ratio_name(self, link: str) -> str | None:
        return self.fixed.ratio_name(link)


class MixedBinomial(GeneralisedMixed):
    """Logistic regression, or its probit or complementary log-log relative, with a random intercept."""

    fixed = Binomial()
    family = fixed.family
    links = tuple(_LATENT_VARIANCES)
    response = fixed.response
    roles = Mixed.roles | fixed.roles

    def event_coding(self, name: str, levels: list[str], reference: int, shown: str) -> tuple[str, str]:
        return self.fixed.event_coding(name, levels, reference, shown)


class MixedPoisson(GeneralisedMixed):
    """Poisson regression with a random intercept."""

    fixed = Poisson()
    family = fixed.family
    links = ("log",)
    response = fixed.response


def _residual_variance(link: str, totals: Sums) -> float:
    """The variance of a row on the scale of the link. For counts it is that of a row with the mean count."""
    if link in _LATENT_VARIANCES:
        return _LATENT_VARIANCES[link]
    return math.log1p(float(totals["weight"] / totals["response"]))


@dataclass(frozen=True, eq=False)
class _VarianceNewton(Newton):
    """Newton's method on the coefficients with the variance as one more, which has the last row of W."""

    # With more groups than this, the rows say nothing about the variance.
    most_groups: int = 0

    def evaluation(self, x: Array, w: Array | None) -> Request:
        assert w is not None
        size = w.shape[1] + 1
        slots = {"information": Slot((size, size)), "score": Slot((size,))}
        slots |= {"deviance": Slot(), "precisions": Slot((3,))}
        arrays = {"x": x[:-1], "w": w[:-1], VARIANCE: np.maximum(x[-1:], 0)}
        return self.problem.request(self.operation, slots, **arrays)

    def absorb(self, state: NewtonState, total: Sums) -> tuple[NewtonState, Progress | None]:
        if "deviance" not in total:
            return super().absorb(state, total)
        groups = round(float(total["precisions"][0]))
        if groups < 2:
            raise InputError("a random intercept cannot be fitted: there is only one group")
        if groups > self.most_groups:
            raise InputError("a random intercept cannot be fitted: each group has only one yes or no")
        variance = max(float(state.x[-1]), 0.0)
        joint, target = _joint_sums(total, variance, state.w[-1])
        tried = state.x
        state, progress = super().absorb(state, joint | {"groups": np.array(groups)})
        if state.best is tried:
            state = replace(state, sums=state.sums | {"at_zero": np.array(target == 0)})
            if min(variance, target) > 0.999 * _LARGEST_VARIANCE:
                state = replace(state, stop=Stop.DIVERGED.value, done=True)
        return state, progress

    def runaways(self, state: NewtonState) -> list[int]:
        return [at for at in super().runaways(state) if at < self.problem.columns]


def _joint_sums(total: Sums, variance: float, variance_row: Array) -> tuple[Sums, float]:
    """Choose the next variance, and return it with an information and a score whose Newton step leads there.

    Near a maximum, they are the likelihood's own. `variance_row` is the variance's row of W.
    """
    information, score = total["information"][:-1, :-1], total["score"][:-1]
    _, precisions, squared_precisions = total["precisions"]
    # If each group's intercept were measured with a normal error: the variance of such a measurement, and the
    # expected information about the intercepts' variance.
    spread, expected = precisions / squared_precisions, squared_precisions / 2

    # The sites' derivatives are in σ. At zero its second gives the first in σ², and the rest is not known.
    if variance > _NEGLIGIBLE_VARIANCE * spread:
        sigma = math.sqrt(variance)
        slope = total["score"][-1] / (2 * sigma)
        bend = (total["information"][-1, -1] + 2 * slope) / (4 * variance)
        across = total["information"][-1, :-1] / (2 * sigma)
    else:
        slope, bend, across = -total["information"][-1, -1] / 2, math.nan, np.zeros_like(score)

    # The same derivatives if the coefficients follow the variance.
    others = scipy.linalg.null_space(variance_row[None])
    following = others @ np.linalg.lstsq(others.T @ information @ others, others.T @ across)[0]
    shift = float(following @ score)
    # With this correction, one step is exact for measurements of equal precision, however far away it starts.
    curvature = bend - following @ across - 2 * (slope - shift) / spread
    if not curvature > 1e-4 * expected:
        curvature = expected
    step = (slope - shift) / curvature
    if abs(shift) > expected * spread:
        # The coefficients are still so far off that the groups' differences say little.
        step = 0.0
    target = min(max(variance + step, 0.0), variance + 9 * spread, _LARGEST_VARIANCE)
    if target <= _NEGLIGIBLE_VARIANCE * spread:
        target = 0.0

    coupling = np.outer(across, variance_row)
    own = (curvature + following @ across) * np.outer(variance_row, variance_row)
    return {
        "information": information + coupling + coupling.T + own,
        "score": score + (shift + curvature * (target - variance)) * variance_row,
        "deviance": total["deviance"],
    }, target
