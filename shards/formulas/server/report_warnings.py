"""What the sites' reports show to be doubtful about a fit: warnings, and errors where there is no doubt."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from fedlsq.shards.formulas.design import Design
from fedlsq.shards.formulas.grammar.expressions import Expression
from fedlsq.shards.formulas.levels import is_near, is_respelling
from fedlsq.shards.formulas.reports import Levels, unmatched_note
from fedlsq.shards.names import listed, quoted, sites_named, twins_warning
from fedlsq.solvers.errors import InputError

# Fewer rows than this can be the same by chance.
_FEWEST_TWIN_ROWS = 5


def comparison_warnings(design: Design, response: Expression, reports: Mapping[str, Levels]) -> list[str]:
    """About each `column == level` that some site never finds true."""
    with_rows = {site: report for site, report in reports.items() if report.rows}
    warnings: list[str] = []
    for expression in [response, *design.expressions[1:]]:
        among = reports if expression is design.parsed_subset else with_rows
        for column, literal in expression.comparisons:
            if column in design.text_columns and among:
                warnings += _doubts(expression, column, design.level(column, literal), among)
    return list(dict.fromkeys(warnings))


def _doubts(expression: Expression, column: str, level: str, reports: Mapping[str, Levels]) -> Iterator[str]:
    # A site of the first release does not say.
    known = {site: report.compared[column] for site, report in reports.items() if column in report.compared}
    lacking = {site: levels for site, levels in known.items() if level not in levels}
    usual = {other for site, levels in known.items() if site not in lacking for other in levels}
    subject = f"{quoted(expression.name, 80)} looks for {quoted(level)} in column {quoted(column)}"
    if len(lacking) == len(reports):
        seen = sorted({other for levels in lacking.values() for other in levels})
        message = f"{subject}, which no site has"
        if near := [other for other in seen if is_near(level, other)]:
            raise InputError(f"{message}: did you mean {quoted(near[0])}?")
        message += f": its levels include {listed(seen)}" if seen else ""
        if all(expression.text in report.constant for report in reports.values()):
            raise InputError(message)
        yield message
        return
    own = {site: sorted(set(levels) - usual) for site, levels in lacking.items()}
    # A site with one level may be a single-sex school, and one with no new level just lacks this one.
    odd = [
        site
        for site, levels in lacking.items()
        if any(is_respelling(level, other) for other in own[site]) or (len(levels) > 1 and own[site])
    ]
    if odd:
        theirs = listed(sorted({other for site in odd for other in own[site]}))
        yield f"{subject}, which {sites_named(odd)} never has: if {theirs} there mean the same, recode them"


def reading_warnings(reports: Mapping[str, Levels]) -> list[str]:
    """The sites' own notes, each once with all who sent it."""
    senders: dict[str, list[str]] = defaultdict(list)
    twins: dict[str, list[str]] = defaultdict(list)
    for site, report in reports.items():
        codes = report.unmatched_codes
        if report.mark is not None:
            # One --missing serves every table of a local run, and need not match in each.
            codes = [
                code for code in codes if all(code in other.unmatched_codes for other in reports.values())
            ]
            twins[report.mark] += [site] * (report.rows >= _FEWEST_TWIN_ROWS)
        for note in [*report.notes, *map(unmatched_note, codes)]:
            senders[note].append(site)
    notes = [f"at {sites_named(sites)}, {note}" for note, sites in senders.items()]
    return notes + [twins_warning(sites) for sites in twins.values() if len(sites) > 1]


def gaps(reports: Mapping[str, Levels]) -> str:
    """Why sites have no complete row, as far as they say, to end a sentence."""
    sites: dict[tuple[str, ...], list[str]] = defaultdict(list)
    for site, report in reports.items():
        if report.never_together:
            sites[tuple(report.never_together)].append(site)
    causes = [
        f"{listed([*columns])} {'is never filled' if len(columns) == 1 else 'are never filled together'} "
        f"at {sites_named(names)}"
        for columns, names in sites.items()
    ]
    return f" ({'; '.join(causes[:4])})" if causes else ""


def dropping_warnings(lenient_columns: Sequence[str], reports: Mapping[str, Levels]) -> list[str]:
    """About rows that the analyst may not expect to lose."""
    warnings = []
    if count := sum(report.uncut for report in reports.values()):
        warnings.append(
            f"{count:,} row{'s' * (count > 1)} beyond the breaks of cut() dropped, as in R: "
            "to keep them, widen the breaks to -Inf and Inf, or add include.lowest = TRUE"
        )
    if gapped := [
        name
        for name in dict.fromkeys(lenient_columns)
        if any(name in each.dropped_by for each in reports.values())
    ]:
        warnings.append(
            f"rows that lack {listed(gapped)} are dropped, though R's %in% or ifelse() may keep them"
        )
    return warnings
