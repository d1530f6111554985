"""The server's half of `validate`: judge a saved model's predictions, in the way that its kind names."""

import math
from collections.abc import Mapping
from typing import Any, Literal

from fedlsq.messages.text import name_some
from fedlsq.orchestrator.jobs.saved_model import AppliedRows, SavedModelCheck, SavedModelJob
from fedlsq.orchestrator.jobs.setting import Setting
from fedlsq.orchestrator.results.applied.validation import Validation
from fedlsq.orchestrator.results.check import Check
from fedlsq.orchestrator.results.model import Model
from fedlsq.services.job import Job, Tally
from fedlsq.shards.jobs.validate import ValidateSpec
from fedlsq.solvers.errors import TOO_FAR, InputError, one_line
from fedlsq.solvers.exchange import Steps
from fedlsq.solvers.journal import Journal
from fedlsq.solvers.models.validation.validator import ModelOnRows


def make_job(spec: ValidateSpec, setting: Setting) -> Job[Any]:
    return SavedModelCheck(spec, setting) if spec.check else ValidateJob(spec, setting)


def read_result(asked: Mapping[str, Any], stored: dict[str, Any]) -> Check | Validation:
    return Check._from_stored(stored) if asked.get("check") else Validation._from_stored(stored)


class ValidateJob(SavedModelJob):
    """The job behind `validate`."""

    def steps(self, journal: Journal, tally: Tally) -> Steps[Validation]:
        rows = yield from self.agree(tally)
        predictions = ModelOnRows(rows.problem, self.model._coefficients, journal, bool(rows.design.weights))
        try:
            performance = yield from self.validator.judge(predictions)
        except InputError as error:
            if TOO_FAR not in str(error) or "out of range" not in str(error):
                raise
            raise InputError(
                "the model predicts values for some of these rows that cannot be, such as a risk above 1 or "
                f"an overflow: check that the columns have the same units as in its fit ({one_line(error)})"
            ) from None
        on_training_data, doubts = _training_data(self.model, rows, performance.deviance)
        sites = len(rows.fields["site_rows"])
        message = f"judged on {rows.fields['rows']:,} rows at {sites:,} {'site' if sites == 1 else 'sites'}"
        warnings = [*doubts, *rows.fields["warnings"], *performance.warnings]
        return Validation.model_validate(
            rows.fields
            | performance.figures
            | {"message": message, "warnings": warnings, "on_training_data": on_training_data}
        )


def _training_data(
    model: Model, rows: AppliedRows, deviance: float
) -> tuple[Literal["yes", "maybe", "no"], list[str]]:
    """Find out whether these are the rows that the model was fitted on, and warn if they may be."""
    remedy = "To see how it does on new patients, fit it at some sites and judge it at the others"
    own_deviance = _comparable_deviance(model, rows)
    is_as_many = rows.fields["rows"] == model.nobs
    if is_as_many and math.isclose(deviance, own_deviance, rel_tol=1e-7, abs_tol=1e-12):
        return "yes", [f"the model is judged on its own training data, so the figures flatter it. {remedy}"]

    shared = [site for site in rows.fields["site_rows"] if site in model.site_rows]
    has_same_subset = rows.design.subset == model.design.subset
    if has_same_subset and not (model.data_versions and rows.fields["data_versions"]):
        # Files and data frames may share a name by chance, so their counts must agree too.
        shared = [site for site in shared if rows.fields["site_rows"][site] == model.site_rows[site]]
        if is_as_many and len(shared) == len(model.site_rows) and not math.isnan(own_deviance):
            shared = []
    if not shared:
        return "no", []
    unless = "" if has_same_subset else ", unless the subset picks other rows"
    return "maybe", [
        f"the model was fitted at {name_some(shared)} too, so it may be judged partly or wholly on its own "
        f"training data, which flatters it{unless}. {remedy}"
    ]


def _comparable_deviance(model: Model, rows: AppliedRows) -> float:
    """The deviance that the model would have here on its own rows. NaN if its fit had another measure."""
    kind = model.design.kind
    is_same_measure = kind is rows.design.kind and model.design.weights == rows.design.weights
    if not is_same_measure or kind.null_model_depends_on_fit:
        return math.nan
    return -2 * model.llf if kind.has_baseline else model.ssr
