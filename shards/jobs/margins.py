"""The job `margins`, which averages a saved model's predictions: its spec, and what it may ask of a site."""

from typing import Annotated, Literal

from pydantic import Field

from fedlsq.shards.jobs.saved_model import SavedModelHalf, SavedModelSpec
from fedlsq.shards.jobs.site_half import Consent
from fedlsq.shards.jobs.spec import Option
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.sums.declaration import Operation
from fedlsq.solvers.sums.predictions.margins import mean_prediction, other_values


class MarginsSpec(SavedModelSpec):
    """What an analyst can choose about margins."""

    kind: Literal["margins"]
    column: Annotated[
        str | None,
        Option("The column to set to each value in turn.", "COLUMN", "--of", must_be="the name of a column"),
    ] = None
    values: Annotated[
        list[str],
        Option(
            "Set the column to this. The first is the reference. [default: its levels, or 0 and 1]",
            "VALUE",
            "--value",
        ),
    ] = Field(default_factory=list)

    def check_choices(self) -> None:
        if not self.validator().predicts_mean:
            raise InputError(
                "margins average a predicted mean, and a Cox model has none: "
                "for adjusted curves, use survival --ipw"
            )
        if self.column is None:
            raise InputError("say which column to set to each of its values, as in --of arm")


class MarginsAtSite(SavedModelHalf[MarginsSpec]):
    """Margins as a site sees them."""

    spec_type = MarginsSpec

    def consent(self, columns: str) -> Consent:
        sums = (
            "the sums of a model's predictions, and of its terms weighted by those, with one column set to "
            "the same value for every patient, in a round for each value; "
            "and whether that column is only 0 or 1"
        )
        return self.consent_to(sums, columns)

    def operations_of_job(self) -> list[Operation]:
        return [mean_prediction, other_values]
