"""Cox regression with one baseline hazard for all the sites, on times that are rounded up to a grid."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Request, Slot, Steps, Sums
from fedlsq.solvers.journal import Progress
from fedlsq.solvers.models.covariance import CLASSICAL, add_sandwich
from fedlsq.solvers.models.fitting import Fitting, Inference
from fedlsq.solvers.models.kind import FittedModel, PartNames
from fedlsq.solvers.models.kinds.cox import SETTLED, Cox, record_likelihoods, trend_tests, without_terms
from fedlsq.solvers.models.likelihood import given_start, has_errors, maximise, stopping_rule
from fedlsq.solvers.models.newton import Newton, NewtonState
from fedlsq.solvers.models.survival.baseline import Baseline
from fedlsq.solvers.models.survival.efron import RiskSetSums
from fedlsq.solvers.models.survival.time_grid import extent_of, grid_time
from fedlsq.solvers.probes.factor import FactoredState
from fedlsq.solvers.problem import Problem
from fedlsq.solvers.releases import added_in
from fedlsq.solvers.sums.declaration import Operation
from fedlsq.solvers.sums.regression import WeightedRows
from fedlsq.solvers.sums.survival.cox_on_grid import CoxGridRows, grid_risk_sums, grid_totals
from fedlsq.solvers.sums.survival.grid import MAX_CELLS, grid_extent

# A column is aliased if the earlier ones leave it less than this share of its information,
_ALIASED = 1e-11
# or if its spread is less than this share of its mean, which is the rounding of a constant.
_CONSTANT = 1e-13


class CoxOnGrid(Cox):
    """The hazard of a row is one baseline hazard times exp(aᵀx), at whichever site the row is."""

    needs = (*Cox.needs, added_in("0.3", "fit a Cox model with one baseline"))
    figures = (*Cox.figures, "baseline")
    aliased_with = "earlier terms or with the baseline"

    def rows(self, source: Any, link: str) -> CoxGridRows:
        return CoxGridRows(source)

    def operations(self, own_options: Mapping[str, Any]) -> tuple[Operation, ...]:
        return grid_extent, grid_totals, grid_risk_sums

    def disclosure(self) -> str:
        return (
            ", in several rounds with the rows weighted by the fit so far, and apart for each interval of "
            "time that the job names: over the rows at risk in it and over those that fail in it, "
            "with their numbers"
        )

    def rows_behind_sums(self, rows: WeightedRows) -> int:
        return rows.count

    def fit(self, fitting: Fitting) -> Steps[Inference]:
        extent = yield from extent_of(fitting.problem)
        grid = yield from _Grid.of(fitting.problem, extent.times)
        at_zero = grid.read((yield grid.request(np.zeros(fitting.problem.columns), None)))
        result, deviance, w, kept = without_terms(), at_zero.deviance, np.zeros((0, 0)), np.zeros(0, int)
        if fitting.problem.columns:
            factor = _first_factor(grid, at_zero)
            result, state = yield from _climb(fitting, grid, factor)
            deviance, w, kept = float(state.sums["deviance"]), state.w, factor.kept
        record_likelihoods(result, deviance, at_zero.deviance, round(float(grid.failing[:, 0].sum())))
        result.warnings += extent.warnings()
        if not result.is_at_top:
            return result
        at_top = grid.read((yield grid.request(result.solution.x, w))) if len(kept) else at_zero
        if has_errors(result, w) and fitting.cov_type == CLASSICAL:
            result.covariance_factor = w
        elif has_errors(result, w):
            with_hazards = replace(fitting, problem=grid.for_scores(at_top))
            yield from add_sandwich(with_hazards, result, w, is_corrected=False)
        if not result.separated:
            result.figures["baseline"] = _baseline(fitting, grid, at_top, w, kept)
            result.figures["proportional_hazards"] = trend_tests(fitting, grid.trend(at_top), w, kept)
        return result

    def heading(self, model: FittedModel, names: PartNames) -> list[str]:
        grid = f"times rounded up to a multiple of {model.design.grid.every:.10g}"
        return [f"Cox model with one baseline, {grid}, and Efron's ties", names.about_event]


@dataclass(frozen=True, eq=False)
class _ProblemWithArrays(Problem):
    """A problem whose every request carries some further arrays."""

    further: Mapping[str, Array] = field(default_factory=dict)

    def request(self, operation: str, slots: dict[str, Slot], **arrays: Array | None) -> Request:
        return super().request(operation, slots, **self.further, **arrays)


@dataclass(frozen=True, eq=False)
class _Grid:
    """What is known of the sites' rows on the grid before any coefficient is tried."""

    problem: Problem
    # The means of the columns and of the offset.
    centre: Array
    # By time: how many rows are at risk, and the number and the weight of those that fail.
    at_risk: Array
    failing: Array

    @classmethod
    def of(cls, problem: Problem, times: int) -> Steps["_Grid"]:
        if times * (problem.columns + 1) ** 2 > MAX_CELLS:
            raise InputError("the grid has too many times for so many columns: give a larger --every")
        slots = {"weight": Slot(), "columns": Slot((problem.columns + 1,))}
        slots |= {"at_risk": Slot((times,)), "failing": Slot((times, 2))}
        total = yield problem.request(grid_totals.name, slots)
        if not total["failing"].any():
            raise InputError("no row with an event is at risk for a whole interval: give a smaller --every")
        centre = total["columns"] / total["weight"]
        return cls(problem, centre, total["at_risk"], total["failing"])

    def request(self, x: Array, w: Array | None) -> Request:
        times, size = len(self.failing), 1 + (len(x) if w is None else w.shape[1])
        slots = dict.fromkeys(("at_risk", "failing"), Slot((times, size**2)))
        slots |= {"observed": Slot((times, size)), "predictors": Slot()}
        return self.problem.request(grid_risk_sums.name, slots, x=x, w=w, centre=self.centre)

    def read(self, total: Sums) -> RiskSetSums:
        return RiskSetSums(total, self.failing)

    def for_scores(self, sums: RiskSetSums) -> Problem:
        """The problem with all that a site needs to compute its rows' score residuals."""
        tables = {"hazards": sums.hazards, "spared": sums.spared, "means": sums.means}
        further = {name: sums.on_whole_grid(table, len(self.failing)) for name, table in tables.items()}
        own = {each.name: getattr(self.problem, each.name) for each in fields(Problem)}
        return _ProblemWithArrays(**own, further=further | {"centre": self.centre})

    def trend(self, sums: RiskSetSums) -> Sums:
        """The sums of `cox_trend`. Their clock is the share of all the rows that fail before each time."""
        surviving = np.cumprod(1 - self.failing[sums.times, 0] / self.at_risk[sums.times])
        clock = 1 - np.r_[1.0, surviving[:-1]]
        return {
            "score": clock @ sums.scores,
            "across": np.tensordot(clock, sums.informations, 1),
            "information": np.tensordot(clock**2, sums.informations, 1),
        }


@dataclass(frozen=True, eq=False, kw_only=True)
class _GridNewton(Newton):
    """Newton's method, in which the server makes the score and the information from the sums by time."""

    grid: _Grid

    def evaluation(self, x: Array, w: Array | None) -> Request:
        return self.grid.request(x, w)

    def absorb(self, state: NewtonState, total: Sums) -> tuple[NewtonState, Progress | None]:
        if "at_risk" in total:
            sums = self.grid.read(total)
            total = {
                "information": sums.informations.sum(axis=0),
                "score": sums.scores.sum(axis=0),
                "deviance": np.array(sums.deviance),
            }
        return super().absorb(state, total)


def _climb(fitting: Fitting, grid: _Grid, factor: FactoredState) -> Steps[tuple[Inference, NewtonState]]:
    """Maximise the partial likelihood, from zero unless the analyst gave a start."""
    assert factor.w is not None
    x0 = given_start(fitting, factor)
    newton = _GridNewton(
        fitting.problem,
        grid_risk_sums.name,
        (),
        factor.x if x0 is None else x0,
        factor.w,
        settled=SETTLED,
        grid=grid,
        **stopping_rule(fitting.options),
    )
    return maximise(fitting, newton, factor, can_separate=True)


def _first_factor(grid: _Grid, at_zero: RiskSetSums) -> FactoredState:
    """Factor the information at zero, column by column, and leave out each that the earlier ones explain."""
    information = at_zero.informations.sum(axis=0)
    size = len(information)
    of_constants = grid.failing[:, 1].sum() * (_CONSTANT * grid.centre[:-1]) ** 2
    w, kept = np.zeros((size, 0)), []
    for column, unit in enumerate(np.eye(size)):
        rest = unit - w @ (w.T @ information[column])
        left = rest @ information @ rest
        if left > max(_ALIASED * at_zero.magnitudes[column], of_constants[column]):
            w = np.column_stack([w, rest / math.sqrt(left)])
            kept.append(column)
    if not kept:
        raise InputError("no term differs among the rows at risk, so there is nothing to fit")
    return FactoredState(x=np.zeros(size), w=w, null=np.zeros((size, 0)), kept=np.array(kept), rounds=1)


def _baseline(fitting: Fitting, grid: _Grid, sums: RiskSetSums, w: Array, kept: Array) -> Baseline:
    every = fitting.every
    assert every is not None
    cumulative = np.cumsum(sums.hazards, axis=0)
    slopes = np.zeros((len(cumulative), fitting.problem.columns))
    # The sums are in the columns of W.
    slopes[:, kept] = -cumulative[:, 1:] @ np.linalg.inv(w[kept])
    return Baseline(
        every=every,
        end=grid_time(int(np.flatnonzero(grid.at_risk > 0.5)[-1]), every),
        centre=grid.centre.tolist(),
        time=[grid_time(time, every) for time in sums.times.tolist()],
        hazard=cumulative[:, 0].tolist(),
        variance=np.cumsum(sums.hazard_variances).tolist(),
        slopes=slopes.tolist(),
    )
