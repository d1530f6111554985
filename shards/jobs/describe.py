"""The job `describe`, which counts and averages the sites' columns: its spec, and what it may ask."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal

from pydantic import Field

from fedlsq.shards.disclosure.traits import Exposure, Traits
from fedlsq.shards.jobs.site_half import Consent, SiteHalf, TableAnswers
from fedlsq.shards.jobs.spec import Option, Spec
from fedlsq.shards.survey import Inquiry
from fedlsq.solvers.exchange import Report, Steps
from fedlsq.solvers.releases import added_in
from fedlsq.solvers.sums.cells import cell_polynomial, cell_rank_bounds, cell_ranks, cell_totals
from fedlsq.solvers.sums.declaration import Operation

if TYPE_CHECKING:
    from fedlsq.shards.disclosure.guarded_table import GuardedTable

_CHECKS = added_in("0.3", "check a description")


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


class DescribeAtSite(SiteHalf[DescribeSpec]):
    """A description as a site sees it. Its design is a `Layout`."""

    spec_type = DescribeSpec
    questions = ("columns", "withheld")
    design_field = "described"

    @staticmethod
    def table_answers(table: "GuardedTable") -> TableAnswers:
        from fedlsq.shards.description.tabulation import Tabulation

        return Tabulation(table)

    @staticmethod
    def exposures(design: str, site: str, traits: Mapping[str, Traits]) -> Iterator[Exposure]:
        from fedlsq.shards.disclosure.exposure import exposing_columns

        return exposing_columns(site, traits)

    @property
    def needs(self) -> tuple[str, ...]:
        return (_CHECKS,) if self.spec.check else ()

    @property
    def part_of(self) -> DescribeSpec | None:
        return self.spec.model_copy(update={"check": False}) if self.spec.check else None

    @property
    def columns(self) -> list[str]:
        names = list(self.spec.columns or self.visible_columns)
        if self.spec.by is not None:
            names.append(self.spec.by)
        return list(dict.fromkeys(names))

    def consent(self, columns: str) -> Consent:
        reports = (
            f"which of the columns {columns} are here, their kinds and levels, "
            "and how many values are missing"
        )
        if self.spec.check:
            return Consent(reports, sums="")
        sums = "counts of each level, and means, standard deviations and counts below thresholds"
        if self.spec.by is not None:
            sums += f", for all rows and for each value of {self.spec.by}"
        return Consent(reports, sums)

    def rehearsal(self) -> Steps[object]:
        from fedlsq.shards.description.agreement import agree_on_layout

        return agree_on_layout(self.spec.columns, self.spec.by, Inquiry(), is_masked=False)

    def operations(self) -> list[Operation]:
        if self.spec.check:
            return []
        return [cell_totals, cell_polynomial, cell_ranks, cell_rank_bounds]

    def allows_question(self, question: Report) -> bool:
        if question.get("ask") == "columns":
            return (question.get("columns"), question.get("by")) == (self.spec.columns, self.spec.by)
        design = question.get("design")
        return question.get("ask") == "withheld" and isinstance(design, str) and self.allows_design(design)

    def allows_design(self, design: str | None) -> bool:
        from fedlsq.shards.description.layout import read_layout

        if design is None:
            return False
        layout = read_layout(design)
        has_own_columns = not self.spec.columns or set(layout.described) <= set(self.spec.columns)
        return layout.by == self.spec.by and has_own_columns
