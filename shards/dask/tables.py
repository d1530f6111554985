"""A table whose parts stay with Dask's workers: a Dask DataFrame, or a folder of Parquet files."""

import copy
import hashlib
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from operator import attrgetter, methodcaller
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fedlsq.shards.columns import Spread, T
from fedlsq.shards.dask.folders import refuse_lake_table
from fedlsq.shards.dask.tasks import compute, dask, default_client, kept
from fedlsq.shards.names import column_key, listed
from fedlsq.shards.opening import file_stamp, reading
from fedlsq.shards.tables.frame import FrameTable
from fedlsq.shards.tables.parquet import ParquetTable
from fedlsq.shards.tables.table import Table
from fedlsq.shards.text.options import TableOptions
from fedlsq.solvers.errors import InputError, PrivateInputError


@dataclass
class _Held:
    """A task's result or its fault.

    That is not raised, so that the first part's is told, not the fastest's.
    """

    value: Any = None
    fault: tuple[str, str] | None = None
    size: int = 0

    def __sizeof__(self) -> int:
        """Dask would move what it takes for small."""
        return self.size


class DaskSpread:
    def __init__(self, tasks: Sequence[Any]) -> None:
        self._client, self._held = default_client(), kept(*tasks)

    def each(self, work: Callable[[Any], T], which: slice = slice(None)) -> list[T]:
        results = compute(self._tasks(work, is_kept=False)[which], self._client)
        for message, public in (result.fault for result in results if result.fault):
            raise InputError(message) if message == public else PrivateInputError(message, public)
        return [result.value for result in results]

    def derived(self, build: Callable[[Any], object]) -> "DaskSpread":
        return DaskSpread(self._tasks(build, is_kept=True))

    def _tasks(self, work: Callable[[Any], object], is_kept: bool) -> list[Any]:
        # One node for the work, so that the arrays in it are sent once and not with every part.
        shared = dask.delayed([work], traverse=False)
        return [dask.delayed(_applied)(shared, held, is_kept) for held in self._held]


class DaskTable:
    """As `Table`, for all its parts together."""

    in_memory, held_cells = False, None

    def __init__(self, label: str, tasks: Sequence[Any]) -> None:
        self.label, self._parts, self._count = label, DaskSpread(tasks), len(tasks)
        self.spread: Spread | None = self._parts
        (first, self.names), *others = self._parts.each(attrgetter("label", "names"))
        for other, names in others:
            if strays := sorted({*map(column_key, names)} ^ {*map(column_key, self.names)}):
                raise InputError(
                    f"{first} and {other} have different columns, as only one has {listed(strays)}"
                )

    def chunks(self, names: Sequence[str]) -> Iterator[pd.DataFrame]:
        """Fetched a part at a time, for what cannot be done on the workers."""
        for at in range(self._count):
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
    parts = frame.to_delayed()
    opened = (
        partial(_open_frame, f"{label}, partition {at}", options, at == len(parts) - 1)
        for at in range(len(parts))
    )
    return DaskTable(
        label,
        [
            dask.delayed(_opened)(dask.delayed([each], traverse=False), part)
            for each, part in zip(opened, parts, strict=True)
        ],
    )


def parquet_table(data: Path, options: TableOptions) -> DaskTable | None:
    """None where the workers find no Parquet file there."""
    files = compute([dask.delayed(_parquet_files)(str(data.absolute()))])[0]
    opener = dask.delayed([partial(_open_parquet, options)], traverse=False)
    return DaskTable(str(data), [dask.delayed(_opened)(opener, file) for file in files]) if files else None


# The rest runs on the workers.


def _applied(work: list[Callable[[Any], object]], held: _Held, is_kept: bool) -> _Held:
    if held.fault is not None:
        return held
    try:
        with np.errstate(all="ignore"):
            # The copy aligns the arrays of a request, and keeps threads apart.
            return _Held(copy.deepcopy(work[0])(held.value), size=held.size * is_kept)
    except InputError as error:
        return _Held(fault=(str(error), error.public if isinstance(error, PrivateInputError) else str(error)))


def _opened(opener: list[Callable[[Any], object]], source: object) -> _Held:
    held = _applied(opener, _Held(source), is_kept=True)
    held.size = 0 if held.fault else 8 * held.value.cells
    return held


def _open_frame(label: str, options: TableOptions, is_last: bool, frame: pd.DataFrame) -> Table:
    table = FrameTable(frame, label, options)
    return table.for_fitting() if is_last else table


def _parquet_files(name: str) -> list[tuple[str, tuple[int, int]]]:
    """Each with its stamp, in the order of their names, with part-2 before part-10."""
    data = Path(name)
    refuse_lake_table(data)
    found = [
        path
        for path in ([*data.rglob("*")] if data.is_dir() else [data])
        if path.suffix.lower() in (".parquet", ".parq", ".pq")
        and path.is_file()
        and not any(part.startswith((".", "_")) for part in path.relative_to(data).parts)
    ]
    found.sort(key=lambda path: re.sub(r"\d+", lambda run: run[0].zfill(20), str(path)))
    return [(str(path), _stamp(path)) for path in found]


def _stamp(path: Path) -> tuple[int, int]:
    with reading(path, "Parquet file"):
        return file_stamp(path)


def _open_parquet(options: TableOptions, file: tuple[str, tuple[int, int]]) -> Table:
    """This runs again when a worker is lost, and must then give the same rows."""
    try:
        table = ParquetTable(path := Path(file[0]), options).for_fitting()
        is_same = _stamp(path) == tuple(file[1])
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
