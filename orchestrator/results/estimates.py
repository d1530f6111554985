"""A regression's coefficients and the statistics that follow from them, named as statsmodels names them."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
import scipy.special

from fedlsq.orchestrator.results.result import Result
from fedlsq.shards.formulas.design import INTERCEPT, Design
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.models.hypotheses import read_hypothesis
from fedlsq.solvers.models.wald import WaldTest, wald_statistic, wald_test
from fedlsq.solvers.sums.families import COX, FAMILIES, GAUSSIAN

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
    clusters: int | None = None
    # The rest is for the models beyond least squares, each of which has some.
    log_likelihood: float = math.nan
    # The terms whose estimates are infinite.
    separated: list[str] = field(default_factory=list)
    firth: bool = False
    deviance: float = math.nan
    null_deviance: float = math.nan
    dispersion: float = math.nan
    events: int | None = None
    null_log_likelihood: float = math.nan
    proportional_hazards: list[WaldTest] = field(default_factory=list)
    groups: int | None = None
    group_variance: float = math.nan
    residual_variance: float = math.nan
    reml: bool = False

    @property
    def family(self) -> str:
        """Such as "binomial". It is "cox" for Cox, and "gaussian" for a linear model."""
        return self.design.family or GAUSSIAN

    @property
    def link(self) -> str:
        return self.design.link or ("log" if self.family == COX else "identity")

    @property
    def icc(self) -> float:
        """The intraclass correlation of a model with a random intercept."""
        return self.group_variance / (self.group_variance + self.residual_variance)

    @property
    def _is_least_squares(self) -> bool:
        return self.family == GAUSSIAN and not self.design.is_mixed

    @property
    def _has_dispersion(self) -> bool:
        return self.family in FAMILIES and FAMILIES[self.family].has_dispersion

    @property
    def _ratio_name(self) -> str | None:
        """What e to the power of a coefficient is."""
        if self.link == "logit":
            return "odds ratio"
        if self.link == "cloglog" or self.family == COX:
            return "hazard ratio"
        by_family = {"binomial": "risk ratio", "poisson": "rate ratio", "gamma": "ratio of means"}
        return by_family[self.family.removeprefix("quasi")] if self.link == "log" else None

    def ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Odds, rate, risk or hazard ratios, with their intervals, for every term but the intercept."""
        if (name := self._ratio_name) is None:
            raise InputError(
                f"the coefficients of a model with the {self.link} link are not the logarithms of ratios"
            )
        limits = self.conf_int(alpha)
        logs = pd.DataFrame({name: self.params, "low": limits[0], "high": limits[1]})
        with np.errstate(over="ignore"):
            return logs.drop(INTERCEPT, errors="ignore").apply(np.exp)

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
        """Whether tests refer to t and F.

        By default they do where the errors rest on an estimated variance.
        """
        has_estimated_scale = self._is_least_squares or self._has_dispersion
        return (has_estimated_scale and self.cov_type == "nonrobust") or self.df_robust is not None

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
        reach = self._quantile(alpha) * self.bse
        return pd.DataFrame({0: self.params - reach, 1: self.params + reach})

    def _quantile(self, alpha: float) -> float:
        if not 0 < alpha < 1:
            raise InputError(f"alpha must be between 0 and 1, not {alpha!r}")
        return -float(
            scipy.special.stdtrit(self._df_tests, alpha / 2) if self.use_t else scipy.special.ndtri(alpha / 2)
        )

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
        """The residual variance. Its root is the residual standard error. For a GLM, the dispersion."""
        if not self._is_least_squares:
            return self.residual_variance if self.design.is_mixed else self.dispersion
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
        if not self._is_least_squares:
            return self.log_likelihood
        if not self.ssr:
            return math.inf
        return (self.log_weights - self.nobs * (math.log(2 * math.pi * self.ssr / self.nobs) + 1)) / 2

    @property
    def _parameters(self) -> float:
        """As statsmodels counts them for least squares, and otherwise as R does, with the variances."""
        return self.nobs - self.df_resid + (self.family == "gamma") + 2 * self.design.is_mixed

    @property
    def aic(self) -> float:
        return 2 * self._parameters - 2 * self.llf

    @property
    def bic(self) -> float:
        return math.log(self.events or self.nobs) * self._parameters - 2 * self.llf

    def wald_test(self, hypothesis: str) -> WaldTest:
        """Test whole terms, as in "ward", or linear equations, as in "a = b" or "a = 0, 2*b = 1", jointly."""
        wholes = {
            name: [at for at in columns if not math.isnan(self.x[at])]
            for name, columns in self.design.wholes().items()
        }
        contrasts, targets = read_hypothesis(hypothesis, self.terms, wholes)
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
