"""How many entries a sparse Cholesky factor will have, found before it is made."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from fedlsq.solvers.exchange import Array
from fedlsq.solvers.sums.rows import Matrix

# With these, SuperLU keeps to the diagonal and orders rows as it does columns.
SYMMETRIC: dict[str, Any] = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
MINIMUM_DEGREE = "MMD_AT_PLUS_A"
# About the most by which minimum degree beats COLAMD.
_GAIN = 4


def fits_within(gram: Matrix, limit: float) -> bool:
    """Whether the factor of this symmetric matrix has at most so many entries in one of three orders.

    Minimum degree is the best of them in practice, but it takes minutes where no order is good.
    """
    return any(entries <= limit for entries in _estimates(gram, limit))


def _estimates(gram: Matrix, limit: float) -> Iterator[int]:
    graph = scipy.sparse.csr_array((np.ones(gram.nnz, np.float32), gram.indices, gram.indptr), gram.shape)
    places = np.argsort(scipy.sparse.csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True))
    # Nothing fills in to the left of a row's first entry.
    yield int((places - np.minimum.reduceat(places[graph.indices], graph.indptr[:-1]) + 1).sum())
    yield (entries := count_entries(graph, _order(graph, "COLAMD")))
    if entries <= _GAIN * limit:
        yield count_entries(graph, _order(graph, MINIMUM_DEGREE))


def _order(graph: Matrix, name: str) -> Array:
    """Each unknown's place. SciPy gives an order only with a factor, so this asks for one that drops all."""
    dominant = (graph + scipy.sparse.diags_array(np.diff(graph.indptr).astype(np.float32))).T
    return np.asarray(scipy.sparse.linalg.spilu(dominant, 1e9, 1, permc_spec=name, **SYMMETRIC).perm_c)


def count_entries(graph: Matrix, places: Array) -> int:
    """Row i of the factor is the part of the elimination tree that joins i to its earlier neighbours."""
    n, places = graph.shape[0], places.astype(np.int32)
    rows, columns = np.repeat(places, np.diff(graph.indptr)), places[graph.indices]
    rows, columns = rows[columns <= rows], columns[columns <= rows]
    visits, depths = _walk(_parents(rows, columns, n))
    # Within each row, the nodes in the order of a walk through the tree. Each adds its path up to
    # the last one's.
    keys = np.sort(rows * np.int64(n) + visits[columns])
    at, is_same_row = (keys % n).astype(np.int32), np.diff(keys // n) == 0
    before, after = at[:-1][is_same_row], at[1:][is_same_row]
    return int(n) + int((depths[after] - _least_between(depths, before + 1, after + 1) + 1).sum())


def _parents(rows: Array, columns: Array, n: int) -> list[int]:
    """The elimination tree, with n above its roots.

    A lightest spanning forest has the same, with fewer edges.
    """
    forest = scipy.sparse.csgraph.minimum_spanning_tree(
        scipy.sparse.csr_array((rows + 1.0, (rows, columns)), (n, n))
    )
    parents, tops = [n] * n, list(range(n))
    for row, node in sorted(
        zip(*(ends.tolist() for ends in np.sort(forest.tocoo().coords, axis=0)[::-1]), strict=True)
    ):
        while tops[node] != node:
            tops[node] = tops[tops[node]]
            node = tops[node]
        parents[node] = tops[node] = row
    return parents


def _walk(parents: list[int]) -> tuple[Array, Array]:
    """When a walk from the roots down visits each node, and the depth at each visit."""
    n = len(parents)
    sizes, depths, next_visits, visits = [1] * (n + 1), [0] * (n + 1), [0] * (n + 1), [0] * n
    for node, parent in enumerate(parents):
        sizes[parent] += sizes[node]
    for node in reversed(range(n)):
        parent = parents[node]
        visits[node], depths[node] = next_visits[parent], depths[parent] + 1
        next_visits[parent] += sizes[node]
        next_visits[node] = visits[node] + 1
    return np.array(visits), np.array(depths, np.int32)[np.argsort(visits)]


def _least_between(values: Array, starts: Array, ends: Array) -> Array:
    """Of each stretch, from the least of two that overlap and whose length is a power of two."""
    least, levels = np.zeros(len(starts), values.dtype), np.frexp(ends - starts)[1] - 1
    for level in range(levels.max(initial=0) + 1):
        own, length = np.flatnonzero(levels == level), 2**level
        least[own] = np.minimum(values[starts[own]], values[ends[own] - length])
        values = np.minimum(values[:-length], values[length:])
    return least
