"""The sites of a local fit, from DataFrames or files. Each is opened in its own agent's process."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import pandas as pd

from fedlsq.orchestrator.local.processes import Sites
from fedlsq.shards.locations import DatabaseUrl, Location, location
from fedlsq.shards.names import column_key
from fedlsq.shards.opening import first_bytes
from fedlsq.shards.table_site import TableSite
from fedlsq.shards.tables.files import open_table
from fedlsq.shards.tables.frame import FrameTable
from fedlsq.shards.tables.parts import TablePart, consecutive_parts, parts_by_value
from fedlsq.shards.tables.table import Table
from fedlsq.shards.text.options import TableOptions
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array

_COMPRESSED = (".gz", ".bz2", ".xz")


# Forked agents inherit the table that was read to split it, and others read it again.
@lru_cache(maxsize=1)
def _whole_table(path: Location, options: TableOptions) -> Table:
    return open_table(path, options).for_fitting()


def file_sites(places: Sequence[Location], options: TableOptions) -> Sites:
    """Sites are named after their files or databases, and after where those are if that is not enough."""
    paths = [each if isinstance(each, Path) else each.file for each in places]
    for path in filter(None, paths):
        first_bytes(path)
    keys = [
        str(each) if path is None else os.path.realpath(path)
        for each, path in zip(places, paths, strict=True)
    ]
    twice, count = Counter(keys).most_common(1)[0]
    if count > 1:
        raise InputError(f"{twice} is given twice, so its rows would count twice")
    names = [
        (each.with_suffix("") if isinstance(each, Path) and each.suffix in _COMPRESSED else each).stem
        for each in places
    ]
    if len(set(names)) < len(names):
        common = os.path.commonpath([path.absolute() for path in paths if path] or [Path()])
        names = [
            key if path is None else os.path.relpath(path, common)
            for key, path in zip(keys, paths, strict=True)
        ]
    return {name: partial(_file_site, each, options, name) for name, each in zip(names, places, strict=True)}


def split_sites(
    path: Location, options: TableOptions, by: str | int, used: Callable[[list[str]], list[str]]
) -> tuple[Sites, int]:
    """One file's rows, shared out by a column's values or among some agents; and how many have no site.

    `used` picks the columns that the job will read, which are read once here and not by every agent.
    """
    _whole_table.cache_clear()
    table = _whole_table(path, options)
    present = set(map(column_key, table.names))
    next(table.chunks([name for name in used(table.names) if column_key(name) in present]))
    parts = parts_by_value(table, by) if isinstance(by, str) else consecutive_parts(table, by)
    # A second query could give other rows, or the same in another order.
    whole = table if isinstance(path, DatabaseUrl) else path
    sites = {name: partial(_part_site, whole, options, positions, name) for name, positions in parts.items()}
    return sites, sum(map(len, table.chunks([]))) - sum(map(len, parts.values()))


def given_tables(tables: Any, options: TableOptions, transport: str = "inline") -> Sites:
    """The `tables` of fedlsq.fit."""
    if isinstance(tables, pd.DataFrame | str) or _is_dask_frame(tables) or not isinstance(tables, Iterable):
        raise InputError(
            "tables must be a list with one DataFrame for each site; for a single site, pass [table]"
        )
    if not isinstance(tables, Mapping):
        tables = list(tables)
        if tables and all(isinstance(table, str | os.PathLike) for table in tables):
            return file_sites([location(table) for table in tables], options)
        tables = {f"agent-{at}": table for at, table in enumerate(tables)}
    for_files = replace(
        options, missing=(), not_missing=(), text=(), decimal=None, rename=(), date_order=None
    )
    if for_files != TableOptions() and not any(
        isinstance(table, str | os.PathLike) for table in tables.values()
    ):
        name = next(name for name, value in vars(for_files).items() if value)
        raise InputError(f"{name} is for files, but every table is a DataFrame")
    sites = {}
    for key, table in tables.items():
        if (name := str(key)) in sites:
            raise InputError(f"two sites are named {name}")
        if isinstance(table, str | os.PathLike):
            sites[name] = partial(_file_site, location(table), options, name)
        elif isinstance(table, pd.DataFrame):
            sites[name] = partial(_frame_site, table, options, name)
        elif _is_dask_frame(table):
            if transport == "tcp":
                raise InputError(
                    f'{name}: a Dask DataFrame stays with its workers, so it needs transport="inline"'
                )
            sites[name] = partial(_dask_site, table, options, name)
        else:
            raise InputError(f"{name} must be a pandas DataFrame or a path, not {type(table).__name__}")
    return sites


def _file_site(path: Location, options: TableOptions, name: str) -> TableSite:
    return TableSite(open_table(path, options).for_fitting(), name)


def _part_site(whole: Path | Table, options: TableOptions, positions: Array, name: str) -> TableSite:
    table = _whole_table(whole, options) if isinstance(whole, Path) else whole
    return TableSite(TablePart(table, positions), name)


def _frame_site(frame: pd.DataFrame, options: TableOptions, name: str) -> TableSite:
    return TableSite(FrameTable(frame, name, options).for_fitting(), name)


def _is_dask_frame(table: object) -> bool:
    return (
        type(table).__module__.startswith("dask")
        and hasattr(type(table), "columns")
        and getattr(table, "ndim", 0) == 2
    )


def _dask_site(frame: Any, options: TableOptions, name: str) -> TableSite:
    from fedlsq.shards.dask.tables import frame_table

    return TableSite(frame_table(frame, name, options), name)
