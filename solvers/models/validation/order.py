"""Judge a Cox model by whether it puts the events in the right order."""

import math

import numpy as np

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Slot, Steps
from fedlsq.solvers.models.newton import CautiousAsking, Newton
from fedlsq.solvers.models.survival.concordance import concordance
from fedlsq.solvers.models.validation.validator import ModelOnRows, Performance, Validator
from fedlsq.solvers.stopping import Stop
from fedlsq.solvers.sums.survival.cox import cox_pairs, cox_step


def _judge(predictions: ModelOnRows) -> Steps[Performance]:
    problem, x = predictions.problem, predictions.x
    slots = {"information": Slot((1, 1)), "deviance": Slot(), "events": Slot()}
    at_x = yield problem.request(cox_step.name, slots, x=x, w=x[:, None])
    events = round(float(at_x["events"]))
    if not events:
        raise InputError("these rows have no events, so there is nothing to judge the model by")
    performance = Performance({"events": events}, deviance=float(at_x["deviance"]))
    found = yield from concordance(problem, x)
    if found is None:
        performance.add("concordance", None, None)
        performance.warnings.append("there is no concordance, as no one fails while another is at risk")
    else:
        performance.add("concordance", found.share, found.std_error, is_share=True)
    yield from _add_slope(predictions, float(at_x["information"][0, 0]), performance)
    return performance


def _add_slope(predictions: ModelOnRows, information: float, performance: Performance) -> Steps[None]:
    """Fit a Cox model whose one term is the linear predictor, by a climb along the direction of x."""
    problem, x = predictions.problem, predictions.x
    performance.add("calibration_slope", None, None)
    if information > 1e-11:
        w = x[:, None] / math.sqrt(information)
        stage = Newton(problem, cox_step.name, (), x, w, settled=1e-5, is_shown=False)
        state = yield from predictions.journal.run("slope", stage, CautiousAsking())
        if state.stop == Stop.CONVERGED:
            largest = np.abs(x).argmax()
            std_error = None if predictions.is_weighted else abs(float(state.w[largest, 0] / x[largest]))
            performance.add("calibration_slope", float(state.x[largest] / x[largest]), std_error)
            return
    performance.warnings.append(
        "there is no calibration slope, as the predictions are all alike or put the events in perfect order"
    )


BY_ORDER = Validator(
    _judge,
    (cox_step, cox_pairs),
    "the sums of the model's terms, and of their products in pairs, in several rounds with the rows weighted "
    "by the model, over those at risk, with no event time, "
    "and counts of the pairs of rows whose order of events the model gets right or wrong",
    predicts_mean=False,
)
