"""The predictions of a model whose response has several levels: a probability for each of them."""

import numpy as np
import scipy.special

from fedlsq.orchestrator.results.estimates import Estimates
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.models.kinds.categorical import Categorical

# So many rows are predicted at a time, since each has a gradient for each level.
_NUMBERS_AT_A_TIME = 2**22


def prediction_names(model: Estimates, kind: Categorical, scale: str, has_interval: bool) -> list[str]:
    """Name the columns of `level_predictions`. None begins with text that a spreadsheet would run."""
    names = [f"P({level})" for level in model.levels]
    if scale == "link":
        names = list(kind.linear_predictors(model.levels, model.design.width))
    if not has_interval:
        return names
    if names == ["prediction"]:
        return ["prediction", "low", "high"]
    return [each for name in names for each in (name, f"{name} low", f"{name} high")]


def level_predictions(
    model: Estimates, kind: Categorical, rows: Array, scale: str, quantile: float | None
) -> Array:
    """Predict for rows of the design, which have the offset last. A row that has a NaN gets NaN.

    With a `quantile`, each column is followed by the ends of an interval of so many standard errors. A
    probability's interval is symmetric in its log-odds, and so lies between 0 and 1.
    """
    x = model._coefficients
    factor = model.covariance_factor
    if quantile is None or factor is None:
        factor = np.zeros((len(x), 1))
    reaches = np.array([0.0] if quantile is None else [0.0, -quantile, quantile])
    names = prediction_names(model, kind, scale, quantile is not None)
    predicted = np.full((len(rows), len(names)), np.nan)
    complete = np.flatnonzero(~np.isnan(rows).any(axis=1))
    step = max(_NUMBERS_AT_A_TIME // (len(model.levels) * len(x)), 1)
    for start in range(0, len(complete), step):
        some = complete[start : start + step]
        a, offset = rows[some, :-1], rows[some, -1]
        if scale == "link":
            parts = kind.linear_predictors(model.levels, model.design.width).values()
            values = np.column_stack([a @ (part @ x) + offset for part in parts])
            errors = np.column_stack([np.linalg.norm(a @ (part @ factor), axis=1) for part in parts])
        else:
            values, errors = kind.log_odds(a, offset, x, factor)
        predicted[some] = (values[:, :, None] + errors[:, :, None] * reaches).reshape(len(some), -1)
    return predicted if scale == "link" else np.asarray(scipy.special.expit(predicted))
