"""From what the sites report about their tables to one design, or to an error that names the site."""

import difflib
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from fedlsq.shards.columns import level_text
from fedlsq.shards.formulas.design import LABELS, MAX_WIDTH, Design, Factor
from fedlsq.shards.formulas.expressions import Expression, backquoted
from fedlsq.shards.formulas.findings import comparison_warnings, gaps, reading_warnings
from fedlsq.shards.formulas.formula import Formula, coded_terms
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
from fedlsq.shards.formulas.rewriting import with_levels
from fedlsq.shards.formulas.specials import SITE
from fedlsq.shards.names import column_key, listed, quoted, sites_named
from fedlsq.shards.survey import FINAL, Inquiry
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Steps, site_order
from fedlsq.solvers.sums.families import COX, FAMILIES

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
    if formula.has_dot:
        formula = _with_dot_expanded(formula, (yield from inquiry.ask(about | {"ask": "names"}, Names)))
    question = {**about, "ask": "kinds", "columns": formula.columns()}
    kinds = yield from inquiry.ask(
        question | ({"joined": formula.joined_names} if formula.joined_names else {}), Kinds
    )
    _refuse_joined(name for report in kinds.values() for name in report.joined)
    draft = _draft_design(formula, kinds)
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
        # A site would otherwise have its say only at the first sum.
        yield from inquiry.hear(ask | {"design": draft.sent(), FINAL: design.sent()}, design.needs)
    return Agreement(design, reports, [*formula.warnings(), *warnings, *doubts, *reading_warnings(reports)])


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


def _with_dot_expanded(formula: Formula, reports: Mapping[str, Names]) -> Formula:
    """A dot stands for every site's columns, so that none is left out silently."""
    names: dict[str, str] = {}
    for site in sorted(reports, key=site_order):
        for name in reports[site].names:
            names.setdefault(column_key(name), name)
    _refuse_joined(name for name in formula.joined_names if column_key(name) in names)
    # A misspelt `. - name` would leave the column in the model.
    for name in formula.bare_names:
        if column_key(name) not in names:
            raise InputError(f"no site has a column {quoted(name)}: they have {listed([*names.values()])}")
    return formula.with_dot(list(names.values()))


def _draft_design(formula: Formula, reports: Mapping[str, Kinds]) -> Design:
    """The factors, with the categories marked but their levels still unknown."""
    names = formula.columns()
    for name in names:
        _check_present(name, reports, formula.has_dot)
    text = [name for name in names if _is_text(name, reports)]
    words = [name for name in text if any(report.kinds.get(name) == "text" for report in reports.values())]
    is_binomial = (
        formula.family in FAMILIES
        and FAMILIES[formula.family].is_bounded
        and not formula.has_role("failures")
    )
    if formula.response.column in words and not is_binomial:
        name = formula.response.name
        hint = f"I({name if name.isidentifier() else backquoted(name)} == 'yes')"
        raise InputError(f"the response {quoted(name)} is text, but must be a number, such as {hint}")
    if (weights := formula.weights) in text:
        raise InputError(f"the weights in column {quoted(weights)} are text, but must be numbers")
    for expression in formula.expressions:
        is_number = any(each is expression and role not in LABELS for role, each in formula.roles)
        for name in expression.columns if is_number and expression.column else expression.numeric_columns:
            if name in words:
                raise InputError(
                    f"{quoted(expression.text)} needs numbers, but column {quoted(name)} is text"
                )

    def truth(column: str, constant: str | float) -> str | None:
        """A table reads TRUE and true as the level True. Where it has no other words, so are 1 and T."""
        spelled = level_text(constant).lower()
        if column in text and column not in words:
            spelled = {"1": "true", "t": "true", "0": "false", "f": "false"}.get(spelled, spelled)
        is_truth = column in text and spelled in ("true", "false")
        return spelled.title() if is_truth and level_text(constant) != spelled.title() else None

    response, *expressions = (with_levels(each, truth) for each in (formula.response, *formula.factors))
    factors = tuple(
        Factor(
            expression=each.text,
            label=each.label,
            levels=() if each.is_wrapped_as_category or each.column in text else None,
        )
        for each in expressions
    )
    return Design(
        response=response.text,
        weights=weights,
        subset=None if formula.subset is None else with_levels(formula.subset, truth).text,
        family=formula.family,
        link=formula.link,
        roles=tuple((role, with_levels(each, truth).text) for role, each in formula.roles),
        outcomes=() if response.is_wrapped_as_category or response.column in words else None,
        has_site_intercept=formula.has_site_intercept,
        text_columns=tuple(text),
        factors=factors,
        terms=(),
        typed_columns=tuple(name for name in text if any(name in each.typed for each in reports.values())),
        folded_columns=tuple(name for name in text if any(name in each.folded for each in reports.values())),
    )


def _check_present(name: str, reports: Mapping[str, Kinds], has_dot: bool) -> None:
    lacking = [site for site, report in reports.items() if name in report.absent]
    if not lacking:
        return
    nearest = [near for site in lacking for near in reports[site].absent[name]]
    # Under a dot every name is asked for, and a misspelt one shows as absent from the other sites.
    strays = {other for report in reports.values() for other in report.absent} - {*reports[lacking[0]].absent}
    nearest += difflib.get_close_matches(name, sorted(strays), 1) if has_dot else []
    if len(lacking) == len(reports):
        fix = f"did you mean {quoted(nearest[0])}?" if nearest else "put a name with spaces in `backquotes`"
        raise InputError(f"there is no column {quoted(name)} at {sites_named(lacking)}: {fix}")
    fix = f"rename {quoted(nearest[0])} there if it is the same" if nearest else "add or rename it there"
    other = f"write . - {backquoted(name)}" if has_dot else "leave it out of the formula"
    raise InputError(f"there is no column {quoted(name)} at {sites_named(lacking)}: {fix}, or {other}")


def _is_text(name: str, reports: Mapping[str, Kinds]) -> bool:
    text, numeric = (
        [site for site, report in reports.items() if report.kinds.get(name) in kinds]
        for kinds in (["text", "boolean"], ["number"])
    )
    if text and numeric:
        raise InputError(
            f"column {quoted(name)} is text at {sites_named(text)} but numeric at {sites_named(numeric)}: "
            f"code it alike everywhere, or read it as categories at every site with --text {quoted(name)}"
        )
    if not text and not numeric:
        raise InputError(f"column {quoted(name)} has no values at {sites_named(list(reports))}")
    return bool(text)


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
        _with_levels(factor, draft, {site: reports[site] for site in sites}, warnings)
        for factor in draft.factors
    ]
    terms = list(formula.terms)
    if formula.site_effects:
        terms.append((len(factors),))
        factors.append(Factor(expression=None, levels=tuple(merge_levels([sorted(sites)]))))
    is_category = [factor.levels is not None for factor in factors]
    if draft.family == COX:
        # Each stratum's baseline takes the place of the intercept.
        coded = coded_terms([(), *filter(None, terms)], is_category)[1:]
    else:
        coded = coded_terms(terms, is_category)
    outcomes = _outcomes(formula.response.name, draft, {site: reports[site] for site in sites}, warnings)
    design = Design.model_validate(
        draft.model_dump() | {"factors": tuple(factors), "terms": coded, "outcomes": outcomes}
    )
    _check_width(design, rows)
    name, count = Counter(design.column_names()).most_common(1)[0]
    if count > 1:
        raise InputError(f"two terms would both be named {quoted(name)}: rename the column, or leave it out")
    return design, warnings


def _outcomes(
    name: str, draft: Design, reports: Mapping[str, Levels], warnings: list[str]
) -> tuple[str, ...] | None:
    """From all the sites' levels, so that one with a single level reads it as the others do."""
    if draft.outcome is None:
        return None
    levels = _with_levels(draft.outcome.model_copy(update={"label": name}), draft, reports, warnings)
    found = levels.levels or ()
    if draft.family != COX:
        if len(found) != 2:
            raise InputError(f"the response {quoted(name)} must have two levels, but has {listed([*found])}")
        return found[levels.reference], found[1 - levels.reference]
    for coding in (("0", "1"), ("1", "2"), ("False", "True")):
        if {*found} <= {*coding}:
            if coding[1] not in found:
                raise InputError("there are no events, so there is nothing to fit")
            return coding
    raise InputError(
        f"the status {quoted(name)} must be 0/1, 1/2 or true/false at all sites alike, "
        f"but has {listed([*found])}: "
        "say which is the event, as in Surv(time, status == 2)"
    )


def _with_levels(factor: Factor, draft: Design, reports: Mapping[str, Levels], warnings: list[str]) -> Factor:
    if factor.levels is None or factor.parsed is None:
        return factor
    text, rows = factor.parsed.text, sum(report.rows for report in reports.values())
    by_site = {site: report.levels.get(text, []) for site, report in reports.items()}
    places = [report.places[text] for report in reports.values() if text in report.places]
    lists = [*by_site.values(), declared_order(places) or []]
    levels = common_order(lists) or common_order(lists[:-1])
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


def _check_width(design: Design, rows: int) -> None:
    if not design.width:
        raise InputError("the formula leaves no column to fit")
    width, widest = max(zip(design.term_widths, design.terms, strict=True))
    if design.width > MAX_WIDTH or width > max(rows, _SMALL):
        raise InputError(
            f"the design is too wide: {design.width:,} columns for {rows:,} rows, {width:,} of them from "
            f"{quoted(design.term_name(widest))}; leave that term out or merge its levels"
        )
