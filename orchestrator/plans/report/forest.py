"""Forest plots, which set the estimates of several models side by side, term by term.

Only models with the same response and the same kind of effect share a plot. This module finds the rows and
their places on the axis, and the template draws them.
"""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from fedlsq.messages.text import job_title
from fedlsq.orchestrator.plans.report import effects
from fedlsq.orchestrator.plans.report.effects import Effect
from fedlsq.orchestrator.plans.result import PlanJob
from fedlsq.orchestrator.results.estimates import Estimates
from fedlsq.orchestrator.results.summary import part_names
from fedlsq.shards.formulas.design import Design, Term
from fedlsq.solvers.models.number_format import number

# The share of the plot's width that is left free at either end, in percent.
_MARGIN = 5.0
# An interval is cut off with an arrow where it reaches this many times as far as the estimates do.
_MOST_REACH = 2.5
_MOST_TICKS = 6
_MOST_OVERVIEW_ROWS = 36
# Ever coarser sets of ticks for an axis of ratios. Each also has its reciprocals.
_RATIO_TICKS = (
    (1.01, 1.02, 1.03, 1.04, 1.05),
    (1.05, 1.1, 1.15, 1.2, 1.25),
    (1.25, 1.5, 2),
    (2, 5, 10, 20, 50),
    *(tuple(10.0 ** (step * power) for power in range(1, 4)) for step in (1, 2, 5, 20, 100)),
)


class ForestRow(NamedTuple):
    """One model's estimate of one term."""

    position: int
    label: str
    rows: int
    effect: Effect
    # Whether the term is also in an interaction, so that its effect holds only where the other factor is nil.
    is_conditional: bool


@dataclass(frozen=True)
class Axis:
    """The range of a plot, on the scale of the coefficients."""

    low: float
    high: float
    is_ratio: bool

    def place(self, value: float) -> float:
        """Where a value lies, in percent of the width. One beyond the range lies at its end."""
        share = (_linear(value, self.is_ratio) - self.low) / (self.high - self.low)
        return round(_MARGIN + min(max(share, 0), 1) * (100 - 2 * _MARGIN), 2)

    def holds(self, value: float) -> bool:
        return self.low <= _linear(value, self.is_ratio) <= self.high

    @property
    def no_effect(self) -> float:
        return 1.0 if self.is_ratio else 0.0

    @property
    def ticks(self) -> dict[float, str]:
        """Round values within the range, each with its label."""
        values = [self.no_effect]
        for candidates in self._ever_coarser_ticks():
            values = sorted(filter(self.holds, [self.no_effect, *candidates]))
            if len(values) <= _MOST_TICKS:
                break
        return {value: number(value, 3).replace("-", "−", value < 0) for value in values}

    def _ever_coarser_ticks(self) -> Iterable[list[float]]:
        if self.is_ratio:
            for ticks in _RATIO_TICKS:
                if max(-self.low, self.high) < 1.3 * math.log(ticks[-1]):
                    yield [*ticks, *(float(f"{1 / tick:.2g}") for tick in ticks)]
        else:
            unit = 10.0 ** math.floor(math.log10((self.high - self.low) / _MOST_TICKS))
            for step in (unit, 2 * unit, 5 * unit, 10 * unit):
                multiples = range(math.ceil(self.low / step), math.floor(self.high / step) + 1)
                yield [step * multiple for multiple in multiples if multiple]


@dataclass(frozen=True)
class Forest:
    """One plot: for each term, a row for each model that has it."""

    # Such as "odds ratio", and what that is of.
    measure: str
    response: str
    terms: dict[str, list[ForestRow]]

    @property
    def rows(self) -> list[ForestRow]:
        return [row for rows in self.terms.values() for row in rows]

    @property
    def axis(self) -> Axis:
        """A range that holds every estimate and no effect. One vast interval may not squeeze all the rest."""
        drawn = [row.effect for row in self.rows]
        is_ratio = drawn[0].is_ratio
        values = [0.0, *(_linear(each.value, is_ratio) for each in drawn)]
        lows = [_linear(each.low, is_ratio) for each in drawn]
        highs = [_linear(each.high, is_ratio) for each in drawn]
        widths = sorted(high - low for low, high in zip(lows, highs, strict=True))
        reach = _MOST_REACH * max(widths[len(widths) // 2], (max(values) - min(values)) / 4)
        low = max(min(0.0, *lows), min(values) - reach)
        high = min(max(0.0, *highs), max(values) + reach)
        if high - low < 1e-300:
            return Axis(-1.0, 1.0, is_ratio)
        return Axis(low, high, is_ratio)


def forests(jobs: Sequence[PlanJob]) -> list[Forest]:
    """A plot for each set of two or more of these jobs' models that can share one."""
    models: dict[tuple[str, str], list[PlanJob]] = {}
    for job in jobs:
        # The estimates of a fit that stopped early mean nothing. Under separation the finite ones hold.
        if isinstance(job.result, Estimates) and (job.result.converged or job.result.separated):
            models.setdefault(_scale(job.result), []).append(job)
    plots = [Forest(*scale, _rows_by_term(members)) for scale, members in models.items()]
    return [plot for plot in plots if _model_count(plot) > 1]


def overviews(jobs: Sequence[PlanJob], of_sections: Sequence[Forest]) -> list[Forest]:
    """Plots of the terms that most models share, across the whole plan, unless a section has all of that."""
    plots = []
    for whole in forests(jobs):
        plain = {term: [row for row in rows if not row.is_conditional] for term, rows in whole.terms.items()}
        shared: dict[str, list[ForestRow]] = {}
        room = _MOST_OVERVIEW_ROWS
        for term, models in Counter({term: len(rows) for term, rows in plain.items()}).most_common():
            if shared and models > room:
                break
            if models > 1:
                shared[term] = plain[term]
                room -= models
        plot = Forest(whole.measure, whole.response, shared)
        if shared and not any(_positions(plot) <= _positions(other) for other in of_sections):
            plots.append(plot)
    return plots


def _positions(plot: Forest) -> set[int]:
    return {row.position for row in plot.rows}


def _model_count(plot: Forest) -> int:
    return len(_positions(plot))


def _linear(value: float, is_ratio: bool) -> float:
    return math.log(value) if is_ratio else value


def _scale(model: Estimates) -> tuple[str, str]:
    """The kind of a model's effects, and its response as it was typed."""
    measure = model._ratio_name or "coefficient"
    if model._ratio_name is None and model.link != "identity":
        measure += f" ({model.link} link)"
    response = " ".join(model.formula.partition("~")[0].split())
    if model.design.outcomes and len(model.design.outcomes) == 2:
        response += f" = {part_names(model.design).event}"
    return measure, response


def _rows_by_term(jobs: Sequence[PlanJob]) -> dict[str, list[ForestRow]]:
    terms: dict[str, list[ForestRow]] = {}
    for job, label in zip(jobs, _labels(jobs), strict=True):
        model: Estimates = job.result
        found = effects.ratios(model) or effects.coefficients(model)
        for name, is_conditional in _readable_columns(model.design).items():
            if name in found and found[name].is_finite:
                row = ForestRow(job._line.position, label, model.nobs, found[name], is_conditional)
                terms.setdefault(name, []).append(row)
    return terms


def _readable_columns(design: Design) -> dict[str, bool]:
    """The columns whose coefficients mean something alone, and for each whether it is in an interaction.

    That leaves out the intercept, the sites' own intercepts, and the pieces of a spline or a polynomial.
    """

    def factors(term: Term) -> set[int]:
        return {at for at, _ in term}

    names = iter(design.column_names())
    columns: dict[str, bool] = {}
    for term, width in zip(design.terms, design.term_widths, strict=True):
        own = [next(names) for _ in range(width)]
        expressions = [design.factors[at].parsed for at in factors(term)]
        has_basis = any(each is not None and each.basis is not None for each in expressions)
        if term and not has_basis and not design.is_site_effect(term):
            is_conditional = any(factors(term) < factors(other) for other in design.terms)
            columns |= dict.fromkeys(own, is_conditional)
    return columns


def _labels(jobs: Sequence[PlanJob]) -> list[str]:
    """Name each model by what sets it apart from the others: its terms, its options, or both."""
    choices = []
    for job in jobs:
        spec = job._line.spec
        asked = {} if spec is None else spec.as_asked()
        asked["formula"] = job.result.formula.partition("~")[2]
        choices.append(asked)
    labels = []
    for asked in choices:
        own = {name: value for name, value in asked.items() if any(c.get(name) != value for c in choices)}
        label = job_title(own or {"formula": asked["formula"]}).strip()
        labels.append(label if "formula" in own or not own else label[1:-1])
    return labels
