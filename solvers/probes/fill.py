"""Count the entries that a sparse Cholesky factor will have, before any memory is spent on it.

A factor has more entries than its matrix (it "fills in"), and how many depends on the order of the unknowns.
An order is given here as `places`: the position of each unknown in it.
"""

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
# A factor in minimum-degree order is at most about this many times smaller than one in COLAMD's order.
_MINIMUM_DEGREE_GAIN = 4


def fits_within(gram: Matrix, limit: float) -> bool:
    """Whether the factor of this symmetric matrix has at most `limit` entries in one of three orders.

    Minimum degree is the best of them in practice, but it takes minutes where no order is good. So the
    quick ones are tried first, and it is tried only where it has a chance.
    """
    graph = scipy.sparse.csr_array((np.ones(gram.nnz, np.float32), gram.indices, gram.indptr), gram.shape)
    if _envelope_entries(graph) <= limit:
        return True
    entries = count_entries(graph, _order(graph, "COLAMD"))
    if entries <= limit:
        return True
    if entries > _MINIMUM_DEGREE_GAIN * limit:
        return False
    return count_entries(graph, _order(graph, MINIMUM_DEGREE)) <= limit


def _envelope_entries(graph: Matrix) -> int:
    """Bound the factor's entries in reverse Cuthill-McKee order, which keeps them near the diagonal."""
    places = np.argsort(scipy.sparse.csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True))
    # Nothing fills in to the left of a row's first entry.
    first_places = np.minimum.reduceat(places[graph.indices], graph.indptr[:-1])
    return int((places - first_places + 1).sum())


def _order(graph: Matrix, name: str) -> Array:
    """Return each unknown's place in the order that SuperLU calls `name`.

    SciPy gives an order only with a factor, so this asks for an incomplete one that drops every entry.
    """
    dominant = (graph + scipy.sparse.diags_array(np.diff(graph.indptr).astype(np.float32))).T
    return np.asarray(scipy.sparse.linalg.spilu(dominant, 1e9, 1, permc_spec=name, **SYMMETRIC).perm_c)


def count_entries(graph: Matrix, places: Array) -> int:
    """Count the entries of the Cholesky factor of a matrix with this pattern, in the given order.

    Row i of the factor is the part of the elimination tree that joins i to its earlier neighbours.
    """
    n = graph.shape[0]
    places = places.astype(np.int32)
    rows = np.repeat(places, np.diff(graph.indptr))
    columns = places[graph.indices]
    is_lower = columns <= rows
    rows, columns = rows[is_lower], columns[is_lower]
    visits, depths = _depth_first_walk(_elimination_tree(rows, columns, n))
    # Sort each row's neighbours by when the walk visits them. Each then adds the path from itself up to
    # the ancestor that it shares with the one before, which lies just above the shallowest node between them.
    keys = np.sort(rows * np.int64(n) + visits[columns])
    sorted_visits = (keys % n).astype(np.int32)
    is_same_row = np.diff(keys // n) == 0
    before = sorted_visits[:-1][is_same_row]
    after = sorted_visits[1:][is_same_row]
    path_lengths = depths[after] - _range_minima(depths, before + 1, after + 1) + 1
    return int(n) + int(path_lengths.sum())


def _elimination_tree(rows: Array, columns: Array, n: int) -> list[int]:
    """Return each node's parent in the elimination tree of a lower triangle. A root has the parent n."""
    # With each edge weighted by its later end, a lightest spanning forest has the same tree and fewer edges.
    forest = scipy.sparse.csgraph.minimum_spanning_tree(
        scipy.sparse.csr_array((rows + 1.0, (rows, columns)), (n, n))
    )
    earlier_ends, later_ends = np.sort(forest.tocoo().coords, axis=0)
    parents = [n] * n
    # Following `tops` from a node leads to the root of its subtree so far.
    tops = list(range(n))
    for row, node in sorted(zip(later_ends.tolist(), earlier_ends.tolist(), strict=True)):
        while tops[node] != node:
            tops[node] = tops[tops[node]]
            node = tops[node]
        parents[node] = tops[node] = row
    return parents


def _depth_first_walk(parents: list[int]) -> tuple[Array, Array]:
    """Walk a tree from its roots. Return when each node is visited, and the depth at each visit."""
    n = len(parents)
    subtree_sizes = [1] * (n + 1)
    for node, parent in enumerate(parents):
        subtree_sizes[parent] += subtree_sizes[node]
    visits = [0] * n
    depths = [0] * (n + 1)
    next_child_visit = [0] * (n + 1)
    # A parent comes after its children, so this meets it first.
    for node in reversed(range(n)):
        parent = parents[node]
        visits[node] = next_child_visit[parent]
        depths[node] = depths[parent] + 1
        next_child_visit[parent] += subtree_sizes[node]
        next_child_visit[node] = visits[node] + 1
    return np.array(visits), np.array(depths, np.int32)[np.argsort(visits)]


def _range_minima(values: Array, starts: Array, ends: Array) -> Array:
    """Return the least of values[start:end] for each start and end.

    Each range is covered by two that may overlap, and whose length is a power of two.
    """
    minima = np.zeros(len(starts), values.dtype)
    levels = np.frexp(ends - starts)[1] - 1
    for level in range(levels.max(initial=0) + 1):
        # By now values[i] is the least of the `length` values from i on.
        length = 2**level
        chosen = np.flatnonzero(levels == level)
        minima[chosen] = np.minimum(values[starts[chosen]], values[ends[chosen] - length])
        values = np.minimum(values[:-length], values[length:])
    return minima
