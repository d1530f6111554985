"""Question the sites about their columns, until there is one layout of a description that all allow."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from fedlsq.shards.description.disagreements import Found, matched_columns
from fedlsq.shards.description.layout import Layout, TableReport, Withheld
from fedlsq.shards.description.planning import draft_layout, without_empty_groups, without_withheld
from fedlsq.shards.names import column_key, quoted, sites_named
from fedlsq.shards.survey import FINAL, Inquiry
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Steps
from fedlsq.solvers.releases import added_in

_FOLDS = added_in("0.3", "describe two Unicode forms of a level as one")


class AgreedLayout(NamedTuple):
    """What the sites have told of their columns, and the layout of the figures that all of them allow."""

    reports: dict[str, TableReport]
    columns: dict[str, Found]
    draft: Layout
    doubts: list[str]
    withheld: dict[str, Withheld]
    layout: Layout
    # None for a site that withholds its count.
    site_rows: dict[str, int | None]


def agree_on_layout(
    names: Sequence[str], by: str | None, inquiry: Inquiry, is_masked: bool, is_check: bool = False
) -> Steps[AgreedLayout]:
    """Ask all that comes before the first sum. A check goes on without the sites that refuse."""
    reports = yield from inquiry.ask({"ask": "columns", "columns": list(names), "by": by}, TableReport)
    # The members of a pool can go on only together.
    if not is_check or any(report.withholds_counts for report in reports.values()):
        inquiry.raise_refusals()
    columns = matched_columns(reports)
    _check_names(names, by, reports, columns)
    columns = {name: found for name, found in columns.items() if column_key(name) != column_key(by or "")}
    draft, doubts = draft_layout(reports, columns, by, is_masked)
    needs = (_FOLDS,) if draft.folded else ()
    withheld = yield from inquiry.ask({"ask": "withheld", "design": draft.sent()}, Withheld, needs)
    draft = without_empty_groups(draft, reports.values(), withheld.values())
    layout = without_withheld(draft, withheld.values())
    yield from inquiry.hear({"ask": "levels", FINAL: layout.sent()})
    # A site may report, and then refuse. Its count is not passed on.
    site_rows = {
        site: each.rows if reports[site].withholds_counts else reports[site].rows
        for site, each in withheld.items()
        if site not in inquiry.refusals
    }
    return AgreedLayout(reports, columns, draft, doubts, withheld, layout, site_rows)


def _check_names(
    names: Sequence[str], by: str | None, reports: Mapping[str, TableReport], columns: Mapping[str, Found]
) -> None:
    """Raise an error if a column that the analyst named is absent, or cannot be read."""
    for name in [*names, *([] if by is None else [by])]:
        lacking = [site for site, report in reports.items() if name in report.absent]
        if len(lacking) == len(reports) or (lacking and name == by):
            hints = [
                f": did you mean {quoted(near)}?" for site in lacking for near in reports[site].absent[name]
            ]
            raise InputError(
                f"there is no column {quoted(name)} at {sites_named(lacking)}{''.join(hints[:1])}"
            )
        for site, column in columns.get(name, {}).items():
            if column.fault:
                raise InputError(f"agent {site} cannot read column {quoted(name)}: {column.fault}")
