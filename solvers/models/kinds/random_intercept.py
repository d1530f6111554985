"""A linear model with a random intercept, by REML or ML.

With the coefficients and the residual variance profiled out, one number is left: θ, the groups' variance
over the residual one. As θ grows, log det V rises and the rest of the deviance falls, and at the best θ the
two slopes are equal. The logarithm of their ratio is nearly straight in t = log(1 + θ·rows in a group),
so Newton's method finds its zero quickly.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Request, Slot, Steps, Sums
from fedlsq.solvers.journal import Progress, State
from fedlsq.solvers.models.fitting import Fitting, Inference
from fedlsq.solvers.models.kind import FittedModel, HeadlineFigure, PartNames
from fedlsq.solvers.models.kinds.mixed import Mixed, each_group
from fedlsq.solvers.models.likelihood import first_factor, inference_at, stopping_rule
from fedlsq.solvers.models.newton import NAME
from fedlsq.solvers.models.number_format import number
from fedlsq.solvers.problem import Problem
from fedlsq.solvers.stopping import Stop
from fedlsq.solvers.sums.declaration import Operation
from fedlsq.solvers.sums.mixed.groups import group_sums
from fedlsq.solvers.sums.regression import WeightedRows, totals

# The longest step in t, and the t beyond which the residual variance is lost to rounding.
_LONGEST_STEP = 6.0
_LARGEST_T = 45.0
# A balance this near to zero at both ends means that the deviance does not depend on θ.
_FLAT = 1e-9


class RandomIntercept(Mixed):
    """The linear model y = Ax + u + error, where u is normal and the same within a group or a site."""

    family = "gaussian"
    links = ("identity",)
    figures = ("groups", "group_variance", "residual_variance", "icc", "reml")
    headline_figures = (HeadlineFigure("icc", "intraclass correlation", ".4g"),)
    extra_parameters = 1

    def own_options(self, link: str) -> frozenset[str]:
        return frozenset({"ml"})

    def rows(self, source: WeightedRows, link: str) -> WeightedRows:
        return source

    def operations(self, own_options: Mapping[str, Any]) -> tuple[Operation, ...]:
        return group_sums, totals

    def disclosure(self) -> str:
        return ", and of the groups' means, which can show those means"

    def fit(self, fitting: Fitting) -> Steps[Inference]:
        problem = fitting.problem
        factor, w = yield from first_factor(fitting)
        rank = w.shape[1]
        if fitting.rows <= rank:
            raise InputError("a random intercept cannot be fitted: there are as many parameters as rows")
        is_reml = "ml" not in fitting.own_options
        freedom = fitting.rows - rank if is_reml else fitting.rows
        search = _Search(
            problem, factor.x, w, fitting.rows, freedom, is_reml, **stopping_rule(fitting.options)
        )
        state = yield from fitting.journal.run("method", search, problem)
        log_weights = (yield problem.request(totals.name, {"log_weight": Slot()}))["log_weight"]

        profile = _profile(state.total, freedom, is_reml)
        stop = Stop(str(state.stop))
        variance = profile.squares / freedom
        deviance = profile.deviance + freedom * (1 + math.log(2 * math.pi / freedom)) - float(log_weights)
        log_likelihood = -deviance / 2
        if is_reml:
            # The profile is in the columns of W, and REML's likelihood depends on the columns' units.
            log_likelihood += float(np.linalg.slogdet(w[factor.kept])[1])
        result = inference_at(factor.x + w @ profile.shift, stop, factor, state.rounds, state.size)
        result.solution.residual_norm = math.sqrt(profile.squares)
        result.figures = {
            "log_likelihood": log_likelihood,
            "groups": round(float(state.total["groups"])),
            "group_variance": state.ratio * variance,
            "residual_variance": variance,
            "reml": is_reml,
        }
        if stop is Stop.CONVERGED:
            result.covariance_factor = math.sqrt(variance) * w @ profile.root
        elif stop is Stop.DIVERGED:
            result.solution.message += ": the response hardly varies within the groups"
        if state.t == 0 and _terms_span_groups(state.total, profile):
            result.warnings.append(
                "the terms already tell the groups apart, so no variance is left between them"
            )
        return result

    def heading(self, model: FittedModel, names: PartNames) -> list[str]:
        return [f"a random intercept for {each_group(names)}, by {'REML' if model.reml else 'ML'}"]

    def statistics(self, model: FittedModel) -> dict[str, str]:
        return {
            "group variance": f"{number(model.group_variance)}, among {model.groups:,} groups",
            "residual variance": number(model.residual_variance),
            "intraclass corr.": number(model.icc, 4),
            "REML log-likelihood" if model.reml else "log-likelihood": number(model.llf, 8),
        }

    def scale(self, model: FittedModel) -> float:
        return float(model.residual_variance)

    def variance_of_new_row(self, model: FittedModel, weight: Array | float = 1.0) -> Array | float:
        """The row is taken to be from a new group, whose intercept no weight makes more certain."""
        return self.scale(model) / weight + float(model.group_variance)


class _Profile(NamedTuple):
    """The best coefficients and the deviance at one θ, all in the columns of W."""

    # Minus twice the log-likelihood, but for a constant.
    deviance: float
    # The logarithm of the fall over the rise, and its derivative in θ.
    balance: float
    balance_slope: float
    # How far the best coefficients lie from those of least squares.
    shift: Array
    # The generalised residual sum of squares.
    squares: float
    # Its product with its transpose is the inverse of AᵀV⁻¹A.
    root: Array


def _profile(total: Sums, freedom: float, is_reml: bool) -> _Profile:
    """Work out the profile from the totals of `group_sums`, whose last row and column are the response's."""
    gram, slope, bend = total["gram"], total["slope"], total["bend"]
    log_det, rise, rise_slope = total["log_det"]
    try:
        root = np.linalg.inv(np.linalg.cholesky(gram[:-1, :-1])).T
    except np.linalg.LinAlgError:
        # Rounding does this at a huge θ, which the search reaches only if the residual variance vanishes.
        raise InputError(
            "a random intercept cannot be fitted: the terms and the groups together fit the response exactly"
        ) from None
    shift = root @ (root.T @ gram[:-1, -1])
    residual = np.append(-shift, 1)
    squares = float(residual @ gram @ residual)
    if not squares > 0:
        raise InputError("the terms fit the response exactly, so there is no variance to share out")
    # The first two derivatives of the sum of squares in θ, each divided by that sum.
    first = residual @ slope @ residual / squares
    second = (residual @ bend @ residual - 2 * np.square(root.T @ (slope @ residual)[:-1]).sum()) / squares
    deviance = log_det + freedom * math.log(squares)
    fall = -freedom * first
    fall_slope = -freedom * (second - first**2)
    if is_reml:
        whitened_slope = root.T @ slope[:-1, :-1] @ root
        deviance -= 2 * np.log(root.diagonal()).sum()
        fall -= np.trace(whitened_slope)
        fall_slope -= np.trace(root.T @ bend[:-1, :-1] @ root) - np.square(whitened_slope).sum()
    fall = max(fall, 1e-300 * rise)
    balance_slope = fall_slope / fall - rise_slope / rise
    return _Profile(deviance, math.log(fall / rise), balance_slope, shift, squares, root)


def _terms_span_groups(total: Sums, profile: _Profile) -> bool:
    """Whether the design's columns can fit any value for each group, judged from the sums at θ = 0."""
    explained = np.trace(-profile.root.T @ total["slope"][:-1, :-1] @ profile.root)
    return bool(explained > (1 - _FLAT) * total["log_det"][1])


@dataclass(frozen=True, kw_only=True)
class _SearchState(State):
    """Where the search for θ stands. The fields' names are part of the checkpoint format."""

    t: float = 0.0
    # The zero of the balance lies between these two values of t.
    low: float = 0.0
    high: float = math.inf
    # The mean weight of a group.
    group_size: float = 1.0
    # The sums at θ = 0, and those of the latest round.
    at_zero: dict[str, Array] = field(default_factory=dict)
    total: dict[str, Array] = field(default_factory=dict)
    # The length of the latest step, in standard errors.
    size: float = math.inf
    stop: str | None = None

    @property
    def ratio(self) -> float:
        """The θ that `t` stands for."""
        return math.expm1(self.t) / self.group_size


@dataclass(frozen=True, eq=False)
class _Search:
    """The stage that finds θ: Newton's method on the balance, kept inside a bracket. One round is one θ."""

    problem: Problem
    # The least-squares fit and its factor.
    x: Array
    w: Array
    rows: int
    freedom: float
    is_reml: bool
    tol: float
    max_rounds: int

    def start(self) -> _SearchState:
        return _SearchState()

    def request(self, state: _SearchState) -> Request:
        width = self.w.shape[1] + 1
        square = Slot((width, width))
        slots = {"gram": square, "slope": square, "bend": square, "log_det": Slot((3,)), "groups": Slot()}
        return self.problem.request(group_sums.name, slots, x=self.x, w=self.w, ratio=np.array([state.ratio]))

    def absorb(self, state: _SearchState, total: Sums) -> tuple[_SearchState, Progress]:
        profile = _profile(total, self.freedom, self.is_reml)
        state = replace(state, rounds=state.rounds + 1, total=dict(total))
        state = self._stepped(state, profile) if state.at_zero else self._begun(state, total)
        if state.stop is None and state.rounds >= self.max_rounds:
            state = replace(state, stop=Stop.MAX_ROUNDS.value)
        size = state.size if math.isfinite(state.size) else None
        progress = Progress(NAME, state.rounds, self.tol, size, False, None, None, deviance=profile.deviance)
        return replace(state, done=state.stop is not None), progress

    def _begun(self, state: _SearchState, total: Sums) -> _SearchState:
        """Go from θ = 0 to equal variances, whatever the slope at zero is, as that can hide a better fit."""
        groups = float(total["groups"])
        if groups < 2:
            raise InputError("a random intercept cannot be fitted: there is only one group")
        if groups >= self.rows:
            raise InputError("a random intercept cannot be fitted: each group has only one row")
        group_size = float(total["log_det"][1]) / groups
        return replace(state, at_zero=dict(total), group_size=group_size, t=math.log1p(self.rows / groups))

    def _stepped(self, state: _SearchState, profile: _Profile) -> _SearchState:
        """Narrow the bracket, and either stop or choose the next t."""
        t = state.t
        state = replace(state, low=t) if profile.balance > 0 else replace(state, high=t)
        slope = profile.balance_slope * math.exp(t) / state.group_size
        step = -profile.balance / slope if slope < 0 else math.copysign(_LONGEST_STEP, profile.balance)
        next_t = t + min(max(step, -_LONGEST_STEP), _LONGEST_STEP)
        # The curvature of the deviance in t is about the number of groups.
        state = replace(state, size=abs(next_t - t) * math.sqrt(float(state.total["groups"]) / 2))
        is_settled = (
            state.size <= 20 * self.tol or abs(profile.balance) < 1e-13 or state.high - state.low < 1e-12
        )

        zero = _profile(state.at_zero, self.freedom, self.is_reml)
        is_flat = abs(profile.balance) < _FLAT and abs(zero.balance) < _FLAT
        heads_for_zero = not state.low and (next_t <= 0 or t < 1e-6)
        is_worse_than_zero = is_settled and zero.deviance < profile.deviance
        if is_flat or (zero.balance <= 0 and (heads_for_zero or is_worse_than_zero)):
            return replace(state, t=0.0, total=state.at_zero, size=0.0, stop=Stop.CONVERGED.value)
        if is_settled:
            return replace(state, stop=Stop.CONVERGED.value)
        if t >= _LARGEST_T:
            return replace(state, stop=Stop.DIVERGED.value)
        if not state.low < next_t < state.high:
            next_t = (state.low + state.high) / 2
        return replace(state, t=next_t)
