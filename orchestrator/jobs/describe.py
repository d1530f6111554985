"""The job behind `describe`: list the sites' columns, leave out what any withholds, and add up the rest."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedlsq.messages.text import name_some
from fedlsq.orchestrator.jobs.setting import Setting
from fedlsq.orchestrator.results.check import DescriptionCheck
from fedlsq.orchestrator.results.description import Column, Description, Figures
from fedlsq.services.job import Job, Tally
from fedlsq.shards.description.agreement import AgreedLayout, agree_on_layout
from fedlsq.shards.description.disagreements import Found, disagreements
from fedlsq.shards.description.layout import Layout
from fedlsq.shards.description.planning import (
    pooled_kind,
    withheld_warnings,
)
from fedlsq.shards.jobs.describe import DescribeSpec
from fedlsq.shards.names import listed, quoted, sites_named
from fedlsq.shards.survey import Inquiry
from fedlsq.solvers.errors import SitesError
from fedlsq.solvers.exchange import Array, Request, Slot, Steps
from fedlsq.solvers.journal import Journal
from fedlsq.solvers.models.moments import deviations_from
from fedlsq.solvers.models.quartiles import QUARTILES, are_exact, quartiles
from fedlsq.solvers.releases import upgrade_to

# A column, and a group or None for all rows.
_Cell = tuple[str, str | None]


def make_job(spec: DescribeSpec, setting: Setting) -> Job[Any]:
    if spec.check:
        return DescriptionCheckJob(spec, setting.is_masked)
    return DescribeJob(spec, setting.is_masked)


def read_result(asked: Mapping[str, Any], stored: dict[str, Any]) -> Description | DescriptionCheck:
    if asked.get("check"):
        return DescriptionCheck._from_stored(stored)
    return Description._from_stored(stored)


@dataclass(frozen=True)
class _ColumnsJob:
    """What a description and its check share: agreeing with the sites on what to count."""

    spec: DescribeSpec
    is_masked: bool = False

    def identity(self) -> dict[str, Any]:
        return self.spec.identity()

    def _agree(self, inquiry: Inquiry, tally: Tally) -> Steps[AgreedLayout]:
        spec = self.spec
        agreed = yield from agree_on_layout(spec.columns, spec.by, inquiry, self.is_masked, spec.check)
        tally.rows = {site: rows for site, rows in agreed.site_rows.items() if rows is not None}
        return agreed


class DescriptionCheckJob(_ColumnsJob):
    """The job behind `describe --check`: all of a description that comes before its first sum."""

    def steps(self, journal: Journal, tally: Tally) -> Steps[DescriptionCheck]:
        inquiry = Inquiry()
        columns: list[str] = []
        warnings: list[str] = []
        site_rows: dict[str, int | None] = {}
        with suppress(SitesError):
            agreed = yield from self._agree(inquiry, tally)
            columns, site_rows = list(agreed.columns), agreed.site_rows
            # A site may report, and then refuse. Nothing that rests on its counts is passed on.
            if not inquiry.refusals:
                warnings = [
                    *disagreements(agreed.reports, agreed.columns),
                    *agreed.doubts,
                    *withheld_warnings(agreed.withheld),
                ]
        message = "every site would answer this description"
        if inquiry.refusals:
            message = f"this description would be refused by {name_some(sorted(inquiry.refusals))}"
        return DescriptionCheck(
            message=message,
            warnings=[*tally.warnings, *warnings],
            data_versions=tally.data_versions,
            columns=columns,
            site_rows=site_rows,
            refusals=dict(sorted(inquiry.refusals.items())),
        )


class DescribeJob(_ColumnsJob):
    """The server's half of `describe`: it agrees with the sites on what to count, and then counts it."""

    def steps(self, journal: Journal, tally: Tally) -> Steps[Description]:
        inquiry = Inquiry()
        reports, columns, draft, doubts, withheld, layout, site_rows = yield from self._agree(inquiry, tally)
        inquiry.raise_refusals()
        older_sites = [site for site, each in withheld.items() if each.hides_extremes is None]
        checks_quartiles = not older_sites and any(each.hides_extremes for each in withheld.values())
        counts, figures = yield from _sums(layout, checks_quartiles)
        if older_sites:
            figures = {cell: own | {"approximate": None} for cell, own in figures.items()}
        rows = counts[None, None, None]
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
            site_rows=site_rows,
            by=self.spec.by,
            groups={group: counts[None, group, None] for group in layout.groups},
            columns={
                name: _column(name, found, site_rows, draft, counts, figures)
                for name, found in columns.items()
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
    site_rows: Mapping[str, int | None],
    draft: Layout,
    counts: Mapping[Any, int],
    figures: Mapping[_Cell, dict[str, Any]],
) -> Column:
    """Put together one column's figures. Those that are in the `draft` but were withheld are None."""

    def of(group: str | None, rows: int | None, whole: int | None) -> dict[str, Any]:
        levels = draft.described.get(name)
        return figures.get((name, group), {}) | {
            "kind": pooled_kind(found),
            "rows": rows,
            "missing": None if rows is None or whole is None else whole - rows,
            "levels": None
            if levels is None
            else {level: counts.get((name, group, level)) for level in levels},
        }

    rows = counts.get((name, None, None), _total(column.rows for column in found.values()))
    whole = counts[None, None, None] if len(found) == len(site_rows) else _total(map(site_rows.get, found))
    groups = {
        group: Figures(**of(group, counts.get((name, group, None)), counts[None, group, None]))
        for group in draft.groups
    }
    kinds = {site: str(column.kind) for site, column in found.items()}
    return Column(**of(None, rows, whole), kinds=kinds, groups=groups)


def _total(counts: Iterable[int | None]) -> int | None:
    """Add up the sites' counts. If any is withheld, so is the total."""
    each = list(counts)
    return None if None in each else sum(filter(None, each))
