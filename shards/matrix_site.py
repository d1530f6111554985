"""A site whose data is a matrix and its right-hand side."""

import hashlib
from collections.abc import Sequence
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from fedlsq.shards.atomic import write_atomically
from fedlsq.shards.disclosure.traits import Traits
from fedlsq.shards.matrices.checks import check_pair, checked_matrix, checked_sides
from fedlsq.shards.matrices.files import Stored, read_sides, read_stored
from fedlsq.shards.matrices.mapped import array_rows
from fedlsq.shards.matrices.numpy import save_shard
from fedlsq.shards.names import column_key
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Report
from fedlsq.solvers.probes.sparse_factor import PATTERN, PLACES, pattern_page
from fedlsq.solvers.sums.rows import ArrayRows, Matrix, Rows
from fedlsq.solvers.sums.scaling import extreme_exponent
from fedlsq.solvers.sums.sparse import estimated_places

_NOT_A_TABLE = "this site holds a matrix, not a table, so it cannot fit a formula or be described"


class MatrixSite:
    """A `Site` that holds rows of A and b, and so can take part in a solve.

    `header` has the columns' names, if the file gave any.
    """

    def __init__(self, rows: Rows, header: Sequence[str] = ()) -> None:
        self._rows, self._header = rows, [column_key(name) for name in header]

    def digest(self) -> bytes:
        digest = hashlib.sha256(f"{self._rows.count} x {self._rows.columns}".encode())
        for a, b in self._rows.blocks():
            if scipy.sparse.issparse(a):
                parts = [a.indptr.astype(np.int64), a.indices.astype(np.int64), a.data, b]
            else:
                parts = [a, b]
            for part in parts:
                digest.update(f"{part.dtype}{part.shape}".encode())
                digest.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
        return digest.digest()

    def describe(self, question: Report) -> Report:
        """Report the matrix's size, or a page of the pattern of AᴴA if the question asks for that.

        The columns' names leave only as hashes, from which the server can tell whether the sites agree.
        """
        if "formula" in question or "ask" in question:
            raise InputError(_NOT_A_TABLE)
        rows = self._rows
        if PATTERN in question:
            return pattern_page(rows, question[PATTERN])
        report: Report = {
            "rows": int(rows.count),
            "columns": int(rows.columns),
            "complex": bool(rows.is_complex),
        }
        if PLACES in question:
            report[PLACES] = estimated_places(rows)
        if rows.sides > 1:
            report["sides"] = rows.sides
        elif exponent := extreme_exponent(rows):
            report["b_exponent"] = exponent
        if self._header:
            report["header"] = {"names": _digest_of(sorted(self._header)), "order": _digest_of(self._header)}
        return report

    def rows(self, design: str | None) -> Rows:
        if design is not None:
            raise InputError(_NOT_A_TABLE)
        return self._rows

    def traits(self, design: str | None) -> Traits:
        return Traits(has_rows=bool(self.rows(design).count))


def checked_rows(a: Any, b: Any, label: str) -> ArrayRows:
    """Check array-like A and b, and return them as rows. A dense array of numbers is not copied."""
    matrix = checked_matrix(a, f"{label}: A")
    vector = checked_sides(b, matrix.shape[0], f"{label}: b")
    if matrix.shape == (0, 1) and np.ndim(a) == 1:
        raise InputError(f"{label}: A is empty and has no columns: use numpy.empty((0, columns))")
    rows = _paired(matrix, vector, f"{label}: A", "b")
    _refuse_reordered(a, b, label)
    return rows


def read_rows(path: Path, rhs: Path | None) -> ArrayRows:
    """Read A and b from a file. If `rhs` names a file, b comes from that one instead."""
    return _stored_rows(read_stored(path), path, rhs)


def read_site(path: Path, rhs: Path | None) -> MatrixSite:
    """Read a file as `read_rows` does, and return it as a site."""
    stored = read_stored(path)
    return MatrixSite(_stored_rows(stored, path, rhs), stored.header)


def _digest_of(names: list[str]) -> str:
    return hashlib.sha256(repr(names).encode()).hexdigest()[:16]


def _stored_rows(stored: Stored, path: Path, rhs: Path | None) -> ArrayRows:
    """Check what was read from `path`, and pair the matrix with its right-hand side."""
    a, b, _ = stored
    matrix = checked_matrix(a, str(path))
    if rhs is not None:
        return _paired(matrix, read_sides(rhs, matrix.shape[0]), str(path), str(rhs))
    if b is None:
        raise InputError(f"{path} holds a matrix but no right-hand side: give one with --rhs FILE")
    return _paired(matrix, checked_sides(b, matrix.shape[0], f"{path}: b"), f"{path}: A", "b")


def split_rows(rows: ArrayRows, parts: int) -> list[ArrayRows]:
    """Split the rows into consecutive parts, as numpy.array_split does. Dense parts are views."""
    if parts < 1:
        raise InputError(f"the rows cannot be split into {parts} parts: there must be at least 1")
    size, larger = divmod(rows.count, parts)
    edges = accumulate((size + (part < larger) for part in range(parts)), initial=0)
    return [array_rows(rows.a[start:stop], rows.b[start:stop]) for start, stop in pairwise(edges)]


def write_shard(path: Path, rows: ArrayRows) -> None:
    write_atomically(path, lambda stream: save_shard(stream, rows))


def _paired(a: Matrix, b: Array, a_label: str, b_label: str) -> ArrayRows:
    check_pair(a.shape, len(b), a_label, b_label)
    return array_rows(a, b)


def _refuse_reordered(a: Any, b: Any, label: str) -> None:
    """Refuse pandas objects whose rows are in different orders, since rows are paired by position."""
    if not (hasattr(a, "iloc") and hasattr(b, "iloc")) or a.index.equals(b.index):
        return
    if a.index.isin(b.index).all():
        raise InputError(f"{label}: A and b have the same index in different orders: use b.loc[A.index]")
