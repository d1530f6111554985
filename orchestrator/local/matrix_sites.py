"""The sites of a local solve, from one matrix or from a pair (A, b) for each."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from fedlsq.orchestrator.local.processes import Sites
from fedlsq.shards.matrix_site import MatrixSite, checked_rows, split_rows
from fedlsq.shards.names import column_key, listed
from fedlsq.shards.site import Site
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.sums.rows import ArrayRows


def matrix_sites(rows: ArrayRows, agents: int) -> dict[str, partial[MatrixSite]]:
    """Share one matrix's rows out among sites named agent-0, agent-1 and so on."""
    return {f"agent-{i}": partial(MatrixSite, part) for i, part in enumerate(split_rows(rows, agents))}


def given_pairs(shards: Any, transport: str) -> Sites:
    """Check the `shards` argument of `fedlsq.solve`, and make a site of each pair (A, b) in it."""
    if not isinstance(shards, Iterable):
        raise InputError("shards must be a list of pairs (A, b), one for each site")
    if not isinstance(shards, Mapping):
        shards = {f"agent-{i}": pair for i, pair in enumerate(shards)}
    pairs = {}
    for name, pair in shards.items():
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError(f"{name}: a shard must be a pair (A, b); for a single site, pass [(A, b)]")
        if str(name) in pairs:
            raise InputError(f"two sites are named {name}")
        pairs[str(name)] = pair
    matrices = _with_columns_matched({name: a for name, (a, _) in pairs.items()})
    return {name: _site_opener(matrices[name], b, name, transport) for name, (_, b) in pairs.items()}


def _with_columns_matched(matrices: dict[str, Any]) -> dict[str, Any]:
    """Reorder the columns of each A that is a DataFrame, so that their names match the first one's."""
    labels = {site: list(a.columns) for site, a in matrices.items() if _is_frame(a)}
    # The labels 0, 1, 2 and so on are what pandas gives to columns that have no names.
    if all(found == list(range(len(found))) for found in labels.values()):
        return matrices
    names = {site: [column_key(str(label)) for label in found] for site, found in labels.items()}
    first, wanted = next(iter(names.items()))
    matched = dict(matrices)
    for site, found in names.items():
        if found == wanted:
            continue
        strays = sorted(set(found) ^ set(wanted))
        if strays:
            raise InputError(
                f"{first} and {site} have different columns, as only one has {listed(strays)}: rename them, "
                "or pass A.to_numpy() to join them by position"
            )
        has_repeats = len(set(found)) < max(len(found), len(wanted))
        some_lack_names = len(names) < len(matrices)
        if has_repeats or some_lack_names:
            raise InputError(
                f"{site} has the columns of {first} in another order, and they cannot be matched where a "
                "name repeats or a site has no names: put them in one order"
            )
        positions = {name: at for at, name in enumerate(found)}
        matched[site] = matrices[site].iloc[:, [positions[name] for name in wanted]]
    return matched


def _is_frame(a: Any) -> bool:
    """Whether `a` is a DataFrame, found without importing pandas."""
    # The class is asked, since a lazy object claims to have every attribute.
    return hasattr(type(a), "iloc") and hasattr(type(a), "columns")


def _site_opener(a: Any, b: Any, name: str, transport: str) -> Callable[[], Site]:
    """Return the function that opens the site for one pair (A, b), of plain arrays or of Dask's."""
    if not any(type(part).__module__.startswith("dask") for part in (a, b)):
        return partial(MatrixSite, checked_rows(a, b, name))
    if transport == "tcp":
        raise InputError(f'{name}: Dask arrays stay with their workers, so they need transport="inline"')
    from fedlsq.shards.dask.arrays import dask_site

    return partial(dask_site, a, b, name)
