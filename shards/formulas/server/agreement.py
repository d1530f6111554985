"""From what the sites report about their tables to one design, or to an error that names the site."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from fedlsq.shards.formulas.design import MAX_WIDTH, Design, Factor
from fedlsq.shards.formulas.formula import Formula, coded_terms
from fedlsq.shards.formulas.grammar.expressions import Expression
from fedlsq.shards.formulas.grammar.syntax import backquoted
from fedlsq.shards.formulas.levels import (
    coding_warnings,
    common_order,
    declared_order,
    has_unicode_twins,
    merge_levels,
)
from fedlsq.shards.formulas.reports import (
    Kinds,
    Levels,
    Names,
    identifier_error,
    looks_like_identifier,
)
from fedlsq.shards.formulas.server.draft import draft_design, possible_dates
from fedlsq.shards.formulas.server.report_warnings import (
    comparison_warnings,
    dropping_warnings,
    gaps,
    reading_warnings,
)
from fedlsq.shards.formulas.specials import SITE
from fedlsq.shards.names import column_key, listed, quoted
from fedlsq.shards.survey import FINAL, Inquiry
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Steps, site_order

# Below this many columns a design is cheap, and is fitted however few rows there are.
_SMALL = 20


class Agreement(NamedTuple):
    design: Design
    reports: dict[str, Levels]
    warnings: list[str]


def agree(formula: Formula, inquiry: Inquiry, confirms: bool = False) -> Steps[Agreement]:
    """Among the sites that do not refuse. With `confirms`, each also judges the final design."""
    try:
        return (yield from _agree(formula, inquiry, confirms))
    except InputError:
        # What is wrong among the others may only follow from who is missing.
        inquiry.raise_refusals()
        raise


def _agree(formula: Formula, inquiry: Inquiry, confirms: bool) -> Steps[Agreement]:
    """Names, kinds, and only then levels: a column of the wrong kind must not have its values sent."""
    about = {"formula": formula.text}
    if formula.needs_names:
        formula = _with_names(formula, (yield from inquiry.ask(about | {"ask": "names"}, Names)))
    question = {**about, "ask": "kinds", "columns": formula.columns()}
    extras = {"joined": formula.joined_names, "dates": possible_dates(formula)}
    kinds = yield from inquiry.ask(question | {key: names for key, names in extras.items() if names}, Kinds)
    _refuse_joined(name for report in kinds.values() for name in report.joined)
    draft = draft_design(formula, kinds)
    draft.check_places()
    ask = about | {"ask": "levels"}
    reports = yield from inquiry.ask(ask | {"design": draft.sent()}, Levels, draft.needs)
    if twins := _unicode_twins(draft, reports):
        draft = Design.model_validate(
            draft.model_dump() | {"folded_columns": (*draft.folded_columns, *twins)}
        )
        reports = yield from inquiry.ask(ask | {"design": draft.sent()}, Levels, draft.needs)
    # A misspelt level comes first, as it may be why a subset has no rows.
    doubts = comparison_warnings(draft, Expression(draft.response, formula.response.name), reports)
    design, warnings = _final_design(formula, draft, reports)
    if confirms or inquiry.refusals:
        yield from confirm(formula, design, inquiry)
    doubts += [*dropping_warnings(formula.lenient_columns, reports), *reading_warnings(reports)]
    return Agreement(design, reports, [*formula.warnings(), *warnings, *doubts])


def confirm(formula: Formula, design: Design, inquiry: Inquiry) -> Steps[None]:
    """A site would otherwise have its say only at the first sum."""
    text = design.sent()
    yield from inquiry.hear(
        {"formula": formula.text, "ask": "levels", "design": text, FINAL: text}, design.needs
    )


def _refuse_joined(names: Iterable[str]) -> None:
    for name in names:
        if name == SITE:
            raise InputError(
                f"(1 | {SITE}) stands for the sites, but there is a column of that name too: "
                f"write (1 | `{SITE}`) "
                "for the column, or --rename it"
            )
        raise InputError(
            f"{quoted(name)} is a column, but in a formula its marks are operators: "
            f"write {backquoted(name)}, or put each part in backquotes if they are meant"
        )


def _unicode_twins(draft: Design, reports: Mapping[str, Levels]) -> list[str]:
    """Columns in which the sites, or the formula, write one level in different Unicode forms."""
    levels = defaultdict(list, draft.compared_levels())
    for report in reports.values():
        for column, found in report.compared.items():
            levels[column] += found
        for expression in draft.expressions:
            if expression.column is not None:
                levels[expression.column] += report.levels.get(expression.text, [])
    return [column for column, found in levels.items() if has_unicode_twins(found)]


def _with_names(formula: Formula, reports: Mapping[str, Names]) -> Formula:
    """A dot stands for every site's columns, so that none is left out silently."""
    names: dict[str, str] = {}
    for site in sorted(reports, key=site_order):
        for name in reports[site].names:
            names.setdefault(column_key(name), name)
    _refuse_joined(name for name in formula.joined_names if column_key(name) in names)
    # A misspelt `. - name` would leave the column in the model.
    for name in formula.bare_names if formula.has_dot else ():
        if column_key(name) not in names:
            raise InputError(f"no site has a column {quoted(name)}: they have {listed([*names.values()])}")
    return formula.with_names(list(names.values()))


def _final_design(formula: Formula, draft: Design, reports: Mapping[str, Levels]) -> tuple[Design, list[str]]:
    sites = sorted((site for site in reports if reports[site].rows), key=site_order)
    rows = sum(report.rows for report in reports.values())
    if not rows:
        raise InputError(
            f"no site has a row{' in the subset' * bool(draft.subset)} with a value in every column "
            f"that the formula uses{gaps(reports)}"
        )
    warnings: list[str] = []
    factors = [
        _with_levels(factor, typed.order, draft, {site: reports[site] for site in sites}, warnings)
        for factor, typed in zip(draft.factors, formula.factors, strict=True)
    ]
    terms = list(formula.terms)
    if formula.site_effects:
        terms.append((len(factors),))
        factors.append(Factor(expression=None, levels=tuple(merge_levels([sorted(sites)]))))
    is_category = [factor.levels is not None for factor in factors]
    coded = coded_terms(terms, is_category, draft.kind.has_baseline)
    outcomes = _outcomes(formula.response, draft, {site: reports[site] for site in sites}, warnings)
    design = Design.model_validate(
        draft.model_dump() | {"factors": tuple(factors), "terms": coded, "outcomes": outcomes}
    )
    _check_width(design, rows)
    name, count = Counter(design.column_names()).most_common(1)[0]
    if count > 1:
        raise InputError(f"two terms would both be named {quoted(name)}: rename the column, or leave it out")
    return design, warnings


def _outcomes(
    response: Expression, draft: Design, reports: Mapping[str, Levels], warnings: list[str]
) -> tuple[str, ...] | None:
    """From all the sites' levels, so that one with a single level reads it as the others do."""
    if draft.outcome is None:
        return None
    name = response.name
    levels = _with_levels(
        draft.outcome.model_copy(update={"label": name}), response.order, draft, reports, warnings
    )
    found = list(levels.levels or ())
    return draft.kind.event_coding(quoted(name), found, levels.reference, shown=listed(found))


def _with_levels(
    factor: Factor, order: Sequence[object], draft: Design, reports: Mapping[str, Levels], warnings: list[str]
) -> Factor:
    if factor.levels is None or factor.parsed is None:
        return factor
    text, rows = factor.parsed.text, sum(report.rows for report in reports.values())
    by_site = {site: report.levels.get(text, []) for site, report in reports.items()}
    places = [report.places[text] for report in reports.values() if text in report.places]
    lists = [*by_site.values(), declared_order(places) or []]
    if labelled := [by_site[site] for site, report in reports.items() if text in report.labelled]:
        # Plain text has no order of its own to set against that of codes.
        coded = common_order([*labelled, lists[-1]]) or []
        lists = (
            [[*coded, *(level for level in merge_levels(lists) if level not in coded)], []]
            if coded
            else lists
        )
    levels = (
        _in_order(factor, order, draft, by_site) if order else common_order(lists) or common_order(lists[:-1])
    )
    if levels is None:
        levels = merge_levels(lists)
        warnings.append(
            f"the sites order the levels of {quoted(factor.name)} differently, so they are sorted, with "
            f"{quoted(levels[0])} first: choose the reference with C(column, Treatment('level'))"
        )
    if len(levels) > _SMALL and looks_like_identifier(len(levels), rows):
        raise identifier_error(factor.name)
    warnings += coding_warnings(factor.name, by_site)
    position, reference = 0, factor.parsed.reference
    if reference is not None:
        if (level := draft.level(factor.parsed.column, reference)) not in levels:
            raise InputError(
                f"no site has the reference level of {factor.name}: the levels are {listed(levels)}"
            )
        position = levels.index(level)
    return Factor(expression=factor.expression, label=factor.label, levels=tuple(levels), reference=position)


def _in_order(
    factor: Factor, order: Sequence[object], draft: Design, by_site: Mapping[str, list[str]]
) -> list[str]:
    """As in R, a level that no row has is left out."""
    given = dict.fromkeys(
        draft.level(factor.parsed.column if factor.parsed else None, level) for level in order
    )
    found = {level for levels in by_site.values() for level in levels}
    if strays := sorted(found - given.keys()):
        raise InputError(
            f"{quoted(factor.name, 80)} lacks the levels {listed(strays)}: add them, "
            "or leave their rows out with --subset"
        )
    return [level for level in given if level in found]


def _check_width(design: Design, rows: int) -> None:
    if not design.width:
        raise InputError("the formula leaves no column to fit")
    width, widest = max(zip(design.term_widths, design.terms, strict=True))
    if design.width > MAX_WIDTH or width > max(rows, _SMALL):
        raise InputError(
            f"the design is too wide: {design.width:,} columns for {rows:,} rows, {width:,} of them from "
            f"{quoted(design.term_name(widest))}; leave that term out or merge its levels"
        )
