"""What the server's halves of `validate` and `margins` share: a saved model, and the rows to apply it to."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from fedlsq.messages.text import name_some
from fedlsq.orchestrator.jobs.fit_warnings import row_warnings
from fedlsq.orchestrator.jobs.formula_job import (
    check_formula,
    dropped_by_column,
    site_rows,
    used_rows,
    withheld_rows,
)
from fedlsq.orchestrator.jobs.setting import Setting
from fedlsq.orchestrator.results.check import Check
from fedlsq.orchestrator.results.model import Model
from fedlsq.services.job import Tally
from fedlsq.shards.formulas.design import Design
from fedlsq.shards.formulas.grammar.syntax import backquoted
from fedlsq.shards.formulas.grammar.wording import spoken_name, spoken_part, typed_names
from fedlsq.shards.formulas.reports import WITHHOLDING_SITES, Levels
from fedlsq.shards.formulas.server.agreement import agree_on_rows, confirm
from fedlsq.shards.jobs.fit import FitSpec
from fedlsq.shards.jobs.saved_model import APPLY_A_MODEL, M, SavedModelSpec
from fedlsq.shards.names import column_key, listed, quoted
from fedlsq.shards.survey import Inquiry
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Steps
from fedlsq.solvers.journal import Journal
from fedlsq.solvers.models.catalogue import DEFAULT_FAMILY
from fedlsq.solvers.problem import Problem


def with_model(spec: M, model: Model) -> M:
    """Complete a spec with its model. One from a plan has the model's formula and options already."""
    if not spec.formula:
        spec = spec.for_model_of(_spec_of_fit(model))
        if spec.parsed_formula().has_dot:
            columns = [each.parsed.column for each in model.design.factors if each.parsed is not None]
            spec = spec.model_copy(update={"dot_columns": [name for name in columns if name is not None]})
    return spec.model_copy(update={"model": json.dumps(model._stored(), allow_nan=False)})


def _spec_of_fit(model: Model) -> FitSpec:
    """The job that fitted a model, as far as its predictions and its rows depend on that."""
    design = model.design
    choices: dict[str, Any] = {"weights": None if model.propensity else design.weights}
    if design.kind.chosen_by_role is None and model.family != DEFAULT_FAMILY:
        choices |= {"family": model.family, "link": model.link}
    if (subset := design.parsed_subset) is not None:
        choices["subset"] = backquoted(subset.column) if subset.column else spoken_part(subset, subset.root)
    choices["site_effects"] = any(map(design.is_site_effect, design.terms))
    return FitSpec.of(choices, formula=model.formula)


class AppliedRows(NamedTuple):
    """The sites' rows under a saved model's design."""

    design: Design
    problem: Problem
    reports: dict[str, Levels]
    # The fields that every result of such a job has, but for its `message`.
    fields: dict[str, Any]


class SavedModelCheck:
    """The job behind --check. It needs the model's formula alone, and judges the rows as for a fit of it."""

    def __init__(self, spec: SavedModelSpec, setting: Setting) -> None:
        spec.check_choices()
        self._spec = spec
        self._setting = setting

    def identity(self) -> dict[str, Any]:
        return self._spec.identity()

    def steps(self, journal: Journal, tally: Tally) -> Steps[Check]:
        return check_formula(self._spec.parsed_formula(), self._setting, tally, "job", lambda design: None)


class SavedModelJob:
    """The base of a job that applies the `model` of its spec."""

    def __init__(self, spec: SavedModelSpec, setting: Setting) -> None:
        self._identity = spec.identity()
        self._setting = setting
        self._subset = spec.subset
        self._formula = spec.parsed_formula()
        spec.check_choices()
        self.validator = spec.validator()
        try:
            self.model = Model._from_stored(json.loads(spec.model))
        except (KeyError, TypeError, ValueError, RecursionError) as error:
            raise InputError("the job has no valid model: make one with fedlsq fit --out") from error
        if not self.model.terms:
            raise InputError("the model has no terms, so it predicts the same for everyone")

    def identity(self) -> dict[str, Any]:
        return self._identity

    def agree(self, tally: Tally) -> Steps[AppliedRows]:
        """Find the rows that the model applies to, and have each site judge them."""
        inquiry = Inquiry(typed_names(self._formula.expressions))
        try:
            rows = yield from agree_on_rows(self._formula, inquiry, self._setting.in_study)
            inquiry.raise_refusals()
            _check_kinds(self.model.design, rows.draft)
            _check_levels(self.model.design, rows.reports)
        except InputError:
            inquiry.raise_refusals()
            raise
        design, reports = _applied_design(self.model.design, rows.draft), rows.reports
        yield from confirm(rows.formula, design, inquiry)
        inquiry.raise_refusals()
        tally.rows = used_rows(reports)
        count = sum(report.rows for report in reports.values())
        about_rows = row_warnings(reports, self._setting.rows_without_site)
        fields = {
            "warnings": [*tally.warnings, *rows.warnings, *about_rows, *self._doubts()],
            "data_versions": tally.data_versions,
            "formula": self.model.formula,
            "family": self.model.family,
            "subset": self._subset,
            "weights": design.weights,
            "rows": count,
            "site_rows": site_rows(reports),
            "withheld_rows": withheld_rows(reports),
            "dropped_by_column": dropped_by_column(reports, self._setting),
        }
        problem = Problem(
            design.width, design=design.sent(), rows=count, needs=(APPLY_A_MODEL, *design.needs)
        )
        return AppliedRows(design, problem, reports, fields)

    def _doubts(self) -> list[str]:
        model, doubts = self.model, []
        if model.separated:
            doubts.append(f"the model's estimates for {name_some(model.separated)} are infinite")
        elif not model.converged:
            doubts.append("the model's fit did not converge")
        if model.design.is_mixed:
            doubts.append("the predictions are for a typical group, whose random effects are zero")
        return doubts


def _check_kinds(fitted: Design, draft: Design) -> None:
    """Raise an error if a column holds text here and held numbers in the fit, or the other way round."""
    was_text, is_text = (set(map(column_key, each.text_columns)) for each in (fitted, draft))
    in_fit = set(map(column_key, fitted.model_columns))
    for name in draft.model_columns:
        key = column_key(name)
        if key in was_text - is_text:
            raise InputError(
                f"column {quoted(name)} held text in the model's fit, but holds numbers here: "
                f"if those are its levels, read it with --text {quoted(name)}"
            )
        if key in in_fit & (is_text - was_text):
            raise InputError(
                f"column {quoted(name)} held numbers in the model's fit, but holds text here: recode it"
            )


def _check_levels(fitted: Design, reports: Mapping[str, Levels]) -> None:
    """Raise an error if some rows have a level, or are at a site, that the model has no coefficient for."""
    for factor in (*fitted.factors, fitted.outcome):
        if factor is None or factor.levels is None:
            continue
        if factor.parsed is None:
            sites = [site for site, own in reports.items() if own.may_have_rows and site != WITHHOLDING_SITES]
            if new_sites := sorted(set(sites) - set(factor.levels)):
                raise InputError(
                    f"the model has effects for its own sites, and none for {listed(new_sites)}: "
                    "fit it without site effects, or with (1 | Site)"
                )
            continue
        found = {level for report in reports.values() for level in report.levels.get(factor.parsed.text, [])}
        if new_levels := sorted(found - set(factor.levels)):
            raise InputError(
                f"these rows have {listed(new_levels)} in {quoted(spoken_name(factor.parsed), 80)}, but the "
                f"model knows only {listed(list(factor.levels))}: recode them, or give a --subset"
            )


def _applied_design(fitted: Design, draft: Design) -> Design:
    """The fitted model's columns, with their levels and constants, on the rows that the draft chooses."""
    offsets = [(role, text) for role, text in fitted.roles if role == "offset"]
    return draft.changed(
        response=fitted.response,
        outcomes=fitted.outcomes,
        factors=fitted.factors,
        terms=fitted.terms,
        roles=(*((role, text) for role, text in draft.roles if role != "offset"), *offsets),
        typed_columns=tuple(dict.fromkeys([*draft.typed_columns, *fitted.typed_columns])),
        folded_columns=tuple(dict.fromkeys([*draft.folded_columns, *fitted.folded_columns])),
    )
