"""The job behind `fit`: agree on a design, solve, and gather what inference needs."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fedlsq.messages.text import name_some
from fedlsq.orchestrator.results.estimates import SiteRows
from fedlsq.orchestrator.results.model import Model
from fedlsq.orchestrator.results.result import result_fields
from fedlsq.services.job import Tally
from fedlsq.shards.formulas.design import INTERCEPT, Design
from fedlsq.shards.formulas.formula import Formula
from fedlsq.shards.formulas.reports import Levels
from fedlsq.shards.formulas.server.agreement import agree, confirm
from fedlsq.shards.formulas.server.learning import learn
from fedlsq.shards.formulas.server.report_warnings import gaps
from fedlsq.shards.names import quoted
from fedlsq.shards.survey import Inquiry
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Steps
from fedlsq.solvers.journal import Journal
from fedlsq.solvers.methods.catalogue import check_method
from fedlsq.solvers.models.cox import fit_cox
from fedlsq.solvers.models.glm import fit_glm
from fedlsq.solvers.models.hypotheses import read_hypothesis
from fedlsq.solvers.models.likelihood import Likelihood
from fedlsq.solvers.models.linear import Inference, SampleCounts, cov_type_named, fit_and_infer, overall_test
from fedlsq.solvers.models.random_intercept import fit_random_intercept
from fedlsq.solvers.options import PARAMETERS, Options
from fedlsq.solvers.problem import Problem
from fedlsq.solvers.sums.families import COX

_MANY_CLUSTERS = 30


@dataclass(frozen=True)
class FitJob:
    formula: str
    options: Options
    weights: str | None = None
    cov: str = "nonrobust"
    site_effects: bool = False
    tests: tuple[str, ...] = ()
    test_terms: bool = False
    use_t: bool = False
    subset: str | None = None
    family: str | None = None
    link: str | None = None
    firth: bool = False
    ml: bool = False
    cluster: str | None = None
    # Whether each site judges the final design before any sends a sum.
    confirms: bool = False
    # Rows that were dropped before there were sites, by the column that they lacked.
    unplaced: Mapping[str, int] = field(default_factory=dict)
    parsed: Formula = field(init=False)

    def __post_init__(self) -> None:
        check_method(self.options)
        shaping = ("weights", "site_effects", "subset", "family", "link", "cluster")
        object.__setattr__(
            self, "parsed", Formula(self.formula, **{name: getattr(self, name) for name in shaping})
        )
        object.__setattr__(self, "cov", cov_type_named(self.cov))
        self.parsed.check_kind()
        self._check_choices()

    @property
    def cov_type(self) -> str:
        return "cluster" if self.parsed.has_role("cluster") else self.cov

    @property
    def depends_on_sites(self) -> bool:
        return self.parsed.family == COX or self.parsed.is_mixed or self.parsed.has_role("cluster")

    def identity(self) -> dict[str, Any]:
        choices = {name: getattr(self, name) for name in ("formula", "weights", "cov", "site_effects")}
        # Left out unless they are set, as in a checkpoint of the first release.
        later = ("test_terms", "use_t", "subset", "family", "link", "firth", "ml", "cluster")
        choices |= {name: getattr(self, name) for name in later if getattr(self, name)}
        return {"job": "fit"} | choices | {"tests": list(self.tests)} | self.options.identity()

    def columns(self, available: list[str]) -> list[str]:
        """Those that it would read of a table with these columns."""
        return self.parsed.with_names(available).columns()

    def check_tests(self, design: Design) -> None:
        for hypothesis in self.tests:
            read_hypothesis(hypothesis, design.column_names(), design.wholes())

    def steps(self, journal: Journal, tally: Tally) -> Steps[Model]:
        design, reports, doubts = yield from agree(self.parsed, inquiry := Inquiry(), self.confirms)
        inquiry.raise_refusals()
        site_rows = {site: SiteRows(report.rows, report.dropped) for site, report in reports.items()}
        tally.rows = {site: rows.used for site, rows in site_rows.items()}
        terms = design.column_names()
        self.check_tests(design)
        counts = tally.rows.values()
        sample = SampleCounts(
            sum(counts), sum(map(bool, counts)), design.constant_columns(), bool(design.role("cluster"))
        )
        if self.cov_type == "cluster" and not sample.has_clusters and sample.sites < 2:
            raise InputError("errors clustered by site need at least two sites with rows")
        while design.to_learn:
            design = yield from learn(design)
            if self.confirms:
                yield from confirm(self.parsed, design, inquiry)
                inquiry.raise_refusals()
        fit = yield from self._fit(design, sample, journal)
        x = fit.solution.x.copy()
        x[fit.aliased] = math.nan
        warnings = [
            *doubts,
            *row_warnings(reports, self.unplaced),
            *_term_warnings(fit, terms, design),
            *fit.warnings,
        ]
        warnings += self._cluster_warnings(
            fit, int(np.nan_to_num(fit.parameters)) - bool(sample.constant_columns)
        )
        df_resid = float(sample.rows - fit.parameters)
        units = fit.clusters or (fit.figures.get("groups") if isinstance(fit, Likelihood) else None)
        dropped = sum((Counter(report.dropped_by) for report in reports.values()), Counter(self.unplaced))
        shared: dict[str, Any] = result_fields(replace(fit.solution, x=x), tally, warnings) | {
            "formula": self.formula,
            "terms": terms,
            "site_rows": site_rows,
            "cov_type": self.cov_type,
            "ridge": float(self.options.ridge),
            "df_resid": df_resid,
            "dropped_by_column": dict(dropped.most_common()),
            "df_robust": (units - 1.0 if units else df_resid) if self.use_t else None,
            "clusters": fit.clusters,
            "total_squares": fit.total_squares,
            "log_weights": fit.log_weights,
            "tests": [],
            "design": design,
            "covariance_factor": fit.covariance_factor,
        }
        if isinstance(fit, Likelihood):
            own: dict[str, Any] = {
                "log_likelihood": fit.log_likelihood,
                "separated": [terms[at] for at in fit.separated],
                "firth": self.firth,
            }
            nothing: dict[str, Any] = {
                "f_statistic": math.nan,
                "f_p_value": math.nan,
                "has_constant": bool(sample.constant_columns),
            }
            return self._tested(Model(**shared | nothing | own | fit.figures))
        overall = overall_test(fit, sample, self.cov_type, is_penalised=bool(self.options.ridge))
        has_constant = fit.constant is not None
        return self._tested(
            Model(
                **shared, has_constant=has_constant, f_statistic=overall.statistic, f_p_value=overall.p_value
            )
        )

    def _fit(self, design: Design, sample: SampleCounts, journal: Journal) -> Steps[Inference]:
        problem = Problem(
            design.width,
            design=design.sent(),
            penalty=self._penalty(design),
            rows=sample.rows,
            needs=design.needs,
        )
        common, terms = (problem, self.options, journal, sample), design.column_names()
        if design.family == COX:
            return fit_cox(*common, terms, design.columns_by_term(), self.cov_type)
        if design.family is not None:
            return fit_glm(*common, terms, (design.family, str(design.link)), self.cov_type, self.firth)
        if design.is_mixed:
            return fit_random_intercept(*common, is_reml=not self.ml)
        return fit_and_infer(*common, self.cov_type)

    def _check_choices(self) -> None:
        formula, options = self.parsed, self.options
        is_linear = formula.family is None and not formula.is_mixed
        tuned = [name for name in ("ridge", *PARAMETERS, "truth", "k0") if np.any(getattr(options, name))]
        tuned += ["method"] * (options.method not in ("auto", "ipg-factored"))
        tuned += ["x0"] * (options.x0 is not None and formula.is_mixed)
        faults = {
            f"--{tuned[0] if tuned else ''} is for least squares, and not for this model": tuned
            and not is_linear,
            "--method ipg-sparse is for solve": options.method == "ipg-sparse",
            "--firth is for --family binomial with the logit link": (
                self.firth and (formula.family, formula.link) != ("binomial", "logit")
            ),
            "--ml is for a model with a random intercept, such as (1 | Site)": self.ml
            and not formula.is_mixed,
            f"--cluster is a kind of standard error, and cannot go with --cov {self.cov}": (
                formula.has_role("cluster") and self.cov not in ("nonrobust", "cluster")
            ),
            "a random intercept, or --firth, has classical standard errors only": (
                (formula.is_mixed or self.firth) and self.cov_type != "nonrobust"
            ),
            "a Cox model's robust errors are HC0 or clustered": formula.family == COX
            and self.cov in ("HC1", "HC3"),
        }
        for fault in filter(faults.get, faults):
            raise InputError(fault)

    def _penalty(self, design: Design) -> Array | None:
        """Site effects are intercepts too: penalising them would make the fit depend on the sites' names."""
        if not self.options.ridge:
            return None
        is_penalised = [bool(term) and not design.is_site_effect(term) for term in design.terms]
        return np.where(np.repeat(is_penalised, design.term_widths), float(self.options.ridge), 0.0)

    def _cluster_warnings(self, fit: Inference, tested: int) -> list[str]:
        if (count := fit.clusters) is None:
            return []
        warnings, units = [], "groups" if self.parsed.has_role("cluster") else "sites"
        if tested >= count:
            warnings.append(f"{count} {units} are too few clusters for the F test, or for reliable errors")
        if count < _MANY_CLUSTERS and not self.use_t:
            warnings.append(
                f"with {count} clusters, p-values and intervals from the normal are too small: "
                f"--use-t takes them from t({count - 1})"
            )
        return warnings

    def _tested(self, model: Model) -> Model:
        """A test that cannot be made must not cost the user the fit."""
        tests, warnings = [], list(model.warnings)
        wholes = [
            name for name, columns in model.design.columns_by_term().items() if columns and name != INTERCEPT
        ]
        for hypothesis in [*self.tests, *wholes * self.test_terms]:
            try:
                tests.append(model.wald_test(hypothesis))
            except InputError as error:
                warnings.append(str(error))
        return replace(model, tests=tests, warnings=warnings)


def row_warnings(reports: Mapping[str, Levels], unplaced: Mapping[str, int]) -> list[str]:
    warnings = [
        f"{count:,} row{'s' * (count > 1)} dropped, with no site: column {quoted(name)} is empty there"
        for name, count in unplaced.items()
    ]
    if empty := [site for site, report in reports.items() if not report.rows]:
        warnings.append(f"no complete row, and so no part in the fit: {name_some(empty)}{gaps(reports)}")
    return warnings


def _term_warnings(fit: Inference, terms: list[str], design: Design) -> list[str]:
    aliased, near = (
        name_some([terms[at] for at in found], 20) for found in (fit.aliased, fit.nearly_dependent)
    )
    others = "earlier terms or with the sites and strata" if design.family == COX else "earlier terms"
    warnings = [f"aliased with {others}, and so left out: {aliased}"] if fit.aliased else []
    if fit.nearly_dependent:
        warnings.append(
            f"nearly dependent, so their estimates may only reflect how the data was rounded: {near}. "
            "Leave one out, or centre a column before it is raised to a power"
        )
    return warnings
