"""A fitted regression, to read, to predict from and to keep."""

import json
import os
from pathlib import Path
from typing import Any, Literal, get_args, overload

import numpy as np
import pandas as pd

from fedlsq.orchestrator.results.comparison import compare_models
from fedlsq.orchestrator.results.drawing.forest_plots import plot_model
from fedlsq.orchestrator.results.estimates import Estimates, Series
from fedlsq.orchestrator.results.model_file import model_arguments, model_json
from fedlsq.orchestrator.results.predictions.absolute_risk import absolute_risks
from fedlsq.orchestrator.results.predictions.level_predictions import level_predictions, prediction_names
from fedlsq.orchestrator.results.result import jsonable
from fedlsq.orchestrator.results.summary import summary_html, summary_text
from fedlsq.shards.atomic import write_atomically
from fedlsq.shards.columns import Columns
from fedlsq.shards.formulas.site.prediction import (
    design_rows,
    fitted_categories,
    missing_predictions,
    predictions,
    weights_of_new_rows,
)
from fedlsq.shards.names import quoted
from fedlsq.shards.opening import reading
from fedlsq.shards.tables.frame import FrameTable
from fedlsq.shards.text.options import TableOptions
from fedlsq.solvers.errors import InputError, warn
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.models.kinds.categorical import Categorical
from fedlsq.solvers.models.wald import WaldTest
from fedlsq.solvers.releases import MODEL_FORMATS

Scale = Literal["response", "link"]
Interval = Literal["confidence", "prediction"]
# The columns of a prediction with an interval.
PREDICTED = ("prediction", "low", "high")


class Model(Estimates):
    """The result of `fit`: its estimates and tests, and `summary`, `predict`, `save` and `load`."""

    @overload
    def predict(
        self, frame: pd.DataFrame, site: str | None = None, *, scale: Scale = ..., at: float | None = ...
    ) -> Series: ...

    @overload
    def predict(
        self,
        frame: pd.DataFrame,
        site: str | None = None,
        *,
        scale: Scale = ...,
        interval: Interval,
        alpha: float = ...,
        at: float | None = ...,
    ) -> pd.DataFrame: ...

    def predict(
        self,
        frame: pd.DataFrame,
        site: str | None = None,
        *,
        scale: Scale = "response",
        interval: Interval | None = None,
        alpha: float = 0.05,
        at: float | None = None,
    ) -> "Series | pd.DataFrame":
        """Predict the response of new rows. A row that lacks a predictor gets NaN, with a warning.

        An ordinal or a multinomial model gives a DataFrame, with a column `P(level)` for each level.

        Args:
            frame: The new rows.
            site: Their site, for a model with site effects.
            scale: "response" gives means, such as probabilities, and for Cox the hazard relative to a row
                whose terms are all zero. "link" gives the linear predictor.
            interval: "confidence", or for a linear model "prediction", adds the columns `low` and `high`.
                After a weighted fit, a prediction interval takes each row's weight from the same column.
            alpha: One minus the interval's level.
            at: For a Cox model that was fitted with `every`, a time. The prediction is then the probability
                of having the event by that time.
        """
        options = TableOptions().with_categories(
            fitted_categories(self.design, FrameTable(frame, "the frame").names)
        )
        fitted, doubts = self._predictions(
            FrameTable(frame, "the frame", options), site, scale, interval, alpha, at
        )
        warn(doubts, stacklevel=2)
        names = self._prediction_names(scale, interval)
        if names == ["prediction"]:
            return pd.Series(fitted[:, 0], frame.index)
        return pd.DataFrame(fitted, frame.index, names)

    def lr_test(self, other: "Model") -> WaldTest:
        """Test the smaller of two nested models of the same rows against the larger, by their likelihoods."""
        test, doubts = compare_models(self, other)
        warn(doubts, stacklevel=2)
        return test

    def _prediction_names(self, scale: str, interval: str | None) -> list[str]:
        """Name the columns of `_predictions`."""
        if isinstance(self._kind, Categorical):
            return prediction_names(self, self._kind, scale, has_interval=interval is not None)
        return list(PREDICTED[:1] if interval is None else PREDICTED)

    @np.errstate(all="ignore")
    def _predictions(
        self,
        table: Columns,
        site: str | None,
        scale: str,
        interval: str | None,
        alpha: float,
        at: float | None = None,
    ) -> tuple[Array, list[str]]:
        """A column of predictions, and with an interval two more; and the warnings about them."""
        if scale not in get_args(Scale) or interval not in (None, *get_args(Interval)):
            raise InputError('scale must be "response" or "link", and interval "confidence" or "prediction"')
        if interval is not None and self.separated:
            raise InputError("some of the model's estimates are infinite, so it has no intervals")
        if interval is not None and self.covariance_factor is None and (at is None or self.terms):
            raise InputError("the model has no standard errors, and so no intervals")
        if interval == "prediction" and self._kind.variance_of_new_row(self) is None:
            raise InputError("a prediction interval is for a linear model: ask for a confidence interval")
        if at is not None:
            if np.ndim(at) or isinstance(at, str):
                raise InputError("at must be one number: call predict once for each time")
            if scale == "link":
                raise InputError("--at gives a probability, and so cannot go with --scale link")
            rows = design_rows(table, self.design, site)
            risks, doubts = absolute_risks(self, rows, float(at), None if interval is None else alpha)
            return risks, [*doubts, *missing_predictions(risks[:, 0])]
        has_site_effects = self.design.has_site_factor
        if has_site_effects and site is None:
            raise InputError(
                "the model has an effect for each site: say which site the rows are from (--site)"
            )
        site = str(site) if has_site_effects else None
        if isinstance(self._kind, Categorical):
            quantile = None if interval is None else self._quantile(alpha)
            fitted = level_predictions(
                self, self._kind, design_rows(table, self.design, site), scale, quantile
            )
            return fitted, missing_predictions(fitted[:, 0])
        factor = None if interval is None else self.covariance_factor
        if interval == "prediction":
            factor = self._kind.factor_for_new_row(self)
        parts = predictions(table, self.design, self._coefficients, site, factor)
        linear_predictor, errors = np.concatenate([np.empty((0, 2)), *parts]).T
        doubts = missing_predictions(linear_predictor)
        if interval == "prediction":
            weights, about_weights = weights_of_new_rows(table, self.design)
            doubts += about_weights
            errors = np.sqrt(errors**2 + self._kind.variance_of_new_row(self, weights))
        columns: Array = linear_predictor[:, None]
        if interval is not None:
            margin = errors * self._quantile(alpha)
            columns = np.column_stack(
                [linear_predictor, linear_predictor - margin, linear_predictor + margin]
            )
        if scale == "link":
            return columns, doubts
        means = self._kind.mean(self.link, columns)
        if self.link == "inverse" and interval is not None:
            # The mean falls as the predictor rises, and has no bound once that reaches zero.
            high = np.where(columns[:, 1] <= 0, np.inf, means[:, 1])
            means = np.column_stack([means[:, 0], means[:, 2], high])
        return means, doubts

    def summary(self) -> str:
        """The table of coefficients and the statistics that `fedlsq fit` prints."""
        return summary_text(self)

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw a forest plot into a .png, .svg or .pdf file: by site, if it has each site's estimates."""
        plot_model(self, Path(path))

    def to_dict(self) -> dict[str, Any]:
        """The object that --json prints, and that `save` writes."""
        return super().to_dict() | model_json(self)

    def _stored(self) -> dict[str, Any]:
        """What a study keeps. It has the covariance's factor, as one made again has only half its digits."""
        return self.to_dict() | {"covariance": None, "covariance_factor": jsonable(self.covariance_factor)}

    @classmethod
    def _from_stored(cls, stored: dict[str, Any]) -> "Model":
        return cls(**model_arguments(stored))

    def _repr_html_(self) -> str:
        return summary_html(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a JSON file, as `fit --out` does."""
        text = json.dumps(self.to_dict(), allow_nan=False) + "\n"
        write_atomically(Path(path), lambda stream: stream.writelines([text.encode()]))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Model":
        """Read a model that `save` or `fit --out` wrote. Its formula is checked as an agent checks one."""
        with reading(Path(path), "model file"):
            saved = json.loads(Path(path).read_bytes())
        if isinstance(saved, dict) and saved.get("format_version", 1) not in MODEL_FORMATS:
            version = quoted(saved["format_version"])
            known = f"{MODEL_FORMATS[0]} to {MODEL_FORMATS[-1]}"
            raise InputError(f"{path} has format_version {version}; this fedlsq reads {known}")
        if not isinstance(saved, dict) or not {"format_version", "design"} <= saved.keys():
            raise InputError(f"{path} is not a model: make one with fedlsq fit --out")
        try:
            return cls._from_stored(saved)
        except (KeyError, TypeError, ValueError) as error:
            cause = error if isinstance(error, InputError) else "a field is missing or wrong"
            raise InputError(f"{path} is not a valid model: {cause}") from error

    def __repr__(self) -> str:
        return f"<Model: {self.formula!r} on {self.nobs:,} rows, {self.message}>"
