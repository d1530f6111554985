"""The job `validate`, which judges a saved model's predictions: its spec, and what it may ask of a site."""

from typing import Literal

from fedlsq.shards.jobs.saved_model import SavedModelHalf, SavedModelSpec
from fedlsq.shards.jobs.site_half import Consent
from fedlsq.solvers.sums.declaration import Operation


class ValidateSpec(SavedModelSpec):
    """What an analyst can choose about a validation."""

    kind: Literal["validate"]


class ValidateAtSite(SavedModelHalf[ValidateSpec]):
    """A validation as a site sees it. The kind of model says which sums it takes, and what they show."""

    spec_type = ValidateSpec

    def consent(self, columns: str) -> Consent:
        return self.consent_to(self.spec.validator().disclosure, columns)

    def operations_of_job(self) -> list[Operation]:
        return list(self.spec.validator().operations)
