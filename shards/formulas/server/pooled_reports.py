"""Complete the reports of sites that have --pool-limits, which at first give no count and not every level."""

from collections import Counter
from collections.abc import Iterator, Mapping

from fedlsq.shards.formulas.design import Design
from fedlsq.shards.formulas.formula import Formula
from fedlsq.shards.formulas.grammar.expressions import Expression
from fedlsq.shards.formulas.levels import merge_levels
from fedlsq.shards.formulas.reports import COUNTED_FIELDS, WITHHOLDING_SITES, Levels, PoolTotals
from fedlsq.shards.names import listed, quoted


def possible_levels(formula: Formula, draft: Design, reports: Mapping[str, Levels]) -> dict[str, list[str]]:
    """List the levels that each category may have: those that a site or the analyst has named.

    To name too many does no harm, as the sites then say which of them have rows.
    """
    possible: dict[str, list[str]] = {}
    for expression, typed in _categories(formula, draft):
        levels = [level for report in reports.values() for level in report.levels.get(expression.text, [])]
        named = [*typed.order, *([] if typed.reference is None else [typed.reference])]
        levels += [draft.level(expression.column, level) for level in named]
        possible[expression.text] = sorted({*possible.get(expression.text, []), *levels})
    return possible


def with_withheld_remainder(reports: Mapping[str, Levels]) -> dict[str, Levels]:
    """Add a report, under WITHHOLDING_SITES, with all that the pool has and no site reports as its own."""
    totals = next((report.pool_totals for report in reports.values() if report.pool_totals is not None), None)
    if totals is None:
        return dict(reports)
    members = [report for report in reports.values() if report.pool_totals is not None]
    rest = {
        name: type(getattr(members[0], name))(total - sum(getattr(report, name) for report in members))
        for name, total in zip(COUNTED_FIELDS, totals.counts, strict=True)
    }
    dropped_by = Counter(totals.dropped_by) - sum((Counter(each.dropped_by) for each in members), Counter())
    levels, notes = _levels_of_no_site(totals, members)
    report = Levels(
        **rest,
        dropped_by=dict(dropped_by),
        levels=levels,
        notes=notes,
        compared={name: _compared(name, found, members) for name, found in totals.compared.items()},
        constant=sorted({text for each in members for text in each.constant}),
        release=members[0].release,
        withholds_counts=True,
    )
    return {**reports, WITHHOLDING_SITES: report}


def _categories(formula: Formula, draft: Design) -> Iterator[tuple[Expression, Expression]]:
    """Yield each of a draft's categories, with the same as it was typed."""
    pairs = [*zip(draft.factors, formula.factors, strict=True), (draft.outcome, formula.response)]
    for factor, typed in pairs:
        if factor is not None and factor.parsed is not None and factor.levels is not None:
            yield factor.parsed, typed


def _levels_of_no_site(totals: PoolTotals, members: list[Levels]) -> tuple[dict[str, list[str]], list[str]]:
    """List the levels that the pool has and no site names. Return those, and notes on their order."""
    levels, notes = {}, []
    for text, present in totals.levels.items():
        named = merge_levels([report.levels.get(text, []) for report in members])
        levels[text] = merge_levels([sorted(set(present) - set(named))])
        if levels[text] and any(text in (*report.places, *report.labelled) for report in members):
            notes.append(
                f"{listed(levels[text])} is too rare to be given its stored place among the levels of "
                f"{quoted(text, 80)}, and comes last: for another order, use factor(x, levels = c(...))"
            )
            levels[text] = [*named, *levels[text]]
    return levels, notes


def _compared(column: str, found: list[str], members: list[Levels]) -> list[str]:
    """List a compared column's levels for the report on the remainder.

    These are the ones that the formula looks for and the pool has `found`. If any of them is named by no
    site, the list also has all that the sites do name.
    """
    named = {level for report in members for level in report.compared.get(column, [])}
    return found if named.issuperset(found) else sorted({*found, *named})
