"""A site from Dask arrays or Dask DataFrames."""

import math
from itertools import accumulate
from typing import Any

from fedlsq.shards.dask.rows import DaskRows, DaskSite, Piece
from fedlsq.shards.dask.tasks import kept
from fedlsq.shards.matrices.checks import check_pair, check_vector_shape, checked_matrix, checked_vector
from fedlsq.solvers.errors import InputError, import_extra

dask_array = import_extra("dask.array", "dask", "Dask support")


def dask_site(a: Any, b: Any, label: str) -> DaskSite:
    """One of `a` and `b` may be an ordinary array. The blocks are the row chunks of `a`."""
    labels = f"{label}: A", f"{label}: b"
    a = _sized(a, labels[0]) if hasattr(a, "dask") else dask_array.from_array(checked_matrix(a, labels[0]))
    b = _sized(b, labels[1]) if hasattr(b, "dask") else dask_array.from_array(checked_vector(b, labels[1]))
    a = a[:, None] if a.ndim == 1 else a
    check_vector_shape(b.shape, labels[1])
    check_pair(a.shape, b.size, labels[0], "b")
    if len(a.chunks[1]) > 1:
        # Whole rows in blocks of the same height could be far larger than the chunks were.
        a = a.rechunk({0: max(1, math.prod(a.chunksize) // a.shape[1]), 1: -1})
    counts = a.chunks[0]
    a, b = kept(a, b.reshape(-1).rechunk((counts,)))
    # An optimised graph would drop the futures, and with them the blocks that the workers hold.
    values = zip(*(part.to_delayed(optimize_graph=False).flat for part in (a, b)), strict=True)
    starts = accumulate(counts, initial=0)
    pieces = [Piece(v, count, labels, start) for v, count, start in zip(values, counts, starts, strict=False)]
    return DaskSite(DaskRows(pieces, a.shape[1], "c" in (a.dtype.kind, b.dtype.kind)))


def _sized(values: Any, label: str) -> Any:
    """A Dask array of numbers whose chunks have known sizes."""
    if hasattr(values, "to_dask_array"):
        values = values.to_dask_array()
    if not isinstance(values, dask_array.Array):
        raise InputError(f"{label} must be a Dask array or DataFrame, not {type(values).__name__}")
    if values.ndim not in (1, 2):
        raise InputError(f"{label} has {values.ndim} dimensions, but a matrix has 2 and a vector 1")
    if values.dtype.kind not in "biufc":
        raise InputError(f"{label} has the dtype {values.dtype}, not one of numbers: use astype(float)")
    # compute_chunk_sizes works in place, and the array is the caller's.
    return kept(values)[0].copy().compute_chunk_sizes() if math.isnan(values.size) else values
