"""A fitted regression, to read, to predict from and to keep."""

import json
import math
import os
from dataclasses import asdict, fields
from itertools import compress
from pathlib import Path
from typing import Any, Literal, get_args, overload

import numpy as np
import pandas as pd

from fedlsq.orchestrator.results.comparison import compare_models
from fedlsq.orchestrator.results.estimates import Estimates, Series
from fedlsq.orchestrator.results.result import Result, jsonable, restored_fields
from fedlsq.orchestrator.results.summary import summary_html, summary_text
from fedlsq.shards.atomic import write_atomically
from fedlsq.shards.columns import Columns
from fedlsq.shards.formulas.design import read_design
from fedlsq.shards.formulas.site.prediction import fitted_categories, missing_predictions, predictions
from fedlsq.shards.names import quoted
from fedlsq.shards.opening import reading
from fedlsq.shards.tables.frame import FrameTable
from fedlsq.shards.text.options import TableOptions
from fedlsq.solvers.errors import InputError, warn
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.models.linear import square_root
from fedlsq.solvers.models.wald import WaldTest
from fedlsq.solvers.sums.families import COX, GAUSSIAN, LINKS

Scale = Literal["response", "link"]
Interval = Literal["confidence", "prediction"]
PREDICTED = ("prediction", "low", "high")
# The fields that only some kinds of model have in their JSON.
_OF_GLM = ("family", "link", "separated", "firth", "deviance", "null_deviance", "dispersion")
_OF_COX = ("family", "separated", "events", "null_log_likelihood", "proportional_hazards")
_OF_MIXED = ("groups", "group_variance", "residual_variance", "icc", "reml")


class Model(Estimates):
    """The result of `fit`: its estimates and tests, and `summary`, `predict`, `save` and `load`."""

    @overload
    def predict(self, frame: pd.DataFrame, site: str | None = None, *, scale: Scale = ...) -> Series: ...

    @overload
    def predict(
        self,
        frame: pd.DataFrame,
        site: str | None = None,
        *,
        scale: Scale = ...,
        interval: Interval,
        alpha: float = ...,
    ) -> pd.DataFrame: ...

    def predict(
        self,
        frame: pd.DataFrame,
        site: str | None = None,
        *,
        scale: Scale = "response",
        interval: Interval | None = None,
        alpha: float = 0.05,
    ) -> "Series | pd.DataFrame":
        """The fitted value of each row; NaN, with a warning, where a predictor is missing.

        Args:
            frame: The new rows.
            site: Their site, for a model with site effects.
            scale: "response" gives means, such as probabilities, and for Cox the hazard relative to a row
                whose terms are all zero. "link" gives the linear predictor.
            interval: "confidence", or for a linear model "prediction", adds the columns `low` and `high`.
            alpha: One less the interval's level.
        """
        options = TableOptions().with_categories(
            fitted_categories(self.design, FrameTable(frame, "the frame").names)
        )
        fitted = self._predictions(FrameTable(frame, "the frame", options), site, scale, interval, alpha)
        warn(missing_predictions(fitted[:, 0]), stacklevel=2)
        if interval is None:
            return pd.Series(fitted[:, 0], frame.index)
        return pd.DataFrame(fitted, frame.index, list(PREDICTED))

    def lr_test(self, other: "Model") -> WaldTest:
        """Test the smaller of two models of the same rows against the larger."""
        test, doubts = compare_models(self, other)
        warn(doubts, stacklevel=2)
        return test

    @np.errstate(all="ignore")
    def _predictions(
        self, table: Columns, site: str | None, scale: str, interval: str | None, alpha: float
    ) -> Array:
        """A column of predictions, and with an interval two more."""
        if scale not in get_args(Scale) or interval not in (None, *get_args(Interval)):
            raise InputError('scale must be "response" or "link", and interval "confidence" or "prediction"')
        if interval is not None and self.covariance_factor is None:
            raise InputError("the model has no standard errors, and so no intervals")
        if interval == "prediction" and self.family != GAUSSIAN:
            raise InputError("a prediction interval is for a linear model: ask for a confidence interval")
        has_effects = any(map(self.design.is_site_effect, self.design.terms))
        if has_effects and site is None:
            raise InputError(
                "the model has an effect for each site: say which site the rows are from (--site)"
            )
        factor = None if interval is None else self.covariance_factor
        parts = predictions(
            table, self.design, self._coefficients, str(site) if has_effects else None, factor
        )
        eta, errors = np.concatenate([np.empty((0, 2)), *parts]).T
        if interval == "prediction":
            # For a row of weight 1, and in a new group.
            errors = np.sqrt(errors**2 + self.scale + np.nan_to_num(self.group_variance))
        columns: Array = (
            eta[:, None]
            if interval is None
            else eta[:, None] + np.outer(errors * self._quantile(alpha), [0, -1, 1])
        )
        if scale == "link" or self.family == GAUSSIAN:
            return columns
        means: Array = LINKS[self.link].mean(columns)
        if self.link == "inverse" and interval is not None:
            # The mean falls as the predictor rises, and has no bound once that reaches zero.
            means = np.column_stack(
                [means[:, 0], means[:, 2], np.where(columns[:, 1] <= 0, np.inf, means[:, 1])]
            )
        return means

    def summary(self) -> str:
        return summary_text(self)

    @property
    def _format_version(self) -> int:
        """The oldest that can hold it, so that more releases can open it."""
        has_labels = any(factor.label for factor in self.design.factors)
        return 2 if has_labels or self.design.needs or self.df_robust is not None else 1

    def to_dict(self) -> dict[str, Any]:
        """The object that --json prints, and that `save` writes."""
        has_covariance = self.covariance_factor is not None
        own = _OF_MIXED if self.design.is_mixed else {GAUSSIAN: (), COX: _OF_COX}.get(self.family, _OF_GLM)
        values: dict[str, Any] = {name: getattr(self, name) for name in (*_SHARED_FIELDS, *own)} | {
            "site_rows": {site: asdict(rows) for site, rows in self.site_rows.items()},
            "design": self.design.saved(),
            "format_version": self._format_version,
            "aliased": self.aliased,
            "std_errors": self.bse.to_numpy(),
            "t_values": self.tvalues.to_numpy(),
            "p_values": self.pvalues.to_numpy(),
            "conf_int": self.conf_int().to_numpy(),
            "rows": self.nobs,
            "df_model": self.df_model,
            "r_squared": self.rsquared,
            "adj_r_squared": self.rsquared_adj,
            "residual_std_error": math.sqrt(self.scale) if self.family == GAUSSIAN else None,
            "log_likelihood": self.llf,
            "aic": self.aic,
            "bic": self.bic,
            "covariance": self.cov_params().to_numpy() if has_covariance else None,
        }
        for name in values.keys() & {"tests", "proportional_hazards"}:
            values[name] = [
                {key: jsonable(value) for key, value in asdict(test).items()} for test in values[name]
            ]
        return super().to_dict() | {name: jsonable(value) for name, value in values.items()}

    def _stored(self) -> dict[str, Any]:
        """A factor that is made again from the covariance has only half of its digits."""
        return self.to_dict() | {"covariance": None, "covariance_factor": jsonable(self.covariance_factor)}

    @classmethod
    def _from_stored(cls, stored: dict[str, Any]) -> "Model":
        return cls(**_restored(stored))

    def _repr_html_(self) -> str:
        return summary_html(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        text = json.dumps(self.to_dict(), allow_nan=False) + "\n"
        write_atomically(Path(path), lambda stream: stream.writelines([text.encode()]))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Model":
        """A model from `save` or `fit --out`. Its formula is checked as an agent would check it."""
        with reading(Path(path), "model file"):
            saved = json.loads(Path(path).read_bytes())
        if isinstance(saved, dict) and (version := saved.get("format_version", 1)) not in (1, 2):
            raise InputError(f"{path} has format_version {quoted(version)}; this fedlsq reads 1 and 2")
        if not isinstance(saved, dict) or not {"format_version", "design"} <= saved.keys():
            raise InputError(f"{path} is not a model: make one with fedlsq fit --out")
        try:
            return cls(**_restored(saved))
        except (KeyError, TypeError, ValueError) as error:
            cause = error if isinstance(error, InputError) else "a field is missing or wrong"
            raise InputError(f"{path} is not a valid model: {cause}") from error

    def __repr__(self) -> str:
        return f"<Model: {self.formula!r} on {self.nobs:,} rows, {self.message}>"


_SHARED_FIELDS = [
    field.name
    for field in fields(Model)[len(fields(Result)) :]
    if field.name not in ("covariance_factor", *_OF_GLM, *_OF_COX, *_OF_MIXED)
]


def _restored(saved: dict[str, Any]) -> dict[str, Any]:
    design = read_design(json.dumps(saved["design"]))
    x = np.array(saved["x"], np.float64)
    if x.shape != (design.width,) or saved["terms"] != design.column_names():
        raise InputError("its coefficients do not match its design")
    # A null counts as 0 in a prediction, which is right for an aliased term alone.
    if np.isinf(x).any() or list(compress(saved["terms"], np.isnan(x))) != saved["aliased"]:
        raise InputError("a coefficient is missing or not finite")
    if (exact := saved.get("covariance_factor")) is not None:
        factor: Array | None = np.array(exact, np.float64).reshape(len(x), -1)
    else:
        factor = _factor_of(saved["covariance"], len(x))
    # A test that cannot be made has nulls.
    unknown = {"statistic": math.nan, "p_value": math.nan}
    saved = saved | {
        "proportional_hazards": [
            test | unknown if test["statistic"] is None else test
            for test in saved.get("proportional_hazards", [])
        ]
    }
    return restored_fields(Model, saved, {"design": design, "x": x, "covariance_factor": factor})


def _factor_of(saved: object, size: int) -> Array | None:
    if saved is None:
        return None
    covariance = np.nan_to_num(np.array(saved, np.float64).reshape(size, size))
    scales = np.sqrt(np.abs(covariance.diagonal()))
    scales[scales == 0] = 1
    factor: Array = scales[:, None] * square_root(covariance / scales / scales[:, None], size)
    return factor
