"""The job behind `describe`: list the sites' columns, leave out what any withholds, and add up the rest."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fedlsq.messages.text import name_some
from fedlsq.orchestrator.jobs.setting import Setting
from fedlsq.orchestrator.results.check import DescriptionCheck
from fedlsq.orchestrator.results.description import Column, Description, Figures
from fedlsq.services.job import Job, Tally
from fedlsq.shards.description.disagreements import Found, disagreements, matched_columns
from fedlsq.shards.description.layout import Layout, TableReport, Withheld
from fedlsq.shards.description.planning import draft_layout, pooled_kind, withheld_warnings, without_withheld
from fedlsq.shards.jobs.describe import DescribeSpec
from fedlsq.shards.names import column_key, listed, quoted, sites_named
from fedlsq.shards.survey import FINAL, Inquiry
from fedlsq.solvers.errors import InputError, SitesError
from fedlsq.solvers.exchange import Array, Request, Slot, Steps
from fedlsq.solvers.journal import Journal
from fedlsq.solvers.models.moments import deviations_from
from fedlsq.solvers.models.quartiles import QUARTILES, are_exact, quartiles
from fedlsq.solvers.releases import added_in, upgrade_to

# A column, and a group or None for all rows.
_Cell = tuple[str, str | None]
_FOLDS = added_in("0.3", "describe two Unicode forms of a level as one")


def make_job(spec: DescribeSpec, setting: Setting) -> Job[Any]:
    if spec.check:
        return DescriptionCheckJob(spec, setting.is_masked)
    return DescribeJob(spec, setting.is_masked)


def read_result(asked: Mapping[str, Any], stored: dict[str, Any]) -> Description | DescriptionCheck:
    if asked.get("check"):
        return DescriptionCheck._from_stored(stored)
    return Description._from_stored(stored)


class _Agreement(NamedTuple):
    """What the sites have told of their columns, and the layout of the figures that all of them allow."""

    reports: dict[str, TableReport]
    columns: dict[str, Found]
    draft: Layout
    doubts: list[str]
    withheld: dict[str, Withheld]
    layout: Layout


@dataclass(frozen=True)
class _ColumnsJob:
    """What a description and its check share: agreeing with the sites on what to count."""

    spec: DescribeSpec
    is_masked: bool = False

    def identity(self) -> dict[str, Any]:
        return self.spec.identity()

    def _agree(self, inquiry: Inquiry, tally: Tally) -> Steps[_Agreement]:
        """Ask all that comes before the first sum. A check goes on without the sites that refuse."""
        reports = yield from inquiry.ask(
            {"ask": "columns", "columns": list(self.spec.columns), "by": self.spec.by}, TableReport
        )
        if not self.spec.check:
            inquiry.raise_refusals()
        tally.rows = {site: report.rows for site, report in reports.items()}
        columns = matched_columns(reports)
        self._check_names(reports, columns)
        columns = {
            name: found
            for name, found in columns.items()
            if column_key(name) != column_key(self.spec.by or "")
        }
        draft, doubts = draft_layout(reports, columns, self.spec.by, self.is_masked)
        needs = (_FOLDS,) if draft.folded else ()
        withheld = yield from inquiry.ask({"ask": "withheld", "design": draft.sent()}, Withheld, needs)
        layout = without_withheld(draft, withheld.values())
        yield from inquiry.hear({"ask": "levels", FINAL: layout.sent()})
        return _Agreement(reports, columns, draft, doubts, withheld, layout)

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


class DescriptionCheckJob(_ColumnsJob):
    """The job behind `describe --check`: all of a description that comes before its first sum."""

    def steps(self, journal: Journal, tally: Tally) -> Steps[DescriptionCheck]:
        inquiry = Inquiry()
        columns: list[str] = []
        warnings: list[str] = []
        with suppress(SitesError):
            agreed = yield from self._agree(inquiry, tally)
            columns = list(agreed.columns)
            # A site may report, and then refuse. Nothing that rests on its counts is passed on.
            if not inquiry.refusals:
                warnings = [
                    *disagreements(agreed.reports, agreed.columns),
                    *agreed.doubts,
                    *withheld_warnings(agreed.withheld),
                ]
        tally.rows = {site: rows for site, rows in tally.rows.items() if site not in inquiry.refusals}
        message = "every site would answer this description"
        if inquiry.refusals:
            message = f"this description would be refused by {name_some(sorted(inquiry.refusals))}"
        return DescriptionCheck(
            message=message,
            warnings=[*tally.warnings, *warnings],
            data_versions=tally.data_versions,
            columns=columns,
            site_rows=dict(tally.rows),
            refusals=dict(sorted(inquiry.refusals.items())),
        )


class DescribeJob(_ColumnsJob):
    """The server's half of `describe`: it agrees with the sites on what to count, and then counts it."""

    def steps(self, journal: Journal, tally: Tally) -> Steps[Description]:
        inquiry = Inquiry()
        reports, columns, draft, doubts, withheld, layout = yield from self._agree(inquiry, tally)
        inquiry.raise_refusals()
        older_sites = [site for site, each in withheld.items() if each.hides_extremes is None]
        checks_quartiles = not older_sites and any(each.hides_extremes for each in withheld.values())
        counts, figures = yield from _sums(layout, checks_quartiles)
        rows = sum(tally.rows.values())
        warnings = [
            *disagreements(reports, columns),
            *doubts,
            *withheld_warnings(withheld),
            *_quartile_warnings(figures),
            *_older_site_warnings(older_sites, layout, counts),
        ]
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


def _sums(
    layout: Layout, checks_quartiles: bool
) -> Steps[tuple[dict[Any, int], dict[_Cell, dict[str, Any]]]]:
    """Return the counts, and the figures of each cell of numbers that has values."""
    design, cells = layout.sent(), layout.number_cells

    def request(operation: str, slots: dict[str, Slot], **arrays: Array) -> Request:
        return Request(operation, slots, arrays, design=design)

    total = yield request(
        "cell_totals", {"counts": Slot((len(layout.counted),)), "sums": Slot((len(cells),))}
    )
    counts = dict(zip(layout.counted, map(int, total["counts"]), strict=True))
    if not cells:
        return counts, {}
    sizes = np.array([max(counts[*cell, None], 1) for cell in cells], np.float64)
    means = total["sums"] / sizes
    deviations = yield from deviations_from(request, sizes, means)
    found, brackets = yield from quartiles(request, sizes, means, deviations)
    is_exact = np.ones(found.shape, bool)
    if checks_quartiles:
        is_exact = yield from are_exact(request, brackets)

    figures: dict[_Cell, dict[str, Any]] = {}
    shares = [str(share) for share in QUARTILES]
    for at, (cell, has_quartiles) in enumerate(zip(cells, layout.has_quartiles, strict=True)):
        if not counts[*cell, None]:
            continue
        figures[cell] = {
            "mean": float(means[at]),
            "std": None if math.isnan(deviations[at]) else float(deviations[at]),
        }
        if has_quartiles:
            figures[cell]["quantiles"] = dict(zip(shares, found[at].tolist(), strict=True))
            figures[cell]["approximate"] = [
                share for share, exact in zip(shares, is_exact[at], strict=True) if not exact
            ]
    return counts, figures


def _quartile_warnings(figures: Mapping[_Cell, dict[str, Any]]) -> Iterator[str]:
    names = list(dict.fromkeys(name for (name, _), own in figures.items() if own.get("approximate")))
    if names:
        yield (
            f"quartiles of {listed(names)} that are marked ~ are approximate, as they could depend on where "
            "a site's most extreme values lie, which it hides"
        )


def _older_site_warnings(sites: list[str], layout: Layout, counts: Mapping[Any, int]) -> Iterator[str]:
    """Say what a description may lack because these sites run fedlsq 0.2."""
    if not sites:
        return
    remedy = f"at {sites_named(sites)}, {upgrade_to('0.3')}"
    if layout.number_cells:
        yield f"quartiles may be approximate, as each site hides its most extreme values: to know, {remedy}"
    ungrouped = counts[None, None, None] - sum(counts[None, group, None] for group in layout.groups)
    if layout.by is not None and ungrouped:
        yield f"{ungrouped:,} rows lack {quoted(layout.by)} and are in no group: to give them one, {remedy}"


def _column(
    name: str,
    found: Found,
    reports: Mapping[str, TableReport],
    draft: Layout,
    counts: Mapping[Any, int],
    figures: Mapping[_Cell, dict[str, Any]],
) -> Column:
    """Put together one column's figures. Those that are in the `draft` but were withheld are None."""

    def of(group: str | None, rows: int | None, whole: int) -> dict[str, Any]:
        levels = draft.described.get(name)
        return figures.get((name, group), {}) | {
            "kind": pooled_kind(found),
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
