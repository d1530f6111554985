"""Judge the predictions of a number by their squared errors."""

import math

import numpy as np

from fedlsq.solvers.exchange import Slot, Steps, Sums
from fedlsq.solvers.models.validation.validator import ModelOnRows, Performance, Validator
from fedlsq.solvers.sums.gram import gradient
from fedlsq.solvers.sums.predictions.validation import prediction_errors
from fedlsq.solvers.sums.regression import spread, totals

_DISCLOSURE = "the sums of the response, of a model's predictions and of their errors, and of their squares"
_ERROR_SUMS = (
    "weight",
    "response",
    "squared_response",
    "predicted",
    "squared_errors",
    "deviance",
    "log_odds",
    "squared_log_odds",
)


def error_sums(predictions: ModelOnRows, centre: float = 0.0) -> Steps[Sums]:
    """Ask for the sums of `prediction_errors`, with the response's squares taken about `centre`."""
    slots = dict.fromkeys(_ERROR_SUMS, Slot())
    total: Sums = yield predictions.problem.request(
        prediction_errors.name, slots, x=predictions.x, centre=np.array(centre)
    )
    return total


def _judge_means(predictions: ModelOnRows) -> Steps[Performance]:
    first = yield from error_sums(predictions)
    weight = float(first["weight"])
    mean = float(first["response"]) / weight
    # A second round, because Σy² − nȳ² cancels where the mean is large.
    total = yield from error_sums(predictions, mean)
    squares = float(total["squared_errors"]), float(total["squared_response"])
    performance = _performance(weight, mean, float(total["predicted"]) / weight, *squares)
    performance.deviance = float(total["deviance"])
    return performance


def _judge_linear(predictions: ModelOnRows) -> Steps[Performance]:
    problem, x = predictions.problem, predictions.x
    sums = yield problem.request(
        totals.name, {"weight": Slot(), "response": Slot(), "columns": Slot(x.shape)}
    )
    weight = float(sums["weight"])
    mean = float(sums["response"]) / weight
    about_mean = yield problem.request(spread.name, {"centred": Slot()}, mean=np.array(mean), constant=x)
    errors = float((yield problem.request(gradient.name, {"squares": Slot()}, x=x))["squares"])
    predicted = float(sums["columns"] @ x) / weight
    performance = _performance(weight, mean, predicted, errors, float(about_mean["centred"]))
    performance.deviance = errors
    return performance


def _performance(
    weight: float, mean: float, predicted: float, errors: float, about_mean: float
) -> Performance:
    performance = Performance({"observed": mean, "predicted": predicted, "rmse": math.sqrt(errors / weight)})
    if about_mean > 1e-28 * weight * mean**2:
        performance.figures["r_squared"] = 1 - errors / about_mean
    else:
        performance.figures["r_squared"] = None
        performance.warnings.append("there is no R-squared, as the response is the same in every row")
    return performance


BY_ERRORS = Validator(_judge_means, (prediction_errors,), _DISCLOSURE)
BY_RESIDUALS = Validator(
    _judge_linear,
    (totals, spread, gradient),
    "the sums of the model's terms and response, and of their products in pairs",
)
