"""What the jobs that apply a saved model have in common: their spec, and their half at a site."""

import hashlib
from abc import abstractmethod
from typing import TYPE_CHECKING, Annotated, Any, Self, TypeVar

from pydantic import Field

from fedlsq.shards.jobs.fit import FitSpec
from fedlsq.shards.jobs.formula_half import FormulaHalf
from fedlsq.shards.jobs.site_half import Consent
from fedlsq.shards.jobs.spec import A_CONDITION, Option, Spec
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.models.validation.validator import Validator
from fedlsq.solvers.releases import added_in
from fedlsq.solvers.sums.declaration import Operation

if TYPE_CHECKING:
    from fedlsq.shards.formulas.formula import Formula

APPLY_A_MODEL = added_in("0.3", "apply a saved model")
# As a subset, this sets the model's own subset aside.
_ALL_ROWS = "TRUE"


class SavedModelSpec(Spec):
    """A job on a saved model.

    The sites are told the model's formula and options, and get its coefficients with each request, as they
    do in a fit. So a plan can put the job before their operators while the model is still to be fitted.
    """

    formula: str = ""
    family: str | None = None
    link: str | None = None
    weights: str | None = None
    site_effects: bool = False
    # What a dot in the formula stood for in the fit. Empty if it stands for a site's own columns.
    dot_columns: list[str] = Field(default_factory=list)
    # The model as JSON. It stays at the server.
    model: str = ""
    subset: Annotated[
        str | None,
        Option(
            f"Use these rows, or with {_ALL_ROWS} all rows. [default: those of the model's own subset]",
            "CONDITION",
            must_be=A_CONDITION,
        ),
    ] = None
    check: Annotated[
        bool, Option("Take no sums: only list the terms, each site's rows and every refusal.")
    ] = False

    def for_model_of(self, fit: FitSpec) -> Self:
        """Fill in all but the coefficients, from the job that fits the model."""
        subset = fit.subset if self.subset is None else self.subset
        if subset is not None and subset.strip().upper() == _ALL_ROWS:
            subset = None
        shared = fit.model_dump(include={"formula", "family", "link", "weights", "site_effects"})
        return self.model_copy(update=shared | {"subset": subset})

    def parsed_formula(self) -> "Formula":
        from fedlsq.shards.formulas.fixed_part import FixedPart

        options = self.model_dump(include={"family", "link", "weights", "site_effects", "subset"})
        return FixedPart(self.formula, dot_columns=self.dot_columns, **options)

    def validator(self) -> Validator:
        """How this kind of model's predictions are judged. Raises if they cannot be."""
        kind = self.parsed_formula().kind
        if kind.validator is None:
            raise InputError(
                f"{self.job_name()} is not for the family {kind.family}: "
                "fit a binomial model for each level that matters"
            )
        return kind.validator

    def check_choices(self) -> None:
        """Raise an error if the job cannot be done for this kind of model, or with these options."""
        self.validator()

    def identity(self) -> dict[str, Any]:
        return super().identity() | {"model": hashlib.sha256(self.model.encode()).hexdigest()}

    def as_asked(self) -> dict[str, Any]:
        return Spec.as_asked(self.for_sites())

    def for_sites(self) -> Self:
        return super().for_sites().model_copy(update={"model": ""})


M = TypeVar("M", bound=SavedModelSpec)


class SavedModelHalf(FormulaHalf[M]):
    """A job on a saved model as a site sees it. The site judges its rows as for a fit of that model."""

    def parsed_formula(self) -> "Formula":
        return self.spec.parsed_formula()

    @property
    def needs(self) -> tuple[str, ...]:
        return (APPLY_A_MODEL,)

    @property
    def part_of(self) -> M | None:
        return self.spec.model_copy(update={"check": False}) if self.spec.check else None

    def operations(self) -> list[Operation]:
        return [] if self.spec.check else self.operations_of_job()

    @abstractmethod
    def operations_of_job(self) -> list[Operation]:
        """The operations that the job may ask for, unless it is a check."""

    def consent_to(self, sums: str, columns: str) -> Consent:
        """The words of consent for a job that takes these `sums`."""
        if self.spec.check:
            return Consent(self.reports_in_words(columns), sums="")
        own_sums = ""
        if self.formula.site_factor is not None:
            own_sums = "those of the same kind, as the model has an effect for each site"
        chosen = f"{sums}. The analyst chooses the model's coefficients"
        return Consent(self.reports_in_words(columns), chosen, own_sums)
