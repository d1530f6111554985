"""The probability that a new row has its event by a given time, from a Cox model with one baseline."""

import numpy as np

from fedlsq.orchestrator.results.estimates import Estimates
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array


def absolute_risks(
    model: Estimates, rows: Array, time: float, alpha: float | None
) -> tuple[Array, list[str]]:
    """A column of risks, and with `alpha` the two ends of their intervals; and the warnings about them.

    `rows` has the design's columns and then the offset. As in R's survfit, an interval is symmetric on the
    scale of the cumulative hazard.
    """
    baseline = model.baseline
    if baseline is None and model.design.grid is not None:
        raise InputError("the model's fit did not converge, so it has no baseline and gives no risks")
    if baseline is None:
        raise InputError("--at needs a Cox model with one baseline: fit it with --every")
    if len(baseline.centre) != rows.shape[1]:
        raise InputError("the model's baseline does not match its design")
    hazard, variance, slopes, doubts = baseline._at(time)
    centred = rows - baseline.centre
    # Beyond this, every risk is 1 in any case.
    relative = np.exp(np.minimum(centred @ np.r_[model._coefficients, 1.0], 300))
    hazards = (relative * hazard)[:, None]
    if alpha is not None:
        factor = np.zeros((0, 0)) if model.covariance_factor is None else model.covariance_factor
        from_coefficients = np.square((hazard * centred[:, :-1] + slopes) @ factor).sum(axis=1)
        margins = (model._quantile(alpha) * relative * np.sqrt(variance + from_coefficients))[:, None]
        hazards = np.hstack([hazards, np.maximum(hazards - margins, 0), hazards + margins])
    return -np.expm1(-hazards) + 0.0, doubts
