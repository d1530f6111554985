"""A fitted regression. Its attributes are named as statsmodels names them."""

import json
import math
import os
from collections.abc import Iterator
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from itertools import compress
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import scipy.special
from pydantic import TypeAdapter

from fedlsq.orchestrator.results.result import FORMAT_VERSION, Result, jsonable
from fedlsq.orchestrator.results.summary import summary_text
from fedlsq.shards.atomic import write_atomically
from fedlsq.shards.formulas.design import Design, read_design
from fedlsq.shards.formulas.design_rows import predictions
from fedlsq.shards.opening import quoted, reading
from fedlsq.shards.tables.files import frame_table
from fedlsq.shards.tables.parts import Columns
from fedlsq.shards.text.options import column_key
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.models.linear import square_root
from fedlsq.solvers.models.wald import WaldTest, read_hypothesis, wald_statistic, wald_test

Series: TypeAlias = "pd.Series[float]"


@dataclass(frozen=True)
class SiteRows:
    used: int
    # For a missing value, or a weight of zero.
    dropped: int


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Model(Result):
    """The result of `fit`. An aliased term is NaN throughout, and so is a figure that the fit cannot give."""

    formula: str
    terms: list[str]
    site_rows: dict[str, SiteRows]
    cov_type: str
    ridge: float
    df_resid: float
    has_constant: bool
    total_squares: float
    log_weights: float
    f_statistic: float
    f_p_value: float
    tests: list[WaldTest]
    design: Design
    covariance_factor: Array | None

    @property
    def params(self) -> Series:
        return self._by_term(self.x)

    @property
    def aliased(self) -> list[str]:
        return [term for term, value in zip(self.terms, self.x, strict=True) if math.isnan(value)]

    @property
    def bse(self) -> Series:
        factor = self.covariance_factor
        errors = math.nan if factor is None else np.hypot.reduce(factor, axis=1, initial=0)
        return self._by_term(np.where(np.isnan(self.x), math.nan, errors))

    @property
    def use_t(self) -> bool:
        """Whether tests refer to t and F. With robust errors they refer to the normal and to chi-square."""
        return self.cov_type == "nonrobust"

    @property
    def tvalues(self) -> Series:
        return self.params / self.bse

    @property
    def pvalues(self) -> Series:
        low = -np.abs(self.tvalues.to_numpy())
        return self._by_term(
            2 * (scipy.special.stdtr(self.df_resid, low) if self.use_t else scipy.special.ndtr(low))
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The lower and upper limits, in columns 0 and 1, at the confidence level 1 − alpha."""
        if not 0 < alpha < 1:
            raise InputError(f"alpha must be between 0 and 1, not {alpha!r}")
        low = (
            scipy.special.stdtrit(self.df_resid, alpha / 2) if self.use_t else scipy.special.ndtri(alpha / 2)
        )
        return pd.DataFrame({0: self.params + low * self.bse, 1: self.params - low * self.bse})

    def cov_params(self) -> pd.DataFrame:
        factor, is_aliased = self.covariance_factor, np.isnan(self.x)
        covariance = np.full((len(self.x),) * 2, math.nan) if factor is None else factor @ factor.T
        covariance[is_aliased] = covariance[:, is_aliased] = math.nan
        return pd.DataFrame(covariance, self.terms, self.terms)

    @property
    def nobs(self) -> int:
        return sum(rows.used for rows in self.site_rows.values())

    @property
    def df_model(self) -> float:
        return self.nobs - self.df_resid - self.has_constant

    @property
    def ssr(self) -> float:
        return self.residual_norm**2

    @property
    def scale(self) -> float:
        """The residual variance. Its root is the residual standard error."""
        return self.ssr / self.df_resid if self.df_resid > 0 else math.nan

    @property
    def rsquared(self) -> float:
        return 1 - self.ssr / self.total_squares if self.total_squares else math.nan

    @property
    def rsquared_adj(self) -> float:
        total = self.total_squares
        return 1 - self.scale * (self.nobs - self.has_constant) / total if total else math.nan

    @property
    def fvalue(self) -> float:
        return self.f_statistic

    @property
    def f_pvalue(self) -> float:
        return self.f_p_value

    @property
    def llf(self) -> float:
        if not self.ssr:
            return math.inf
        return (self.log_weights - self.nobs * (math.log(2 * math.pi * self.ssr / self.nobs) + 1)) / 2

    @property
    def aic(self) -> float:
        return 2 * (self.nobs - self.df_resid) - 2 * self.llf

    @property
    def bic(self) -> float:
        return math.log(self.nobs) * (self.nobs - self.df_resid) - 2 * self.llf

    def wald_test(self, hypothesis: str) -> WaldTest:
        """Test linear equations in the terms' names jointly, as in "a = b" or "a = 0, 2*b = 1"."""
        contrasts, targets = read_hypothesis(hypothesis, self.terms)
        if contrasts[:, np.isnan(self.x)].any():
            raise InputError(f"cannot test {hypothesis!r}: it involves an aliased term")
        statistic = wald_statistic(
            contrasts, contrasts @ self._coefficients - targets, self.covariance_factor
        )
        if math.isnan(statistic):
            cause = "the fit has no standard errors"
            if self.covariance_factor is not None:
                cause = "its covariance is singular, as it is with too few clusters"
            raise InputError(f"cannot test {hypothesis!r}: {cause}")
        return wald_test(hypothesis, statistic, len(contrasts), self.df_resid if self.use_t else None)

    def predict(self, frame: pd.DataFrame, site: str | None = None) -> Series:
        """The fitted value of each row; NaN where a predictor is missing. Site effects need the `site`."""
        if isinstance(frame, pd.DataFrame):
            # A few new rows can look numeric where the whole column did not.
            text = set(map(column_key, self.design.text_columns))
            frame = frame.astype({name: "category" for name in frame if column_key(str(name)) in text})
        parts = self._predictions(frame_table(frame, "the frame"), site)
        return pd.Series(np.concatenate([np.empty(0), *parts]), frame.index)

    def _predictions(self, table: Columns, site: str | None) -> Iterator[Array]:
        has_effects = any(map(self.design.is_site_effect, self.design.terms))
        if has_effects and site is None:
            raise InputError(
                "the model has an effect for each site: say which site the rows are from (--site)"
            )
        return predictions(table, self.design, self._coefficients, str(site) if has_effects else None)

    def summary(self) -> str:
        return summary_text(self)

    def to_dict(self) -> dict[str, Any]:
        """The object that --json prints, and that `save` writes."""
        has_covariance = self.covariance_factor is not None
        values = {name: getattr(self, name) for name in _OWN_FIELDS} | {
            "site_rows": {site: asdict(rows) for site, rows in self.site_rows.items()},
            "tests": [{name: jsonable(value) for name, value in asdict(test).items()} for test in self.tests],
            "design": self.design.model_dump(mode="json"),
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

    def save(self, path: str | os.PathLike[str]) -> None:
        text = json.dumps(self.to_dict(), allow_nan=False) + "\n"
        write_atomically(Path(path), lambda stream: stream.writelines([text.encode()]))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Model":
        """A model from `save` or `fit --out`. Its formula is checked as an agent would check it."""
        with reading(Path(path), "model file"):
            saved = json.loads(Path(path).read_bytes())
        if (
            isinstance(saved, dict)
            and (version := saved.get("format_version", FORMAT_VERSION)) != FORMAT_VERSION
        ):
            raise InputError(
                f"{path} has format_version {quoted(version)}; this fedlsq reads {FORMAT_VERSION}"
            )
        if not isinstance(saved, dict) or not {"format_version", "design"} <= saved.keys():
            raise InputError(f"{path} is not a model: make one with fedlsq fit --out")
        try:
            return cls(**_restored(saved))
        except (KeyError, TypeError, ValueError) as error:
            cause = error if isinstance(error, InputError) else "a field is missing or wrong"
            raise InputError(f"{path} is not a valid model: {cause}") from error

    @cached_property
    def _coefficients(self) -> Array:
        return np.where(np.isnan(self.x), 0.0, self.x)

    def _by_term(self, values: Array) -> Series:
        return pd.Series(values, self.terms, copy=True)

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
    values = {"design": design, "x": x, "covariance_factor": _factor_of(saved["covariance"], len(x))}
    for field in fields(Model):
        if field.name not in values:
            value = math.nan if field.type is float and saved[field.name] is None else saved[field.name]
            values[field.name] = TypeAdapter(field.type).validate_python(value)  # type: ignore[arg-type]
    return values


def _factor_of(saved: object, size: int) -> Array | None:
    if saved is None:
        return None
    covariance = np.nan_to_num(np.array(saved, np.float64).reshape(size, size))
    scales = np.sqrt(np.abs(covariance.diagonal()))
    scales[scales == 0] = 1
    factor: Array = scales[:, None] * square_root(covariance / scales / scales[:, None], size)
    return factor
