"""The result of `describe`, and its layout as text or as a data frame."""

import re
from collections.abc import Iterator
from typing import Any

import pandas as pd
from pydantic import BaseModel, Field, SerializerFunctionWrapHandler, model_serializer

from fedlsq.messages.text import name_some, printable
from fedlsq.orchestrator.results.layout import aligned, labelled_count
from fedlsq.orchestrator.results.propensity import propensity_lines
from fedlsq.orchestrator.results.report import Report
from fedlsq.orchestrator.results.table_files import as_csv, as_page
from fedlsq.shards.description.layout import NO_VALUE
from fedlsq.solvers.models.descriptive.quartiles import QUARTILES
from fedlsq.solvers.models.number_format import number

# The fields that only a column of numbers has, and those that only a category has.
_NUMBERS = ("mean", "std", "quantiles", "approximate")
_LEVELS = ("levels",)
# The fields that only weights bring, and those that only --tests does.
_WEIGHTED = ("weight", "effective_rows", "shares")
_TESTED = ("test", "p_value", "smd")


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
    # For a column whose values are all 0 or 1, the number of rows with 1.
    ones: int | None = None
    # With weights, which the mean and the deviation then have too: Σw and (Σw)²/Σw² if no row lacks a
    # value, and the share of the weight in each level that is not withheld.
    weight: float | None = None
    effective_rows: float | None = None
    shares: dict[str, float] | None = None

    def share(self, level: str) -> float | None:
        """A level's share of the rows that have a value, or of their weight."""
        if self.shares is not None:
            return self.shares.get(level)
        count = (self.levels or {}).get(level)
        return count / self.rows if count is not None and self.rows else None

    @model_serializer(mode="wrap")
    def _of_its_kind(self, usual: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Leave the levels out of a number's JSON, and the mean and the like out of a category's."""
        unused: tuple[str, ...] = _LEVELS if self.kind == "number" else _NUMBERS
        if self.approximate is None:
            unused = (*unused, "approximate")
        unused += tuple({"ones", *_WEIGHTED, *_TESTED} - self.model_fields_set)
        return {name: value for name, value in usual(self).items() if name not in unused}


class Column(Figures, frozen=True):
    """A column's statistics over all rows, together with those within each group."""

    # Its kind at each site that has it.
    kinds: dict[str, str] = Field(default_factory=dict)
    groups: dict[str, Figures] = Field(default_factory=dict)
    # With --tests: the test's name, its p-value and the standardised difference. None if not computed.
    test: str | None = None
    p_value: float | None = None
    smd: float | None = None


class Description(Report, frozen=True):
    """A summary of each column of the sites' tables, as if their rows were pooled."""

    sites: list[str]
    rows: int
    # None for a site whose --pool-limits withhold its count.
    site_rows: dict[str, int | None]
    by: str | None
    subset: str | None = None
    weights: str | None = None
    # The rows of each group.
    groups: dict[str, int]
    columns: dict[str, Column]

    def summary(self) -> str:
        sites = name_some([labelled_count(site, _count(rows)) for site, rows in self.site_rows.items()], 6)
        lines = [f"{self.message} ({sites}){self._choice()}", ""]
        lines += aligned(self._table(), left=1 if self.groups else 2)
        lines += propensity_lines(self.propensity)
        if footer := [*self._notes(), *(f"warning: {warning}" for warning in self.warnings)]:
            lines += ["", *footer]
        return "\n".join(map(printable, lines))

    def frame(self) -> pd.DataFrame:
        """Return a data frame with a row for each column, and with `by` for each of its groups too."""
        further = [*(_WEIGHTED if self.weights is not None else ()), *(_TESTED if self._is_tested else ())]
        rows = {
            name if self.by is None else (name, group): {
                **{field: getattr(figures, field) for field in ("kind", "rows", "missing", "mean", "std")},
                **{f"{share:.0%}": (figures.quantiles or {}).get(str(share)) for share in QUARTILES},
                "levels": figures.levels,
                **{field: getattr(figures, field, None) for field in further},
            }
            for name, column in self.columns.items()
            for group, figures in [("(all)", column), *column.groups.items()]
        }
        frame = pd.DataFrame.from_dict(rows, orient="index")
        if self.propensity is not None:
            frame.attrs["propensity"] = self.propensity
        if not rows:
            return frame
        numbers = frame.columns[3:].difference(["levels", "shares", "test"])
        types = dict.fromkeys(numbers, float) | dict.fromkeys(("rows", "missing"), "Int64")
        return frame.astype(types).rename_axis("column" if self.by is None else ["column", self.by])

    def _as_file(self, suffix: str) -> str | None:
        if suffix not in (".csv", ".html", ".htm"):
            return None
        header, *rows = self._by_groups()
        caption = self._caption([header, *rows])
        if self.propensity is not None:
            caption += f". With {self.propensity._caption()}"
        # A hyphen would start a formula in a spreadsheet, and is no minus sign on a page.
        table = [header, *([label, *map(_typeset, cells)] for label, *cells in rows)]
        notes = [*self._notes(), *(f"warning: {warning}" for warning in self.warnings)]
        return as_csv(table, [caption, *notes]) if suffix == ".csv" else as_page(caption, table, notes)

    @property
    def _is_tested(self) -> bool:
        return any("p_value" in column.model_fields_set for column in self.columns.values())

    def _choice(self) -> str:
        """The words that say which rows these are, and how they are weighted. They may be none."""
        subset = "" if self.subset is None else f", with {self.subset}"
        if self.propensity is not None:
            return f"{subset}, weighted by propensity"
        return subset if self.weights is None else f"{subset}, weighted by {self.weights}"

    def _caption(self, table: list[list[str]]) -> str:
        caption = self.message + self._choice()
        if self.by is not None:
            caption += f", in all and by {self.by}"
        if any("-" in row[1:] for row in table[1:]):
            caption += "; a dash is a figure that is withheld, or that cannot be computed"
        return caption

    def _notes(self) -> list[str]:
        """What a reader of the table needs to know about its figures."""
        notes = []
        if self.weights is not None:
            notes.append("Means, deviations and percentages are weighted. Counts are of rows.")
        if self._is_tested:
            is_average = len(self.groups.keys() - {NO_VALUE}) > 2
            note = "SMD is the size of the standardised difference"
            note += ", averaged over the pairs of groups." if is_average else "."
            if NO_VALUE in self.groups:
                note += f" The group {NO_VALUE} is not compared."
            notes.append(note)
        return notes

    def _table(self) -> list[list[str]]:
        """The cells of the summary's table, with a header. The label of a level or a detail is indented."""
        return list(self._by_groups() if self.groups else self._by_columns())

    def _by_columns(self) -> Iterator[list[str]]:
        """Yield the cells of a table with a line for each column, and one for each level of a category."""
        header = ["column", "kind", "rows", "missing", "mean", "std"]
        if self.weights is None:
            header += ["25%", "50%", "75%"]
        yield header
        for name, column in self.columns.items():
            row = [name, column.kind, _count(column.rows), _count(column.missing)]
            if column.ones is not None:
                row += [_share(column.ones, column.mean)]
            elif column.kind == "number":
                row += [number(column.mean, 5), number(column.std, 5), *_quartiles(column, 5)]
            yield _fitted_to(header, row)
            for level, count in (column.levels or {}).items():
                share = column.share(level)
                row = [f"  {level}", "", _count(count), "", "" if share is None else f"{share:.1%}"]
                yield _fitted_to(header, row)

    def _by_groups(self) -> Iterator[list[str]]:
        """Yield the cells of a table with the groups side by side, like "Table 1" of a paper."""
        header = [self.by or "", "all", *self.groups]
        if self._is_tested:
            header += ["p", "SMD", "test"] if self.weights is None else ["SMD"]
        yield header
        yield _fitted_to(header, ["rows", *map(_count, [self.rows, *self.groups.values()])])
        for row in self._rows_of_weights():
            yield _fitted_to(header, row)
        for name, column in self.columns.items():
            first, *details = self._rows_of_column(name, column)
            if self._is_tested:
                smd = "-" if column.smd is None else f"{column.smd:.3f}"
                first += [_p_value(column.p_value), smd, column.test or ""] if self.weights is None else [smd]
            for row in (first, *details):
                yield _fitted_to(header, row)

    def _rows_of_weights(self) -> Iterator[list[str]]:
        """The weights of a whole group are those behind any column that it has in every row."""
        if self.weights is None:
            return
        whole = []
        for group in (None, *self.groups):
            cells = [column if group is None else column.groups[group] for column in self.columns.values()]
            whole.append(next((cell for cell in cells if cell.weight is not None), Figures(kind="empty")))
        yield ["sum of weights", *(number(each.weight, 5) for each in whole)]
        yield ["effective rows", *(number(each.effective_rows, 5) for each in whole)]

    def _rows_of_column(self, name: str, column: Column) -> Iterator[list[str]]:
        cells = [column, *(column.groups[group] for group in self.groups)]
        if column.ones is not None:
            yield [f"{name}, count (%)", *(_share(each.ones, each.mean) for each in cells)]
        elif column.kind == "number":
            yield [f"{name}, mean (std)", *map(_mean_and_deviation, cells)]
            if self.weights is None:
                yield ["  median [quartiles]", *map(_median_and_quartiles, cells)]
        else:
            yield [f"{name}, count (%)", *[""] * len(cells)]
            for level in column.levels or {}:
                yield [f"  {level}", *(_share((c.levels or {}).get(level), c.share(level)) for c in cells)]
        if column.missing:
            yield ["  missing", *(_count(each.missing) for each in cells)]


def _fitted_to(header: list[str], row: list[str]) -> list[str]:
    """Cut a row, or fill it with blanks, to the header's length."""
    return [*row, *[""] * len(header)][: len(header)]


def _mean_and_deviation(figures: Figures) -> str:
    return "-" if figures.mean is None else f"{number(figures.mean, 4)} ({number(figures.std, 3)})"


def _p_value(value: float | None) -> str:
    if value is None:
        return "-"
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def _typeset(figure: str) -> str:
    return "–" if figure == "-" else re.sub(r"-(?=\d)", "−", figure)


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


def _share(count: int | None, share: float | None) -> str:
    return "-" if count is None or share is None else f"{count:,} ({share:.1%})"
