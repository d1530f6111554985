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


@lru_cache(maxsize=1)
def _whole_table(path: Location, options: TableOptions) -> Table:
    """Open a table that is split among sites. Forked agents inherit the cache, and others read it again."""
    return open_table(path, options).for_fitting()


def file_sites(places: Sequence[Location], options: TableOptions) -> Sites:
    """Make a site of each file or database. One that is unreadable or given twice is refused."""
    for place in places:
        path = _file_of(place)
        if path is not None:
            first_bytes(path)
    most_given, count = Counter(map(_real_name, places)).most_common(1)[0]
    if count > 1:
        raise InputError(f"{most_given} is given twice, so its rows would count twice")
    names = _site_names(places)
    return {name: partial(_file_site, each, options, name) for name, each in zip(names, places, strict=True)}


def _file_of(place: Location) -> Path | None:
    """Return the file that holds a table, or None for a database on a server."""
    return place if isinstance(place, Path) else place.file


def _real_name(place: Location) -> str:
    """Return a file's path with its links resolved, or a database's URL."""
    path = _file_of(place)
    return str(place) if path is None else os.path.realpath(path)


def _site_names(places: Sequence[Location]) -> list[str]:
    """Name sites after their files or databases. If two would share a name, use their paths or URLs."""
    stems = []
    for place in places:
        if isinstance(place, Path) and place.suffix in _COMPRESSED:
            place = place.with_suffix("")
        stems.append(place.stem)
    if len(set(stems)) == len(stems):
        return stems
    paths = [_file_of(place) for place in places]
    common_folder = os.path.commonpath([path.absolute() for path in paths if path] or [Path()])
    return [
        str(place) if path is None else os.path.relpath(path, common_folder)
        for place, path in zip(places, paths, strict=True)
    ]


def split_sites(
    path: Location, options: TableOptions, by: str | int, used: Callable[[list[str]], list[str]]
) -> tuple[Sites, int]:
    """Share one table's rows out among sites. Return the sites, and how many rows belong to none.

    `by` is the column whose values name the sites, or else the number of sites. `used` picks from the table's
    column names those that the job will read.
    """
    _whole_table.cache_clear()
    table = _whole_table(path, options)
    present = set(map(column_key, table.names))
    # Reading those columns now spares each forked agent from doing so.
    next(table.chunks([name for name in used(table.names) if column_key(name) in present]))
    parts = parts_by_value(table, by) if isinstance(by, str) else consecutive_parts(table, by)
    # Agents can read a file again. A second query could give other rows, so they are handed its table.
    whole = table if isinstance(path, DatabaseUrl) else path
    sites = {name: partial(_part_site, whole, options, positions, name) for name, positions in parts.items()}
    all_rows = sum(len(chunk) for chunk in table.chunks([]))
    assigned_rows = sum(len(positions) for positions in parts.values())
    return sites, all_rows - assigned_rows


def given_tables(tables: Any, options: TableOptions, transport: str = "inline") -> Sites:
    """Check the `tables` argument of `fedlsq.fit`, and make a site of each DataFrame or path in it."""
    if isinstance(tables, pd.DataFrame | str) or _is_dask_frame(tables) or not isinstance(tables, Iterable):
        raise InputError(
            "tables must be a list with one DataFrame for each site; for a single site, pass [table]"
        )
    if not isinstance(tables, Mapping):
        tables = list(tables)
        if tables and all(map(_is_path, tables)):
            return file_sites([location(table) for table in tables], options)
        tables = {f"agent-{at}": table for at, table in enumerate(tables)}
    if not any(map(_is_path, tables.values())):
        _refuse_options_for_files(options)
    sites = {}
    for key, table in tables.items():
        name = str(key)
        if name in sites:
            raise InputError(f"two sites are named {name}")
        sites[name] = _site_opener(table, options, name, transport)
    return sites


def _is_path(table: object) -> bool:
    return isinstance(table, str | os.PathLike)


def _refuse_options_for_files(options: TableOptions) -> None:
    """Refuse any option that only says how to read a file. The ones cleared here also apply to DataFrames."""
    for_files = replace(
        options, missing=(), not_missing=(), text=(), decimal=None, rename=(), date_order=None
    )
    if for_files != TableOptions():
        name = next(name for name, value in vars(for_files).items() if value)
        raise InputError(f"{name} is for files, but every table is a DataFrame")


def _site_opener(table: Any, options: TableOptions, name: str, transport: str) -> Callable[[], TableSite]:
    """Return the function that opens the site for a path, a pandas DataFrame or a Dask DataFrame."""
    if _is_path(table):
        return partial(_file_site, location(table), options, name)
    if isinstance(table, pd.DataFrame):
        return partial(_frame_site, table, options, name)
    if not _is_dask_frame(table):
        raise InputError(f"{name} must be a pandas DataFrame or a path, not {type(table).__name__}")
    if transport == "tcp":
        raise InputError(f'{name}: a Dask DataFrame stays with its workers, so it needs transport="inline"')
    return partial(_dask_site, table, options, name)


def _file_site(path: Location, options: TableOptions, name: str) -> TableSite:
    return TableSite(open_table(path, options).for_fitting(), name)


def _part_site(whole: Path | Table, options: TableOptions, positions: Array, name: str) -> TableSite:
    """Open the site that holds the rows at `positions` of a split table."""
    table = _whole_table(whole, options) if isinstance(whole, Path) else whole
    return TableSite(TablePart(table, positions), name)


def _frame_site(frame: pd.DataFrame, options: TableOptions, name: str) -> TableSite:
    return TableSite(FrameTable(frame, name, options).for_fitting(), name)


def _is_dask_frame(table: object) -> bool:
    """Whether `table` is a Dask DataFrame, found without importing Dask."""
    return (
        type(table).__module__.startswith("dask")
        and hasattr(type(table), "columns")
        and getattr(table, "ndim", 0) == 2
    )


def _dask_site(frame: Any, options: TableOptions, name: str) -> TableSite:
    from fedlsq.shards.dask.tables import frame_table

    return TableSite(frame_table(frame, name, options), name)
