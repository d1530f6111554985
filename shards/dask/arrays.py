"""Makes a site of a matrix and a right-hand side that are Dask arrays or Dask DataFrames."""

import math
from typing import Any

from fedlsq.shards.dask.rows import DaskRows, DaskSite, LazyBlock
from fedlsq.shards.dask.tasks import kept
from fedlsq.shards.matrices.checks import check_pair, check_vector_shape, checked_matrix, checked_vector
from fedlsq.solvers.errors import InputError, import_extra

dask_array = import_extra("dask.array", "dask", "Dask support")


def dask_site(a: Any, b: Any, label: str) -> DaskSite:
    """Make a site whose blocks are the row chunks of `a`. One of `a` and `b` may be an ordinary array."""
    a_label, b_label = f"{label}: A", f"{label}: b"
    a = _with_sizes(a, a_label) if hasattr(a, "dask") else dask_array.from_array(checked_matrix(a, a_label))
    b = _with_sizes(b, b_label) if hasattr(b, "dask") else dask_array.from_array(checked_vector(b, b_label))
    if a.ndim == 1:
        a = a[:, None]
    check_vector_shape(b.shape, b_label)
    check_pair(a.shape, b.size, a_label, "b")
    if len(a.chunks[1]) > 1:
        # A block needs whole rows. Fewer of them keep it about as large as a chunk was.
        a = a.rechunk({0: max(1, math.prod(a.chunksize) // a.shape[1]), 1: -1})
    row_counts = a.chunks[0]
    a, b = kept(a, b.reshape(-1).rechunk((row_counts,)))
    # An optimised graph would drop the futures, and with them the blocks that the workers hold.
    a_chunks = a.to_delayed(optimize_graph=False).flat
    b_chunks = b.to_delayed(optimize_graph=False).flat
    blocks = []
    start = 0
    for a_chunk, b_chunk, rows in zip(a_chunks, b_chunks, row_counts, strict=True):
        blocks.append(LazyBlock((a_chunk, b_chunk), rows, (a_label, b_label), start))
        start += rows
    is_complex = "c" in (a.dtype.kind, b.dtype.kind)
    return DaskSite(DaskRows(blocks, a.shape[1], is_complex))


def _with_sizes(values: Any, label: str) -> Any:
    """Convert to a Dask array of numbers whose chunks have known sizes."""
    if hasattr(values, "to_dask_array"):
        values = values.to_dask_array()
    if not isinstance(values, dask_array.Array):
        raise InputError(f"{label} must be a Dask array or DataFrame, not {type(values).__name__}")
    if values.ndim not in (1, 2):
        raise InputError(f"{label} has {values.ndim} dimensions, but a matrix has 2 and a vector 1")
    if values.dtype.kind not in "biufc":
        raise InputError(f"{label} has the dtype {values.dtype}, not one of numbers: use astype(float)")
    if not math.isnan(values.size):
        return values
    # compute_chunk_sizes works in place, and the array is the caller's.
    return kept(values)[0].copy().compute_chunk_sizes()
