"""Turn a table into the rows of a design, a block at a time."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import islice
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from fedlsq.shards.columns import Columns, T
from fedlsq.shards.formulas.design import Design, Factor
from fedlsq.shards.formulas.grammar.expressions import Expression
from fedlsq.shards.formulas.grammar.transforms import Poly
from fedlsq.shards.formulas.site.complete_cases import CompleteCases, complete_cases
from fedlsq.shards.formulas.site.encoder import Encoder
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.sums.observations import Observations
from fedlsq.solvers.sums.regression import WeightedBlock, WeightedRows
from fedlsq.solvers.sums.rows import Guard

# A larger design is built again on every pass, rather than held beside its table.
_MAX_HELD_NUMBERS = 2**26


class DesignRows(WeightedRows):
    """A table's complete rows under a design, each scaled by the root of its weight.

    These are the rows of least squares. Other kinds of model make their own from its `observations`.
    """

    has_fixed_weights = True

    def __init__(self, table: Columns, design: Design, site: str, guard: Guard | None = None) -> None:
        self.encoder = Encoder(design, site)
        self._table, self._site = table, site
        self._stretches: list[CompleteCases] | None = None
        self._parts = table.spread and table.spread.derived(partial(DesignRows, design=design, site=site))
        self.is_spread = self._parts is not None
        if self._parts is not None:
            sizes = self._parts.each(attrgetter("count", "outside", "chosen_out"))
        else:
            first = list(islice(self.stretches(), 2))
            # A table of one stretch is small, and cutting it again would take longer than most
            # passes over it.
            self._stretches = first if len(first) < 2 else None
            sizes = [
                (
                    cases.size,
                    (cases.outside | cases.uncut).sum(),
                    (cases.outside | cases.weightless | cases.uncut).sum(),
                )
                for cases in self.stretches()
            ]
        count, self.outside, self.chosen_out = (int(sum(each[at] for each in sizes)) for at in range(3))
        super().__init__(count, design.width)
        self._guard = guard
        self._codes: dict[str, Array] = {}
        self._held_blocks: list[WeightedBlock] | None = None
        self._held_observations: list[Observations] | None = None
        if table.in_memory and self.count * self.encoder.numbers_per_row <= _MAX_HELD_NUMBERS:
            if self.summed is self:
                self._held_blocks = list(self._least_squares())
            else:
                self._held_observations = list(self.observations())

    def each(self, work: Callable[[Any], T]) -> list[T]:
        if self._parts is None:
            return _if_any_rows(work, self)
        return [result for results in self._parts.each(partial(_if_any_rows, work)) for result in results]

    @cached_property
    def summed(self) -> WeightedRows:
        """The rows that a request works on, as the kind of model makes them, under the site's guard."""
        design = self.encoder.design
        rows = design.kind.rows(self, design.link_name)
        if not rows.has_fixed_weights:
            rows.guard = self._guard
        return rows

    def under(self, design: Design) -> "DesignRows":
        """The same table under another design."""
        return DesignRows(self._table, design, self._site)

    @cached_property
    def shown(self) -> "DesignRows":
        """With a term for all that its sums show. Those that teach constants show their arguments' powers."""
        design = self.encoder.design
        if not design.to_learn:
            return self
        added = [
            Factor(expression=f"I({argument.text} ** {power + 1})", label=argument.name)
            for transform, argument in design.to_learn
            for power in range(transform.degree if isinstance(transform, Poly) else 1)
        ]
        terms = [((len(design.factors) + at, False),) for at in range(len(added))]
        return self.under(design.with_terms(added, terms))

    def stretches(self) -> Iterator[CompleteCases]:
        if self._stretches is not None:
            return iter(self._stretches)
        return complete_cases(self._table, self.encoder.design, self.encoder.step)

    def cases(self) -> Iterator[CompleteCases]:
        return (cases for cases in self.stretches() if cases.size)

    def weighted_blocks(self) -> Iterator[WeightedBlock]:
        if self._held_blocks is None:
            return self._least_squares()
        return iter(self._held_blocks)

    def starting_blocks(self) -> Iterator[WeightedBlock]:
        """The rows as the first round of a fit weighs them, with the response that it then fits."""
        if self.encoder.design.kind.has_baseline:
            # Its own rows are centred, and have no response, so they would hide a row that stands out.
            return self.weighted_blocks()
        return self.summed.weighted_blocks()

    def observations(self) -> Iterator[Observations]:
        if self._held_observations is None:
            return map(self.encoder.observations, self.cases())
        return iter(self._held_observations)

    def numbers(self, role: str) -> Array | None:
        for expression in self.encoder.design.role(role):
            return np.concatenate([cases.numbers(expression) for cases in self.cases()])
        return None

    def codes(self, role: str) -> Array:
        if role not in self._codes:
            codes = np.zeros(self.count, np.intp)
            for expression in self.encoder.design.role(role):
                own = pd.factorize(np.concatenate([_labels(cases, expression) for cases in self.cases()]))[0]
                codes = pd.factorize(codes * (own.max() + 1) + own)[0]
            self._codes[role] = codes
        return self._codes[role]

    def _least_squares(self) -> Iterator[WeightedBlock]:
        encoder, design = self.encoder, self.encoder.design
        for cases in self.cases():
            y = (
                encoder.response(cases) - encoder.offset(cases)
                if design.role("offset")
                else encoder.response(cases)
            )
            if design.weights is None:
                yield encoder.matrix(cases), y, np.broadcast_to(1.0, cases.size)
            else:
                root = np.sqrt(encoder.weights(cases))
                yield encoder.matrix(cases, root), root * y, root


def _labels(cases: CompleteCases, expression: Expression) -> Array:
    """Numbers or the names of levels, which unlike codes mean the same in every stretch."""
    if not isinstance(values := cases.values(expression), pd.Categorical):
        return np.asarray(values)
    codes, levels = cases.levels(expression)
    labels: Array = np.array(levels, object)[codes]
    return labels


def _if_any_rows(work: Callable[[DesignRows], T], rows: DesignRows) -> list[T]:
    return [work(rows)] if rows.count else []


def count_events(rows: DesignRows) -> Array:
    """How many rows have an event, and how many a response under 1."""
    return np.asarray(
        np.sum(
            [(np.count_nonzero(each.y), np.count_nonzero(each.y < 1)) for each in rows.observations()], axis=0
        )
    )
