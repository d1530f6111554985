"""What `describe` found."""

from collections.abc import Iterator
from typing import Any

import pandas as pd
from pydantic import BaseModel, Field, SerializerFunctionWrapHandler, model_serializer

from fedlsq.messages.text import name_some, printable
from fedlsq.orchestrator.results.layout import aligned
from fedlsq.orchestrator.results.report import Report
from fedlsq.solvers.models.moments import QUANTILES
from fedlsq.solvers.models.number_format import number

_NUMBERS, _LEVELS = ("mean", "std", "quantiles"), ("levels",)


class Figures(BaseModel, frozen=True):
    """Of one column, in all rows or in a group. What is withheld is None."""

    kind: str
    # Those with a value, and those without.
    rows: int | None = None
    missing: int | None = None
    mean: float | None = None
    std: float | None = None
    quantiles: dict[str, float] | None = None
    levels: dict[str, int | None] | None = None

    @model_serializer(mode="wrap")
    def _of_its_kind(self, usual: SerializerFunctionWrapHandler) -> dict[str, Any]:
        unused = _LEVELS if self.kind == "number" else _NUMBERS
        return {name: value for name, value in usual(self).items() if name not in unused}


class Column(Figures, frozen=True):
    # Its kind at each site that has it.
    kinds: dict[str, str] = Field(default_factory=dict)
    groups: dict[str, Figures] = Field(default_factory=dict)


class Description(Report, frozen=True):
    sites: list[str]
    rows: int
    site_rows: dict[str, int]
    by: str | None
    # The rows of each group.
    groups: dict[str, int]
    columns: dict[str, Column]

    def summary(self) -> str:
        sites = name_some([f"{site} {rows:,}" for site, rows in self.site_rows.items()], 6)
        table = self._by_groups() if self.groups else self._by_columns()
        lines = [f"{self.message} ({sites})", "", *aligned(list(table), left=1 if self.groups else 2)]
        lines += ["", *(f"warning: {warning}" for warning in self.warnings)] * bool(self.warnings)
        return "\n".join(map(printable, lines))

    def frame(self) -> pd.DataFrame:
        """A row for each column, and with `by` for each of its groups too."""
        rows = {
            name if self.by is None else (name, group): {
                **{field: getattr(figures, field) for field in ("kind", "rows", "missing", "mean", "std")},
                **{f"{share:.0%}": (figures.quantiles or {}).get(str(share)) for share in QUANTILES},
                "levels": figures.levels,
            }
            for name, column in self.columns.items()
            for group, figures in [("(all)", column), *column.groups.items()]
        }
        frame = pd.DataFrame.from_dict(rows, orient="index")
        numbers = dict.fromkeys(frame.columns[3:-1], float) | dict.fromkeys(frame.columns[1:3], "Int64")
        return (
            frame.astype(numbers).rename_axis("column" if self.by is None else ["column", self.by])
            if rows
            else frame
        )

    def _by_columns(self) -> Iterator[list[str]]:
        yield ["column", "kind", "rows", "missing", "mean", "std", "25%", "50%", "75%"]
        for name, column in self.columns.items():
            figures = [column.mean, column.std, *_quartiles(column)]
            shown = [number(value, 5) if column.kind == "number" else "" for value in figures]
            yield [name, column.kind, _count(column.rows), _count(column.missing), *shown]
            for level, count in (column.levels or {}).items():
                yield [f"  {level}", "", _count(count), "", *[""] * len(figures)]

    def _by_groups(self) -> Iterator[list[str]]:
        """The first table of a paper."""
        yield [str(self.by), "all", *self.groups]
        yield ["rows", *map(_count, [self.rows, *self.groups.values()])]
        for name, column in self.columns.items():
            cells = [column, *(column.groups[group] for group in self.groups)]
            if column.kind == "number":
                yield [
                    f"{name}, mean (std)",
                    *("-" if c.mean is None else f"{number(c.mean, 4)} ({number(c.std, 3)})" for c in cells),
                ]
                yield [
                    "  median [quartiles]",
                    *(
                        "{1} [{0}, {2}]".format(*map(number, _quartiles(c))) if c.quantiles else "-"
                        for c in cells
                    ),
                ]
            else:
                yield [f"{name}, count (%)", *[""] * len(cells)]
                for level in column.levels or {}:
                    yield [f"  {level}", *(_share((c.levels or {}).get(level), c.rows) for c in cells)]
            if column.missing:
                yield ["  missing", *(_count(c.missing) for c in cells)]


def _quartiles(figures: Figures) -> list[float | None]:
    return [(figures.quantiles or {}).get(str(share)) for share in QUANTILES]


def _count(count: int | None) -> str:
    return "-" if count is None else f"{count:,}"


def _share(count: int | None, whole: int | None) -> str:
    return f"{count:,} ({count / whole:.1%})" if count is not None and whole else "-"
