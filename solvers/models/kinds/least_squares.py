"""Linear regression by least squares, with its covariance, sums of squares and overall test."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Slot, Steps
from fedlsq.solvers.methods.least_squares import least_squares
from fedlsq.solvers.models.covariance import CLASSICAL, add_sandwich, square_root
from fedlsq.solvers.models.fitting import Fitting, Inference
from fedlsq.solvers.models.kind import FittedModel, ModelKind, PartNames
from fedlsq.solvers.models.number_format import number, on_degrees_of_freedom, stated_p_value
from fedlsq.solvers.models.validation.errors import BY_RESIDUALS
from fedlsq.solvers.models.wald import WaldTest, wald_statistic, wald_test
from fedlsq.solvers.numerics import SMALLEST_NORM, norm
from fedlsq.solvers.options import PARAMETERS, Options
from fedlsq.solvers.probes.factor import FactoredState, Factoring, Goal
from fedlsq.solvers.sums.declaration import Operation
from fedlsq.solvers.sums.gram import gram, unpack_triangle
from fedlsq.solvers.sums.regression import WeightedRows, spread, totals

# The rank is judged finely, since NIST's Filip has full rank with a scaled singular value of 6e-10.
_GOAL = Goal(1e3, 1e-12, minimum_norm=False)
# A column is nearly dependent if the others explain it to within this share of its length, which is a few
# roundings in single precision,
_NEAR = 1e-6
# and to within this share of its spread about its mean, which spares a column with a mere large offset.
_NEAR_CENTRED = 1e-3


class LeastSquares(ModelKind):
    """The linear model y = Ax + error, fitted by any method of `solve`."""

    family = "gaussian"
    links = ("identity",)
    solver_options = frozenset({"method", "ridge", "truth", "x0", "k0", *PARAMETERS})
    needs = ()
    estimates_dispersion = True
    best_fit = "least-squares fit"
    validator = BY_RESIDUALS

    def rows(self, source: WeightedRows, link: str) -> WeightedRows:
        return source

    def operations(self, own_options: Mapping[str, Any]) -> tuple[Operation, ...]:
        return totals, spread

    def disclosure(self) -> str:
        return ""

    def fit(self, fitting: Fitting) -> Steps[Inference]:
        problem, journal = fitting.problem, fitting.journal
        solution = yield from least_squares(problem, fitting.options, journal, _GOAL)
        result = Inference(solution)
        if solution.method != "ipg-factored" and problem.fits_matrices:
            # A factor that another method made for its own use is too rough for standard errors.
            solution.factor = yield from journal.run(
                "inference", Factoring(problem, Options(), _GOAL), problem
            )
        constant = yield from _add_sums_of_squares(fitting, result)
        if solution.factor is None:
            cause = "the run stopped early"
            if not problem.fits_matrices:
                cause = f"{problem.columns:,} columns are too many"
            result.warnings.append(f"this fit cannot give standard errors or name aliased terms: {cause}")
        elif not len(solution.factor.kept):
            raise InputError("every column of the design is zero, so there is nothing to fit")
        else:
            result.aliased = solution.factor.dependent
            solution.x = _without_aliased(solution.x, solution.factor)
            yield from _add_covariance(fitting, result)
        overall = _overall_test(fitting, result, constant)
        result.figures["has_constant"] = constant is not None
        result.figures["f_statistic"] = overall.statistic
        result.figures["f_p_value"] = overall.p_value
        return result

    def heading(self, model: FittedModel, names: PartNames) -> list[str]:
        return []

    def statistics(self, model: FittedModel) -> dict[str, str]:
        r_squared = f"{number(model.rsquared)}, adjusted {number(model.rsquared_adj)}"
        if not model.has_constant:
            r_squared += " (about zero: the model has no constant)"
        overall_test = "-"
        if not math.isnan(model.fvalue):
            overall_test = f"{number(model.fvalue)}, {stated_p_value(model.f_pvalue)}"
        return {
            "residual std error": number(math.sqrt(model.scale)) + on_degrees_of_freedom(model.df_resid),
            "R-squared": r_squared,
            "F": overall_test,
        }

    def scale(self, model: FittedModel) -> float:
        if model.df_resid > 0:
            return float(model.ssr / model.df_resid)
        return math.nan

    def log_likelihood(self, model: FittedModel) -> float:
        if not model.ssr:
            return math.inf
        log_variance = math.log(2 * math.pi * model.ssr / model.nobs)
        return float(model.log_weights - model.nobs * (log_variance + 1)) / 2

    def variance_of_new_row(self, model: FittedModel, weight: Array | float = 1.0) -> Array | float:
        return self.scale(model) / weight


def _without_aliased(x: Array, factor: FactoredState) -> Array:
    """The solution with the same fitted values whose aliased coefficients are zero."""
    aliased = factor.dependent
    if not x[aliased].any():
        return x
    x = x - factor.null @ np.linalg.solve(factor.null[aliased], x[aliased])
    x[aliased] = 0
    return x


def _add_sums_of_squares(fitting: Fitting, result: Inference) -> Steps[Array | None]:
    """Give `result` its total sum of squares: about the mean if the design spans a constant, else about 0.

    It takes two rounds, because Σy² − nȳ² cancels where the mean is large. Returns the coefficients that
    fit a column of ones, or None if there are none.
    """
    problem, factor = fitting.problem, result.solution.factor
    slots = {
        "weight": Slot(),
        "log_weight": Slot(),
        "response": Slot(),
        "columns": problem.slot(problem.columns),
    }
    sums = yield problem.request(totals.name, slots)
    weight = float(sums["weight"])
    mean = float(sums["response"]) / weight
    if factor is not None:
        _check_scale(result.solution.x, factor)
        result.nearly_dependent = _nearly_dependent(factor, sums["columns"], weight)

    constant = problem.zeros(problem.columns)
    constant[fitting.constant_columns] = 1
    if factor is not None and factor.w is not None:
        if fitting.constant_columns:
            constant = _without_aliased(constant, factor)
        elif problem.penalty is None:
            constant = factor.newton_step(sums["columns"])
    slots = {"centred": Slot(), "misfit": Slot()}
    squares = yield problem.request(spread.name, slots, mean=np.array([mean]), constant=constant)
    spans_constant = bool(fitting.constant_columns) or squares["misfit"] <= 1e-22 * weight

    total_squares = float(squares["centred"])
    if not spans_constant:
        total_squares += weight * mean**2
    if total_squares <= 1e-30 * weight * mean**2:
        total_squares = 0.0
        result.warnings.append("the response has the same value in every row")
    result.figures["total_squares"] = total_squares
    result.figures["log_weights"] = float(sums["log_weight"])
    return constant if spans_constant else None


def _check_scale(x: Array, factor: FactoredState) -> None:
    if 0 < norm(x * factor.scales) < 1e-10 * SMALLEST_NORM:
        raise InputError("the response is too small to square in double precision: rescale it")


def _nearly_dependent(factor: FactoredState, column_sums: Array, weight: float) -> list[int]:
    """The columns that the others explain so well that their coefficients may only reflect rounding."""
    assert factor.w is not None
    # Row j of W has the length 1/d, where d is the distance of column j from the span of the others.
    closeness = np.linalg.norm(factor.scales[:, None] * factor.w, axis=1)
    relative_spread = np.sqrt(np.maximum(1 - (column_sums / factor.scales) ** 2 / weight - 1e-14, 0))
    is_near_when_centred = closeness * relative_spread * _NEAR_CENTRED > 1
    if not (is_near_when_centred & (closeness * _NEAR > 1)).any():
        return []
    # The other columns of the same dependency may stand a little further off.
    return np.flatnonzero(is_near_when_centred & (closeness * _NEAR > 1e-2)).tolist()


def _add_covariance(fitting: Fitting, result: Inference) -> Steps[None]:
    """Give `result` its covariance W·M·Wᵀ. The middle M is summed over rows of AW, to be well conditioned."""
    problem, solution = fitting.problem, result.solution
    assert solution.factor is not None and solution.factor.w is not None
    w = solution.factor.w
    rank = w.shape[1]
    result.parameters = rank
    middle = None
    if problem.penalty is not None:
        total = yield problem.request(gram.name, {"gram": problem.slot(rank * (rank + 1) // 2)}, w=w)
        middle = unpack_triangle(total["gram"], rank)
        result.parameters = float(np.trace(middle))
    freedom = fitting.rows - result.parameters
    if freedom <= 0:
        result.warnings.append("this fit cannot give standard errors: it has as many parameters as rows")
    elif fitting.cov_type != CLASSICAL:
        yield from add_sandwich(fitting, result, w)
    else:
        unit_factor = w if middle is None else w @ square_root(middle, rank)
        result.covariance_factor = math.sqrt(solution.residual_norm**2 / freedom) * unit_factor


def _overall_test(fitting: Fitting, result: Inference, constant: Array | None) -> WaldTest:
    """The F test of the model against a constant alone, or against zero if it spans no constant."""
    x, total_squares = result.solution.x, result.figures["total_squares"]
    freedom = fitting.rows - result.parameters
    tested = np.setdiff1d(np.arange(len(x)), result.aliased)
    constraints = len(tested) if constant is None else len(tested) - 1
    if result.covariance_factor is None or not constraints or not total_squares:
        return WaldTest("", math.nan, math.nan, "F", constraints, None)
    if fitting.cov_type == CLASSICAL and fitting.problem.penalty is None:
        unexplained = result.solution.residual_norm**2
        statistic = max(total_squares / unexplained - 1, 0) * freedom if unexplained else math.inf
    else:
        contrasts = np.eye(len(x))
        if constant is not None:
            # The constant is left free by measuring each coefficient against the largest part of it.
            assert result.solution.factor is not None and result.solution.factor.column_norms is not None
            pivot = np.argmax(np.abs(constant) * result.solution.factor.column_norms)
            contrasts[:, pivot] -= constant / constant[pivot]
            tested = tested[tested != pivot]
        statistic = wald_statistic(contrasts[tested], contrasts[tested] @ x, result.covariance_factor)
    if result.clusters is not None:
        freedom = result.clusters - 1
    return wald_test("", statistic, constraints, freedom)
