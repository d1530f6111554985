"""From the kinds of the sites' columns to a design whose levels are still unknown."""

import difflib
from collections.abc import Mapping

from fedlsq.shards.columns import level_text
from fedlsq.shards.dates import iso_days
from fedlsq.shards.formulas.design import LABELS, Design, Factor, sent_family
from fedlsq.shards.formulas.formula import Formula
from fedlsq.shards.formulas.grammar.expressions import Expression
from fedlsq.shards.formulas.grammar.rewriting import with_days, with_levels
from fedlsq.shards.formulas.grammar.syntax import backquoted
from fedlsq.shards.formulas.reports import (
    Kinds,
)
from fedlsq.shards.names import quoted, sites_named
from fedlsq.solvers.errors import InputError


def possible_dates(formula: Formula) -> list[str]:
    names = [name for each in formula.expressions for name in (*each.numeric_columns, *each.date_columns)]
    compared = (pair for each in formula.expressions for pair in each.comparisons)
    return list(dict.fromkeys([*names, *(name for name, level in compared if iso_days(level) is not None)]))


def draft_design(formula: Formula, reports: Mapping[str, Kinds]) -> Design:
    """The factors, with the categories marked but their levels still unknown."""
    names = formula.columns()
    for name in names:
        _check_present(name, reports, formula.has_dot)
    text = [name for name in names if _is_text(name, reports)]
    words = [name for name in text if any(report.kinds.get(name) == "text" for report in reports.values())]
    is_binomial = formula.kind.response.is_share and not formula.has_role("failures")
    is_status = formula.response.is_wrapped_as_category and formula.response.column not in words
    if formula.response.is_category(words) and not (is_status or is_binomial):
        name = formula.response.name
        hint = f"I({name if name.isidentifier() else backquoted(name)} == 'yes')"
        raise InputError(f"the response {quoted(name)} is text, but must be a number, such as {hint}")
    if (weights := formula.weights) in text:
        raise InputError(f"the weights in column {quoted(weights)} are text, but must be numbers")
    dates = _checked_dates(formula, reports, words)

    def truth(column: str, constant: str | float) -> str | None:
        """A table reads TRUE and true as the level True. Where it has no other words, so are 1 and T."""
        spelled = level_text(constant).lower()
        if column in text and column not in words:
            spelled = {"1": "true", "t": "true", "0": "false", "f": "false"}.get(spelled, spelled)
        is_truth = column in text and spelled in ("true", "false")
        return spelled.title() if is_truth and level_text(constant) != spelled.title() else None

    def settled(expression: Expression) -> Expression:
        return with_levels(with_days(expression, dates), truth)

    response, *expressions = map(settled, (formula.response, *formula.factors))
    factors = tuple(
        Factor(
            expression=each.text,
            label=each.label,
            levels=() if each.is_category(words) or each.column in text else None,
        )
        for each in expressions
    )
    family, link = sent_family(formula.kind, formula.link)
    return Design(
        response=response.text,
        weights=weights,
        subset=None if formula.subset is None else settled(formula.subset).text,
        family=family,
        link=link,
        roles=tuple((role, settled(each).text) for role, each in formula.roles),
        outcomes=() if response.is_category(words) else None,
        has_site_intercept=formula.has_site_intercept,
        text_columns=tuple(text),
        factors=factors,
        terms=(),
        typed_columns=tuple(name for name in text if any(name in each.typed for each in reports.values())),
        folded_columns=tuple(name for name in text if any(name in each.folded for each in reports.values())),
    )


def _checked_dates(formula: Formula, reports: Mapping[str, Kinds], words: list[str]) -> list[str]:
    """The columns that hold dates at every site. No other text may stand for a number."""
    undated = {
        name: [
            site
            for site, each in reports.items()
            if each.kinds.get(name) != "empty" and name not in each.dates
        ]
        for name in formula.columns()
    }
    for expression in formula.expressions:
        subject = quoted(expression.label or expression.text, 80)
        if expression.is_category(words) and any(
            each is expression and role not in LABELS for role, each in formula.roles
        ):
            raise InputError(
                f"{subject} needs numbers, but is text: for dates, write a difference such as end - start"
            )
        for name in [
            *expression.date_columns,
            *(name for name in expression.numeric_columns if name in words),
        ]:
            if not undated[name]:
                continue
            if name not in expression.date_columns and len(undated[name]) == len(reports):
                raise InputError(f"{subject} needs numbers, but column {quoted(name)} is text")
            raise InputError(
                f"{subject} needs dates such as 2024-01-31, but {sites_named(undated[name])} "
                f"found none in column {quoted(name)}, or has the first release"
            )
    return [name for name, sites in undated.items() if not sites]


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
            f"code it alike everywhere, or read it as categories at every site with --text {quoted(name)} "
            "(or, where it has value labels, as numbers with --codes)"
        )
    if not text and not numeric:
        raise InputError(f"column {quoted(name)} has no values at {sites_named(list(reports))}")
    return bool(text)
