"""The base of the results that come from applying a saved model to the sites' rows."""

from abc import abstractmethod
from collections.abc import Callable
from typing import TypeAlias

from fedlsq.messages.text import name_some, printable
from fedlsq.orchestrator.results.estimates import SiteRows, rows_by_site
from fedlsq.orchestrator.results.layout import aligned, labelled_count
from fedlsq.orchestrator.results.report import Report
from fedlsq.solvers.models.number_format import number, p_value

Interval: TypeAlias = tuple[float, float]
# Writes a figure, to as many digits as the terminal or the report shows.
Writer: TypeAlias = Callable[[float], str]


class AppliedModel(Report, frozen=True):
    """A saved model, and the rows that it was applied to."""

    formula: str
    """The model's formula."""
    family: str
    """Its family, such as "binomial"."""
    subset: str | None
    """The condition on the rows, if there is one."""
    weights: str | None
    """The column by which the rows are weighted, as they were in the model's fit."""
    rows: int
    """How many rows were used, at all the sites together."""
    site_rows: dict[str, SiteRows | None]
    """How many rows each site used and dropped. None for a site whose `--pool-limits` withhold that."""
    withheld_rows: SiteRows | None
    """The same for all of those sites together, or None if there are none."""
    dropped_by_column: dict[str, int]
    """How many rows lack a value in each column. A row may count for several."""

    @abstractmethod
    def _tables(self, write: Writer, write_p: Writer) -> list[list[list[str]]]:
        """Its tables, each as rows of cells of which the first is the header. `write_p` writes a p-value."""

    def _caption(self) -> str:
        parts = [self.family, self.message]
        parts += [
            f"{name} {text}" for name, text in (("subset", self.subset), ("weights", self.weights)) if text
        ]
        return "; ".join(parts)

    def _notes(self) -> list[tuple[str, str]]:
        """The lines under its tables, each with a label."""
        counts = rows_by_site(self.site_rows, self.withheld_rows)
        used = [labelled_count(site, f"{rows.used:,}") for site, rows in counts.items()]
        dropped = [labelled_count(site, f"{rows.dropped:,}") for site, rows in counts.items() if rows.dropped]
        lacking = [labelled_count(name, f"{count:,}") for name, count in self.dropped_by_column.items()]
        lines = {"rows used": used, "rows dropped": dropped, "  for lack of": lacking}
        return [(label, name_some(names, 20)) for label, names in lines.items() if names]

    def summary(self) -> str:
        """The text that the command prints."""
        lines = [" ".join(self.formula.split()), self._caption(), ""]
        for table in self._tables(lambda value: number(value, 4), p_value):
            lines += [*aligned(table), ""]
        lines += [f"{label:<19} {text}" for label, text in self._notes()]
        lines += [f"warning: {warning}" for warning in self.warnings]
        return "\n".join(map(printable, lines))


def interval_text(interval: Interval | None, write: Writer) -> str:
    return "" if interval is None else f"{write(interval[0])} to {write(interval[1])}"
