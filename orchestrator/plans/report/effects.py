"""A model's coefficients on the scale on which they are reported: as ratios, if its link gives any."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from fedlsq.orchestrator.plans.report import figures
from fedlsq.orchestrator.results.estimates import Estimates
from fedlsq.shards.formulas.design import Design


@dataclass(frozen=True)
class Effect:
    """One coefficient, or the ratio that it is the logarithm of, with its 95% interval."""

    term: str
    value: float
    low: float
    high: float
    p_value: float
    is_ratio: bool

    @property
    def is_finite(self) -> bool:
        """Whether it has a place on an axis. The ratios' axis is logarithmic, and so has no zero."""
        return all(map(math.isfinite, (self.low, self.value, self.high))) and (
            self.low > 0 or not self.is_ratio
        )

    @property
    def value_text(self) -> str:
        return figures.figure(self.value, self.is_ratio)

    @property
    def interval_text(self) -> str:
        return figures.interval(self.low, self.high, self.is_ratio)


def coefficients(model: Estimates) -> dict[str, Effect]:
    limits = model.conf_int()
    columns = zip(model.terms, model.params, limits[0], limits[1], model.pvalues, strict=True)
    return {term: Effect(term, value, low, high, p, False) for term, value, low, high, p in columns}


def ratios(model: Estimates) -> dict[str, Effect]:
    """The ratio of each term that has one."""
    if model._ratio_name is None:
        return {}
    table, p_values = model.ratios(), dict(zip(model.terms, model.pvalues, strict=True))
    return {
        term: Effect(term, value, low, high, p_values[term], True)
        for term, (value, low, high) in zip(table.index, table.to_numpy(), strict=True)
    }


def reference_levels(design: Design, factors: Iterable[int]) -> dict[str, str]:
    """The level that the others are compared with, for each of these factors that has one."""
    reduced = {at for term in design.terms for at, is_reduced in term if is_reduced}
    found = {}
    for at in factors:
        factor = design.factors[at]
        if factor.levels and at in reduced:
            found[factor.name] = factor.levels[factor.reference]
    return found
