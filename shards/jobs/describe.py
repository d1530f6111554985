"""The job `describe`, which counts and averages the sites' columns: its spec, and what it may ask."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

from pydantic import Field

from fedlsq.shards.disclosure.traits import Exposure, Traits
from fedlsq.shards.jobs.fit import FitAtSite, FitSpec
from fedlsq.shards.jobs.site_half import Consent, SiteHalf, TableAnswers
from fedlsq.shards.jobs.spec import A_COLUMN, A_CONDITION, Option, Spec
from fedlsq.shards.jobs.weighting import EstimandOption, IpwOption
from fedlsq.shards.survey import Inquiry
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Report, Steps
from fedlsq.solvers.releases import added_in
from fedlsq.solvers.sums.cells import (
    cell_polynomial,
    cell_rank_bounds,
    cell_ranks,
    cell_totals,
    cell_weighted_squares,
    cell_weights,
)
from fedlsq.solvers.sums.declaration import Operation

if TYPE_CHECKING:
    from fedlsq.shards.disclosure.guarded_table import GuardedTable
    from fedlsq.shards.formulas.formula import Formula

# What a site must be able to do to read each of the newer options.
_NEEDS = {
    "check": added_in("0.3", "check a description"),
    "subset": added_in("0.3", "describe a subset of its rows"),
    "weights": added_in("0.3", "describe its rows with weights"),
    "tests": added_in("0.3", "take part in a description with tests"),
}


class DescribeSpec(Spec):
    """What an analyst can choose about a description."""

    always_in_identity: ClassVar[tuple[str, ...]] = ("columns", "by")

    kind: Literal["describe"]
    columns: Annotated[list[str], Option("Describe this column. [default: all]", "NAME", "--column")] = Field(
        default_factory=list
    )
    by: Annotated[str | None, Option("Also describe the rows with each value of this column.", "COLUMN")] = (
        None
    )
    check: Annotated[
        bool, Option("Take no sums: only list the columns, each site's rows and every refusal.")
    ] = False
    tests: Annotated[
        bool,
        Option("Compare the groups of --by, with a p-value and a standardised difference for each column."),
    ] = False
    subset: Annotated[
        str | None,
        Option(
            "Describe only these rows, such as \"age >= 65 & sex == 'F'\".",
            "CONDITION",
            must_be=A_CONDITION,
        ),
    ] = None
    weights: Annotated[
        str | None,
        Option(
            "A column of weights for the means, deviations and percentages.",
            "COLUMN",
            must_be=A_COLUMN,
        ),
    ] = None
    ipw: IpwOption = None
    estimand: EstimandOption = None

    @classmethod
    def of(cls, choices: Mapping[str, Any], **arguments: Any) -> Self:
        spec = super().of(choices, **arguments)
        if spec.tests and spec.by is None:
            raise InputError("--tests compares groups, so it needs a column to describe by: add --by COLUMN")
        return spec

    def as_fit(self) -> FitSpec | None:
        """With a subset or weights, the check of a model that uses the same rows. See `row_choice`."""
        if self.subset is None and self.weights is None:
            return None
        from fedlsq.shards.formulas.row_choice import row_choice_formula

        formula = row_choice_formula(self.subset, self.weights)
        return FitSpec(kind="fit", formula=formula, subset=self.subset, weights=self.weights, check=True)

    def row_choice(self) -> "Formula | None":
        """The formula that stands for the subset and the weights, if there are any."""
        fit = self.as_fit()
        return None if fit is None else fit.parsed_formula()


class DescribeAtSite(SiteHalf[DescribeSpec]):
    """A description as a site sees it. Its design is a `Layout`."""

    spec_type = DescribeSpec
    questions = ("columns", "withheld")
    design_field = "described"

    @staticmethod
    def table_answers(table: "GuardedTable") -> TableAnswers:
        from fedlsq.shards.description.tabulation import Tabulation
        from fedlsq.shards.jobs.answers.chosen_rows import ChosenRows

        return Tabulation(table, ChosenRows)

    @staticmethod
    def exposures(design: str, site: str, traits: Mapping[str, Traits]) -> Iterator[Exposure]:
        from fedlsq.shards.disclosure.exposure import exposing_columns

        return exposing_columns(site, traits)

    @cached_property
    def _choice(self) -> FitAtSite | None:
        """What the server may ask in order to agree on a subset and on weights."""
        fit = self.spec.as_fit()
        return None if fit is None else FitAtSite(fit, self.visible_columns)

    @property
    def needs(self) -> tuple[str, ...]:
        return tuple(need for option, need in _NEEDS.items() if option in self.spec.chosen())

    @property
    def part_of(self) -> DescribeSpec | None:
        return self.spec.model_copy(update={"check": False}) if self.spec.check else None

    @property
    def columns(self) -> list[str]:
        names = list(self.spec.columns or self.visible_columns)
        if self.spec.by is not None:
            names.append(self.spec.by)
        if self._choice is not None:
            names += self._choice.columns
        return list(dict.fromkeys(names))

    def consent(self, columns: str) -> Consent:
        reports = (
            f"which of the columns {columns} are here, their kinds and levels, "
            "and how many values are missing"
        )
        if self.spec.subset is not None:
            reports += f", among the rows with {self.spec.subset}"
        if self.spec.check:
            return Consent(reports, sums="")
        sums = "counts of each level, and means, standard deviations and counts below thresholds"
        if self.spec.by is not None:
            sums += f", for all rows and for each value of {self.spec.by}"
        if self.spec.weights is not None:
            sums += (
                f"; the counts, means and deviations also weighted by {self.spec.weights}, "
                "with the sums of those weights and of their squares"
            )
        return Consent(reports, sums)

    def rehearsal(self) -> Steps[object]:
        from fedlsq.shards.description.agreement import agree_on_layout

        spec = self.spec
        return agree_on_layout(spec.columns, spec.by, spec.row_choice(), Inquiry(), is_masked=False)

    def operations(self) -> list[Operation]:
        if self.spec.check:
            return []
        operations = [cell_totals, cell_polynomial, cell_ranks, cell_rank_bounds]
        if self.spec.weights is not None:
            operations += [cell_weights, cell_weighted_squares]
        return operations

    def allows_question(self, question: Report) -> bool:
        from fedlsq.shards.description.layout import ROW_CHOICE

        if question.get("ask") == "columns":
            is_own = (question.get("columns"), question.get("by")) == (self.spec.columns, self.spec.by)
            return is_own and self._allows_row_choice(question.get(ROW_CHOICE))
        if question.get("ask") == "withheld":
            design = question.get("design")
            return isinstance(design, str) and self.allows_design(design)
        return self._choice is not None and self._choice.allows_question(question)

    def allows_design(self, design: str | None) -> bool:
        from fedlsq.shards.description.layout import read_layout

        if design is None:
            return False
        layout = read_layout(design)
        has_own_columns = not self.spec.columns or set(layout.described) <= set(self.spec.columns)
        return layout.by == self.spec.by and has_own_columns and self._allows_row_choice(layout.row_choice)

    def _allows_row_choice(self, design: object) -> bool:
        if self._choice is None:
            return design is None
        return isinstance(design, str) and self._choice.allows_design(design)
