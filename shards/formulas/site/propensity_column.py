"""A table with one more column, which holds each row's propensity weight and is computed at the site."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from fedlsq.shards.columns import Columns
from fedlsq.shards.formulas.design import Design
from fedlsq.shards.formulas.site.complete_cases import CompleteCases, complete_cases
from fedlsq.shards.formulas.site.encoder import Encoder
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.sums.predictions.propensity import propensity_weights


class PropensityColumn(NamedTuple):
    """The name of a computed column, and the model that it comes from. `Weighting` explains the fields."""

    name: str
    design: Design
    x: Array | None
    estimand: str
    site: str


class TableWithWeights:
    """Implements `Columns` for a table and a `PropensityColumn`.

    A row that lacks a value of the model has no weight. One that the model leaves out by the analyst's
    choice, as a subset or a cut() does, has the weight 0. The site's limits tell those two cases apart.
    """

    def __init__(self, table: Columns, column: PropensityColumn) -> None:
        self.label = table.label
        self.names = [*table.names, column.name]
        self.in_memory = table.in_memory
        self.spread = table.spread and table.spread.derived(partial(TableWithWeights, column=column))
        self._table = table
        self._column = column

    @property
    def held_cells(self) -> int | None:
        return self._table.held_cells

    def chunks(self, names: Sequence[str]) -> Iterator[pd.DataFrame]:
        start = 0
        for chunk in self._table.chunks(self._stored(names)):
            if self._column.name in names:
                weights = pd.Series(self._weights[start : start + len(chunk)], chunk.index)
                columns = {name: weights if name == self._column.name else chunk[name] for name in names}
                yield pd.DataFrame(columns, chunk.index, copy=False)
            else:
                yield chunk
            start += len(chunk)

    def readable(self, names: Sequence[str]) -> list[str]:
        readable = {*self._table.readable(self._stored(names)), self._column.name}
        return [name for name in names if name in readable]

    def is_typed_text(self, name: str) -> bool:
        return name != self._column.name and self._table.is_typed_text(name)

    def is_labelled(self, name: str) -> bool:
        return name != self._column.name and self._table.is_labelled(name)

    def days(self, name: str) -> Mapping[str, float]:
        return self._table.days(name)

    def notes(self, used: Sequence[str], visible: Collection[str]) -> list[str]:
        return self._table.notes(self._stored(used), visible)

    def unmatched_codes(self, visible: Collection[str]) -> list[str]:
        return self._table.unmatched_codes(visible)

    def digest(self) -> bytes:
        return self._table.digest()

    def _stored(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if name != self._column.name]

    @cached_property
    def _weights(self) -> Array:
        encoder = Encoder(self._column.design, self._column.site)
        stretches = complete_cases(self._table, encoder.design, encoder.step)
        return np.concatenate([np.empty(0), *(self._weights_in(cases, encoder) for cases in stretches)])

    def _weights_in(self, cases: CompleteCases, encoder: Encoder) -> Array:
        weights = np.where(cases.outside | cases.uncut, 0.0, np.nan)
        x = self._column.x
        if x is None:
            weights[cases.kept] = 1.0
        elif cases.size:
            log_odds = encoder.matrix(cases) @ x + encoder.offset(cases)
            weights[cases.kept] = propensity_weights(self._column.estimand, encoder.response(cases), log_odds)
        return weights
