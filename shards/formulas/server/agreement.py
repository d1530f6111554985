"""Question the sites about their tables until there is one design for all, or an error that names a site."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from fedlsq.shards.formulas.design import SITE, Design
from fedlsq.shards.formulas.formula import Formula
from fedlsq.shards.formulas.grammar.expressions import Expression
from fedlsq.shards.formulas.grammar.syntax import backquoted
from fedlsq.shards.formulas.levels import has_unicode_twins
from fedlsq.shards.formulas.older_sites import needs_to_accept, needs_to_stay_exact
from fedlsq.shards.formulas.reports import POSSIBLE_LEVELS, Kinds, Levels, Names
from fedlsq.shards.formulas.row_choice import is_row_choice
from fedlsq.shards.formulas.server.draft import AgreedColumns, draft_design, possible_dates
from fedlsq.shards.formulas.server.final_design import final_design
from fedlsq.shards.formulas.server.pooled_reports import possible_levels, with_withheld_remainder
from fedlsq.shards.formulas.server.report_warnings import (
    comparison_warnings,
    dropping_warnings,
    gaps,
    reading_warnings,
    time_warnings,
)
from fedlsq.shards.names import column_key, listed, quoted
from fedlsq.shards.survey import FINAL, Inquiry
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Report, Steps, site_order
from fedlsq.solvers.releases import newest_first


class Agreement(NamedTuple):
    """The design, each site's report on its rows, and the warnings for the analyst."""

    design: Design
    reports: dict[str, Levels]
    warnings: list[str]


class AgreedRows(NamedTuple):
    """A formula as it reads with the sites' columns, its draft, and what the sites have said of that."""

    formula: Formula
    draft: Design
    columns: AgreedColumns
    reports: dict[str, Levels]
    warnings: list[str]


def agree(
    formula: Formula, inquiry: Inquiry, confirms: bool = False, in_study: bool = False
) -> Steps[Agreement]:
    """Agree on a design with the sites that do not refuse. `inquiry` collects the refusals of the others.

    With `confirms`, each site also judges the final design before any is asked for a sum.
    A site that is `in_study` also reads the formula, so it may have to be of a later release.
    """
    try:
        return (yield from _agree(formula, inquiry, confirms, in_study))
    except InputError:
        # The error may only be a consequence of some sites' refusals, so those come first.
        inquiry.raise_refusals()
        raise


def confirm(formula: Formula, design: Design, inquiry: Inquiry) -> Steps[None]:
    """Have each site judge a final design now. Otherwise it would do so at its first sum."""
    text = design.sent()
    question = {"formula": formula.text, "ask": "levels", "design": text, FINAL: text}
    yield from inquiry.hear(question, design.needs)


def _agree(formula: Formula, inquiry: Inquiry, confirms: bool, in_study: bool) -> Steps[Agreement]:
    formula, draft, columns, reports, doubts = yield from agree_on_rows(formula, inquiry, in_study)
    design, warnings = final_design(formula, draft, columns, reports)
    if confirms or inquiry.refusals:
        yield from confirm(formula, design, inquiry)
    return Agreement(design, reports, [*formula.warnings(), *warnings, *doubts])


def agree_on_rows(formula: Formula, inquiry: Inquiry, in_study: bool) -> Steps[AgreedRows]:
    """Ask the sites for their columns' names, kinds and levels in turn: all that a design is made from."""
    # Levels are asked for last, so that no site sends the values of a column that is of the wrong kind.
    if formula.needs_names:
        names = yield from inquiry.ask({"formula": formula.text, "ask": "names"}, Names)
        formula = _with_names(formula, names)
    columns = yield from _ask_kinds(formula, inquiry)
    draft = draft_design(formula, columns)
    draft.check_places()
    needs = needs_to_stay_exact(draft, columns.long)
    if in_study:
        needs += needs_to_accept(formula, draft, columns.booleans)
    reports = yield from _ask_levels(formula, draft, inquiry, needs)
    if twins := _unicode_twins(draft, reports):
        draft = draft.changed(folded_columns=(*draft.folded_columns, *twins))
        reports = yield from _ask_levels(formula, draft, inquiry)
    if any(report.withholds_counts for report in reports.values()):
        reports = yield from _ask_pool(formula, draft, inquiry, reports)

    response = Expression(draft.response, formula.response.name)
    doubts = comparison_warnings(draft, response, reports, columns.labelled)
    doubts += dropping_warnings(formula.lenient_columns, reports)
    doubts += time_warnings(reports)
    _check_any_rows(draft, reports, doubts)
    return AgreedRows(formula, draft, columns, reports, [*doubts, *reading_warnings(reports)])


def _ask_kinds(formula: Formula, inquiry: Inquiry) -> Steps[AgreedColumns]:
    question: Report = {"formula": formula.text, "ask": "kinds", "columns": formula.columns()}
    if formula.joined_names:
        question["joined"] = formula.joined_names
    if dates := possible_dates(formula):
        question["dates"] = dates
    reports = yield from inquiry.ask(question, Kinds)
    _refuse_joined(name for report in reports.values() for name in report.joined)
    return AgreedColumns(formula, reports)


def _ask_levels(
    formula: Formula, draft: Design, inquiry: Inquiry, needs: tuple[str, ...] = ()
) -> Steps[dict[str, Levels]]:
    question = {"formula": formula.text, "ask": "levels", "design": draft.sent()}
    return inquiry.ask(question, Levels, newest_first([*draft.needs, *needs]))


def _ask_pool(
    formula: Formula, draft: Design, inquiry: Inquiry, first_reports: Mapping[str, Levels]
) -> Steps[dict[str, Levels]]:
    """Have the sites judge the draft together, now that they can all count the same levels."""
    # They can only do so if all of them take part.
    inquiry.raise_refusals()
    question: Report = {"formula": formula.text, "ask": "levels", "design": draft.sent()}
    question[POSSIBLE_LEVELS] = possible_levels(formula, draft, first_reports)
    reports = yield from inquiry.ask(question, Levels, draft.needs)
    inquiry.raise_refusals()
    return with_withheld_remainder(reports)


def _with_names(formula: Formula, reports: Mapping[str, Names]) -> Formula:
    """Read the formula again with all the sites' columns, so that a dot leaves none out silently."""
    names: dict[str, str] = {}
    for site in sorted(reports, key=site_order):
        for name in reports[site].names:
            names.setdefault(column_key(name), name)
    _refuse_joined(name for name in formula.joined_names if column_key(name) in names)
    if formula.has_dot:
        # A misspelt `. - name` would leave the column in the model.
        for name in formula.bare_names:
            if column_key(name) not in names and name != SITE:
                raise InputError(
                    f"no site has a column {quoted(name)}: they have {listed([*names.values()])}"
                )
    formula = formula.with_names(list(names.values()))
    formula.check_kind()
    return formula


def _refuse_joined(names: Iterable[str]) -> None:
    """Raise an error if any of the formula's `joined_names` has turned out to be a column."""
    name = next(iter(names), None)
    if name == SITE:
        raise InputError(
            f"(1 | {SITE}) stands for the sites, but there is a column of that name too: "
            f"write (1 | `{SITE}`) for the column, or --rename it"
        )
    if name is not None:
        raise InputError(
            f"{quoted(name)} is a column, but in a formula its marks are operators: "
            f"write {backquoted(name)}, or put each part in backquotes if they are meant"
        )


def _unicode_twins(draft: Design, reports: Mapping[str, Levels]) -> list[str]:
    """List the columns in which the sites, or the formula, write one level in different Unicode forms."""
    levels = defaultdict(list, draft.compared_levels())
    for report in reports.values():
        for column, found in report.compared.items():
            levels[column] += found
        for expression in draft.expressions:
            if expression.column is not None:
                levels[expression.column] += report.levels.get(expression.text, [])
    return [column for column, found in levels.items() if has_unicode_twins(found)]


def _check_any_rows(draft: Design, reports: Mapping[str, Levels], doubts: list[str]) -> None:
    """Raise an error if there is no row to fit. It lists the `doubts`, since one of them may be the cause."""
    if any(report.rows for report in reports.values()):
        return
    row = "a row" if draft.subset is None else "a row in the subset"
    wanted = " with a value in every column that the formula uses"
    if is_row_choice(draft):
        wanted = "" if draft.weights is None else " with a weight above zero"
    cause = f"no site has {row}{wanted}{gaps(reports)}"
    raise InputError("; ".join([cause, *doubts]))
