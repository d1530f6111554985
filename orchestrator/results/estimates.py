"""A regression's coefficients and the statistics that follow from them, named as statsmodels names them."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
import scipy.special

from fedlsq.orchestrator.results.result import Result
from fedlsq.shards.formulas.design import Design
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.models.wald import WaldTest, read_hypothesis, wald_statistic, wald_test

Series: TypeAlias = "pd.Series[float]"


@dataclass(frozen=True)
class SiteRows:
    used: int
    # For a missing value, or a weight of zero.
    dropped: int


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Estimates(Result):
    """An aliased term is NaN throughout, and so is a figure that the fit cannot give."""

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
    # How many rows lack each column. A row may count for several.
    dropped_by_column: dict[str, int] = field(default_factory=dict)
    # Set where robust errors refer to t: the residual's degrees of freedom, or one less than the clusters.
    df_robust: float | None = None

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
        """Whether tests refer to t and F. With robust errors the default is the normal and chi-square."""
        return self.cov_type == "nonrobust" or self.df_robust is not None

    @property
    def _df_tests(self) -> float:
        return self.df_resid if self.df_robust is None else self.df_robust

    @property
    def tvalues(self) -> Series:
        return self.params / self.bse

    @property
    def pvalues(self) -> Series:
        low = -np.abs(self.tvalues.to_numpy())
        return self._by_term(
            2 * (scipy.special.stdtr(self._df_tests, low) if self.use_t else scipy.special.ndtr(low))
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The lower and upper limits, in columns 0 and 1, at the confidence level 1 − alpha."""
        if not 0 < alpha < 1:
            raise InputError(f"alpha must be between 0 and 1, not {alpha!r}")
        low = (
            scipy.special.stdtrit(self._df_tests, alpha / 2) if self.use_t else scipy.special.ndtri(alpha / 2)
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
        return wald_test(hypothesis, statistic, len(contrasts), self._df_tests if self.use_t else None)

    @cached_property
    def _coefficients(self) -> Array:
        return np.where(np.isnan(self.x), 0.0, self.x)

    def _by_term(self, values: Array) -> Series:
        return pd.Series(values, self.terms, copy=True)
