"""One table's rows shared out among several sites, to try a federation on one machine."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from fedlsq.shards.columns import Columns, level_text
from fedlsq.shards.names import quoted
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array


class TablePart:
    """The rows at `positions`, which ascend. They keep their row numbers, for error messages."""

    def __init__(self, table: Columns, positions: Array) -> None:
        self.label, self.names, self.in_memory = table.label, table.names, table.in_memory
        self._table, self._positions = table, positions

    def chunks(self, names: Sequence[str]) -> Iterator[pd.DataFrame]:
        start = 0
        for chunk in self._table.chunks(names):
            first, last = np.searchsorted(self._positions, [start, start + len(chunk)])
            own = self._positions[first:last] - start
            is_run = len(own) > 0 and own[-1] - own[0] == len(own) - 1
            yield chunk.iloc[own[0] : own[-1] + 1] if is_run else chunk.iloc[own]
            start += len(chunk)

    def digest(self) -> bytes:
        return hashlib.sha256(self._table.digest() + self._positions.tobytes()).digest()


def consecutive_parts(table: Columns, parts: int) -> dict[str, Array]:
    rows = np.arange(sum(len(chunk) for chunk in table.chunks([])))
    return {f"agent-{at}": positions for at, positions in enumerate(np.array_split(rows, parts))}


def parts_by_value(table: Columns, name: str) -> dict[str, Array]:
    parts: dict[str, list[Array]] = defaultdict(list)
    start = 0
    for chunk in table.chunks([name]):
        if (is_missing := chunk[name].isna()).any():
            raise InputError(
                f"{table.label}, row {is_missing.idxmax()} has no site: column {quoted(name)} is empty there"
            )
        for value, positions in chunk.groupby(name, observed=True).indices.items():
            parts[level_text(value)].append(start + np.asarray(positions))
        start += len(chunk)
    if not parts:
        raise InputError(f"{table.label} has no rows")
    return {site: np.sort(np.concatenate(positions)) for site, positions in parts.items()}
