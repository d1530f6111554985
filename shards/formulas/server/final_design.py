"""Complete a draft design with the sites' levels: order each category's levels, and code the terms."""

from collections import Counter
from collections.abc import Mapping, Sequence

from fedlsq.shards.dates import reads_as_date
from fedlsq.shards.formulas.design import MAX_WIDTH, Design, Factor, truth_levels
from fedlsq.shards.formulas.formula import Formula
from fedlsq.shards.formulas.grammar.expressions import Expression
from fedlsq.shards.formulas.grammar.rewriting import as_category
from fedlsq.shards.formulas.grammar.syntax import MAX_LENGTH
from fedlsq.shards.formulas.levels import (
    coding_warnings,
    common_order,
    declared_order,
    merge_levels,
    sorted_as_in_r,
)
from fedlsq.shards.formulas.reports import WITHHOLDING_SITES, Levels, identifier_error, looks_like_identifier
from fedlsq.shards.formulas.server.draft import AgreedColumns
from fedlsq.shards.formulas.server.value_labels import codes_advice, is_code
from fedlsq.shards.names import listed, quoted
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import site_order

# A term with no more columns than this is cheap, and is fitted however few rows there are.
_FEW_COLUMNS = 20


def final_design(
    formula: Formula, draft: Design, columns: AgreedColumns, reports: Mapping[str, Levels]
) -> tuple[Design, list[str]]:
    """Return the design that the sums are taken under, and the warnings about it."""
    levels = _PooledLevels(draft, columns, reports)
    factors = [
        factor if factor.levels is None else levels.category(factor, typed.order)
        for factor, typed in zip(draft.factors, formula.factors, strict=True)
    ]
    coding = formula.coding([factor.levels is not None for factor in factors], columns.booleans)
    conditions = coding.conditions_as_categories()
    for at in conditions:
        factors[at] = _condition_as_category(factors[at])
    if formula.site_factor is not None:
        factors.append(levels.site_category(formula.site_factor))
    design = draft.changed(
        factors=tuple(factors),
        terms=coding.coded_terms(conditions),
        outcomes=levels.outcomes(formula.response),
    )
    _check_columns(design, levels.rows)
    design.check_random_slopes()

    warnings = levels.warnings + _single_level_warnings(design) + _date_warnings(design)
    if lacking := coding.effects_that_r_lacks(conditions):
        terms = " + ".join(":".join(factors[at].name for at in effect) or "1" for effect in lacking)
        warnings.append(
            f"R fits a smaller model for this formula: add {quoted(terms, MAX_LENGTH)}, and the two agree"
        )
    return design, warnings


def _single_level_warnings(design: Design) -> list[str]:
    """Warn of each category that has nothing to compare its one level with. R refuses such a formula."""
    reduced = {at for term in design.terms for at, is_reduced in term if is_reduced}
    return [
        f"{quoted(factor.name, 80)} has only the level {quoted(factor.levels[0])} in the fitted rows, "
        "so its terms are left out"
        for at, factor in enumerate(design.factors)
        if at in reduced and factor.levels is not None and len(factor.levels) == 1
    ]


def _date_warnings(design: Design) -> list[str]:
    """Warn of each bare column of dates. It is a category here, but R gives a column of Dates one slope."""
    return [
        f"{quoted(factor.name, 80)} holds dates, and each is fitted as a level: for one slope, as R fits "
        f"to a Date, write as.numeric(column), and for levels factor(column)"
        for factor in design.factors
        if factor.parsed is not None
        and factor.parsed.column is not None
        and not factor.parsed.is_wrapped_as_category
        and factor.levels
        and all(map(reads_as_date, factor.levels))
    ]


def _condition_as_category(factor: Factor) -> Factor:
    """Give a condition both its levels, as R does, whichever of them the rows have."""
    assert factor.parsed is not None
    category = as_category(factor.parsed)
    return Factor(expression=category.text, label=category.label, levels=truth_levels(category))


class _PooledLevels:
    """Puts together the levels that the sites with rows have reported, and collects `warnings` on the way."""

    def __init__(self, draft: Design, columns: AgreedColumns, reports: Mapping[str, Levels]) -> None:
        self._draft = draft
        self._columns = columns
        self._reports = {
            site: reports[site] for site in sorted(reports, key=site_order) if reports[site].may_have_rows
        }
        self.rows = sum(report.rows for report in reports.values())
        self.warnings: list[str] = []

    def category(self, factor: Factor, order: Sequence[object]) -> Factor:
        """Fill in a category's levels and its reference. `order` is that of the formula, if it gives one."""
        expression = factor.parsed
        assert expression is not None
        by_site = {site: report.levels.get(expression.text, []) for site, report in self._reports.items()}
        if order:
            found = {level for levels in by_site.values() for level in levels}
            levels = self._in_given_order(expression, order, found)
        else:
            levels = self._in_sites_order(expression, by_site)
        if len(levels) > _FEW_COLUMNS and looks_like_identifier(len(levels), self.rows):
            raise identifier_error(factor.name)
        self.warnings += coding_warnings(factor.name, by_site)
        reference = self._reference(expression, levels)
        return Factor(
            expression=factor.expression, label=factor.label, levels=tuple(levels), reference=reference
        )

    def site_category(self, typed: Expression) -> Factor:
        """Build the factor whose levels are the sites. `typed` may give them an order or a reference."""
        sites = self._reports.keys() - {WITHHOLDING_SITES}
        if typed.order:
            levels = self._in_given_order(typed, typed.order, sites)
        else:
            levels = merge_levels([sorted(sites)])
        return Factor(expression=None, levels=tuple(levels), reference=self._reference(typed, levels))

    def outcomes(self, response: Expression) -> tuple[str, ...] | None:
        """Return the levels of a response that is a category, with any event last. A number gives None.

        They come from all sites together, so that a site with a single level reads it as the others do.
        """
        if self._draft.outcome is None:
            return None
        draft = Factor(expression=self._draft.response, levels=(), label=response.name)
        factor = self.category(draft, response.order)
        levels, kind = list(factor.levels or ()), self._draft.kind
        if self._draft.grid is not None and self._draft.grid.censored is not None:
            return self._with_censored_first(response, levels, self._draft.grid.censored)
        if kind.response.most_levels:
            return self._modelled_levels(response, levels, factor.reference)
        is_labelled = response.column in self._columns.labelled
        if is_labelled and not kind.response.is_share and not all(map(is_code, levels)):
            raise InputError(
                f"the status {quoted(response.name)} does not say which is the event. "
                f"{codes_advice(str(response.column), levels)}"
            )
        outcomes = kind.event_coding(quoted(response.name), levels, factor.reference, shown=listed(levels))
        if self._is_merely_sorted(response, levels) and sorted_as_in_r(levels)[-1] != outcomes[1]:
            self.warnings.append(
                f"the event is {quoted(outcomes[1])}, but R sorts text otherwise and would take "
                f"{quoted(outcomes[0])}, which turns every sign: say which you mean, "
                f"as in {response.column or 'column'} == {outcomes[0]!r} ~ ..."
            )
        return outcomes

    def _with_censored_first(self, status: Expression, levels: list[str], typed: str) -> tuple[str, ...]:
        """Order the levels of a status whose every other level is a kind of event."""
        censored, name = self._draft.level(status.column, typed), quoted(status.name)
        if censored not in levels:
            raise InputError(
                f"--censored names {quoted(typed)}, but the levels of {name} are {listed(levels)}"
            )
        if len(levels) < 2:
            raise InputError("there are no events, so there is no curve to draw")
        return censored, *(level for level in levels if level != censored)

    def _modelled_levels(self, response: Expression, levels: list[str], reference: int) -> tuple[str, ...]:
        """Order the levels of an ordinal response, or those of a multinomial one with its reference first."""
        name, kind = quoted(response.name, 80), self._draft.kind
        if not 2 <= len(levels) <= kind.response.most_levels:
            raise InputError(
                f"for the family {kind.family}, the response {name} needs 2 to {kind.response.most_levels} "
                f"levels, but has {len(levels):,}: {listed(levels)}"
            )
        remedy = f"factor({response.column or 'column'}, levels = c(...))"
        if not kind.response.is_ordered:
            return levels[reference], *levels[:reference], *levels[reference + 1 :]
        if response.reference is not None:
            raise InputError(f"an ordinal response has no reference level: give its order with {remedy}")
        if self._is_merely_sorted(response, levels) and levels != ["False", "True"]:
            self.warnings.append(
                f"{name} is plain text, so its levels are in alphabetical order: "
                f"{quoted(' < '.join(levels), MAX_LENGTH)}. If that is not their order, give it with {remedy}"
            )
        return tuple(levels)

    def _is_merely_sorted(self, response: Expression, levels: list[str]) -> bool:
        """Whether text is in the order of its characters only because nothing gives it another."""
        is_chosen = bool(response.order) or response.reference is not None
        is_stored = any(
            self._draft.response in (*report.labelled, *report.places) for report in self._reports.values()
        )
        return not is_chosen and not is_stored and not all(map(is_code, levels))

    def _in_sites_order(self, expression: Expression, by_site: Mapping[str, list[str]]) -> list[str]:
        """Order levels as the sites store them: by their codes, as stored categories, or else sorted."""
        text, reports = expression.text, self._reports
        lists = list(by_site.values())
        stored = declared_order([report.places[text] for report in reports.values() if text in report.places])
        all_lists = [*lists, stored or []]

        labelled = [by_site[site] for site, report in reports.items() if text in report.labelled]
        if labelled and (by_code := common_order([*labelled, stored or []])):
            # The sites that have plain text have no order of their own to set against that of the codes.
            merged = [*by_code, *(level for level in merge_levels(all_lists) if level not in by_code)]
            return merge_levels([merged])

        levels = common_order(all_lists) or common_order(lists)
        if levels is None:
            levels = merge_levels(all_lists)
            self.warnings.append(
                f"the sites order the levels of {quoted(expression.name)} differently, so they are sorted, "
                f"with {quoted(levels[0])} first: choose the reference with C(column, Treatment('level'))"
            )
        return levels

    def _in_given_order(self, expression: Expression, order: Sequence[object], found: set[str]) -> list[str]:
        """Order levels as the formula does. As in R, one that no row has is left out."""
        given = dict.fromkeys(self._draft.level(expression.column, level) for level in order)
        if unlisted := sorted(found - given.keys()):
            message = f"{quoted(expression.name, 80)} lacks the levels {listed(unlisted)}"
            if all(map(is_code, given)) and expression.column in self._columns.labelled:
                raise InputError(f"{message}. {codes_advice(expression.column, unlisted)}")
            raise InputError(f"{message}: add them, or leave their rows out with --subset")
        return [level for level in given if level in found]

    def _reference(self, expression: Expression, levels: list[str]) -> int:
        """Return the position of the reference level, which is the first unless the formula names one."""
        if expression.reference is None:
            return 0
        level = self._draft.level(expression.column, expression.reference)
        if level in levels:
            return levels.index(level)
        message = f"no site has the reference level of {expression.name}"
        if is_code(level) and expression.column in self._columns.labelled:
            raise InputError(f"{message}. {codes_advice(expression.column, levels)}")
        raise InputError(f"{message}: the levels are {listed(levels)}")


def _check_columns(design: Design, rows: int) -> None:
    """Refuse a design that has no columns or too many, or in which two columns have the same name."""
    if design.kind.has_baseline and not design.factors:
        # The baselines alone are a model, as in Surv(time, status) ~ 1.
        return
    if not design.width:
        raise InputError("the formula leaves no column to fit")
    width, widest = max(zip(design.term_widths, design.terms, strict=True))
    if design.width > MAX_WIDTH or width > max(rows, _FEW_COLUMNS):
        raise InputError(
            f"the design is too wide: {design.width:,} columns for {rows:,} rows, {width:,} of them from "
            f"{quoted(design.term_name(widest))}; leave that term out or merge its levels"
        )
    name, count = Counter(design.coefficient_names()).most_common(1)[0]
    if count > 1:
        raise InputError(f"two terms would both be named {quoted(name)}: rename the column, or leave it out")
