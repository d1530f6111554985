"""The sites of a local solve, from one matrix or from a pair (A, b) for each."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from fedlsq.orchestrator.local.processes import Sites
from fedlsq.shards.matrix_site import MatrixSite, checked_rows, split_rows
from fedlsq.shards.site import Site
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.sums.rows import ArrayRows


def matrix_sites(rows: ArrayRows, agents: int) -> dict[str, partial[MatrixSite]]:
    return {f"agent-{i}": partial(MatrixSite, part) for i, part in enumerate(split_rows(rows, agents))}


def given_pairs(shards: Any, transport: str) -> Sites:
    """The `shards` of fedlsq.solve."""
    if not isinstance(shards, Iterable):
        raise InputError("shards must be a list of pairs (A, b), one for each site")
    named = (
        shards.items()
        if isinstance(shards, Mapping)
        else ((f"agent-{i}", pair) for i, pair in enumerate(shards))
    )
    sites = {}
    for name, pair in named:
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError(f"{name}: a shard must be a pair (A, b); for a single site, pass [(A, b)]")
        if str(name) in sites:
            raise InputError(f"two sites are named {name}")
        sites[str(name)] = _site_opener(pair[0], pair[1], str(name), transport)
    return sites


def _site_opener(a: Any, b: Any, name: str, transport: str) -> Callable[[], Site]:
    if not any(type(part).__module__.startswith("dask") for part in (a, b)):
        return partial(MatrixSite, checked_rows(a, b, name))
    if transport == "tcp":
        raise InputError(f'{name}: Dask arrays stay with their workers, so they need transport="inline"')
    from fedlsq.shards.dask.arrays import dask_site

    return partial(dask_site, a, b, name)
