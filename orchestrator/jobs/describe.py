"""The job behind `describe`: list the sites' columns, leave out what any withholds, and add up the rest."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

from fedlsq.messages.text import name_some
from fedlsq.orchestrator.jobs.describe_sums import Cell, described_sums
from fedlsq.orchestrator.jobs.describe_tests import with_tests
from fedlsq.orchestrator.jobs.setting import Setting
from fedlsq.orchestrator.results.check import DescriptionCheck
from fedlsq.orchestrator.results.description import Column, Description, Figures
from fedlsq.services.job import Job, Tally
from fedlsq.shards.description.agreement import AgreedLayout, agree_on_layout
from fedlsq.shards.description.disagreements import Found, disagreements
from fedlsq.shards.description.layout import Layout, Withheld
from fedlsq.shards.description.planning import (
    pooled_kind,
    withheld_warnings,
)
from fedlsq.shards.formulas.grammar.wording import typed_names
from fedlsq.shards.jobs.describe import DescribeSpec
from fedlsq.shards.names import listed, quoted, sites_named
from fedlsq.shards.survey import Inquiry
from fedlsq.solvers.errors import SitesError
from fedlsq.solvers.exchange import Steps
from fedlsq.solvers.journal import Journal
from fedlsq.solvers.releases import upgrade_to


def make_job(spec: DescribeSpec, setting: Setting) -> Job[Any]:
    if spec.check:
        return DescriptionCheckJob(spec, setting.is_masked)
    return DescribeJob(spec, setting.is_masked)


def read_result(asked: Mapping[str, Any], stored: dict[str, Any]) -> Description | DescriptionCheck:
    if asked.get("check"):
        return DescriptionCheck._from_stored(stored)
    return Description._from_stored(stored)


class _ColumnsJob:
    """What a description and its check share: agreeing with the sites on what to count."""

    def __init__(self, spec: DescribeSpec, is_masked: bool = False) -> None:
        self.spec = spec
        self.is_masked = is_masked
        self._choice = spec.row_choice()

    def identity(self) -> dict[str, Any]:
        return self.spec.identity()

    def _inquiry(self) -> Inquiry:
        return Inquiry(None if self._choice is None else typed_names(self._choice.expressions))

    def _withheld_warnings(self, withheld: Mapping[str, Withheld]) -> Iterator[str]:
        causes = []
        if self._choice is not None:
            causes.append("are left out of them")
        if self.spec.weights is not None:
            causes.append("stand out by their weight")
        return withheld_warnings(withheld, causes)

    def _agree(self, inquiry: Inquiry, tally: Tally) -> Steps[AgreedLayout]:
        spec = self.spec
        agreed = yield from agree_on_layout(
            spec.columns, spec.by, self._choice, inquiry, self.is_masked, spec.check
        )
        tally.rows = {site: rows for site, rows in agreed.site_rows.items() if rows is not None}
        return agreed


class DescriptionCheckJob(_ColumnsJob):
    """The job behind `describe --check`: all of a description that comes before its first sum."""

    def steps(self, journal: Journal, tally: Tally) -> Steps[DescriptionCheck]:
        inquiry = self._inquiry()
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
                    *self._withheld_warnings(agreed.withheld),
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
        spec, inquiry = self.spec, self._inquiry()
        reports, columns, draft, doubts, withheld, layout, site_rows = yield from self._agree(inquiry, tally)
        inquiry.raise_refusals()
        older_sites = [site for site, each in withheld.items() if each.hides_extremes is None]
        checks_quartiles = not older_sites and any(each.hides_extremes for each in withheld.values())
        counts, figures = yield from described_sums(layout, spec.weights is not None, checks_quartiles)
        if older_sites:
            figures = {cell: own | {"approximate": None} for cell, own in figures.items()}
        rows = counts[None, None, None]
        warnings = [
            *disagreements(reports, columns),
            *doubts,
            *self._withheld_warnings(withheld),
            *_quartile_warnings(figures),
            *_older_site_warnings(older_sites, layout, counts),
        ]
        described = {
            name: _column(name, found, site_rows, draft, counts, figures) for name, found in columns.items()
        }
        if spec.tests:
            described, not_computed = with_tests(described, spec.weights is not None)
            warnings += not_computed
        return Description(
            message=f"{rows:,} rows at {len(reports):,} {'site' if len(reports) == 1 else 'sites'}",
            warnings=[*tally.warnings, *warnings],
            data_versions=tally.data_versions,
            sites=list(reports),
            rows=rows,
            site_rows=site_rows,
            by=spec.by,
            subset=spec.subset,
            weights=spec.weights,
            groups={group: counts[None, group, None] for group in layout.groups},
            columns=described,
        )


def _quartile_warnings(figures: Mapping[Cell, dict[str, Any]]) -> Iterator[str]:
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
    figures: Mapping[Cell, dict[str, Any]],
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
