"""The job behind `describe`: list the sites' columns, leave out what any withholds, and add up the rest."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedlsq.orchestrator.jobs.setting import Setting
from fedlsq.orchestrator.results.description import Column, Description, Figures
from fedlsq.services.job import Tally
from fedlsq.shards.description.disagreements import Found, disagreements, matched_columns
from fedlsq.shards.description.layout import MOST_LEVELS, Layout, TableReport, Withheld
from fedlsq.shards.disclosure.traits import MIN_SITES
from fedlsq.shards.formulas.levels import merge_levels
from fedlsq.shards.jobs.describe import DescribeSpec
from fedlsq.shards.names import column_key, listed, quoted, sites_named
from fedlsq.shards.survey import FINAL, Inquiry
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Request, Slot, Steps
from fedlsq.solvers.journal import Journal
from fedlsq.solvers.models.moments import QUANTILES, moments

# A column's name and a group, or None for all the rows.
_Cell = tuple[str, str | None]


def make_job(spec: DescribeSpec, setting: Setting) -> "DescribeJob":
    return DescribeJob(spec, setting.is_masked)


def read_result(asked: Mapping[str, Any], stored: dict[str, Any]) -> Description:
    return Description._from_stored(stored)


@dataclass(frozen=True)
class DescribeJob:
    """The server's half of `describe`: it agrees with the sites on what to count, and then counts it."""

    spec: DescribeSpec
    is_masked: bool = False

    def identity(self) -> dict[str, Any]:
        return self.spec.identity()

    def steps(self, journal: Journal, tally: Tally) -> Steps[Description]:
        inquiry = Inquiry()
        reports = yield from inquiry.ask(
            {"ask": "columns", "columns": list(self.spec.columns), "by": self.spec.by}, TableReport
        )
        inquiry.raise_refusals()
        tally.rows = {site: report.rows for site, report in reports.items()}
        columns = matched_columns(reports)
        self._check_names(reports, columns)
        columns = {
            name: found
            for name, found in columns.items()
            if column_key(name) != column_key(self.spec.by or "")
        }
        warnings = list(disagreements(reports, columns))
        draft = self._draft(reports, columns, warnings)
        withheld = yield from inquiry.ask({"ask": "withheld", "design": draft.model_dump_json()}, Withheld)
        layout = _without(draft, withheld)
        warnings += _withheld_warnings(withheld)
        yield from inquiry.hear({"ask": "levels", FINAL: layout.model_dump_json()})
        inquiry.raise_refusals()
        counts, figures = yield from _sums(layout)
        rows = sum(tally.rows.values())
        return Description(
            message=f"{rows:,} rows at {len(reports):,} {'site' if len(reports) == 1 else 'sites'}",
            warnings=[*tally.warnings, *warnings],
            data_versions=tally.data_versions,
            sites=list(reports),
            rows=rows,
            site_rows=tally.rows,
            by=self.spec.by,
            groups={group: counts[None, group, None] for group in layout.groups},
            columns={
                name: _column(name, found, reports, draft, counts, figures) for name, found in columns.items()
            },
        )

    def _check_names(self, reports: Mapping[str, TableReport], columns: Mapping[str, Found]) -> None:
        """Raise an error if a column that the analyst named is absent, or cannot be read."""
        for name in [*self.spec.columns, *([] if self.spec.by is None else [self.spec.by])]:
            lacking = [site for site, report in reports.items() if name in report.absent]
            if len(lacking) == len(reports) or (lacking and name == self.spec.by):
                hints = [
                    f": did you mean {quoted(near)}?"
                    for site in lacking
                    for near in reports[site].absent[name]
                ]
                raise InputError(
                    f"there is no column {quoted(name)} at {sites_named(lacking)}{''.join(hints[:1])}"
                )
            for site, column in columns.get(name, {}).items():
                if column.fault:
                    raise InputError(f"agent {site} cannot read column {quoted(name)}: {column.fault}")

    def _draft(
        self, reports: Mapping[str, TableReport], columns: Mapping[str, Found], warnings: list[str]
    ) -> Layout:
        """Choose the columns, levels and groups to describe. Each column left out adds to `warnings`."""
        described: dict[str, tuple[str, ...] | None] = {}
        for name, found in columns.items():
            filled = [column for column in found.values() if column.kind != "empty"]
            levels = merge_levels([column.levels or [] for column in filled]) if filled else []
            if (kind := _kind(found)) not in ("number", "text", "boolean"):
                continue
            if self.is_masked and len(filled) < MIN_SITES:
                warnings.append(
                    f"fewer than {MIN_SITES} sites have values of {quoted(name)}, so masks cannot hide them"
                )
            elif kind != "number" and (
                len(levels) > MOST_LEVELS or any(each.levels is None for each in filled)
            ):
                warnings.append(f"{quoted(name)} has more than {MOST_LEVELS} levels, which are not listed")
            else:
                described[name] = None if kind == "number" else tuple(levels)
        if len(groups := merge_levels([report.groups for report in reports.values()])) > MOST_LEVELS:
            raise InputError(
                f"{quoted(self.spec.by)} has more than {MOST_LEVELS} values, which is too many groups"
            )
        # Where a site lacks the column, a group's missing values could not be told from its absent ones.
        by_group = [name for name in described if groups and len(columns[name]) == len(reports)]
        return Layout(described=described, by=self.spec.by, groups=tuple(groups), by_group=tuple(by_group))


def _kind(found: Found) -> str:
    """Return a column's kind over all the sites, which may disagree about it."""
    kinds = {column.kind for column in found.values()} - {"empty"} or {"empty"}
    if len(kinds) == 1 or "unreadable" in kinds:
        return max(kinds)
    return "mixed" if "number" in kinds else "text"


def _without(draft: Layout, withheld: Mapping[str, Withheld]) -> Layout:
    """Return the draft without the columns, levels and groups' figures that any site withholds."""
    hidden = {name for each in withheld.values() for name in each.columns}
    hidden_by_group = hidden | {name for each in withheld.values() for name in each.by_group}
    described: dict[str, tuple[str, ...] | None] = {}
    for name, levels in draft.described.items():
        if name in hidden:
            continue
        if levels is None:
            described[name] = None
        else:
            hidden_levels = {level for each in withheld.values() for level in each.levels.get(name, ())}
            described[name] = tuple(level for level in levels if level not in hidden_levels)
    by_group = tuple(name for name in draft.by_group if name not in hidden_by_group)
    return Layout(described=described, by=draft.by, groups=draft.groups, by_group=by_group)


def _withheld_warnings(withheld: Mapping[str, Withheld]) -> Iterator[str]:
    """Yield a warning for each set of columns that some sites withhold figures of."""
    sites = defaultdict(list)
    for site, each in withheld.items():
        with_hidden_levels = [name for name, levels in each.levels.items() if levels]
        names = sorted({*each.columns, *each.by_group, *with_hidden_levels})
        if names:
            sites[listed(names)].append(site)
    for which, where in sites.items():
        yield f"figures of {which} are withheld, as too few rows are behind them at {sites_named(where)}"


def _sums(layout: Layout) -> Steps[tuple[dict[Any, int], dict[_Cell, dict[str, Any]]]]:
    """Ask for the counts, and for the statistics of each numeric column in each group that has values."""
    design, cells = layout.model_dump_json(), layout.number_cells

    def request(operation: str, slots: dict[str, Slot], **arrays: Array) -> Request:
        return Request(operation, slots, arrays, design=design)

    total = yield request(
        "cell_totals", {"counts": Slot((len(layout.counted),)), "sums": Slot((len(cells),))}
    )
    counts = dict(zip(layout.counted, map(int, total["counts"]), strict=True))
    if not cells:
        return counts, {}
    sizes = np.array([counts[*cell, None] for cell in cells], np.float64)
    found = yield from moments(request, np.maximum(sizes, 1), total["sums"])
    return counts, {
        cell: {
            "mean": mean,
            "std": None if math.isnan(deviation) else deviation,
            "quantiles": dict(zip(map(str, QUANTILES), quantiles, strict=True)),
        }
        for cell, size, mean, deviation, quantiles in zip(
            cells, sizes, *(each.tolist() for each in found), strict=True
        )
        if size
    }


def _column(
    name: str,
    found: Found,
    reports: Mapping[str, TableReport],
    draft: Layout,
    counts: Mapping[Any, int],
    figures: Mapping[_Cell, dict[str, Any]],
) -> Column:
    """Put one column's counts and statistics together, over all rows and for each group."""

    def of(group: str | None, rows: int | None, whole: int) -> dict[str, Any]:
        levels = draft.described.get(name)
        return figures.get((name, group), {}) | {
            "kind": _kind(found),
            "rows": rows,
            "missing": None if rows is None else whole - rows,
            "levels": None
            if levels is None
            else {level: counts.get((name, group, level)) for level in levels},
        }

    each = [column.rows for column in found.values()]
    rows = None if None in each else sum(filter(None, each))
    groups = {
        group: Figures(**of(group, counts.get((name, group, None)), counts[None, group, None]))
        for group in draft.groups
    }
    kinds = {site: str(column.kind) for site, column in found.items()}
    return Column(**of(None, rows, sum(reports[site].rows for site in found)), kinds=kinds, groups=groups)
