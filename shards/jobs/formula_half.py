"""What the sites' halves of all the jobs that are built on a formula have in common."""

from abc import abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING

from fedlsq.shards.jobs.site_half import S, SiteHalf
from fedlsq.shards.names import column_key
from fedlsq.shards.survey import Inquiry
from fedlsq.solvers.exchange import Report, Steps

if TYPE_CHECKING:
    from fedlsq.shards.formulas.formula import Formula

# The questions that lead from a formula to its design.
DESIGN_QUESTIONS = ("names", "kinds", "levels")


class FormulaHalf(SiteHalf[S]):
    """A job that asks the questions of a fit, and takes its sums under a formula's `Design`.

    A table answers all such jobs as it answers a fit, and judges them by the same statement. So only `fit`
    declares `questions` and a `design_field`. The jobs differ in their operations and their words of consent.
    """

    @abstractmethod
    def parsed_formula(self) -> "Formula":
        """The job's formula, with the options that shape its design."""

    @cached_property
    def formula(self) -> "Formula":
        """The formula as it reads with this site's columns."""
        return self.parsed_formula().with_names(self.visible_columns)

    @property
    def needs(self) -> tuple[str, ...]:
        from fedlsq.shards.formulas.older_sites import needs_to_read

        formula = self.parsed_formula()
        return (*formula.kind.needs, *needs_to_read(formula))

    def rehearsal(self) -> Steps[object]:
        from fedlsq.shards.formulas.server.agreement import agree

        return agree(self.parsed_formula(), Inquiry(), confirms=True)

    @property
    def columns(self) -> list[str]:
        return self.formula.columns()

    @staticmethod
    def reports_in_words(columns: str) -> str:
        """What the answers to the questions tell, as the `reports` of a `Consent`."""
        return f"the kinds and levels of the columns {columns}, and how many rows are used and dropped"

    def allows_question(self, question: Report) -> bool:
        if question.get("ask") not in DESIGN_QUESTIONS:
            return False
        # Under a dot the server also asks for the other sites' columns, to find out who lacks one. So it
        # may name a column that is not here, but none that is here and is no part of the job.
        others = set(map(column_key, self.visible_columns)) - set(map(column_key, self.columns))
        if any(column_key(str(name)) in others for name in question.get("columns") or ()):
            return False
        return "design" not in question or self._is_own_design(question["design"], may_be_draft=True)

    def allows_design(self, design: str | None) -> bool:
        return self._is_own_design(design, may_be_draft=False)

    def _is_own_design(self, text: object, may_be_draft: bool) -> bool:
        """Whether a design is what the job's formula stands for. A draft has no terms yet."""
        from fedlsq.shards.disclosure.allowed_models import is_design_of
        from fedlsq.shards.formulas.design import read_design

        if not isinstance(text, str):
            return False
        design, formula = read_design(text), self.formula
        return (
            is_design_of(formula, design)
            and design.weights == formula.weights
            and (formula.grid is None or formula.grid.admits(design.grid))
            and (design.kind, design.link_name) == (formula.kind, formula.link)
            and len(design.roles) == len(formula.roles)
            and (may_be_draft or bool(design.terms) or not design.factors)
        )
