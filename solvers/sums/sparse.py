"""What a site computes for a sparse factor, and for several right-hand sides at once.

A place in the lower triangle of an n-by-n matrix is known by its key, row·n + column.
"""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Request, Scattered, Sums
from fedlsq.solvers.numerics import UNDERFLOW_MARK
from fedlsq.solvers.sums.declaration import Shows, operation
from fedlsq.solvers.sums.fine_gradient import fine_gradient_of
from fedlsq.solvers.sums.kernels import gradient_of, product_of
from fedlsq.solvers.sums.rows import ArrayRows, Matrix, Rows, adjoint

# The most places in the lower triangle of AᴴA.
MAX_PATTERN = 2**23
TOO_DENSE = f"AᵀA may have over {MAX_PATTERN:,} entries in its lower triangle"
FINE = "fine"
# With unit columns an entry lies between these, or counts as zero. So masks need few digits for it.
UNIT_SIZES = 2.0**-64, 1.0


def estimated_places(rows: Rows) -> int:
    """Estimate how many entries the lower triangle of this site's AᴴA has, without building it.

    A row with r entries fills r(r + 1)/2 places, and the places of a tall A mostly repeat.
    """
    if not rows.count:
        return 0
    if isinstance(rows, ArrayRows) and not scipy.sparse.issparse(rows.a):
        return rows.columns * (rows.columns + 1) // 2
    total = rows.total(_places)
    places = max(total["all"] / max(rows.count / (4 * rows.columns or 1), 1), total["widest"])
    return min(int(places), rows.columns * (rows.columns + 1) // 2)


def _places(a: Matrix, b: Array) -> Sums:
    counts = (
        np.diff(a.indptr).astype(np.float64)
        if scipy.sparse.issparse(a)
        else np.full(len(b), float(a.shape[1]))
    )
    places = counts * (counts + 1) / 2
    return {"all": np.array(places.sum()), "widest": np.array(places.max(initial=0))}


def gram_entries(rows: Rows) -> tuple[Array, Array]:
    """The rising keys of this site's AᴴA, and their values."""
    if "entries" not in rows.cache:
        used, narrow = _narrowed(rows)
        gram: Matrix = narrow.total(_sparse_gram)["gram"] if rows.count else scipy.sparse.csr_array((0, 0))
        gram.sort_indices()
        at = np.repeat(np.arange(gram.shape[0]), np.diff(gram.indptr))
        is_lower = gram.indices <= at
        rows.cache["entries"] = (
            used[at[is_lower]] * rows.columns + used[gram.indices[is_lower]],
            gram.data[is_lower],
        )
    entries: tuple[Array, Array] = rows.cache["entries"]
    return entries


def _sparse_gram(block: Matrix, b: Array) -> dict[str, Any]:
    """A block's sparse AᴴA, built from a few rows at a time so that one too dense is given up early."""
    a = block if scipy.sparse.issparse(block) else scipy.sparse.csr_array(block)
    products = np.cumsum(np.diff(a.indptr).astype(np.float64) ** 2)
    if np.diff(products, prepend=0).max() > 2 * MAX_PATTERN:
        raise InputError(TOO_DENSE)
    ends = [*products.searchsorted(np.arange(MAX_PATTERN, products[-1], MAX_PATTERN)), len(products)]
    gram = None
    for start, end in zip([0, *ends], ends, strict=False):
        part = a if end - start == len(products) else a[start:end]
        product = adjoint(part).tocsr() @ part
        gram = product if gram is None else gram + product
        if gram.nnz > 2 * MAX_PATTERN:
            raise InputError(TOO_DENSE)
    assert gram is not None
    # A column too small to square is marked, so that it is not taken for zero.
    faint = np.unique(a.indices[(a.data != 0) & (abs(a.data) < 1e-150)])
    if faint.size:
        gram = gram + scipy.sparse.csr_array(
            (np.full(len(faint), UNDERFLOW_MARK), (faint, faint)), gram.shape
        )
    return {"gram": gram}


def _narrowed(rows: Rows) -> tuple[Array, Rows]:
    """The columns that the site uses, and its rows with those alone. An area of a grid has few of them."""
    if "narrowed" not in rows.cache:
        used, narrow = np.arange(rows.columns), None
        if isinstance(rows, ArrayRows) and scipy.sparse.issparse(a := rows.a):
            is_used = np.zeros(rows.columns, bool)
            is_used[a.indices] = True
            used, places = np.flatnonzero(is_used), np.empty(rows.columns, a.indices.dtype)
            places[used] = np.arange(len(used))
            narrow = ArrayRows(
                scipy.sparse.csr_array((a.data, places[a.indices], a.indptr), (rows.count, len(used))), rows.b
            )
        rows.cache["narrowed"] = used, narrow
    used, narrow = rows.cache["narrowed"]
    return used, narrow or rows


@operation(Rows, shows=Shows.GRAM, is_guarded=False, takes_several_sides=True)
def gram_diagonal(rows: Rows, request: Request) -> dict[str, Any]:
    """The diagonal of AᴴA, for the columns that the site uses."""
    keys, values = gram_entries(rows)
    own = np.flatnonzero(keys % (rows.columns + 1) == 0)
    return {"squares": Scattered(keys[own] // (rows.columns + 1), values[own].real)}


@operation(Rows, shows=Shows.GRAM, is_guarded=False, takes_several_sides=True)
def gram_values(rows: Rows, request: Request) -> dict[str, Any]:
    """AᴴA for the columns divided by `scales`, at the rising keys of `pattern`, the site's among them."""
    keys, values = gram_entries(rows)
    pattern, scales = request.arrays["pattern"], request.arrays["scales"]
    places = pattern.searchsorted(keys.astype(pattern.dtype))
    if not np.array_equal(pattern.take(places, mode="clip"), keys):
        raise InputError("the pattern that it was sent lacks some of its own")
    values = values / scales[keys // rows.columns] / scales[keys % rows.columns]
    parts = values.view(np.float64)
    parts[abs(parts) < UNIT_SIZES[0]] = 0
    return {"values": Scattered(places, values)}


@operation(Rows, shows=Shows.GRAM, is_guarded=False, takes_several_sides=True)
def gradients(rows: Rows, request: Request) -> dict[str, Any]:
    """For each column of X and B the gradient, plain or fine, and ‖Ax − b‖². And AᴴAv, if there is a v."""
    used, narrow = _narrowed(rows)
    x, v = (None if array is None else array[used] for array in map(request.arrays.get, ("x", "v")))
    total = narrow.total(partial(_gradients, x, v, bool(request.options.get(FINE))))
    return {name: part if name == "squares" else Scattered(used, part) for name, part in total.items()}


def _gradients(x: Any, v: Array | None, is_fine: bool, a: Matrix, b: Array) -> Sums:
    total = (fine_gradient_of if is_fine else gradient_of)(x, a, b.reshape(len(b), -1))
    return total if v is None else total | product_of(v, a, b)


def key_type(columns: int) -> str:
    """The smallest type of whole number that holds every key of a matrix of this width."""
    return "<u4" if columns < 2**16 else "<u8"
