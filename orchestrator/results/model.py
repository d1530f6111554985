"""A fitted regression, to read, to predict from and to keep."""

import json
import math
import os
from dataclasses import asdict, fields
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fedlsq.orchestrator.results.estimates import Estimates, Series
from fedlsq.orchestrator.results.result import Result, jsonable, restored_fields
from fedlsq.orchestrator.results.summary import summary_html, summary_text
from fedlsq.shards.atomic import write_atomically
from fedlsq.shards.columns import Columns
from fedlsq.shards.formulas.design import read_design
from fedlsq.shards.formulas.prediction import fitted_categories, missing_predictions, predictions
from fedlsq.shards.names import quoted
from fedlsq.shards.opening import reading
from fedlsq.shards.tables.frame import FrameTable
from fedlsq.shards.text.options import TableOptions
from fedlsq.solvers.errors import InputError, warn
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.models.linear import square_root


class Model(Estimates):
    """The result of `fit`: its estimates and tests, and `summary`, `predict`, `save` and `load`."""

    def predict(self, frame: pd.DataFrame, site: str | None = None) -> Series:
        """The fitted value of each row; NaN, with a warning, where a predictor is missing.

        A model with site effects needs the `site`.
        """
        options = TableOptions().with_categories(
            fitted_categories(self.design, FrameTable(frame, "the frame").names)
        )
        fitted = self._predictions(FrameTable(frame, "the frame", options), site)
        warn(missing_predictions(fitted), stacklevel=2)
        return pd.Series(fitted, frame.index)

    def _predictions(self, table: Columns, site: str | None) -> Array:
        has_effects = any(map(self.design.is_site_effect, self.design.terms))
        if has_effects and site is None:
            raise InputError(
                "the model has an effect for each site: say which site the rows are from (--site)"
            )
        parts = predictions(table, self.design, self._coefficients, str(site) if has_effects else None)
        return np.concatenate([np.empty(0), *parts])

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
        values = {name: getattr(self, name) for name in _OWN_FIELDS} | {
            "site_rows": {site: asdict(rows) for site, rows in self.site_rows.items()},
            "tests": [{name: jsonable(value) for name, value in asdict(test).items()} for test in self.tests],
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
            "residual_std_error": math.sqrt(self.scale),
            "log_likelihood": self.llf,
            "aic": self.aic,
            "bic": self.bic,
            "covariance": self.cov_params().to_numpy() if has_covariance else None,
        }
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


_OWN_FIELDS = [
    field.name for field in fields(Model)[len(fields(Result)) :] if field.name != "covariance_factor"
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
    return restored_fields(Model, saved, {"design": design, "x": x, "covariance_factor": factor})


def _factor_of(saved: object, size: int) -> Array | None:
    if saved is None:
        return None
    covariance = np.nan_to_num(np.array(saved, np.float64).reshape(size, size))
    scales = np.sqrt(np.abs(covariance.diagonal()))
    scales[scales == 0] = 1
    factor: Array = scales[:, None] * square_root(covariance / scales / scales[:, None], size)
    return factor
