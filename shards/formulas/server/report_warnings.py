"""Warnings about a fit that follow from the sites' `Levels` reports, and errors where there is no doubt."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

from fedlsq.shards.formulas.design import Design
from fedlsq.shards.formulas.grammar.expressions import Expression
from fedlsq.shards.formulas.levels import is_near, is_respelling
from fedlsq.shards.formulas.reports import (
    Levels,
    empty_intervals_note,
    negative_times_note,
    rows_counted,
    unmatched_note,
)
from fedlsq.shards.formulas.server.value_labels import codes_advice, is_code
from fedlsq.shards.names import listed, quoted, sites_named, twins_warning
from fedlsq.solvers.errors import InputError

# Two sites with fewer rows than this can hold the same ones by chance.
_FEWEST_TWIN_ROWS = 5


def comparison_warnings(
    design: Design, response: Expression, reports: Mapping[str, Levels], labelled: Collection[str]
) -> list[str]:
    """Warn of each `column == level` that some site never finds true, and raise if it is surely a mistake.

    `response` is the design's, under the name that was typed. `labelled` are the columns with value labels.
    """
    with_rows = {site: report for site, report in reports.items() if report.may_have_rows}
    warnings = []
    for expression in [response, *design.expressions[1:]]:
        # A subset is judged on all of a site's rows, so a site that it leaves none has a say too.
        judges = reports if expression is design.parsed_subset else with_rows
        for column, constant in expression.comparisons:
            if column in design.text_columns and judges:
                level = design.level(column, constant)
                warnings.append(_comparison_warning(expression, column, level, judges, column in labelled))
    return [warning for warning in dict.fromkeys(warnings) if warning is not None]


def _comparison_warning(
    expression: Expression, column: str, level: str, reports: Mapping[str, Levels], is_labelled: bool
) -> str | None:
    """Return a warning if sites lack a level that is looked for. A sure mistake is an error instead."""
    # An agent of fedlsq 0.1 does not list its levels.
    known = {site: report.compared[column] for site, report in reports.items() if column in report.compared}
    lacking = {site: levels for site, levels in known.items() if level not in levels}
    subject = f"{quoted(expression.name, 80)} looks for {quoted(level)} in column {quoted(column)}"

    if len(lacking) == len(reports):
        seen = sorted({other for levels in lacking.values() for other in levels})
        message = f"{subject}, which no site has"
        if is_labelled and is_code(level):
            raise InputError(f"{message}. {codes_advice(column, seen)}")
        if near := [other for other in seen if is_near(level, other)]:
            raise InputError(f"{message}: did you mean {quoted(near[0])}?")
        if seen:
            message += f": its levels include {listed(seen)}"
        if all(expression.text in report.constant for report in reports.values()):
            raise InputError(message)
        return message

    usual = {other for site, levels in known.items() if site not in lacking for other in levels}
    unusual = {site: set(levels) - usual for site, levels in lacking.items()}
    # A site with no unusual level just lacks this one, and a site with one level may be a single-sex school.
    doubted = [
        site
        for site, levels in unusual.items()
        if levels and (len(lacking[site]) > 1 or any(is_respelling(level, other) for other in levels))
    ]
    if not doubted:
        return None
    theirs = listed(sorted({other for site in doubted for other in unusual[site]}))
    return f"{subject}, which {sites_named(doubted)} never has: if {theirs} there mean the same, recode them"


def reading_warnings(reports: Mapping[str, Levels]) -> list[str]:
    """Pass on the sites' notes on how they read their tables, each once with all the sites that sent it."""
    senders: dict[str, list[str]] = defaultdict(list)
    sites_by_mark: dict[str, list[str]] = defaultdict(list)
    for site, report in reports.items():
        codes = report.unmatched_codes
        is_local_run = report.mark is not None
        if is_local_run:
            # One --missing serves every table of a local run, and need not match in each.
            codes = [
                code for code in codes if all(code in other.unmatched_codes for other in reports.values())
            ]
        if report.mark is not None and report.rows >= _FEWEST_TWIN_ROWS:
            sites_by_mark[report.mark].append(site)
        for note in [*report.notes, *map(unmatched_note, codes)]:
            senders[note].append(site)
    notes = [f"at {sites_named(sites)}, {note}" for note, sites in senders.items()]
    return notes + [twins_warning(sites) for sites in sites_by_mark.values() if len(sites) > 1]


def gaps(reports: Mapping[str, Levels]) -> str:
    """Explain why some sites have no complete row, in brackets that can end a sentence. It may be empty."""
    sites_by_columns: dict[tuple[str, ...], list[str]] = defaultdict(list)
    for site, report in reports.items():
        if report.never_together:
            sites_by_columns[tuple(report.never_together)].append(site)
    causes = []
    for columns, sites in sites_by_columns.items():
        state = "is never filled" if len(columns) == 1 else "are never filled together"
        causes.append(f"{listed(list(columns))} {state} at {sites_named(sites)}")
    return f" ({'; '.join(causes[:4])})" if causes else ""


def dropping_warnings(lenient_columns: Sequence[str], reports: Mapping[str, Levels]) -> list[str]:
    """Warn of rows that the analyst may not expect to lose. See `Formula.lenient_columns`."""
    warnings = []
    if count := sum(report.uncut for report in reports.values()):
        warnings.append(
            f"{rows_counted(count)} beyond the breaks of cut() dropped, as in R: "
            "to keep them, widen the breaks to -Inf and Inf, or add include.lowest = TRUE"
        )
    with_gaps = {name for report in reports.values() for name in report.dropped_by}
    if lost := [name for name in lenient_columns if name in with_gaps]:
        warnings.append(
            f"rows that lack {listed(lost)} are dropped, though R's %in%, ifelse(), & or | may keep them: "
            "to keep them, say with is.na() what they are"
        )
    return warnings


def time_warnings(reports: Mapping[str, Levels]) -> list[str]:
    """Warn of negative times in Surv(), and of intervals that do not end after they start."""
    warnings = []
    negative = {site: report.negative_times for site, report in reports.items() if report.negative_times}
    uncounted = [site for site, report in reports.items() if report.has_uncounted_negative_times]
    findings = []
    if negative:
        findings.append(f"{negative_times_note(sum(negative.values()))}, at {sites_named(list(negative))}")
    if uncounted:
        subject = "and" if negative else "a time in Surv() is negative"
        findings.append(
            f"{subject} in some rows at {sites_named(uncounted)}, whose limits keep the count back"
        )
    if findings:
        warnings.append(
            f"{', '.join(findings)}: if that is a mistake, such as a date that stands for a missing one, "
            "have it mended or use --subset"
        )
    empty = {site: report.empty_intervals for site, report in reports.items() if report.empty_intervals}
    if empty:
        warnings.append(f"{empty_intervals_note(sum(empty.values()))}, at {sites_named(list(empty))}")
    if few := [site for site, report in reports.items() if report.has_few_empty_intervals]:
        warnings.append(
            f"a few rows dropped, as in R, where the stop time is not after the start time, "
            f"at {sites_named(few)}: the limits there keep their number back"
        )
    return warnings
