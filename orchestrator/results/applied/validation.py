"""How well a saved model predicts some rows: as an object, as JSON, as a summary and as a plot."""

import os
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel

from fedlsq.orchestrator.results.applied.applied_model import AppliedModel, Interval, Writer, interval_text
from fedlsq.orchestrator.results.drawing.calibration_plot import CalibrationPoint, plot_calibration
from fedlsq.solvers.errors import InputError

# A figure under this share of its interval's width is shown as 0, as the intercept on the training data is.
_ROUNDING = 1e-8
# The figures in the order of the summary, each with its label.
_LABELS = {
    "auc": "AUC",
    "concordance": "Harrell's C",
    "brier": "Brier score",
    "rmse": "RMSE",
    "r_squared": "R-squared",
    "calibration_intercept": "calibration intercept",
    "calibration_slope": "calibration slope",
    "observed": "mean outcome",
    "predicted": "mean prediction",
}


class RiskGroup(BaseModel, frozen=True):
    """Patients with like predictions, about a tenth of all."""

    rows: float
    """How many they are. With weights, this is their total weight."""
    events: float
    """How many of them have the event."""
    predicted: float
    """Their mean predicted risk."""
    observed: float
    """The share of them that has the event."""
    interval: Interval | None
    """Wilson's 95% interval for that share."""


class Validation(AppliedModel, frozen=True):
    """The result of `validate`.

    A figure is None if this kind of model has none, or if it cannot be computed, which a warning then says.
    """

    on_training_data: Literal["yes", "maybe", "no"]
    """Whether these are rows that the model was fitted on."""
    events: float | None = None
    """For a yes-or-no outcome or a Cox model, how many events the rows have."""
    observed: float | None = None
    """The mean of the response."""
    predicted: float | None = None
    """The mean of the predictions."""
    auc: float | None = None
    """The area under the ROC curve: how often an event has a higher prediction than a non-event."""
    auc_std_error: float | None = None
    """DeLong's standard error of the AUC."""
    auc_interval: Interval | None = None
    """Its 95% interval."""
    brier: float | None = None
    """The mean squared error of the predicted risks."""
    calibration_intercept: float | None = None
    """What must be added to the predicted log odds to fit these rows. It is 0 at best."""
    calibration_intercept_std_error: float | None = None
    """Its standard error."""
    calibration_intercept_interval: Interval | None = None
    """Its 95% interval."""
    calibration_slope: float | None = None
    """The slope of the outcome on the predicted log odds or log hazard. Under 1, those are too extreme."""
    calibration_slope_std_error: float | None = None
    """Its standard error."""
    calibration_slope_interval: Interval | None = None
    """Its 95% interval."""
    calibration: list[RiskGroup] | None = None
    """The predicted and the observed risk in groups of patients, from the lowest risk up."""
    is_grouped: bool | None = None
    """Whether a site's limits made it count its patients in small groups, for the AUC and `calibration`."""
    concordance: float | None = None
    """Harrell's C of a Cox model, over the pairs within each site and stratum."""
    concordance_std_error: float | None = None
    """Its standard error."""
    concordance_interval: Interval | None = None
    """Its 95% interval."""
    rmse: float | None = None
    """For a number, the root of the mean squared error."""
    r_squared: float | None = None
    """One less the squared errors' share of the variation. It is negative if the mean predicts better."""

    def to_dict(self) -> dict[str, Any]:
        """The object that --json prints. It has only the figures of this kind of model."""
        left_out = {name for name, value in self if value is None} - self.model_fields_set
        return {name: value for name, value in super().to_dict().items() if name not in left_out}

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw the calibration of a yes-or-no outcome into a .png, .svg or .pdf file."""
        if not self.calibration:
            raise InputError(
                "there is no calibration to plot: that needs a yes-or-no outcome, with both values"
            )
        figures = [
            " ".join(filter(None, (row[0], row[1]))) for row in self._figure_table(lambda x: f"{x:z.2f}")
        ]
        plot_calibration(self._points(), Path(path), " ".join(self.formula.split()), figures[1:5])

    def _points(self) -> list[CalibrationPoint]:
        return [
            CalibrationPoint(each.predicted, each.observed, each.interval) for each in self.calibration or ()
        ]

    def _figure_table(self, write: Writer) -> list[list[str]]:
        rows = [["", "estimate", "95% CI"]]
        for name, label in _LABELS.items():
            if name in self.model_fields_set:
                value, interval = getattr(self, name), getattr(self, f"{name}_interval", None)
                if (
                    value is not None
                    and interval is not None
                    and abs(value) < _ROUNDING * (interval[1] - interval[0])
                ):
                    value = 0.0
                rows.append(
                    [label, "not computed" if value is None else write(value), interval_text(interval, write)]
                )
        return rows

    def _tables(self, write: Writer, write_p: Writer) -> list[list[list[str]]]:
        tables = [self._figure_table(write)]
        if self.calibration:
            rows = [["risk group", "rows", "events", "predicted", "observed", "95% CI"]]
            for at, each in enumerate(self.calibration, 1):
                counts = [f"{count:,.8g}" for count in (each.rows, each.events)]
                risks = [f"{each.predicted:.3f}", f"{each.observed:.3f}"]
                rows.append([str(at), *counts, *risks, interval_text(each.interval, lambda x: f"{x:.3f}")])
            tables.append(rows)
        return tables

    def _notes(self) -> list[tuple[str, str]]:
        notes = [] if self.events is None else [("events", f"{self.events:,.8g}")]
        if self.is_grouped:
            notes.append(
                ("grouped", "the sites counted a few patients at a time, for the AUC and the risk groups")
            )
        return [*notes, *super()._notes()]
