"""A site's table under a design, as the rows that its sums are taken over."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import islice
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fedlsq.shards.columns import Columns, T
from fedlsq.shards.formulas.design import Design
from fedlsq.shards.formulas.grammar.expressions import Expression
from fedlsq.shards.formulas.grammar.long_integers import holds_long_integers
from fedlsq.shards.formulas.site.complete_cases import CompleteCases, complete_cases
from fedlsq.shards.formulas.site.counterfactual import is_indicator, with_column_set
from fedlsq.shards.formulas.site.encoder import Encoder
from fedlsq.shards.formulas.site.survival_times import with_ties_restored
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.sums.observations import Observations
from fedlsq.solvers.sums.regression import WeightedBlock, WeightedRows
from fedlsq.solvers.sums.rows import Guard
from fedlsq.solvers.sums.survival.grid import Grid

# A design matrix with more numbers than this is built again on every pass, and not held beside its table.
_MAX_HELD_NUMBERS = 2**26


class _RowCounts(NamedTuple):
    """The counts of one stretch or one part of a table. `DesignRows` explains them."""

    used: int
    chosen_out: int


class DesignRows(WeightedRows):
    """A table's complete rows under a design, each scaled by the root of its weight.

    These are the rows of least squares. Other kinds of model make their own from its `observations`.

    Attributes:
        chosen_out: How many rows the job leaves out by its subset, a cut(), its arithmetic or a weight of 0.
    """

    has_fixed_weights = True

    def __init__(
        self, table: Columns, design: Design, site: str, guard: Guard | None = None, fewest: int = 1
    ) -> None:
        self.encoder = Encoder(design, site)
        self.term_widths = design.term_widths
        self.levels = len(design.outcomes or ())
        self.random_columns = design.random_columns
        self.fewest = fewest
        self._table = table
        self._site = site
        self._guard = guard
        self._codes: dict[str, Array] = {}
        self._held_stretches: list[CompleteCases] | None = None
        self._held_blocks: list[WeightedBlock] | None = None
        self._held_observations: list[Observations] | None = None

        # A table on a cluster has a DesignRows beside each of its parts.
        self._parts = table.spread and table.spread.derived(partial(DesignRows, design=design, site=site))
        self.is_spread = self._parts is not None
        counts = self._count_rows()
        super().__init__(sum(each.used for each in counts), design.width)
        self.chosen_out = sum(each.chosen_out for each in counts)

        if table.in_memory and self.count * self.encoder.numbers_per_row <= _MAX_HELD_NUMBERS:
            if self.summed is self:
                self._held_blocks = list(self._least_squares())
            else:
                self._held_observations = list(self.observations())

    def _count_rows(self) -> list[_RowCounts]:
        if self._parts is not None:
            parts = self._parts.each(attrgetter("count", "chosen_out"))
            return [_RowCounts(*counts) for counts in parts]
        first_two = list(islice(self.stretches(), 2))
        if len(first_two) < 2:
            # The table is small, and selecting its rows again would take longer than most passes over them.
            self._held_stretches = first_two
        return [_row_counts(cases) for cases in self.stretches()]

    def each(self, work: Callable[[Any], T]) -> list[T]:
        """Apply `work` to the DesignRows of each part that has rows. A table may be its only part."""
        if self._parts is None:
            return _if_any_rows(work, self)
        return [result for results in self._parts.each(partial(_if_any_rows, work)) for result in results]

    @cached_property
    def summed(self) -> WeightedRows:
        """The rows that a request works on, as the kind of model makes them, under the site's guard."""
        design = self.encoder.design
        rows = design.kind.rows(self, design.link_name)
        rows.fewest = self.fewest
        if not rows.has_fixed_weights:
            rows.guard = self._guard
        return rows

    def stretches(self) -> Iterator[CompleteCases]:
        """Yield every stretch of the table, also those in which no row is kept."""
        if self._held_stretches is not None:
            return iter(self._held_stretches)
        return complete_cases(self._table, self.encoder.design, self.encoder.step)

    def cases(self) -> Iterator[CompleteCases]:
        """Yield the stretches in which some row is kept."""
        return (cases for cases in self.stretches() if cases.size)

    def weighted_blocks(self) -> Iterator[WeightedBlock]:
        if self._held_blocks is None:
            return self._least_squares()
        return iter(self._held_blocks)

    def starting_blocks(self) -> Iterator[WeightedBlock]:
        """Yield the rows as the first round of a fit weighs them, with the response that it then fits."""
        if self.encoder.design.kind.has_baseline:
            # Its own rows are centred, and have no response, so they would hide a row that stands out.
            return self.weighted_blocks()
        return self.summed.weighted_blocks()

    def observations(self) -> Iterator[Observations]:
        if self._held_observations is None:
            return map(self.encoder.observations, self.cases())
        return iter(self._held_observations)

    def observations_with(self, column: str, value: float | str) -> Iterator[Observations]:
        """Yield the observations with a column set to one value in the terms and the offsets."""
        for cases, observed in zip(self.cases(), self.observations(), strict=True):
            changed = with_column_set(cases, column, value)
            yield observed._replace(a=self.encoder.matrix(changed), offset=self.encoder.offset(changed))

    def is_indicator(self, column: str) -> bool:
        """Whether a column is 0 or 1 in all the rows."""
        return all(self.each(partial(_is_indicator, column)))

    @property
    def grid(self) -> Grid:
        """The grid to which the times are rounded. The design must have one."""
        grid = self.encoder.design.grid
        assert grid is not None
        return Grid(grid.every, grid.until)

    @property
    def is_weighted(self) -> bool:
        return self.encoder.design.weights is not None

    def numbers(self, role: str) -> Array | None:
        """Return each row's `start` or `stop` time, or None if the model has no such time."""
        return self._times.get(role)

    @cached_property
    def _times(self) -> dict[str, Array]:
        times = {
            role: np.concatenate([cases.numbers(expression) for cases in self.cases()])
            for role in ("start", "stop")
            for expression in self.encoder.design.role(role)
        }
        return with_ties_restored(times) if times else {}

    def codes(self, role: str) -> Array:
        """Number each row's stratum, group or cluster from 0. Several expressions in a role are crossed."""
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
            y = encoder.response(cases)
            if design.role("offset"):
                y = y - encoder.offset(cases)
            if design.weights is None:
                yield encoder.matrix(cases), y, np.broadcast_to(1.0, cases.size)
            else:
                root = np.sqrt(encoder.weights(cases))
                yield encoder.matrix(cases, root), root * y, root


def _row_counts(cases: CompleteCases) -> _RowCounts:
    return _RowCounts(cases.size, int((cases.outside | cases.uncut | cases.weightless).sum()))


def _labels(cases: CompleteCases, expression: Expression) -> Array:
    """Return each row's number or the name of its level. Unlike codes, these hold across stretches."""
    values = cases.values(expression, as_labels=True)
    if holds_long_integers(values):
        # As objects, they stay exact when they are joined to the floats of another stretch.
        return np.asarray(values, object)
    if not isinstance(values, pd.Categorical):
        return np.asarray(values)
    codes, levels = cases.levels(expression)
    labels: Array = np.array(levels, object)[codes]
    return labels


def _is_indicator(column: str, rows: DesignRows) -> bool:
    return all(is_indicator(cases, column) for cases in rows.cases())


def _if_any_rows(work: Callable[[DesignRows], T], rows: DesignRows) -> list[T]:
    return [work(rows)] if rows.count else []
