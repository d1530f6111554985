"""The job `survival`, which draws curves from counts on a grid of times: its spec, and what it may ask."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

from fedlsq.shards.jobs.formula_half import FormulaHalf
from fedlsq.shards.jobs.site_half import Consent
from fedlsq.shards.jobs.spec import A_COLUMN, A_CONDITION, Option, Spec
from fedlsq.shards.jobs.weighting import EstimandOption, IpwOption
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.models.survival.time_grid import check_grid
from fedlsq.solvers.sums.declaration import Operation

if TYPE_CHECKING:
    from fedlsq.shards.formulas.formula import Formula


class SurvivalSpec(Spec):
    """What an analyst can choose about survival curves."""

    always_in_identity: ClassVar[tuple[str, ...]] = ("formula",)

    kind: Literal["survival"]
    formula: str
    every: Annotated[
        float | None,
        Option(
            "Round each time up to a multiple of this. [default: a round step that suits the data]", "TIME"
        ),
    ] = None
    until: Annotated[float | None, Option("End the curves and the restricted mean at this time.", "TIME")] = (
        None
    )
    censored: Annotated[
        str | None,
        Option("The status of a row without an event. Each other level is a kind of event.", "LEVEL"),
    ] = None
    subset: Annotated[
        str | None,
        Option(
            "Use only these rows, such as \"age >= 65 & sex == 'F'\".",
            "CONDITION",
            must_be=A_CONDITION,
        ),
    ] = None
    weights: Annotated[
        str | None,
        Option(
            "A column of sampling or propensity weights. The errors and the test are then robust.",
            "COLUMN",
            must_be=A_COLUMN,
        ),
    ] = None
    check: Annotated[
        bool, Option("Take no sums: only list the groups, each site's rows and every refusal.")
    ] = False
    ipw: IpwOption = None
    estimand: EstimandOption = None

    @classmethod
    def of(cls, choices: Mapping[str, Any], **arguments: Any) -> Self:
        formula = arguments["formula"]
        if not isinstance(formula, str):
            example = '"Surv(time, status) ~ arm"'
            raise InputError(f"the formula must be text such as {example}, not {type(formula).__name__}")
        check_grid(choices.get("every"), choices.get("until"))
        if isinstance(choices.get("censored"), int | float):
            choices = {**choices, "censored": str(choices["censored"])}
        return super().of(choices, **arguments)

    def parsed_formula(self) -> "Formula":
        """The formula, with the options that shape its design."""
        from fedlsq.shards.formulas.design import TimeGrid
        from fedlsq.shards.formulas.formula import Formula

        check_grid(self.every, self.until)
        grid = TimeGrid(use="curves", every=self.every, until=self.until, censored=self.censored)
        return Formula(self.formula, weights=self.weights, subset=self.subset, grid=grid)


class SurvivalAtSite(FormulaHalf[SurvivalSpec]):
    """Survival curves as a site sees them."""

    spec_type = SurvivalSpec

    def parsed_formula(self) -> "Formula":
        return self.spec.parsed_formula()

    @property
    def part_of(self) -> SurvivalSpec | None:
        return self.spec.model_copy(update={"check": False}) if self.spec.check else None

    def consent(self, columns: str) -> Consent:
        reports = self.reports_in_words(columns)
        if self.spec.check:
            return Consent(reports, sums="")
        counts = "the number" if self.spec.weights is None else "the number, weights and squared weights"
        entering = "enter, " if self.formula.has_role("start") else ""
        length = "that the server chooses" if self.spec.every is None else f"of {self.spec.every:.10g}"
        sums = (
            f"for each group and each interval of time, of a length {length}, {counts} of the rows that "
            f"{entering}are censored or have each kind of event in it; the rough length of the follow-up; "
            "and the sums of the log-rank test"
        )
        return Consent(reports, sums)

    def operations(self) -> list[Operation]:
        return [] if self.spec.check else list(self.formula.kind.operations({}))
