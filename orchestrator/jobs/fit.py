"""The server's half of `fit`: agree on a design with the sites, let the kind of model fit it, and report."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fedlsq.orchestrator.jobs.fit_choices import check_choices
from fedlsq.orchestrator.jobs.fit_heterogeneity import (
    check_heterogeneity,
    check_no_site_interaction,
    compare_sites,
)
from fedlsq.orchestrator.jobs.fit_warnings import cluster_warnings, row_warnings, term_warnings
from fedlsq.orchestrator.jobs.formula_job import (
    check_formula,
    dropped_by_column,
    site_rows,
    used_rows,
    withheld_rows,
)
from fedlsq.orchestrator.jobs.setting import Setting
from fedlsq.orchestrator.results.check import Check
from fedlsq.orchestrator.results.estimates import figures_as_fields
from fedlsq.orchestrator.results.model import Model
from fedlsq.orchestrator.results.result import result_fields
from fedlsq.services.job import Job, Tally
from fedlsq.shards.formulas.design import INTERCEPT, Design
from fedlsq.shards.formulas.grammar.wording import typed_names
from fedlsq.shards.formulas.reports import Levels
from fedlsq.shards.formulas.server.agreement import agree, confirm
from fedlsq.shards.formulas.server.learning import learn
from fedlsq.shards.jobs.fit import FitSpec
from fedlsq.shards.jobs.fitting import fitting_of
from fedlsq.shards.survey import Inquiry
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Steps
from fedlsq.solvers.journal import Journal
from fedlsq.solvers.models.fitting import Fitting, Inference
from fedlsq.solvers.models.hypotheses import read_hypothesis
from fedlsq.solvers.models.weights import covariance_for_weights


def make_job(spec: FitSpec, setting: Setting) -> Job[Any]:
    if spec.check:
        return CheckJob(spec, setting)
    return FitJob(spec, setting)


def read_result(asked: Mapping[str, Any], stored: dict[str, Any]) -> Check | Model:
    if asked.get("check"):
        return Check._from_stored(stored)
    return Model._from_stored(stored)


class _FormulaJob:
    """What a fit and its check share: the formula and the options, known to go together."""

    def __init__(self, spec: FitSpec, setting: Setting) -> None:
        self._spec = spec
        self._setting = setting
        self._options = spec.solver_options(**setting.arrays)
        self._formula = spec.parsed_formula()
        self._cov_type = "cluster" if self._formula.has_role("cluster") else spec.cov_type
        check_choices(spec, self._formula, self._options, self._cov_type)
        if spec.heterogeneity:
            check_heterogeneity(spec, self._formula)

    def identity(self) -> dict[str, Any]:
        return self._spec.identity() | self._options.identity()

    def _check_design(self, design: Design) -> None:
        """Raise now, and not after the fit, the error for a test or an option that does not suit a design."""
        if self._spec.heterogeneity:
            check_no_site_interaction(design)
        for hypothesis in self._spec.tests:
            read_hypothesis(hypothesis, design.coefficient_names(), design.wholes())


class CheckJob(_FormulaJob):
    """The job behind `fit --check`: all of a fit that comes before its first sum."""

    def steps(self, journal: Journal, tally: Tally) -> Steps[Check]:
        return check_formula(self._formula, self._setting, tally, "fit", self._check_design)


class FitJob(_FormulaJob):
    """The job behind `fit`."""

    def steps(self, journal: Journal, tally: Tally) -> Steps[Model]:
        inquiry = Inquiry(typed_names(self._formula.expressions))
        confirms = self._setting.in_study
        design, reports, doubts = yield from agree(self._formula, inquiry, confirms, self._setting.in_study)
        inquiry.raise_refusals()
        tally.rows = used_rows(reports)
        self._check_design(design)
        sites_with_rows = np.count_nonzero(list(tally.rows.values()))
        if self._cov_type == "cluster" and not design.role("cluster") and sites_with_rows < 2:
            raise InputError("errors clustered by site need at least two sites with rows")
        while design.to_learn:
            design = yield from learn(design)
            if confirms:
                yield from confirm(self._formula, design, inquiry)
                inquiry.raise_refusals()
        fitting = self._fitting(design, reports, journal, int(sites_with_rows))
        if_fractional = self._spec.cov_for_fractional_weights(self._formula)
        if if_fractional is not None:
            choice = yield from covariance_for_weights(
                fitting, if_fractional, "HC0" in design.kind.covariances
            )
            fitting = replace(fitting, cov_type=choice.cov_type)
            doubts += choice.warnings
        inference = yield from design.kind.fit(fitting)
        warnings = [
            *doubts,
            *row_warnings(reports, self._setting.rows_without_site),
            *term_warnings(inference, design),
            *inference.warnings,
            *cluster_warnings(inference, fitting, self._spec.use_t),
        ]
        model = self._model(design, reports, inference, fitting.cov_type, tally, warnings)
        if self._spec.heterogeneity:
            by_term, gaps = yield from compare_sites(model, fitting, tally.is_masked)
            # The model is made again, so that its traffic includes those rounds.
            model = self._model(design, reports, inference, fitting.cov_type, tally, [*warnings, *gaps])
            model = replace(model, heterogeneity=by_term)
        return self._with_tests(model)

    def _fitting(
        self, design: Design, reports: Mapping[str, Levels], journal: Journal, sites_with_rows: int
    ) -> Fitting:
        return fitting_of(
            design,
            sum(report.rows for report in reports.values()),
            self._penalty(design),
            options=self._options,
            journal=journal,
            cov_type=self._cov_type,
            own_options=self._spec.model_options(),
            sites_with_rows=sites_with_rows,
            site_releases={site: reports[site].release for site in site_rows(reports)},
        )

    def _penalty(self, design: Design) -> Array | None:
        """The ridge's weight on each column.

        The intercept has none, and nor have site effects, or the fit would depend on the sites' names.
        """
        if not self._options.ridge:
            return None
        is_penalised = [bool(term) and not design.is_site_effect(term) for term in design.terms]
        return np.where(np.repeat(is_penalised, design.term_widths), float(self._options.ridge), 0.0)

    def _model(
        self,
        design: Design,
        reports: Mapping[str, Levels],
        inference: Inference,
        cov_type: str,
        tally: Tally,
        warnings: list[str],
    ) -> Model:
        terms = design.coefficient_names()
        x = inference.solution.x.copy()
        x[inference.aliased] = math.nan
        df_resid = float(sum(report.rows for report in reports.values()) - inference.parameters)
        df_robust = None
        if self._spec.use_t:
            independent_units = inference.clusters or inference.figures.get("groups")
            df_robust = independent_units - 1.0 if independent_units else df_resid
        # Only least squares has sums of squares and an F test.
        figures = {
            "has_constant": bool(design.constant_columns()),
            "total_squares": math.nan,
            "log_weights": 0.0,
            "f_statistic": math.nan,
            "f_p_value": math.nan,
        }
        return Model(
            **result_fields(replace(inference.solution, x=x), tally, warnings),
            **figures_as_fields(figures | inference.figures),
            formula=self._spec.formula,
            terms=terms,
            site_rows=site_rows(reports),
            withheld_rows=withheld_rows(reports),
            cov_type=cov_type,
            ridge=float(self._options.ridge),
            df_resid=df_resid,
            df_robust=df_robust,
            dropped_by_column=dropped_by_column(reports, self._setting),
            clusters=inference.clusters,
            separated=[terms[at] for at in inference.separated],
            tests=[],
            design=design,
            covariance_factor=inference.covariance_factor,
        )

    def _with_tests(self, model: Model) -> Model:
        """Add the tests that were asked for. One that cannot be made is a warning, and costs no fit."""
        hypotheses = list(self._spec.tests)
        if self._spec.test_terms:
            by_term = model.design.columns_by_term()
            hypotheses += [term for term, columns in by_term.items() if columns and term != INTERCEPT]
        tests, warnings = [], list(model.warnings)
        for hypothesis in hypotheses:
            try:
                tests.append(model.wald_test(hypothesis))
            except InputError as error:
                warnings.append(str(error))
        return replace(model, tests=tests, warnings=warnings)
