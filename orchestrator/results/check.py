"""What `fit --check` found."""

from fedlsq.messages.text import name_some, printable
from fedlsq.orchestrator.results.estimates import SiteRows
from fedlsq.orchestrator.results.layout import aligned
from fedlsq.orchestrator.results.report import Report


class Check(Report, frozen=True):
    formula: str
    # Among the sites that got as far as naming their levels.
    terms: list[str]
    site_rows: dict[str, SiteRows]
    refusals: dict[str, str]

    def summary(self) -> str:
        rows = [[site, f"{rows.used:,}", f"{rows.dropped:,}"] for site, rows in self.site_rows.items()]
        lines = [" ".join(self.formula.split())]
        lines += ["", f"{len(self.terms):,} terms: {name_some(self.terms, 200)}"] * bool(self.terms)
        lines += ["", *aligned([["site", "rows used", "dropped"], *rows])] * bool(rows)
        lines += ["", *(f"agent {site}: {reason}" for site, reason in self.refusals.items())]
        lines += [f"warning: {warning}" for warning in self.warnings]
        return "\n".join(map(printable, [*lines, self.message]))
