"""What the server's halves of the jobs on a formula share: their check, and their counts of rows."""

from collections import Counter
from collections.abc import Callable, Mapping

from fedlsq.messages.text import name_some
from fedlsq.orchestrator.jobs.fit_warnings import row_warnings
from fedlsq.orchestrator.jobs.setting import Setting
from fedlsq.orchestrator.results.check import Check
from fedlsq.orchestrator.results.estimates import SiteRows
from fedlsq.services.job import Tally
from fedlsq.shards.formulas.design import Design
from fedlsq.shards.formulas.formula import Formula
from fedlsq.shards.formulas.grammar.wording import typed_names
from fedlsq.shards.formulas.reports import WITHHOLDING_SITES, Levels
from fedlsq.shards.formulas.server.agreement import agree
from fedlsq.shards.survey import Inquiry
from fedlsq.solvers.errors import SitesError
from fedlsq.solvers.exchange import Steps


def check_formula(
    formula: Formula, setting: Setting, tally: Tally, noun: str, check_design: Callable[[Design], object]
) -> Steps[Check]:
    """Go through all of a job that comes before its first sum. `noun` is what the message calls the job.

    `check_design` raises whatever error the job would for a design that no site has refused.
    """
    inquiry = Inquiry(typed_names(formula.expressions))
    try:
        design, reports, doubts = yield from agree(formula, inquiry, confirms=True, in_study=setting.in_study)
        terms = design.coefficient_names()
        if not inquiry.refusals:
            check_design(design)
    except SitesError:
        terms, reports, doubts = [], {}, []
    if inquiry.refusals.keys() & reports.keys():
        # A site that refuses only the final design has reported before. None of its counts is passed on.
        reports = {site: report for site, report in reports.items() if site not in inquiry.refusals}
        doubts = []
    tally.rows = used_rows(reports)
    message = f"every site would answer this {noun}"
    if inquiry.refusals:
        message = f"this {noun} would be refused by {name_some(sorted(inquiry.refusals))}"
    return Check(
        message=message,
        warnings=[*tally.warnings, *doubts, *row_warnings(reports, setting.rows_without_site)],
        data_versions=tally.data_versions,
        formula=formula.text,
        terms=terms,
        site_rows=site_rows(reports),
        withheld_rows=None if inquiry.refusals else withheld_rows(reports),
        refusals=dict(sorted(inquiry.refusals.items())),
    )


def site_rows(reports: Mapping[str, Levels]) -> dict[str, SiteRows | None]:
    """The rows that each site uses and drops, or None for a site that withholds those counts."""
    return {
        site: None if report.withholds_counts else SiteRows(report.rows, report.dropped)
        for site, report in reports.items()
        if site != WITHHOLDING_SITES
    }


def used_rows(reports: Mapping[str, Levels]) -> dict[str, int]:
    """How many rows each site uses. A site that withholds its counts is left out."""
    return {site: rows.used for site, rows in site_rows(reports).items() if rows is not None}


def withheld_rows(reports: Mapping[str, Levels]) -> SiteRows | None:
    """The rows used and dropped at all the sites that withhold their counts, or None if none does."""
    if None not in site_rows(reports).values():
        return None
    return SiteRows(reports[WITHHOLDING_SITES].rows, reports[WITHHOLDING_SITES].dropped)


def dropped_by_column(reports: Mapping[str, Levels], setting: Setting) -> dict[str, int]:
    """How many rows are dropped on account of each column, with the largest count first."""
    dropped = Counter(setting.rows_without_site)
    for report in reports.values():
        dropped += report.dropped_by
    return dict(dropped.most_common())
