"""The job behind `fit --check`: all of a fit that comes before its first sum."""

from dataclasses import dataclass
from typing import Any

from fedlsq.messages.text import name_some
from fedlsq.orchestrator.jobs.fit import FitJob, row_warnings
from fedlsq.orchestrator.results.check import Check
from fedlsq.orchestrator.results.estimates import SiteRows
from fedlsq.services.job import Tally
from fedlsq.shards.formulas.server.agreement import agree
from fedlsq.shards.survey import Inquiry
from fedlsq.solvers.errors import SitesError
from fedlsq.solvers.exchange import Steps
from fedlsq.solvers.journal import Journal


@dataclass(frozen=True)
class CheckJob:
    fit: FitJob

    def identity(self) -> dict[str, Any]:
        return self.fit.identity() | {"check": True}

    def steps(self, journal: Journal, tally: Tally) -> Steps[Check]:
        inquiry = Inquiry()
        try:
            design, reports, doubts = yield from agree(self.fit.parsed, inquiry, confirms=True)
            terms = design.column_names()
            if not inquiry.refusals:
                self.fit.check_tests(design)
        except SitesError:
            terms, reports, doubts = [], {}, []
        tally.rows = {site: report.rows for site, report in reports.items()}
        refusing = name_some(sorted(inquiry.refusals))
        return Check(
            message=f"this fit would be refused by {refusing}"
            if refusing
            else "every site would answer this fit",
            warnings=[*tally.warnings, *doubts, *row_warnings(reports, self.fit.unplaced)],
            data_versions=tally.data_versions,
            formula=self.fit.formula,
            terms=terms,
            site_rows={site: SiteRows(report.rows, report.dropped) for site, report in reports.items()},
            refusals=dict(sorted(inquiry.refusals.items())),
        )
