"""Tell rows apart by their content, so that they stay the same rows when a file is sorted or added to."""

import hashlib
from collections.abc import Sequence

import numpy as np
import pandas as pd

from fedlsq.shards.columns import Columns
from fedlsq.solvers.exchange import Array


def row_hashes(table: Columns, names: Sequence[str], key: bytes) -> Array:
    """64 keyed bits for each row. Rows with the same content differ by their number among them."""
    parts = [np.empty(0, "<u8")]
    for chunk in table.chunks(names):
        cells = np.zeros((len(chunk), len(names)), "<u8")
        for at, name in enumerate(names):
            cells[:, at] = _bits(chunk[name], key)
        parts.append(np.frombuffer(b"".join(_hash(row.tobytes(), key) for row in cells), "<u8"))
    hashes = pd.Series(np.concatenate(parts))
    numbered: Array = hashes.to_numpy() + hashes.groupby(hashes).cumcount().to_numpy().astype(np.uint64)
    return numbered


def _bits(column: "pd.Series[float]", key: bytes) -> Array:
    missing = np.array([np.inf]).view(np.uint64)
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = b"".join(_hash(level.encode(errors="replace"), key) for level in column.cat.categories)
        bits: Array = np.append(np.frombuffer(levels, "<u8"), missing)[column.cat.codes]
        return bits
    return np.where(column.isna(), missing, (column.to_numpy(np.float64) + 0.0).view(np.uint64))


def _hash(data: bytes, key: bytes) -> bytes:
    return hashlib.blake2b(data, digest_size=8, key=key).digest()
