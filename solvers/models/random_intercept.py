"""A linear model with a random intercept, by REML or ML.

With the coefficients and the residual variance profiled out, one number is left: θ, the groups' variance
over the residual one. At the best θ the rise of log det V and the fall of the rest are equal. The
logarithm of their ratio is nearly straight in t = log(1 + θ·rows in a group), and Newton finds its zero.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Request, Slot, Steps, Sums
from fedlsq.solvers.journal import Journal, Progress, State
from fedlsq.solvers.models.likelihood import Likelihood, first_factor, limits, solved
from fedlsq.solvers.models.linear import SampleCounts
from fedlsq.solvers.models.newton import NAME
from fedlsq.solvers.options import Options
from fedlsq.solvers.problem import Problem
from fedlsq.solvers.stopping import Stop

_LONGEST_STEP, _LARGEST = 6.0, 45.0
_FLAT = 1e-9


class _Profile(NamedTuple):
    """At one θ. `deviance` is minus twice the log-likelihood, but for a constant."""

    deviance: float
    # The logarithm of the fall over the rise, and its derivative in θ.
    balance: float
    balance_slope: float
    shift: Array
    squares: float
    # Its product with its transpose is the inverse of AᵀV⁻¹A, in the columns of W.
    root: Array


def _profile(total: Sums, freedom: float, is_reml: bool) -> _Profile:
    gram, slope, bend, (log_det, rise, rise_slope) = (
        total[name] for name in ("gram", "slope", "bend", "log_det")
    )
    root = np.linalg.inv(np.linalg.cholesky(gram[:-1, :-1])).T
    shift = root @ (root.T @ gram[:-1, -1])
    v = np.append(-shift, 1)
    if not (squares := float(v @ gram @ v)) > 0:
        raise InputError("the terms fit the response exactly, so there is no variance to share out")
    first = v @ slope @ v / squares
    second = (v @ bend @ v - 2 * np.square(root.T @ (slope @ v)[:-1]).sum()) / squares
    deviance, fall, fall_slope = (
        log_det + freedom * math.log(squares),
        -freedom * first,
        -freedom * (second - first**2),
    )
    if is_reml:
        moved = root.T @ slope[:-1, :-1] @ root
        deviance -= 2 * np.log(root.diagonal()).sum()
        fall -= np.trace(moved)
        fall_slope -= np.trace(root.T @ bend[:-1, :-1] @ root) - np.square(moved).sum()
    fall = max(fall, 1e-300 * rise)
    return _Profile(
        deviance, math.log(fall / rise), fall_slope / fall - rise_slope / rise, shift, squares, root
    )


@dataclass(frozen=True, kw_only=True)
class _State(State):
    t: float = 0.0
    # The zero lies between these.
    low: float = 0.0
    high: float = math.inf
    group_size: float = 1.0
    at_zero: dict[str, Array] = field(default_factory=dict)
    total: dict[str, Array] = field(default_factory=dict)
    size: float = math.inf
    stop: str | None = None

    @property
    def ratio(self) -> float:
        return math.expm1(self.t) / self.group_size


@dataclass(frozen=True, eq=False)
class _Search:
    problem: Problem
    x: Array
    w: Array
    rows: int
    freedom: float
    is_reml: bool
    tol: float
    max_rounds: int

    def start(self) -> _State:
        return _State()

    def request(self, state: _State) -> Request:
        square = Slot((self.w.shape[1] + 1,) * 2)
        slots = {"gram": square, "slope": square, "bend": square, "log_det": Slot((3,)), "groups": Slot()}
        return self.problem.request("group_sums", slots, x=self.x, w=self.w, ratio=np.array([state.ratio]))

    def absorb(self, state: _State, total: Sums) -> tuple[_State, Progress]:
        found = _profile(total, self.freedom, self.is_reml)
        state = replace(state, rounds=state.rounds + 1, total=dict(total))
        state = self._stepped(state, found) if state.at_zero else self._begun(state, total)
        if state.stop is None and state.rounds >= self.max_rounds:
            state = replace(state, stop=Stop.MAX_ROUNDS.value)
        size = state.size if math.isfinite(state.size) else None
        progress = Progress(NAME, state.rounds, self.tol, size, False, None, None, deviance=found.deviance)
        return replace(state, done=state.stop is not None), progress

    def _begun(self, state: _State, total: Sums) -> _State:
        """The search starts from equal variances whatever the slope at zero, which can hide a better fit."""
        if (groups := float(total["groups"])) < 2 or groups >= self.rows:
            cause = "there is only one group" if groups < 2 else "each group has only one row"
            raise InputError(f"a random intercept cannot be fitted: {cause}")
        size = float(total["log_det"][1]) / groups
        return replace(state, at_zero=dict(total), group_size=size, t=math.log1p(self.rows / groups))

    def _stepped(self, state: _State, found: _Profile) -> _State:
        t, zero = state.t, _profile(state.at_zero, self.freedom, self.is_reml)
        state = replace(state, low=t) if found.balance > 0 else replace(state, high=t)
        slope = found.balance_slope * math.exp(t) / state.group_size
        step = -found.balance / slope if slope < 0 else math.copysign(_LONGEST_STEP, found.balance)
        to = t + min(max(step, -_LONGEST_STEP), _LONGEST_STEP)
        # The curvature of the deviance in t is about the number of groups.
        state = replace(state, size=abs(to - t) * math.sqrt(float(state.total["groups"]) / 2))
        is_settled = (
            state.size <= 20 * self.tol or abs(found.balance) < 1e-13 or state.high - state.low < 1e-12
        )
        is_flat = abs(found.balance) < _FLAT and abs(zero.balance) < _FLAT
        is_at_zero = zero.balance <= 0 and not state.low and (to <= 0 or t < 1e-6)
        if is_flat or is_at_zero or (is_settled and zero.deviance < found.deviance and zero.balance <= 0):
            return replace(state, t=0.0, total=state.at_zero, size=0.0, stop=Stop.CONVERGED.value)
        if is_settled or t >= _LARGEST:
            return replace(state, stop=(Stop.CONVERGED if is_settled else Stop.DIVERGED).value)
        return replace(state, t=to if state.low < to < state.high else (state.low + state.high) / 2)


def fit_random_intercept(
    problem: Problem, options: Options, journal: Journal, sample: SampleCounts, is_reml: bool
) -> Steps[Likelihood]:
    factor, w = yield from first_factor(
        problem, journal, "every column of the design is zero, so there is nothing to fit"
    )
    if sample.rows <= (rank := w.shape[1]):
        raise InputError("a random intercept cannot be fitted: there are as many parameters as rows")
    freedom = sample.rows - rank * is_reml
    search = _Search(problem, factor.x, w, sample.rows, freedom, is_reml, **limits(options))
    state = yield from journal.run("method", search, problem)
    totals = yield problem.request("totals", {"log_weight": Slot()})
    found, stop = _profile(state.total, freedom, is_reml), Stop(str(state.stop))
    solution = solved(factor.x + w @ found.shift, stop, factor, state.rounds, state.size)
    solution.residual_norm, variance = math.sqrt(found.squares), found.squares / freedom
    result = Likelihood(solution, factor.dependent, parameters=rank)
    deviance = found.deviance + freedom * (1 + math.log(2 * math.pi / freedom)) - float(totals["log_weight"])
    result.log_likelihood = -deviance / 2 + is_reml * float(np.linalg.slogdet(w[factor.kept])[1])
    result.figures = {
        "groups": round(float(state.total["groups"])),
        "group_variance": state.ratio * variance,
        "residual_variance": variance,
        "reml": is_reml,
    }
    if stop is Stop.CONVERGED:
        result.covariance_factor = math.sqrt(variance) * w @ found.root
    else:
        solution.message += ": the response hardly varies within the groups" * (stop is Stop.DIVERGED)
    if (
        not state.t
        and np.trace(-found.root.T @ state.total["slope"][:-1, :-1] @ found.root)
        > (1 - _FLAT) * state.total["log_det"][1]
    ):
        result.warnings.append("the terms already tell the groups apart, so no variance is left between them")
    return result
