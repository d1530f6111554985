"""Shares one table's rows out among several sites, to try a federation on one machine."""

import hashlib
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from fedlsq.shards.columns import Columns, Spread, level_text
from fedlsq.shards.names import quoted
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array


class TablePart:
    """Some of a table's rows, as a table of their own that implements `Columns`.

    `positions` lists the rows in ascending order, counting from 0. In error messages they keep the numbers
    that they have in the whole table.
    """

    spread: Spread | None = None

    def __init__(self, table: Columns, positions: Array) -> None:
        self.label = table.label
        self.names = table.names
        self.in_memory = table.in_memory
        self._table = table
        self._positions = positions
        self.held_cells = len(positions) * len(table.names) if table.in_memory else None

    def readable(self, names: Sequence[str]) -> list[str]:
        return self._table.readable(names)

    def is_typed_text(self, name: str) -> bool:
        return self._table.is_typed_text(name)

    def is_labelled(self, name: str) -> bool:
        return self._table.is_labelled(name)

    def days(self, name: str) -> Mapping[str, float]:
        return self._table.days(name)

    def notes(self, used: Sequence[str], visible: Collection[str]) -> list[str]:
        return self._table.notes(used, visible)

    def unmatched_codes(self, visible: Collection[str]) -> list[str]:
        return self._table.unmatched_codes(visible)

    def chunks(self, names: Sequence[str]) -> Iterator[pd.DataFrame]:
        start = 0
        for chunk in self._table.chunks(names):
            first, last = np.searchsorted(self._positions, [start, start + len(chunk)])
            own = self._positions[first:last] - start
            # Consecutive rows can be taken as a slice, which copies nothing.
            is_run = len(own) > 0 and own[-1] - own[0] == len(own) - 1
            yield chunk.iloc[own[0] : own[-1] + 1] if is_run else chunk.iloc[own]
            start += len(chunk)

    def digest(self) -> bytes:
        return hashlib.sha256(self._table.digest() + self._positions.tobytes()).digest()


def consecutive_parts(table: Columns, parts: int) -> dict[str, Array]:
    """Cut the rows into runs of nearly equal length, and return their positions by the name of a site."""
    rows = np.arange(sum(len(chunk) for chunk in table.chunks([])))
    return {f"agent-{at}": positions for at, positions in enumerate(np.array_split(rows, parts))}


def parts_by_value(table: Columns, name: str) -> dict[str, Array]:
    """The positions of the rows with each value of a column. A row with no value is in no part."""
    parts: dict[str, list[Array]] = defaultdict(list)
    start = 0
    for chunk in table.chunks([name]):
        for value, positions in chunk.groupby(name, observed=True).indices.items():
            site = str(value) if table.is_typed_text(name) else level_text(value)
            parts[site].append(start + np.asarray(positions))
        start += len(chunk)
    if not parts:
        raise InputError(f"{table.label} has no row with a value in column {quoted(name)}")
    return {site: np.sort(np.concatenate(positions)) for site, positions in parts.items()}
