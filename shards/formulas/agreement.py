"""From what the sites report about their tables to one design, or to an error that names the site."""

import difflib
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from fedlsq.shards.formulas.design import MAX_WIDTH, Design, Factor, merge_levels
from fedlsq.shards.formulas.expressions import backquoted
from fedlsq.shards.formulas.formula import Formula, coded_terms
from fedlsq.shards.formulas.reports import Kinds, Levels, Names, identifier_error, looks_like_identifier
from fedlsq.shards.names import column_key, listed, quoted
from fedlsq.shards.survey import survey
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Steps, site_order

# Below this many columns a design is cheap, and is fitted however few rows there are.
_SMALL = 20


class Agreement(NamedTuple):
    design: Design
    reports: dict[str, Levels]


def agree(formula: Formula, weights: str | None, site_effects: bool) -> Steps[Agreement]:
    """Names, kinds, and only then levels: a column of the wrong kind must not have its values sent."""
    about = {"formula": formula.text}
    if formula.has_dot:
        formula = _with_dot_expanded(formula, weights, (yield from survey(about | {"ask": "names"}, Names)))
    kinds = yield from survey({**about, "ask": "kinds", "columns": formula.columns(weights)}, Kinds)
    draft = _draft_design(formula, weights, kinds)
    levels = yield from survey(about | {"ask": "levels", "design": draft.model_dump_json()}, Levels)
    return Agreement(_final_design(formula, draft, levels, site_effects), levels)


def _with_dot_expanded(formula: Formula, weights: str | None, reports: Mapping[str, Names]) -> Formula:
    """A dot stands for every site's columns, so that none is left out silently."""
    names: dict[str, str] = {}
    for site in sorted(reports, key=site_order):
        for name in reports[site].names:
            names.setdefault(column_key(name), name)
    # A misspelt `. - name` would leave the column in the model.
    for name in formula.bare_names:
        if column_key(name) not in names:
            raise InputError(f"no site has a column {quoted(name)}: they have {listed([*names.values()])}")
    if weights is not None:
        names.pop(column_key(weights), None)
    return formula.with_dot(list(names.values()))


def _draft_design(formula: Formula, weights: str | None, reports: Mapping[str, Kinds]) -> Design:
    """The factors, with the categories marked but their levels still unknown."""
    names = formula.columns(weights)
    for name in names:
        _check_present(name, reports, formula.has_dot)
    text = [name for name in names if _is_text(name, reports)]
    words = [name for name in text if any(report.kinds.get(name) == "text" for report in reports.values())]
    if formula.response.column in words:
        name = formula.response.name
        hint = f"I({name if name.isidentifier() else backquoted(name)} == 'yes')"
        raise InputError(f"the response {quoted(name)} is text, but must be a number, such as {hint}")
    if weights in text:
        raise InputError(f"the weights in column {quoted(weights)} are text, but must be numbers")
    for expression in formula.expressions:
        for name in expression.numeric_columns:
            if name in words:
                raise InputError(
                    f"{quoted(expression.text)} needs numbers, but column {quoted(name)} is text"
                )
    factors = tuple(
        Factor(
            expression=each.text, levels=() if each.is_wrapped_as_category or each.column in text else None
        )
        for each in formula.factors
    )
    return Design(
        response=formula.response.text, weights=weights, text_columns=tuple(text), factors=factors, terms=()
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
        raise InputError(f"there is no column {quoted(name)} at {_sites(lacking)}: {fix}")
    fix = f"rename {quoted(nearest[0])} there if it is the same" if nearest else "add or rename it there"
    other = f"write . - {backquoted(name)}" if has_dot else "leave it out of the formula"
    raise InputError(f"there is no column {quoted(name)} at {_sites(lacking)}: {fix}, or {other}")


def _is_text(name: str, reports: Mapping[str, Kinds]) -> bool:
    text, numeric = (
        [site for site, report in reports.items() if report.kinds.get(name) in kinds]
        for kinds in (["text", "boolean"], ["number"])
    )
    if text and numeric:
        raise InputError(
            f"column {quoted(name)} is text at {_sites(text)} but numeric at {_sites(numeric)}: "
            f"code it alike everywhere, or read it as categories at every site with --text {quoted(name)}"
        )
    if not text and not numeric:
        raise InputError(f"column {quoted(name)} has no values at {_sites(list(reports))}")
    return bool(text)


def _sites(names: list[str]) -> str:
    return f"site{'s' * (len(names) > 1)} {listed(names, 4)}"


def _final_design(
    formula: Formula, draft: Design, reports: Mapping[str, Levels], site_effects: bool
) -> Design:
    sites = sorted((site for site in reports if reports[site].rows), key=site_order)
    rows = sum(report.rows for report in reports.values())
    if not rows:
        raise InputError("no site has a row with a value in every column that the formula uses")
    factors = [_with_levels(factor, [reports[site] for site in sites], rows) for factor in draft.factors]
    terms = list(formula.terms)
    if site_effects:
        terms.append((len(factors),))
        factors.append(Factor(expression=None, levels=tuple(merge_levels([sorted(sites)]))))
    coded = coded_terms(terms, [factor.levels is not None for factor in factors])
    design = Design(
        response=draft.response,
        weights=draft.weights,
        text_columns=draft.text_columns,
        factors=tuple(factors),
        terms=coded,
    )
    _check_width(design, rows)
    name, count = Counter(design.column_names()).most_common(1)[0]
    if count > 1:
        raise InputError(f"two terms would both be named {quoted(name)}: rename the column, or leave it out")
    return design


def _with_levels(factor: Factor, reports: list[Levels], rows: int) -> Factor:
    if factor.levels is None or factor.parsed is None:
        return factor
    levels = merge_levels([report.levels.get(factor.parsed.text, []) for report in reports])
    if len(levels) > _SMALL and looks_like_identifier(len(levels), rows):
        raise identifier_error(factor.name)
    reference = factor.parsed.reference
    if reference is not None and reference not in levels:
        raise InputError(f"no site has the reference level of {factor.name}: the levels are {listed(levels)}")
    position = 0 if reference is None else levels.index(reference)
    return Factor(expression=factor.expression, levels=tuple(levels), reference=position)


def _check_width(design: Design, rows: int) -> None:
    if not design.width:
        raise InputError("the formula leaves no column to fit")
    width, widest = max(zip(design.term_widths, design.terms, strict=True))
    if design.width > MAX_WIDTH or width > max(rows, _SMALL):
        raise InputError(
            f"the design is too wide: {design.width:,} columns for {rows:,} rows, {width:,} of them from "
            f"{quoted(design.term_name(widest))}; leave that term out or merge its levels"
        )
