"""The job `fit`, a regression on the sites' tables: its spec, and what it may ask of a site."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

from pydantic import Field

from fedlsq.shards.disclosure.traits import Exposure, Traits
from fedlsq.shards.jobs.formula_half import DESIGN_QUESTIONS, FormulaHalf
from fedlsq.shards.jobs.site_half import Consent, TableAnswers
from fedlsq.shards.jobs.solve import method_operations, method_words
from fedlsq.shards.jobs.spec import A_COLUMN, A_CONDITION, MethodSpec, Option
from fedlsq.shards.jobs.weighting import EstimandOption, IpwOption
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.models.catalogue import FAMILIES
from fedlsq.solvers.models.covariance import CLASSICAL, cov_type_named, score_operation
from fedlsq.solvers.models.heterogeneity import FIT_ALONE
from fedlsq.solvers.models.survival.time_grid import check_grid
from fedlsq.solvers.sums.cells import cell_polynomial, cell_ranks
from fedlsq.solvers.sums.declaration import Operation
from fedlsq.solvers.sums.heterogeneity import heterogeneity_sums, own_estimates
from fedlsq.solvers.sums.observations import fractional_weights
from fedlsq.solvers.sums.regression import site_score

if TYPE_CHECKING:
    from fedlsq.shards.disclosure.guarded_table import GuardedTable
    from fedlsq.shards.formulas.formula import Formula

_OWN_FIT = (
    "; and if this site's rows pass its limits by themselves, sums of its own estimates and their "
    "precisions, which without masks give away this site's own estimates and standard errors"
)
_OWN_FIT_SHOWS = (
    "this site's own estimates and standard errors follow if at most one other site has an estimate, "
    "and with few sites the totals say much about them"
)


class FitSpec(MethodSpec):
    """What an analyst can choose about a fit."""

    always_in_identity: ClassVar[tuple[str, ...]] = ("formula", "weights", "cov", "site_effects", "tests")

    kind: Literal["fit"]
    formula: str
    weights: Annotated[
        str | None,
        Option(
            "A column of weights, proportional to 1/variance.",
            "COLUMN",
            must_be=A_COLUMN,
            shapes_design=True,
        ),
    ] = None
    cov: Annotated[
        str | None,
        Option(
            "The standard errors: nonrobust, HC0, HC1, HC3, or cluster (by site). "
            "Left out, it is HC0 with --ipw, and for a Cox model whose weights are not whole numbers.",
            "TYPE",
            usually=CLASSICAL,
        ),
    ] = None
    site_effects: Annotated[bool, Option("Add a fixed effect for each site.", shapes_design=True)] = False
    tests: Annotated[
        list[str],
        Option('Test a whole term, or equations such as "a = b, c = 0".', "HYPOTHESIS", "--test"),
    ] = Field(default_factory=list)
    test_terms: Annotated[bool, Option("Test every term as a whole.")] = False
    use_t: Annotated[bool, Option("Refer robust errors to t, as few clusters need.")] = False
    subset: Annotated[
        str | None,
        Option(
            "Use only these rows, such as \"age >= 65 & sex == 'F'\".",
            "CONDITION",
            must_be=A_CONDITION,
            shapes_design=True,
        ),
    ] = None
    family: Annotated[
        str | None,
        Option(f"One of {', '.join(FAMILIES)}. [default: least squares]", "NAME", shapes_design=True),
    ] = None
    link: Annotated[
        str | None, Option("Such as probit or log. [default: the family's own]", "NAME", shapes_design=True)
    ] = None
    firth: Annotated[
        bool,
        Option(
            "Add Firth's penalty, for a logistic fit that is separated.",
            only_for="--family binomial with the logit link, and no random intercept",
        ),
    ] = False
    ml: Annotated[
        bool,
        Option(
            "Fit random effects by ML, and not by REML.",
            only_for="a linear model with a random intercept or random slopes, such as (1 | Site)",
        ),
    ] = False
    cluster: Annotated[
        str | None,
        Option(
            "Cluster the errors by this column, within each site.",
            "COLUMN",
            must_be=A_COLUMN,
            shapes_design=True,
        ),
    ] = None
    check: Annotated[
        bool, Option("Take no sums: only list the terms, each site's rows and every refusal.")
    ] = False
    ipw: IpwOption = None
    estimand: EstimandOption = None
    every: Annotated[
        float | None,
        Option(
            "Give a Cox model one baseline for all sites, with times rounded up to a multiple of this.",
            "TIME",
        ),
    ] = None
    heterogeneity: Annotated[
        bool, Option("Fit the model at each site alone too, and give Q, I² and τ² for each term.")
    ] = False

    @classmethod
    def of(cls, choices: Mapping[str, Any], **arguments: Any) -> Self:
        formula = arguments["formula"]
        if not isinstance(formula, str):
            raise InputError(f'the formula must be text such as "y ~ x", not {type(formula).__name__}')
        check_grid(choices.get("every"), None)
        spec = super().of(choices, **arguments)
        if spec.cov is None:
            return spec
        return spec.model_copy(update={"cov": spec.cov_type})

    def identity(self) -> dict[str, Any]:
        return super().identity() | {"cov": self.cov_type}

    def with_computed_weights(self, column: str) -> Self:
        if self.cov == CLASSICAL:
            raise InputError("classical standard errors are wrong for propensity weights: leave --cov out")
        formula = self.parsed_formula()
        if "HC0" not in formula.kind.covariances or self.firth:
            raise InputError("--ipw needs robust standard errors, which this model does not have")
        spec = super().with_computed_weights(column)
        if self.cov is None and not formula.has_role("cluster"):
            return spec.model_copy(update={"cov": "HC0"})
        return spec

    @property
    def cov_type(self) -> str:
        """The proper name of the standard errors that were asked for, or of the usual ones."""
        return CLASSICAL if self.cov is None else cov_type_named(self.cov)

    def cov_for_fractional_weights(self, formula: "Formula") -> str | None:
        """The errors that this fit has if its weights are not whole. None if the weights have no say."""
        if self.cov is not None or self.weights is None or formula.has_role("cluster"):
            return None
        return formula.kind.cov_for_fractional_weights

    def parsed_formula(self) -> "Formula":
        """The formula, with the options that shape its design."""
        from fedlsq.shards.formulas.design import TimeGrid
        from fedlsq.shards.formulas.formula import Formula

        check_grid(self.every, None)
        grid = None if self.every is None else TimeGrid(use="baseline", every=self.every)
        shaping = {name for name, option in self.options().items() if option.shapes_design}
        return Formula(self.formula, grid=grid, **self.model_dump(include=shaping))

    def model_options(self) -> dict[str, Any]:
        """The options that are set, among those that only some kinds of model take."""
        options = self.options()
        return {name: value for name, value in self.chosen().items() if options[name].only_for is not None}


class FitAtSite(FormulaHalf[FitSpec]):
    """A fit as a site sees it. The kind of model says which sums it takes, and what they show."""

    spec_type = FitSpec
    questions = DESIGN_QUESTIONS
    design_field = "response"

    @staticmethod
    def table_answers(table: "GuardedTable") -> TableAnswers:
        from fedlsq.shards.jobs.answers.fit_answers import FitAnswers

        return FitAnswers(table)

    @staticmethod
    def exposures(design: str, site: str, traits: Mapping[str, Traits]) -> Iterator[Exposure]:
        from fedlsq.shards.disclosure.exposure import exposing_terms

        return exposing_terms(design, site, traits)

    def parsed_formula(self) -> "Formula":
        return self.spec.parsed_formula()

    @property
    def needs(self) -> tuple[str, ...]:
        return (FIT_ALONE, *super().needs) if self.spec.heterogeneity else super().needs

    @property
    def part_of(self) -> FitSpec | None:
        return self.spec.model_copy(update={"check": False}) if self.spec.check else None

    @property
    def shows_own_sums(self) -> bool:
        return bool(self._own_sums or method_words(self.spec))

    def consent(self, columns: str) -> Consent:
        reports = self.reports_in_words(columns)
        if self.spec.check:
            return Consent(reports, sums="")
        sums = "the sums of the model's terms and response, and of their products in pairs"
        if self._learns_constants:
            sums += ", with the means, spreads and counts below thresholds that set its scales and knots"
        sums += self.formula.kind.disclosure()
        if self._score_operation is not None:
            sums += ", also weighted by the residuals"
        if self.spec.cov_for_fractional_weights(self.formula) is not None:
            sums += ", and whether every weight is a whole number"
        sums += method_words(self.spec)
        if self.spec.heterogeneity:
            return Consent(reports, sums + _OWN_FIT, self._own_sums, _OWN_FIT_SHOWS)
        return Consent(reports, sums, self._own_sums)

    @property
    def _own_sums(self) -> str:
        if self.formula.site_factor is not None or self.formula.has_site_intercept:
            return f"{self.formula.kind.own_sums_by_site()}, as the model has an effect for each site"
        if self._score_operation is site_score:
            return "much of the sums of its residuals times each term, as the errors are clustered by site"
        return ""

    def operations(self) -> list[Operation]:
        if self.spec.check:
            return []
        operations = [
            *method_operations(self.spec),
            *self.formula.kind.operations(self.spec.model_options()),
        ]
        if self._score_operation is not None:
            operations.append(self._score_operation)
        if self.spec.cov_for_fractional_weights(self.formula) is not None:
            operations.append(fractional_weights)
        if self._learns_constants:
            operations += [cell_polynomial, cell_ranks]
        if self.spec.heterogeneity:
            operations += [heterogeneity_sums, own_estimates]
        return operations

    @property
    def _learns_constants(self) -> bool:
        """Whether scale(), poly() or a spline takes its constants from the rows."""
        return not all(expression.is_ready for expression in self.formula.expressions)

    @property
    def _score_operation(self) -> Operation | None:
        cov_type = self.spec.cov_for_fractional_weights(self.formula) or self.spec.cov_type
        return score_operation(cov_type, self.formula.has_role("cluster"))
