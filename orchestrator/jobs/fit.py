"""The job behind `fit`: agree on a design, solve, and gather what inference needs."""

import math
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
from fedlsq.shards.formulas.formula import Formula
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Steps
from fedlsq.solvers.journal import Journal
from fedlsq.solvers.methods.catalogue import check_method
from fedlsq.solvers.models.linear import Inference, Sample, cov_type_named, fit_and_infer, overall_test
from fedlsq.solvers.models.wald import read_hypothesis
from fedlsq.solvers.options import Options
from fedlsq.solvers.problem import Problem


@dataclass(frozen=True)
class FitJob:
    formula: str
    options: Options
    weights: str | None = None
    cov: str = "nonrobust"
    site_effects: bool = False
    tests: tuple[str, ...] = ()
    parsed: Formula = field(init=False)

    def __post_init__(self) -> None:
        check_method(self.options)
        object.__setattr__(self, "parsed", Formula(self.formula))
        object.__setattr__(self, "cov", cov_type_named(self.cov))
        if not isinstance(self.weights, str | None):
            raise InputError("weights must be the name of a column that every site has")

    def identity(self) -> dict[str, Any]:
        choices = {name: value for name, value in vars(self).items() if name not in ("options", "parsed")}
        return {"job": "fit"} | choices | {"tests": list(self.tests)} | self.options.identity()

    def columns(self, available: list[str]) -> list[str]:
        """Those that it would read of a table with these columns."""
        return self.parsed.with_dot(available).columns(self.weights)

    def steps(self, journal: Journal, tally: Tally) -> Steps[Model]:
        design, reports = yield from agree(self.parsed, self.weights, self.site_effects)
        site_rows = {site: SiteRows(report.rows, report.dropped) for site, report in reports.items()}
        tally.rows = {site: rows.used for site, rows in site_rows.items()}
        terms = design.column_names()
        for hypothesis in self.tests:
            read_hypothesis(hypothesis, terms)
        counts = tally.rows.values()
        problem = Problem(
            design.width, False, design.model_dump_json(), self._penalty(design), rows=sum(counts)
        )
        sample = Sample(sum(counts), sum(map(bool, counts)), design.constant_columns())
        fit = yield from fit_and_infer(problem, self.options, journal, sample, self.cov)
        overall = overall_test(fit, sample, self.cov, is_penalised=problem.penalty is not None)
        x = fit.solution.x.copy()
        x[fit.aliased] = math.nan
        warnings = _warnings(fit, terms, site_rows)
        if self.cov == "cluster" and overall.df_num >= sample.sites:
            warnings.append(
                f"{sample.sites} sites are too few clusters for the F test, or for reliable errors"
            )
        model = Model(
            **result_fields(replace(fit.solution, x=x), tally, warnings),
            formula=self.formula,
            terms=terms,
            site_rows=site_rows,
            cov_type=self.cov,
            ridge=float(self.options.ridge),
            df_resid=float(sample.rows - fit.parameters),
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

    def _tested(self, model: Model) -> Model:
        """A test that cannot be made must not cost the user the fit."""
        tests, warnings = [], list(model.warnings)
        for hypothesis in self.tests:
            try:
                tests.append(model.wald_test(hypothesis))
            except InputError as error:
                warnings.append(str(error))
        return replace(model, tests=tests, warnings=warnings)


def _warnings(fit: Inference, terms: list[str], site_rows: dict[str, SiteRows]) -> list[str]:
    warnings = []
    if fit.aliased:
        names = name_some([terms[at] for at in fit.aliased], 20)
        warnings.append(f"aliased with earlier terms, and so left out: {names}")
    if empty := [site for site, rows in site_rows.items() if not rows.used]:
        warnings.append(f"no complete row, and so no part in the fit: {name_some(empty)}")
    return warnings + fit.warnings
