"""Robust covariances of a fit's coefficients: the sandwich, whose middle is a sum over the sites."""

import numpy as np

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Slot, Steps
from fedlsq.solvers.models.fitting import Fitting, Inference
from fedlsq.solvers.sums.declaration import Operation
from fedlsq.solvers.sums.regression import cluster_scores, jackknife_scores, row_scores, site_score

CLASSICAL = "nonrobust"
COV_TYPES = (CLASSICAL, "HC0", "HC1", "HC3", "cluster")
_SCORES = {"HC0": row_scores, "HC1": row_scores, "HC3": jackknife_scores, "cluster": site_score}


def cov_type_named(name: object) -> str:
    """The proper name of a covariance type that was typed in any case."""
    for cov_type in COV_TYPES:
        if str(name).lower() == cov_type.lower():
            return cov_type
    raise InputError(f"there is no covariance type {name!r}; choose from {', '.join(COV_TYPES)}")


def score_operation(cov_type: str, has_cluster_column: bool) -> Operation | None:
    """The operation that sums the middle of a sandwich. Classical errors need none."""
    if has_cluster_column:
        return cluster_scores
    return _SCORES.get(cov_type)


def add_sandwich(fitting: Fitting, result: Inference, w: Array, is_corrected: bool = True) -> Steps[None]:
    """Give `result` its robust covariance, where WWᵀ is the inverse information.

    With `is_corrected`, a clustered one is corrected for few rows and clusters, as in statsmodels.
    """
    problem, rows = fitting.problem, fitting.rows
    rank = w.shape[1]
    freedom = rows - result.parameters
    operation = score_operation(fitting.cov_type, fitting.has_cluster_column)
    assert operation is not None
    slots = {"middle": problem.slot(rank, rank)}
    if operation is jackknife_scores:
        slots["undefined"] = Slot()
    if operation is cluster_scores:
        slots["clusters"] = Slot()
    total = yield problem.request(operation.name, slots, x=result.solution.x, w=w)
    if total.get("undefined", 0) > 0.5:
        result.warnings.append(
            "this fit cannot give HC3 standard errors: a row has leverage 1, as a level with one row does"
        )
        return
    correction, max_rank = 1.0, rank
    if fitting.cov_type == "HC1":
        correction = rows / freedom
    if fitting.cov_type == "cluster":
        clusters = round(float(total.get("clusters", fitting.sites_with_rows)))
        if clusters < 2:
            raise InputError("clustered errors need at least two clusters")
        result.clusters = clusters
        # Without a penalty the clusters' scores add up to zero, so the last direction is only rounding.
        max_rank = clusters - 1 if problem.penalty is None else clusters
        if is_corrected:
            correction = clusters / (clusters - 1) * (rows - 1) / freedom
    result.covariance_factor = np.sqrt(correction) * (w @ square_root(total["middle"], max_rank))


def square_root(matrix: Array, max_rank: int) -> Array:
    """L with LLᵀ equal to a symmetric matrix, from at most `max_rank` of its largest eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-14 * values[-1]
    kept[:-max_rank] = False
    root: Array = vectors[:, kept] * np.sqrt(values[kept])
    return root
