"""Reads a table from a pandas DataFrame. Formats that a library loads whole build on this."""

import hashlib

import numpy as np
import pandas as pd

from fedlsq.shards.tables.table import Table
from fedlsq.shards.text.options import TableOptions
from fedlsq.shards.text.source import TableSource
from fedlsq.solvers.errors import InputError

# The most cells of a file or a query that is read whole into a DataFrame. As numbers they take 1 GiB.
MAX_CELLS = 2**27


class FrameTable(Table):
    """A table in a DataFrame, whose cells get the same checks as those of a file.

    The DataFrame is never changed, and its rows count from 1 whatever its index. `has_flags` says whether
    errors should advise command-line flags rather than Python.
    """

    def __init__(
        self, frame: pd.DataFrame, label: str, options: TableOptions | None = None, has_flags: bool = False
    ) -> None:
        if not isinstance(frame, pd.DataFrame):
            raise InputError(f"{label} must be a pandas DataFrame, not {type(frame).__name__}")
        if isinstance(frame.columns, pd.MultiIndex):
            raise InputError(f"{label} has several levels of column names: flatten them to one")
        headers = [str(name) for name in frame.columns]
        super().__init__(TableSource(label, options or TableOptions(), has_flags=has_flags), headers)
        self._frame = frame
        self._count = len(frame)

    def _raw(self, positions: list[int]) -> pd.DataFrame:
        index = pd.RangeIndex(1, len(self._frame) + 1)
        # set_axis copies, or from pandas 3 on does so at a write: nothing done to a chunk reaches the caller.
        columns = {at: self._frame.iloc[:, at].set_axis(index) for at in positions}
        for at, column in columns.items():
            if isinstance(column.array, pd.arrays.SparseArray):
                columns[at] = pd.Series(pd.array(np.asarray(column.array)), index)
        return pd.DataFrame(columns, index=index, copy=False)

    def _content_digest(self) -> bytes:
        digest = hashlib.sha256(repr((self._headers, list(map(str, self._frame.dtypes)))).encode())
        for _, column in self._frame.items():
            if isinstance(column.dtype, pd.CategoricalDtype):
                # Their order decides which level is the reference.
                digest.update(repr(column.cat.categories.tolist()).encode())
            hashable = column.map(repr) if column.dtype == object else column
            digest.update(pd.util.hash_pandas_object(hashable, index=False).to_numpy().tobytes())
        return digest.digest()


def check_size(label: str, rows: int, columns: int) -> None:
    """Refuse a table that is too large to be read whole into a DataFrame."""
    if rows * columns > MAX_CELLS:
        raise InputError(
            f"{label} has more than {MAX_CELLS:,} cells, or is damaged: "
            "keep the columns that the study needs, or save it as Parquet"
        )
