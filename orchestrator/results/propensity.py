"""What a job with --ipw reports about its weights: their model, the effective sizes, and the balance."""

from collections.abc import Callable

from pydantic import BaseModel

from fedlsq.orchestrator.results.layout import aligned
from fedlsq.solvers.models.number_format import number

_POPULATIONS = {"ate": "everyone", "att": "the treated", "overlap": "those who could get either treatment"}


class TreatmentGroup(BaseModel, frozen=True):
    """The treated, or the untreated."""

    rows: int
    """How many rows it has."""
    effective_rows: float
    """Its effective sample size under the weights: (Σw)² / Σw²."""
    mean_propensity: float
    """Its mean probability of being treated."""


class Balance(BaseModel, frozen=True):
    """One column of the propensity model in the two groups. All is None if a site withholds it."""

    means_before: tuple[float, float] | None
    """Its mean among the untreated, and among the treated."""
    means_after: tuple[float, float] | None
    """The same under the weights."""
    smd_before: float | None
    """The second mean less the first, divided by the root of the average of the groups' variances."""
    smd_after: float | None
    """The same for the weighted means. The variances stay the unweighted ones."""


class Propensity(BaseModel, frozen=True):
    """The weights that a job with `ipw` used."""

    formula: str
    """The propensity model's formula, as it was typed."""
    estimand: str
    """Whom the weighted rows stand for: "ate", "att" or "overlap"."""
    treatment: str
    """Which rows count as treated, such as "arm = drug"."""
    coefficients: dict[str, float | None]
    """The propensity model's coefficients. An aliased term has None."""
    untreated: TreatmentGroup
    """The size of the untreated group, before and after weighting."""
    treated: TreatmentGroup
    """The same for the treated."""
    balance: dict[str, Balance]
    """The balance of each column of the model, by its name."""

    def _caption(self) -> str:
        return (
            f"propensity weights for {_POPULATIONS[self.estimand]} ({self.estimand}), "
            f"from {' '.join(self.formula.split())}; the treated have {self.treatment}"
        )

    def _table(self, figure: Callable[[float], str] = lambda value: number(value, 4)) -> list[list[str]]:
        """A row for the groups' sizes, and one for each column. The first row is the header."""
        groups = self.untreated, self.treated
        rows = [
            ["", "untreated", "treated", "SMD", "weighted: untreated", "treated", "SMD"],
            [
                "rows, effective rows",
                *(f"{each.rows:,}" for each in groups),
                "",
                *(f"{each.effective_rows:,.1f}" for each in groups),
                "",
            ],
            ["mean propensity", *(figure(each.mean_propensity) for each in groups), *[""] * 4],
        ]
        for name, own in self.balance.items():
            if own.means_before is None or own.means_after is None:
                rows.append([name, "withheld", *[""] * 5])
                continue
            before, after = (
                [*map(figure, means), "undefined" if smd is None else f"{smd:z.3f}"]
                for means, smd in ((own.means_before, own.smd_before), (own.means_after, own.smd_after))
            )
            rows.append([name, *before, *after])
        return rows


def propensity_lines(propensity: Propensity | None) -> list[str]:
    """The part of a summary that shows a job's propensity weights. It is empty for a job without any."""
    if propensity is None:
        return []
    return ["", propensity._caption(), *aligned(propensity._table())]
