"""The covariance of a fit's coefficients and its sums of squares, from a few more sums over the sites."""

import math
from dataclasses import dataclass, field

import numpy as np

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Slot, Steps
from fedlsq.solvers.journal import Journal
from fedlsq.solvers.methods.least_squares import least_squares
from fedlsq.solvers.methods.solution import Solution
from fedlsq.solvers.models.wald import WaldTest, wald_statistic, wald_test
from fedlsq.solvers.numerics import SMALLEST_NORM, norm
from fedlsq.solvers.options import Options
from fedlsq.solvers.probes.factor import FactoredState, Factoring, Goal
from fedlsq.solvers.problem import Problem
from fedlsq.solvers.sums.operations import unpack_triangle

COV_TYPES = ("nonrobust", "HC0", "HC1", "HC3", "cluster")
_SCORES = {"HC0": "row_scores", "HC1": "row_scores", "HC3": "jackknife_scores", "cluster": "site_score"}
# NIST's Filip, which has full rank, comes down to a scaled singular value of 6e-10.
_CONDITION, _RANK_TOL = 1e3, 1e-12
# A column is nearly dependent if the others explain it to within these shares of its length, and of its
# spread about its mean. The first is a few roundings in single precision; the second spares a mere offset.
_NEAR, _NEAR_CENTRED = 1e-6, 1e-3


@dataclass(frozen=True)
class SampleCounts:
    """What is known of the rows before any sum is taken."""

    rows: int
    sites: int
    # Columns that add up to 1 in every row, such as the intercept alone. Empty if the design shows none.
    constant_columns: list[int]
    # Whether a column says which rows belong together, rather than each site being a cluster.
    has_clusters: bool = False


@dataclass
class Inference:
    # Aliased coefficients are 0 in `solution.x`.
    solution: Solution
    aliased: list[int] = field(default_factory=list)
    nearly_dependent: list[int] = field(default_factory=list)
    # The rank, or with a ridge the trace of the hat matrix.
    parameters: float = math.nan
    # L, with LLᵀ the covariance. Tests made from it lose half as many digits as from the product.
    covariance_factor: Array | None = None
    # The coefficients that fit a column of ones, if the design spans it.
    constant: Array | None = None
    # About the mean where there is a constant, and otherwise about zero.
    total_squares: float = math.nan
    log_weights: float = 0.0
    clusters: int | None = None
    warnings: list[str] = field(default_factory=list)


def cov_type_named(name: object) -> str:
    for cov_type in COV_TYPES:
        if str(name).lower() == cov_type.lower():
            return cov_type
    raise InputError(f"there is no covariance type {name!r}; choose from {', '.join(COV_TYPES)}")


def fit_and_infer(
    problem: Problem, options: Options, journal: Journal, sample: SampleCounts, cov_type: str
) -> Steps[Inference]:
    solution = yield from least_squares(problem, options, journal, Goal(_CONDITION, _RANK_TOL, False))
    result = Inference(solution)
    if solution.method != "ipg-factored" and problem.fits_matrices:
        # A factor that another method made for its own use is too rough for standard errors.
        stage = Factoring(problem, Options(), Goal(_CONDITION, _RANK_TOL, False))
        solution.factor = yield from journal.run("inference", stage, problem)
    factor = solution.factor
    yield from _sums_of_squares(problem, sample, result)
    if factor is None:
        cause = (
            "the run stopped early" if problem.fits_matrices else f"{problem.columns:,} columns are too many"
        )
        result.warnings.append(f"this fit cannot give standard errors or name aliased terms: {cause}")
        return result
    if not len(factor.kept):
        raise InputError("every column of the design is zero, so there is nothing to fit")
    result.aliased = factor.dependent
    solution.x = _without_aliased(solution.x, factor)
    yield from _covariance(problem, sample, cov_type, result)
    return result


def _without_aliased(x: Array, factor: FactoredState) -> Array:
    """The solution with the same fitted values whose aliased coefficients are zero."""
    aliased = factor.dependent
    if not x[aliased].any():
        return x
    x = x - factor.null @ np.linalg.solve(factor.null[aliased], x[aliased])
    x[aliased] = 0
    return x


def _sums_of_squares(problem: Problem, sample: SampleCounts, result: Inference) -> Steps[None]:
    """Two rounds, because Σy² − nȳ² cancels where the mean is large."""
    slots = {
        "weight": Slot(),
        "log_weight": Slot(),
        "response": Slot(),
        "columns": problem.slot(problem.columns),
    }
    totals = yield problem.request("totals", slots)
    weight, factor = float(totals["weight"]), result.solution.factor
    mean = float(totals["response"]) / weight
    if factor is not None:
        _check_scale(result.solution.x, factor)
        result.nearly_dependent = _nearly_dependent(factor, totals["columns"], weight)
    constant = problem.zeros(problem.columns)
    constant[sample.constant_columns] = 1
    if factor is not None and factor.w is not None:
        if sample.constant_columns:
            constant = _without_aliased(constant, factor)
        elif problem.penalty is None:
            constant = factor.newton_step(totals["columns"])
    slots = {"centred": Slot(), "misfit": Slot()}
    spread = yield problem.request("spread", slots, mean=np.array([mean]), constant=constant)
    if sample.constant_columns or spread["misfit"] <= 1e-22 * weight:
        result.constant = constant
    result.total_squares = float(spread["centred"]) + (weight * mean**2 if result.constant is None else 0)
    if result.total_squares <= 1e-30 * weight * mean**2:
        result.total_squares = 0.0
        result.warnings.append("the response has the same value in every row")
    result.log_weights = float(totals["log_weight"])


def _check_scale(x: Array, factor: FactoredState) -> None:
    if 0 < norm(x * factor.scales) < 1e-10 * SMALLEST_NORM:
        raise InputError("the response is too small to square in double precision: rescale it")


def _nearly_dependent(factor: FactoredState, column_sums: Array, weight: float) -> list[int]:
    """Row j of W has the length 1/d, where d is the distance of column j from the span of the others."""
    assert factor.w is not None
    closeness = np.linalg.norm(factor.scales[:, None] * factor.w, axis=1)
    spread = np.sqrt(np.maximum(1 - (column_sums / factor.scales) ** 2 / weight - 1e-14, 0))
    near = (closeness * _NEAR > 1) & (closeness * spread * _NEAR_CENTRED > 1)
    if not near.any():
        return []
    # The others in the same dependency, which may stand a little further off.
    return np.flatnonzero((closeness * _NEAR > 1e-2) & (closeness * spread * _NEAR_CENTRED > 1)).tolist()


def _covariance(problem: Problem, sample: SampleCounts, cov_type: str, result: Inference) -> Steps[None]:
    """W·M·Wᵀ, with the middle M summed over rows of AW, where it is well conditioned."""
    solution = result.solution
    assert solution.factor is not None and solution.factor.w is not None
    w, n = solution.factor.w, sample.rows
    result.parameters = rank = w.shape[1]
    middle = None
    if problem.penalty is not None:
        total = yield problem.request("gram", {"gram": problem.slot(rank * (rank + 1) // 2)}, w=w)
        middle = unpack_triangle(total["gram"], rank)
        result.parameters = float(np.trace(middle))
    freedom = n - result.parameters
    if freedom <= 0:
        result.warnings.append("this fit cannot give standard errors: it has as many parameters as rows")
        return
    scale = solution.residual_norm**2 / freedom
    if cov_type != "nonrobust":
        yield from sandwich(problem, sample, cov_type, result, w)
    else:
        result.covariance_factor = math.sqrt(scale) * (w if middle is None else w @ square_root(middle, rank))


def sandwich(
    problem: Problem,
    sample: SampleCounts,
    cov_type: str,
    result: Inference,
    w: Array,
    is_corrected: bool = True,
) -> Steps[None]:
    """A robust covariance, where WWᵀ is the inverse information.

    The corrections for few rows are statsmodels'.
    """
    n, rank, freedom = sample.rows, w.shape[1], sample.rows - result.parameters
    operation = score_operation(cov_type, sample.has_clusters)
    counts = {"jackknife_scores": {"undefined": Slot()}, "cluster_scores": {"clusters": Slot()}}.get(
        operation, {}
    )
    total = yield problem.request(
        operation, {"middle": problem.slot(rank, rank)} | counts, x=result.solution.x, w=w
    )
    if total.get("undefined", 0) > 0.5:
        result.warnings.append(
            "this fit cannot give HC3 standard errors: a row has leverage 1, as a level with one row does"
        )
        return
    scale, max_rank = n / freedom if cov_type == "HC1" else 1.0, rank
    if cov_type == "cluster":
        result.clusters = count = round(float(total.get("clusters", sample.sites)))
        if count < 2:
            raise InputError("clustered errors need at least two clusters")
        # The clusters' scores add up to the gradient, which is zero; what rounding leaves is no variance.
        max_rank = count - (problem.penalty is None)
        scale = count / (count - 1) * (n - 1) / freedom if is_corrected else 1.0
    result.covariance_factor = math.sqrt(scale) * (w @ square_root(total["middle"], max_rank))


def score_operation(cov_type: str, has_clusters: bool) -> str:
    return "cluster_scores" if has_clusters else _SCORES.get(cov_type, "")


def square_root(matrix: Array, max_rank: int) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-14 * values[-1]
    kept[:-max_rank] = False
    root: Array = vectors[:, kept] * np.sqrt(values[kept])
    return root


def overall_test(fit: Inference, sample: SampleCounts, cov_type: str, is_penalised: bool) -> WaldTest:
    """The F test of the model against a constant alone, or against zero if it spans no constant."""
    x, freedom = fit.solution.x, sample.rows - fit.parameters
    tested = np.setdiff1d(np.arange(len(x)), fit.aliased)
    constraints = len(tested) - (fit.constant is not None)
    if fit.covariance_factor is None or not constraints or not fit.total_squares:
        return WaldTest("", math.nan, math.nan, "F", constraints, None)
    if cov_type == "nonrobust" and not is_penalised:
        unexplained = fit.solution.residual_norm**2
        statistic = max(fit.total_squares / unexplained - 1, 0) * freedom if unexplained else math.inf
    else:
        contrasts = np.eye(len(x))
        if fit.constant is not None:
            assert fit.solution.factor is not None and fit.solution.factor.column_norms is not None
            pivot = np.argmax(np.abs(fit.constant) * fit.solution.factor.column_norms)
            contrasts[:, pivot] -= fit.constant / fit.constant[pivot]
            tested = tested[tested != pivot]
        statistic = wald_statistic(contrasts[tested], contrasts[tested] @ x, fit.covariance_factor)
    return wald_test("", statistic, constraints, freedom if fit.clusters is None else fit.clusters - 1)
