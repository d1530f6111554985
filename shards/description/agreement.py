"""Question the sites about their columns, until there is one layout of a description that all allow."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from fedlsq.shards.description.disagreements import Found, matched_columns
from fedlsq.shards.description.layout import ROW_CHOICE, Layout, TableReport, Withheld
from fedlsq.shards.description.planning import draft_layout, without_empty_groups, without_withheld
from fedlsq.shards.formulas.formula import Formula
from fedlsq.shards.formulas.reports import rows_counted
from fedlsq.shards.formulas.server.agreement import agree
from fedlsq.shards.formulas.server.report_warnings import gaps
from fedlsq.shards.names import column_key, quoted, sites_named
from fedlsq.shards.survey import FINAL, Inquiry
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Report, Steps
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
    names: Sequence[str],
    by: str | None,
    choice: Formula | None,
    inquiry: Inquiry,
    is_masked: bool,
    is_check: bool = False,
) -> Steps[AgreedLayout]:
    """Ask all that comes before the first sum. A check goes on without the sites that refuse.

    With a subset or weights, `choice` is the formula that stands for them.
    """
    question: Report = {"ask": "columns", "columns": list(names), "by": by}
    row_choice = None
    choice_doubts: list[str] = []
    if choice is not None:
        row_choice, choice_doubts = yield from _agree_on_rows(choice, inquiry)
        if not is_check:
            inquiry.raise_refusals()
        question[ROW_CHOICE] = row_choice
    reports = yield from inquiry.ask(question, TableReport)
    # The members of a pool can go on only together.
    if not is_check or any(report.withholds_counts for report in reports.values()):
        inquiry.raise_refusals()
    columns = matched_columns(reports)
    _check_names(names, by, reports, columns)
    unwanted = {column_key(by or "")}
    if choice is not None and not names:
        unwanted.add(column_key(choice.weights or ""))
    columns = {name: found for name, found in columns.items() if column_key(name) not in unwanted}
    draft, doubts = draft_layout(reports, columns, by, row_choice, is_masked)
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
    return AgreedLayout(reports, columns, draft, [*choice_doubts, *doubts], withheld, layout, site_rows)


def _agree_on_rows(choice: Formula, inquiry: Inquiry) -> Steps[tuple[str, list[str]]]:
    """Return the design that chooses and weighs the rows, as it is sent, and the warnings about it."""
    design, reports, doubts = yield from agree(choice, inquiry)
    # The sites' notes on how they read the columns come again with their reports on the columns.
    notes = [note for report in reports.values() for note in report.notes]
    doubts = [doubt for doubt in doubts if not any(note in doubt for note in notes)]
    if dropped := sum(report.dropped for report in reports.values()):
        doubts.append(f"{rows_counted(dropped)} left out, for lack of a value or a weight{gaps(reports)}")
    return design.sent(), doubts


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
