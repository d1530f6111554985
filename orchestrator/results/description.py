"""The result of `describe`, and its layout as text or as a data frame."""

from collections.abc import Iterator
from typing import Any

import pandas as pd
from pydantic import BaseModel, Field, SerializerFunctionWrapHandler, model_serializer

from fedlsq.messages.text import name_some, printable
from fedlsq.orchestrator.results.layout import aligned, labelled_count
from fedlsq.orchestrator.results.report import Report
from fedlsq.solvers.models.number_format import number
from fedlsq.solvers.models.quartiles import QUARTILES

# The fields that only a column of numbers has, and those that only a category has.
_NUMBERS = ("mean", "std", "quantiles", "approximate")
_LEVELS = ("levels",)


class Figures(BaseModel, frozen=True):
    """The statistics of one column, over all rows or within one group. A withheld figure is None."""

    kind: str
    # The number of rows with a value, and the number without one.
    rows: int | None = None
    missing: int | None = None
    mean: float | None = None
    std: float | None = None
    quantiles: dict[str, float] | None = None
    # The keys of the quantiles that may not be exact. None where fedlsq 0.2 had a part, as it does not say.
    approximate: list[str] | None = None
    levels: dict[str, int | None] | None = None

    @model_serializer(mode="wrap")
    def _of_its_kind(self, usual: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Leave the levels out of a number's JSON, and the mean and the like out of a category's."""
        unused: tuple[str, ...] = _LEVELS if self.kind == "number" else _NUMBERS
        if self.approximate is None:
            unused = (*unused, "approximate")
        return {name: value for name, value in usual(self).items() if name not in unused}


class Column(Figures, frozen=True):
    """A column's statistics over all rows, together with those within each group."""

    # Its kind at each site that has it.
    kinds: dict[str, str] = Field(default_factory=dict)
    groups: dict[str, Figures] = Field(default_factory=dict)


class Description(Report, frozen=True):
    """A summary of each column of the sites' tables, as if their rows were pooled."""

    sites: list[str]
    rows: int
    # None for a site whose --pool-limits withhold its count.
    site_rows: dict[str, int | None]
    by: str | None
    # The rows of each group.
    groups: dict[str, int]
    columns: dict[str, Column]

    def summary(self) -> str:
        sites = name_some([labelled_count(site, _count(rows)) for site, rows in self.site_rows.items()], 6)
        lines = [f"{self.message} ({sites})", "", *aligned(self._table(), left=1 if self.groups else 2)]
        if self.warnings:
            lines += ["", *(f"warning: {warning}" for warning in self.warnings)]
        return "\n".join(map(printable, lines))

    def frame(self) -> pd.DataFrame:
        """Return a data frame with a row for each column, and with `by` for each of its groups too."""
        rows = {
            name if self.by is None else (name, group): {
                **{field: getattr(figures, field) for field in ("kind", "rows", "missing", "mean", "std")},
                **{f"{share:.0%}": (figures.quantiles or {}).get(str(share)) for share in QUARTILES},
                "levels": figures.levels,
            }
            for name, column in self.columns.items()
            for group, figures in [("(all)", column), *column.groups.items()]
        }
        frame = pd.DataFrame.from_dict(rows, orient="index")
        if not rows:
            return frame
        types = dict.fromkeys(frame.columns[3:-1], float) | dict.fromkeys(("rows", "missing"), "Int64")
        return frame.astype(types).rename_axis("column" if self.by is None else ["column", self.by])

    def _table(self) -> list[list[str]]:
        """The cells of the summary's table, with a header. The label of a level or a detail is indented."""
        return list(self._by_groups() if self.groups else self._by_columns())

    def _by_columns(self) -> Iterator[list[str]]:
        """Yield the cells of a table with a line for each column, and one for each level of a category."""
        yield ["column", "kind", "rows", "missing", "mean", "std", "25%", "50%", "75%"]
        for name, column in self.columns.items():
            blank = [""] * 5
            figures = [number(column.mean, 5), number(column.std, 5), *_quartiles(column, 5)]
            shown = figures if column.kind == "number" else blank
            yield [name, column.kind, _count(column.rows), _count(column.missing), *shown]
            for level, count in (column.levels or {}).items():
                yield [f"  {level}", "", _count(count), "", *blank]

    def _by_groups(self) -> Iterator[list[str]]:
        """Yield the cells of a table with the groups side by side, like "Table 1" of a paper."""
        yield [str(self.by), "all", *self.groups]
        yield ["rows", *map(_count, [self.rows, *self.groups.values()])]
        for name, column in self.columns.items():
            cells = [column, *(column.groups[group] for group in self.groups)]
            if column.kind == "number":
                yield [
                    f"{name}, mean (std)",
                    *("-" if c.mean is None else f"{number(c.mean, 4)} ({number(c.std, 3)})" for c in cells),
                ]
                yield ["  median [quartiles]", *map(_median_and_quartiles, cells)]
            else:
                yield [f"{name}, count (%)", *[""] * len(cells)]
                for level in column.levels or {}:
                    yield [f"  {level}", *(_share((c.levels or {}).get(level), c.rows) for c in cells)]
            if column.missing:
                yield ["  missing", *(_count(c.missing) for c in cells)]


def _quartiles(figures: Figures, digits: int) -> list[str]:
    """Write the three quartiles, with a ~ before any that is approximate."""
    written = []
    for share in map(str, QUARTILES):
        mark = "~" if share in (figures.approximate or ()) else ""
        written.append(mark + number((figures.quantiles or {}).get(share), digits))
    return written


def _median_and_quartiles(figures: Figures) -> str:
    if not figures.quantiles:
        return "-"
    first, median, third = _quartiles(figures, 4)
    return f"{median} [{first}, {third}]"


def _count(count: int | None) -> str:
    return "-" if count is None else f"{count:,}"


def _share(count: int | None, whole: int | None) -> str:
    return f"{count:,} ({count / whole:.1%})" if count is not None and whole else "-"
