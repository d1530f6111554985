"""Make a draft design from a formula and the kinds of the sites' columns, or say what is wrong with these."""

import difflib
import re
from collections.abc import Mapping

from fedlsq.shards.columns import level_text
from fedlsq.shards.dates import iso_days
from fedlsq.shards.formulas.design import LABELS, SITE, Design, Factor, sent_family
from fedlsq.shards.formulas.formula import Formula
from fedlsq.shards.formulas.grammar.expressions import Expression
from fedlsq.shards.formulas.grammar.rewriting import with_days, with_levels
from fedlsq.shards.formulas.grammar.syntax import backquoted
from fedlsq.shards.formulas.reports import ColumnKind, Kinds
from fedlsq.shards.formulas.server.value_labels import codes_advice
from fedlsq.shards.names import quoted, sites_named
from fedlsq.solvers.errors import InputError

# Short spellings of a truth value. They count as such only in a column that holds nothing but truth values.
_SHORT_TRUTHS = {"1": "true", "t": "true", "0": "false", "f": "false"}
_R_ABBREVIATIONS = {"T": "TRUE", "F": "FALSE"}
_OPERATOR = re.compile(r"[-+*/^()~]")


def possible_dates(formula: Formula) -> list[str]:
    """List the columns that the formula uses in a way that would suit dates, for the sites to try as such."""
    names = [name for each in formula.expressions for name in (*each.numeric_columns, *each.date_columns)]
    for expression in formula.expressions:
        names += [name for name, constant in expression.comparisons if iso_days(constant) is not None]
    return list(dict.fromkeys(names))


class AgreedColumns:
    """What a formula's columns hold, from all the sites' reports. Raises if the sites do not agree."""

    def __init__(self, formula: Formula, reports: Mapping[str, Kinds]) -> None:
        self._reports = reports
        names = formula.columns()
        for name in names:
            self._check_present(name, formula)
        # The columns that hold levels. Those with only truth values are `booleans`, and the rest `words`.
        self.text = [name for name in names if self._holds_levels(name)]
        self.words = [name for name in self.text if self._sites_with(name, "text")]
        self.booleans = [name for name in self.text if name not in self.words]
        # The columns that hold dates at every site.
        self.dates = [name for name in names if not self.sites_without_dates(name)]
        # The columns for which any site reports the field of the same name.
        self.labelled = [
            name for name in self.text if any(name in each.labelled for each in reports.values())
        ]
        self.typed = [name for name in self.text if any(name in each.typed for each in reports.values())]
        self.folded = [name for name in self.text if any(name in each.folded for each in reports.values())]
        self.long = [name for name in names if any(name in each.long for each in reports.values())]

    def sites_without_dates(self, name: str) -> list[str]:
        """List the sites at which a column has values, but no dates."""
        empty = self._sites_with(name, "empty")
        return [site for site, each in self._reports.items() if site not in empty and name not in each.dates]

    def dates_error(self, subject: str, column: str) -> InputError:
        """Build the error for a column that has no dates at some site, though `subject` needs them."""
        undated = self.sites_without_dates(column)
        found = f"{sites_named(undated)} found none in column {quoted(column)}"
        if set(undated) <= set(self._sites_with(column, "number")):
            found += ", which holds plain numbers: save it as dates"
        elif any(self._reports[site].release is None for site in undated):
            found += ", or runs fedlsq 0.1"
        return InputError(f"{subject} needs dates such as 2024-01-31, but {found}")

    def is_dated_anywhere(self, name: str) -> bool:
        return any(name in report.dates for report in self._reports.values())

    def text_error(self, message: str, column: str | None) -> InputError:
        """Build the error for text where numbers are needed. A labelled column has numbers to offer."""
        if column in self.labelled:
            return InputError(f"{message}. {codes_advice(column)}")
        return InputError(message)

    def spelled_truth(self, column: str, constant: str | float) -> str | None:
        """Respell a compared constant as the level True or False, if it is another spelling of that."""
        typed = level_text(constant)
        word = typed.lower()
        if column in self.booleans:
            word = _SHORT_TRUTHS.get(word, word)
        if column in self.text and word in ("true", "false") and typed != word.title():
            return word.title()
        return None

    def _sites_with(self, name: str, *kinds: ColumnKind) -> list[str]:
        return [site for site, report in self._reports.items() if report.kinds.get(name) in kinds]

    def _holds_levels(self, name: str) -> bool:
        with_text = self._sites_with(name, "text", "boolean")
        with_numbers = self._sites_with(name, "number")
        if with_numbers and (with_truths := self._sites_with(name, "boolean")):
            # Reading both as text would give four levels: 0, 1, False and True.
            raise InputError(
                f"column {quoted(name)} holds TRUE and FALSE at {sites_named(with_truths)} but numbers at "
                f"{sites_named(with_numbers)}: save it alike everywhere, such as 1 for TRUE and 0 for FALSE "
                "(or, where it has value labels, read it as numbers with --codes)"
            )
        if with_text and with_numbers:
            raise InputError(
                f"column {quoted(name)} is text at {sites_named(with_text)} but numeric at "
                f"{sites_named(with_numbers)}: code it alike everywhere, or read it as categories at every "
                f"site with --text {quoted(name)} (or, where it has value labels, as numbers with --codes)"
            )
        if not with_text and not with_numbers:
            raise InputError(f"column {quoted(name)} has no values at {sites_named(list(self._reports))}")
        return bool(with_text)

    def _check_present(self, name: str, formula: Formula) -> None:
        """Raise an error, with the likeliest remedy, if any site lacks this column."""
        reports = self._reports
        lacking = [site for site, report in reports.items() if name in report.absent]
        if not lacking:
            return
        nearest = [near for site in lacking for near in reports[site].absent[name]]
        if formula.has_dot:
            # All sites' names were asked for, so this site's misspelt one is absent from the others.
            absent_anywhere = {other for report in reports.values() for other in report.absent}
            only_here = absent_anywhere - reports[lacking[0]].absent.keys()
            nearest += difflib.get_close_matches(name, sorted(only_here), 1)

        if len(lacking) < len(reports):
            mend = (
                f"rename {quoted(nearest[0])} there if it is the same"
                if nearest
                else "add or rename it there"
            )
            leave_out = f"write . - {backquoted(name)}" if formula.has_dot else "leave it out of the formula"
            advice = f"{mend}, or {leave_out}"
        elif name == SITE:
            advice = f"{SITE} stands for the sites only in y ~ x + {SITE}, y ~ x * {SITE} and (1 | {SITE})"
        elif name in _R_ABBREVIATIONS:
            advice = f"for the truth value, write {_R_ABBREVIATIONS[name]}"
        elif name in formula.columns_of_options and _is_calculation(name, nearest):
            option = formula.columns_of_options[name]
            advice = f"the {option} must be a column, and not a calculation, so add one to each site's table"
        elif nearest:
            advice = f"did you mean {quoted(nearest[0])}?"
        else:
            advice = "fedlsq describe lists the columns"
        raise InputError(f"there is no column {quoted(name)} at {sites_named(lacking)}: {advice}")


def _is_calculation(name: str, nearest: list[str]) -> bool:
    """Whether a name is something like 1/variance, and no misspelling of a column that has such marks."""
    return bool(_OPERATOR.search(name)) and not any(map(_OPERATOR.search, nearest))


def draft_design(formula: Formula, columns: AgreedColumns) -> Design:
    """Build a design in which the categories are marked, but have no levels, and which has no terms yet."""
    _check_response(formula, columns)
    if formula.weights in columns.text:
        message = f"the weights in column {quoted(formula.weights)} are text, but must be numbers"
        raise columns.text_error(message, formula.weights)
    if formula.subset is not None and formula.subset.column in columns.words:
        name = formula.subset.column
        raise columns.text_error(f"the subset must be true or false, but column {quoted(name)} is text", name)
    _check_numbers_and_dates(formula, columns)

    def settled(expression: Expression) -> Expression:
        return with_levels(with_days(expression, columns.dates), columns.spelled_truth)

    def draft_factor(expression: Expression) -> Factor:
        is_category = expression.is_category(columns.words) or expression.column in columns.text
        return Factor(expression=expression.text, label=expression.label, levels=() if is_category else None)

    response = settled(formula.response)
    family, link = sent_family(formula.kind, formula.link)
    return Design(
        response=response.text,
        weights=formula.weights,
        text_columns=tuple(columns.text),
        factors=tuple(draft_factor(settled(each)) for each in formula.factors),
        terms=(),
        typed_columns=tuple(columns.typed),
        folded_columns=tuple(columns.folded),
        subset=None if formula.subset is None else settled(formula.subset).text,
        family=family,
        link=link,
        roles=tuple((role, settled(each).text) for role, each in formula.roles),
        outcomes=() if response.is_category(columns.words) else None,
        has_site_intercept=formula.has_site_intercept,
        random_blocks=formula.random_blocks,
        grid=formula.grid,
    )


def _check_response(formula: Formula, columns: AgreedColumns) -> None:
    """Refuse a response that is text, unless the model takes one, before any site is asked for its values."""
    response = formula.response
    if not response.is_category(columns.words) or formula.kind.response.most_levels:
        return
    if formula.kind.response.is_share and not formula.has_role("failures"):
        return
    if formula.grid is not None and formula.grid.censored is not None:
        return
    # A status is sent as C(status). One with value labels is refused later, when the labels can be shown.
    if response.is_wrapped_as_category and (
        response.column not in columns.words or response.column in columns.labelled
    ):
        return
    name = response.column or response.name
    message = f"the response {quoted(name)} is text, but must be a number"
    if formula.kind.has_groups:
        message = f"the status {quoted(name)} is text: say with --censored which level stands for no event"
    elif response.column not in columns.labelled:
        is_event = f"{name if name.isidentifier() else backquoted(name)} == 'yes'"
        message += f", such as I({is_event})"
        if formula.has_role("stop"):
            message = f"the status {quoted(name)} is text: name the event, as in Surv(time, {is_event})"
    raise columns.text_error(message, response.column)


def _check_numbers_and_dates(formula: Formula, columns: AgreedColumns) -> None:
    """Refuse text where a number is needed, unless it is a date at every site."""
    numeric_roles = [expression for role, expression in formula.roles if role not in LABELS]
    for expression in formula.expressions:
        subject = quoted(expression.label or expression.text, 80)
        if expression in numeric_roles and expression.is_category(columns.words):
            message = f"{subject} needs numbers, but is text"
            if expression.column not in columns.labelled:
                message += ": for dates, write a difference such as end - start"
            raise columns.text_error(message, expression.column)
        text_as_numbers = [name for name in expression.numeric_columns if name in columns.words]
        for name in [*expression.date_columns, *text_as_numbers]:
            if name in columns.dates:
                continue
            if name not in expression.date_columns and not columns.is_dated_anywhere(name):
                raise columns.text_error(f"{subject} needs numbers, but column {quoted(name)} is text", name)
            raise columns.dates_error(subject, name)
