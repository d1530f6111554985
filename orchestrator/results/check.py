"""The result of checking a fit or a description without running it."""

from fedlsq.messages.text import name_some, printable
from fedlsq.orchestrator.results.estimates import SiteRows, rows_by_site
from fedlsq.orchestrator.results.layout import aligned
from fedlsq.orchestrator.results.report import Report


class Check(Report, frozen=True):
    """What `fit --check`, or `fit(..., check=True)`, found. The fit would run if `refusals` is empty."""

    formula: str
    """The formula, as it was typed."""
    terms: list[str]
    """The names of the model's columns, from the levels of the sites that got as far as naming theirs."""
    site_rows: dict[str, SiteRows | None]
    """How many rows each site that does not refuse would use and drop. None if it withholds that."""
    withheld_rows: SiteRows | None = None
    """The same for all the sites that withhold their counts, or None if none does."""
    refusals: dict[str, str]
    """The reason of each site that would refuse the fit."""

    def summary(self) -> str:
        """The text that the command prints."""
        lines = [" ".join(self.formula.split())]
        if self.terms:
            lines += ["", f"{len(self.terms):,} terms: {name_some(self.terms, 200)}"]
        if self.site_rows:
            counts = rows_by_site(self.site_rows, self.withheld_rows)
            rows = [[site, f"{rows.used:,}", f"{rows.dropped:,}"] for site, rows in counts.items()]
            lines += ["", *aligned([["site", "rows used", "dropped"], *rows])]
        return _with_verdict(lines, self)


class DescriptionCheck(Report, frozen=True):
    """What `describe --check`, or `describe(..., check=True)`, found. It would run if `refusals` is empty."""

    columns: list[str]
    """The columns that would be described, at the sites that got as far as naming theirs."""
    site_rows: dict[str, int | None]
    """How many rows each site that does not refuse has."""
    refusals: dict[str, str]
    """The reason of each site that would refuse the description."""

    def summary(self) -> str:
        """The text that the command prints."""
        lines = [f"columns: {name_some(self.columns, 200) or 'none'}"]
        if self.site_rows:
            rows = [[site, "-" if count is None else f"{count:,}"] for site, count in self.site_rows.items()]
            lines += ["", *aligned([["site", "rows"], *rows])]
        return _with_verdict(lines, self)


def _with_verdict(lines: list[str], check: Check | DescriptionCheck) -> str:
    """End a check's summary with its refusals, its warnings and its message."""
    refusals = [f"agent {site}: {reason}" for site, reason in check.refusals.items()]
    warnings = [f"warning: {warning}" for warning in check.warnings]
    return "\n".join(map(printable, [*lines, "", *refusals, *warnings, check.message]))
