"""A table whose parts stay with Dask's workers: a Dask DataFrame, or a folder of Parquet files."""

import copy
import hashlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from operator import attrgetter, methodcaller
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fedlsq.shards.columns import Spread, T
from fedlsq.shards.dask.folders import natural_order, refuse_lake_table, settled_contents
from fedlsq.shards.dask.tasks import as_node, compute, dask, default_client, kept
from fedlsq.shards.names import column_key, listed
from fedlsq.shards.opening import file_stamp, reading
from fedlsq.shards.tables.frame import FrameTable
from fedlsq.shards.tables.parquet import ParquetTable
from fedlsq.shards.tables.table import Table
from fedlsq.shards.text.options import TableOptions
from fedlsq.solvers.errors import InputError, PrivateInputError

_PARQUET_SUFFIXES = (".parquet", ".parq", ".pq")


@dataclass
class _Outcome:
    """A task's result, or its fault.

    A fault is returned and not raised, so that the first part's is reported, not that of the fastest worker.
    """

    value: Any = None
    # The message for the site's operator, and the one that may leave the site.
    fault: tuple[str, str] | None = None
    # About how many bytes the value takes.
    size: int = 0

    def __sizeof__(self) -> int:
        """Tell Dask the size, as it would move a value that seems small from worker to worker."""
        return self.size

    def result(self) -> Any:
        """Return the value, or raise the fault."""
        if self.fault is None:
            return self.value
        message, public = self.fault
        if message == public:
            raise InputError(message)
        raise PrivateInputError(message, public)


class DaskSpread:
    """One object for each part of a table, kept on the workers. This implements `Spread`."""

    def __init__(self, tasks: Sequence[Any]) -> None:
        self._client = default_client()
        self._held = kept(*tasks)

    def each(self, work: Callable[[Any], T], which: slice = slice(None)) -> list[T]:
        outcomes = compute(self._tasks(work, is_kept=False)[which], self._client)
        return [outcome.result() for outcome in outcomes]

    def derived(self, build: Callable[[Any], object]) -> "DaskSpread":
        return DaskSpread(self._tasks(build, is_kept=True))

    def _tasks(self, work: Callable[[Any], object], is_kept: bool) -> list[Any]:
        shared = as_node(work)
        return [dask.delayed(_applied)(shared, held, is_kept) for held in self._held]


class DaskTable:
    """A table whose parts are each a `Table` on a worker. This implements `Columns` by asking the parts."""

    in_memory = False
    held_cells = None

    def __init__(self, label: str, tasks: Sequence[Any]) -> None:
        self.label = label
        self._parts = DaskSpread(tasks)
        self._part_count = len(tasks)
        self.spread: Spread | None = self._parts
        (first, self.names), *others = self._parts.each(attrgetter("label", "names"))
        for other, names in others:
            unshared = sorted(set(map(column_key, names)) ^ set(map(column_key, self.names)))
            if unshared:
                raise InputError(
                    f"{first} and {other} have different columns, as only one has {listed(unshared)}"
                )

    def chunks(self, names: Sequence[str]) -> Iterator[pd.DataFrame]:
        """Fetch the columns into this process a part at a time, for what cannot be done on the workers."""
        for at in range(self._part_count):
            yield from self._parts.each(partial(_chunks, names), slice(at, at + 1))[0]

    def readable(self, names: Sequence[str]) -> list[str]:
        first, *others = self._parts.each(methodcaller("readable", [*names]))
        return [name for name in first if all(name in other for other in others)]

    def is_typed_text(self, name: str) -> bool:
        return bool(self._parts.each(methodcaller("is_typed_text", name), slice(1))[0])

    def is_labelled(self, name: str) -> bool:
        return False

    def days(self, name: str) -> Mapping[str, float]:
        return {
            cell: day for part in self._parts.each(methodcaller("days", name)) for cell, day in part.items()
        }

    def notes(self, used: Sequence[str], visible: Collection[str]) -> list[str]:
        parts = self._parts.each(methodcaller("notes", [*used], [*visible]))
        return list(dict.fromkeys(note for part in parts for note in part))

    def unmatched_codes(self, visible: Collection[str]) -> list[str]:
        first, *others = self._parts.each(methodcaller("unmatched_codes", [*visible]))
        return [code for code in first if all(code in other for other in others)]

    def digest(self) -> bytes:
        return hashlib.sha256(b"".join(self._parts.each(methodcaller("digest")))).digest()


def frame_table(frame: Any, label: str, options: TableOptions) -> DaskTable:
    """Make a table of a Dask DataFrame, with a part for each partition."""
    partitions = frame.to_delayed()
    tasks = []
    for at, partition in enumerate(partitions):
        is_last = at == len(partitions) - 1
        opener = partial(_open_frame, f"{label}, partition {at}", options, is_last)
        tasks.append(dask.delayed(_opened)(as_node(opener), partition))
    return DaskTable(label, tasks)


def parquet_table(data: Path, options: TableOptions) -> DaskTable | None:
    """Make a table of a Parquet file or a folder of them. Return None if the workers find no such file."""
    [files] = compute([dask.delayed(_parquet_files)(str(data.absolute()))])
    if not files:
        return None
    opener = as_node(partial(_open_parquet, options))
    return DaskTable(str(data), [dask.delayed(_opened)(opener, file) for file in files])


# The rest runs on the workers.


def _applied(work: list[Callable[[Any], object]], held: _Outcome, is_kept: bool) -> _Outcome:
    """Run the function in `work` on a part's object. A result that `is_kept` counts as being as large."""
    if held.fault is not None:
        return held
    # Copying aligns the arrays in a request, which keeps the rounding the same, and keeps threads apart.
    function = copy.deepcopy(work[0])
    try:
        with np.errstate(all="ignore"):
            return _Outcome(function(held.value), size=held.size if is_kept else 0)
    except InputError as error:
        public = error.public if isinstance(error, PrivateInputError) else str(error)
        return _Outcome(fault=(str(error), public))


def _opened(opener: list[Callable[[Any], object]], source: object) -> _Outcome:
    """Open one part as a table, whose size is put at eight bytes a cell."""
    outcome = _applied(opener, _Outcome(source), is_kept=True)
    if outcome.fault is None:
        outcome.size = 8 * outcome.value.cells
    return outcome


def _open_frame(label: str, options: TableOptions, is_last: bool, frame: pd.DataFrame) -> Table:
    table = FrameTable(frame, label, options)
    # Rows of totals would be in the last partition.
    return table.for_fitting() if is_last else table


def _parquet_files(name: str) -> list[tuple[str, tuple[int, int]]]:
    """List the Parquet files at a path with their stamps, by name, with part-2 before part-10."""
    data = Path(name)
    refuse_lake_table(data)
    contents = settled_contents(data)
    files = []
    for path in contents if data.is_dir() else [data]:
        is_hidden = any(part.startswith((".", "_")) for part in path.relative_to(data).parts)
        if path.suffix.lower() in _PARQUET_SUFFIXES and path.is_file() and not is_hidden:
            files.append(path)
    files.sort(key=lambda path: natural_order(str(path)))
    return [(str(path), _stamp(path)) for path in files]


def _stamp(path: Path) -> tuple[int, int]:
    with reading(path, "Parquet file"):
        return file_stamp(path)


def _open_parquet(options: TableOptions, file: tuple[str, tuple[int, int]]) -> Table:
    """Open one listed file. This runs again when a worker is lost, and must then give the same rows."""
    name, listed_stamp = file
    path = Path(name)
    try:
        table = ParquetTable(path, options).for_fitting()
        is_same = _stamp(path) == tuple(listed_stamp)
    except InputError as error:
        raise PrivateInputError(str(error)) from error
    if not is_same:
        raise PrivateInputError(
            f"{path} has changed since the start, or differs between workers",
            "its files have changed during the run",
        )
    return table


def _chunks(names: Sequence[str], table: Table) -> list[pd.DataFrame]:
    return list(table.chunks(names))
