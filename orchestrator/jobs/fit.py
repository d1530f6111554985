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
from fedlsq.shards.formulas.agreement import agree
from fedlsq.shards.formulas.design import Design
from fedlsq.shards.formulas.findings import gaps
from fedlsq.shards.formulas.formula import Formula
from fedlsq.shards.formulas.reports import Levels
from fedlsq.shards.names import quoted
from fedlsq.shards.survey import Inquiry
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Steps
from fedlsq.solvers.journal import Journal
from fedlsq.solvers.methods.catalogue import check_method
from fedlsq.solvers.models.linear import Inference, Sample, cov_type_named, fit_and_infer, overall_test
from fedlsq.solvers.models.wald import read_hypothesis
from fedlsq.solvers.options import Options
from fedlsq.solvers.problem import Problem

_MANY_CLUSTERS = 30


@dataclass(frozen=True)
class FitJob:
    formula: str
    options: Options
    weights: str | None = None
    cov: str = "nonrobust"
    site_effects: bool = False
    tests: tuple[str, ...] = ()
    use_t: bool = False
    subset: str | None = None
    # Whether each site judges the final design before any sends a sum.
    confirms: bool = False
    # Rows that were dropped before there were sites, by the column that they lacked.
    unplaced: Mapping[str, int] = field(default_factory=dict)
    parsed: Formula = field(init=False)

    def __post_init__(self) -> None:
        check_method(self.options)
        parsed = Formula(
            self.formula, weights=self.weights, site_effects=self.site_effects, subset=self.subset
        )
        object.__setattr__(self, "parsed", parsed)
        object.__setattr__(self, "cov", cov_type_named(self.cov))

    def identity(self) -> dict[str, Any]:
        choices = {name: getattr(self, name) for name in ("formula", "weights", "cov", "site_effects")}
        # Left out unless they are set, as in a checkpoint of the first release.
        choices |= {name: getattr(self, name) for name in ("use_t", "subset") if getattr(self, name)}
        return {"job": "fit"} | choices | {"tests": list(self.tests)} | self.options.identity()

    def columns(self, available: list[str]) -> list[str]:
        """Those that it would read of a table with these columns."""
        return self.parsed.with_dot(available).columns()

    def steps(self, journal: Journal, tally: Tally) -> Steps[Model]:
        design, reports, doubts = yield from agree(self.parsed, inquiry := Inquiry(), self.confirms)
        inquiry.raise_refusals()
        site_rows = {site: SiteRows(report.rows, report.dropped) for site, report in reports.items()}
        tally.rows = {site: rows.used for site, rows in site_rows.items()}
        terms = design.column_names()
        for hypothesis in self.tests:
            read_hypothesis(hypothesis, terms)
        counts = tally.rows.values()
        problem = Problem(
            design.width,
            design=design.sent(),
            penalty=self._penalty(design),
            rows=sum(counts),
            needs=design.needs,
        )
        sample = Sample(sum(counts), sum(map(bool, counts)), design.constant_columns())
        fit = yield from fit_and_infer(problem, self.options, journal, sample, self.cov)
        overall = overall_test(fit, sample, self.cov, is_penalised=problem.penalty is not None)
        x = fit.solution.x.copy()
        x[fit.aliased] = math.nan
        warnings = [
            *doubts,
            *row_warnings(reports, self.unplaced),
            *_term_warnings(fit, terms),
            *fit.warnings,
        ]
        if self.cov == "cluster":
            warnings += self._cluster_warnings(sample.sites, overall.df_num)
        df_resid = float(sample.rows - fit.parameters)
        dropped = sum((Counter(report.dropped_by) for report in reports.values()), Counter(self.unplaced))
        model = Model(
            **result_fields(replace(fit.solution, x=x), tally, warnings),
            formula=self.formula,
            terms=terms,
            site_rows=site_rows,
            cov_type=self.cov,
            ridge=float(self.options.ridge),
            df_resid=df_resid,
            dropped_by_column=dict(dropped.most_common()),
            df_robust=(sample.sites - 1.0 if self.cov == "cluster" else df_resid) if self.use_t else None,
            has_constant=fit.constant is not None,
            total_squares=fit.total_squares,
            log_weights=fit.log_weights,
            f_statistic=overall.statistic,
            f_p_value=overall.p_value,
            tests=[],
            design=design,
            covariance_factor=fit.covariance_factor,
        )
        return self._tested(model)

    def _penalty(self, design: Design) -> Array | None:
        """Site effects are intercepts too: penalising them would make the fit depend on the sites' names."""
        if not self.options.ridge:
            return None
        is_penalised = [bool(term) and not design.is_site_effect(term) for term in design.terms]
        return np.where(np.repeat(is_penalised, design.term_widths), float(self.options.ridge), 0.0)

    def _cluster_warnings(self, sites: int, tested: int) -> list[str]:
        warnings = []
        if tested >= sites:
            warnings.append(f"{sites} sites are too few clusters for the F test, or for reliable errors")
        if sites < _MANY_CLUSTERS and not self.use_t:
            warnings.append(
                f"with {sites} clusters, p-values and intervals from the normal are too small: "
                f"--use-t takes them from t({sites - 1})"
            )
        return warnings

    def _tested(self, model: Model) -> Model:
        """A test that cannot be made must not cost the user the fit."""
        tests, warnings = [], list(model.warnings)
        for hypothesis in self.tests:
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


def _term_warnings(fit: Inference, terms: list[str]) -> list[str]:
    aliased, near = (
        name_some([terms[at] for at in found], 20) for found in (fit.aliased, fit.nearly_dependent)
    )
    warnings = [f"aliased with earlier terms, and so left out: {aliased}"] if fit.aliased else []
    if fit.nearly_dependent:
        warnings.append(
            f"nearly dependent, so their estimates may only reflect how the data was rounded: {near}. "
            "Leave one out, or centre a column before it is raised to a power"
        )
    return warnings
