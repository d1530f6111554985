"""A regression's coefficients and the statistics that follow from them, named as statsmodels names them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
import scipy.special

from fedlsq.orchestrator.results.propensity import Propensity
from fedlsq.orchestrator.results.result import Result
from fedlsq.shards.formulas.design import Design
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.models.covariance import CLASSICAL
from fedlsq.solvers.models.heterogeneity import Heterogeneity
from fedlsq.solvers.models.hypotheses import read_hypothesis
from fedlsq.solvers.models.kind import ModelKind
from fedlsq.solvers.models.survival.baseline import Baseline
from fedlsq.solvers.models.wald import WaldTest, wald_statistic, wald_test

Series: TypeAlias = "pd.Series[float]"


@dataclass(frozen=True)
class SiteRows:
    """How many of one site's rows a fit used, and how many it dropped."""

    used: int
    """The rows that are in the fit."""
    dropped: int
    """The rows that were left out for a missing value, or for a weight of zero."""


def rows_by_site(site_rows: Mapping[str, SiteRows | None], withheld: SiteRows | None) -> dict[str, SiteRows]:
    """List the sites' counts, with one entry for all the sites that withhold theirs."""
    counts = {site: rows for site, rows in site_rows.items() if rows is not None}
    if withheld is not None:
        name = " + ".join(site for site, rows in site_rows.items() if rows is None)
        # A site may have that very name.
        while name in counts:
            name += " together"
        counts[name] = withheld
    return counts


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Estimates(Result):
    """The figures of a fitted model. An aliased term has NaN, and so has a figure that the fit lacks."""

    formula: str
    """The formula, as it was typed."""
    terms: list[str]
    """The name of each coefficient, in the order of `x`."""
    site_rows: dict[str, SiteRows | None]
    """How many rows each site used and dropped. None for a site whose `--pool-limits` withhold that."""
    withheld_rows: SiteRows | None = None
    """The same for all of those sites together, or None if there are none."""
    cov_type: str
    """The kind of standard errors: "nonrobust", "HC0", "HC1", "HC3" or "cluster"."""
    ridge: float
    """The weight of the penalty on the squared coefficients."""
    df_resid: float
    """The residual degrees of freedom."""
    has_constant: bool
    """Whether the terms span a constant, as they do with an intercept."""
    total_squares: float
    """For least squares, the response's sum of squares about its mean, or about 0 without a constant."""
    log_weights: float
    """For least squares, the sum of the logarithms of the weights."""
    f_statistic: float
    """For least squares, the F statistic of all the terms but the constant."""
    f_p_value: float
    """The p-value of `f_statistic`."""
    tests: list[WaldTest]
    """The tests that `tests` and `test_terms` asked for."""
    design: Design
    """How a table's columns become the model's. Its contents are internal."""
    covariance_factor: Array | None
    """A matrix L whose product LLᵀ is the covariance, or None if the fit has no standard errors."""
    dropped_by_column: dict[str, int] = field(default_factory=dict)
    """How many rows lack a value in each column. A row may count for several."""
    df_robust: float | None = None
    """With `use_t`, the degrees of freedom of t: one less than the clusters, or else `df_resid`."""
    clusters: int | None = None
    """How many clusters there are, if the errors are clustered."""
    log_likelihood: float = math.nan
    """The log-likelihood of a model other than least squares. `llf` has it for every model."""
    separated: list[str] = field(default_factory=list)
    """The terms whose estimates are infinite."""
    firth: bool = False
    """Whether a logistic fit has Firth's penalty."""
    deviance: float = math.nan
    """The deviance of a generalised linear model."""
    null_deviance: float = math.nan
    """The deviance of its null model, which has only the intercept, if any, and the offset."""
    dispersion: float = math.nan
    """The dispersion of a generalised linear model: Pearson's estimate, or 1 where the family fixes it."""
    null_test: WaldTest | None = None
    """For Cox or a generalised linear model, the likelihood-ratio test against the null model."""
    concordance: float = math.nan
    """A Cox model's share of pairs, within a site and stratum, in which the higher risk fails first."""
    concordance_std_error: float = math.nan
    """The standard error of `concordance`."""
    events: int | None = None
    """How many events a Cox model has."""
    null_log_likelihood: float = math.nan
    """A Cox model's log partial likelihood with every coefficient at zero."""
    proportional_hazards: list[WaldTest] = field(default_factory=list)
    """A Cox model's tests of proportional hazards: for each term, and then for all."""
    baseline: Baseline | None = None
    """For a Cox model that was fitted with `every`, its baseline hazard. `predict` with `at` uses it."""
    proportional_odds: list[WaldTest] = field(default_factory=list)
    """An ordinal model's tests of proportional odds: for each term, and then for all."""
    groups: int | None = None
    """How many groups the random effects have."""
    group_variance: float = math.nan
    """The variance of a random intercept."""
    residual_variance: float = math.nan
    """The variance within the groups. For a binomial or Poisson model it is on the scale of the link."""
    random_terms: list[str] = field(default_factory=list)
    """With random slopes, the coefficients that vary among the groups."""
    group_covariance: list[list[float]] = field(default_factory=list)
    """The covariance matrix of the `random_terms` among the groups, row by row."""
    singular: bool = False
    """Whether that matrix is singular."""
    reml: bool = False
    """Whether the random effects were fitted by REML."""
    propensity: Propensity | None = None
    """For a fit with `ipw`, its weights and the balance that they give."""
    heterogeneity: dict[str, Heterogeneity] | None = None
    """For a fit with `heterogeneity`: for each term, how far the sites' own estimates differ."""
    extra_figures: dict[str, Any] = field(default_factory=dict)
    """The further figures of this kind of model, such as `theta`. Each is an attribute too."""

    def __getattr__(self, name: str) -> Any:
        extra = vars(self).get("extra_figures", {})
        if name not in extra:
            raise AttributeError(f"this {type(self).__name__} has no attribute {name!r}")
        return extra[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.extra_figures]

    @property
    def _kind(self) -> ModelKind:
        return self.design.kind

    @property
    def family(self) -> str:
        """The family, such as "binomial". It is "cox" for Cox, and "gaussian" for a linear model."""
        return self._kind.family

    @property
    def link(self) -> str:
        """The link, such as "logit"."""
        return self.design.link_name

    @property
    def levels(self) -> list[str]:
        """The levels of a response that is a category: in their order, or with the reference first."""
        return list(self.design.outcomes or ())

    @property
    def icc(self) -> float:
        """The intraclass correlation of a model with a random intercept."""
        return self.group_variance / (self.group_variance + self.residual_variance)

    @property
    def _ratio_name(self) -> str | None:
        return self._kind.ratio_name(self.link)

    def ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The odds, rate, risk or hazard ratio of every term but the intercept, with its interval."""
        name = self._ratio_name
        if name is None:
            raise InputError(
                f"the coefficients of a model with the {self.link} link are not the logarithms of ratios"
            )
        limits = self.conf_int(alpha)
        logs = pd.DataFrame({name: self.params, "low": limits[0], "high": limits[1]})
        with np.errstate(over="ignore"):
            return logs.drop(self.design.intercept_names()).apply(np.exp)

    @property
    def params(self) -> Series:
        """The coefficients, by term."""
        return self._by_term(self.x)

    @property
    def aliased(self) -> list[str]:
        """The terms that were left out, because earlier ones determine them."""
        return [term for term, value in zip(self.terms, self.x, strict=True) if math.isnan(value)]

    @property
    def bse(self) -> Series:
        """The standard errors, by term."""
        factor = self.covariance_factor
        errors = math.nan if factor is None else np.hypot.reduce(factor, axis=1, initial=0)
        return self._by_term(np.where(self._lacks_error, math.nan, errors))

    @property
    def _lacks_error(self) -> Array:
        """Which coefficients are aliased or infinite."""
        lacks_error: Array = np.isnan(self.x) | np.isin(self.terms, self.separated)
        return lacks_error

    @property
    def use_t(self) -> bool:
        """Whether tests refer to t and F, and not to the normal distribution and χ².

        They do where classical errors rest on an estimated variance, and wherever `use_t` was asked for.
        """
        if self.df_robust is not None:
            return True
        return self._kind.estimates_dispersion and self.cov_type == CLASSICAL

    @property
    def _df_tests(self) -> float:
        return self.df_resid if self.df_robust is None else self.df_robust

    @property
    def tvalues(self) -> Series:
        """Each coefficient divided by its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> Series:
        """The two-sided p-value of each coefficient."""
        lower_tail = -np.abs(self.tvalues.to_numpy())
        if self.use_t:
            return self._by_term(2 * scipy.special.stdtr(self._df_tests, lower_tail))
        return self._by_term(2 * scipy.special.ndtr(lower_tail))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The lower and upper limits, in columns 0 and 1, at the confidence level 1 − alpha."""
        reach = self._quantile(alpha) * self.bse
        return pd.DataFrame({0: self.params - reach, 1: self.params + reach})

    def _quantile(self, alpha: float) -> float:
        """How many standard errors an interval reaches to either side."""
        if not 0 < alpha < 1:
            raise InputError(f"alpha must be between 0 and 1, not {alpha!r}")
        if self.use_t:
            return -float(scipy.special.stdtrit(self._df_tests, alpha / 2))
        return -float(scipy.special.ndtri(alpha / 2))

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the coefficients."""
        factor = self.covariance_factor
        covariance = np.full((len(self.x), len(self.x)), math.nan) if factor is None else factor @ factor.T
        covariance[self._lacks_error] = math.nan
        covariance[:, self._lacks_error] = math.nan
        return pd.DataFrame(covariance, self.terms, self.terms)

    @property
    def nobs(self) -> int:
        """How many rows the fit used, at all the sites together."""
        return sum(rows.used for rows in rows_by_site(self.site_rows, self.withheld_rows).values())

    @property
    def df_model(self) -> float:
        """How many coefficients were estimated, not counting the constant."""
        coefficients = self.nobs - self.df_resid
        return coefficients - (len(self.design.intercept_names()) or int(self.has_constant))

    @property
    def ssr(self) -> float:
        """The residual sum of squares. For a generalised linear model it is the deviance."""
        return self.residual_norm**2

    @property
    def scale(self) -> float:
        """The residual variance, whose root is the residual standard error. For a GLM, the dispersion."""
        return self._kind.scale(self)

    @property
    def rsquared(self) -> float:
        """R², for least squares."""
        if not self.total_squares:
            return math.nan
        return 1 - self.ssr / self.total_squares

    @property
    def rsquared_adj(self) -> float:
        """R² adjusted for the number of coefficients, for least squares."""
        if not self.total_squares:
            return math.nan
        total_freedom = self.nobs - 1 if self.has_constant else self.nobs
        return 1 - self.scale * total_freedom / self.total_squares

    @property
    def fvalue(self) -> float:
        """`f_statistic`, under its name in statsmodels."""
        return self.f_statistic

    @property
    def f_pvalue(self) -> float:
        """`f_p_value`, under its name in statsmodels."""
        return self.f_p_value

    @property
    def llf(self) -> float:
        """The log-likelihood. For Cox it is the partial one, and with `reml` the restricted one.

        A fit with `ipw` has none.
        """
        return math.nan if self.propensity else self._kind.log_likelihood(self)

    def _with_propensity(self, propensity: Propensity) -> Self:
        """Add the weights' report, and leave out what takes the weighted likelihood for a true one."""
        return self._with(
            propensity=propensity,
            log_likelihood=math.nan,
            null_log_likelihood=math.nan,
            null_test=None,
            proportional_hazards=[],
            proportional_odds=[],
        )

    @property
    def _parameter_count(self) -> float:
        """How many parameters AIC and BIC count: as R does, but for least squares as statsmodels does."""
        coefficients = self.nobs - self.df_resid
        return coefficients + len(self.design.random_covariances()) + self._kind.extra_parameters

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * self._parameter_count - 2 * self.llf

    @property
    def bic(self) -> float:
        """The Bayesian information criterion. For Cox it counts the events, and not the rows."""
        return math.log(self.events or self.nobs) * self._parameter_count - 2 * self.llf

    def wald_test(self, hypothesis: str) -> WaldTest:
        """Test whole terms, as in "ward", or linear equations, as in "a = b" or "a = 0, 2*b = 1", jointly."""
        whole_terms = {
            name: [at for at in columns if not math.isnan(self.x[at])]
            for name, columns in self.design.wholes().items()
        }
        contrasts, targets = read_hypothesis(hypothesis, self.terms, whole_terms)
        if contrasts[:, np.isnan(self.x)].any():
            raise InputError(f"cannot test {hypothesis!r}: it involves an aliased term")
        if contrasts[:, self._lacks_error].any():
            raise InputError(f"cannot test {hypothesis!r}: it involves a term whose estimate is infinite")
        if self.covariance_factor is None:
            raise InputError(f"cannot test {hypothesis!r}: the fit has no standard errors")
        distance = contrasts @ self._coefficients - targets
        statistic = wald_statistic(contrasts, distance, self.covariance_factor)
        if math.isnan(statistic):
            raise InputError(
                f"cannot test {hypothesis!r}: its covariance is singular, as it is with too few clusters"
            )
        return wald_test(hypothesis, statistic, len(contrasts), self._df_tests if self.use_t else None)

    @cached_property
    def _coefficients(self) -> Array:
        """`x` with zeros for the aliased terms, as a prediction needs it."""
        return np.where(np.isnan(self.x), 0.0, self.x)

    def _by_term(self, values: Array) -> Series:
        return pd.Series(values, self.terms, copy=True)


FIELD_NAMES = frozenset(each.name for each in fields(Estimates))


def figures_as_fields(figures: Mapping[str, Any]) -> dict[str, Any]:
    """A kind's figures as arguments of `Estimates`: those that it has no field for go in `extra_figures`."""
    own = {name: value for name, value in figures.items() if name in FIELD_NAMES}
    extra = {name: value for name, value in figures.items() if name not in FIELD_NAMES}
    return own | {"extra_figures": extra}
