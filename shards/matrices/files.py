"""Reads a matrix or a vector from a file in any of the formats that fedlsq knows."""

import re
from functools import partial
from pathlib import Path
from typing import NamedTuple

from fedlsq.shards.matrices.checks import checked_matrix, checked_sides, checked_vector
from fedlsq.shards.matrices.numpy import NPY_MAGIC, npz_names, read_npy, read_npz
from fedlsq.shards.names import listed
from fedlsq.shards.opening import ZIP_MAGIC, first_bytes, reading
from fedlsq.shards.settling import read_settled
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.sums.rows import Matrix

# A title, line counts, a type such as RUA with the sizes, and then Fortran's formats.
_BOEING = re.compile(rb"(?i).*\n[ \d]+\r?\n[rcipq][suhzr][ae] [ \d]+\r?\n *\(")


class Stored(NamedTuple):
    """What a file holds, not yet checked."""

    a: Matrix
    b: Matrix | None = None
    # The names over the columns of a text file.
    header: tuple[str, ...] = ()


def read_matrix(path: Path) -> Matrix:
    """Read a matrix as a dense array of any numeric type, or a CSR array. A large .npy is memory-mapped."""
    return checked_matrix(read_stored(path).a, str(path))


def read_vector(path: Path) -> Array:
    """Read the one row or one column in a file, or the b of a file that holds A and b."""
    a, b, _ = read_stored(path, is_vector=True)
    return checked_vector(a if b is None else b, str(path))


def read_sides(path: Path, rows: int) -> Array:
    """Read the right-hand side of a matrix with so many rows: a vector, or several as columns."""
    a, b, _ = read_stored(path, is_vector=True)
    return checked_sides(a if b is None else b, rows, str(path))


def holds_rhs(path: Path) -> bool:
    """Whether the file holds b as well as A."""
    start = first_bytes(path)
    if start.startswith(ZIP_MAGIC):
        with reading(path, ".npz file"):
            names = npz_names(path)
        return len(names) > 1 and any(name.lower() == "b" for name in names)
    return _is_mat(path, start) and read_stored(path).b is not None


def read_stored(path: Path, is_vector: bool = False) -> Stored:
    """Read a file's arrays without checking them. A file that is still being written is waited for.

    `is_vector` says that a right-hand side is expected, which settles some doubts about a text file.
    """
    return read_settled([path], partial(_read_file, path, is_vector))


def _read_file(path: Path, is_vector: bool) -> Stored:
    # Each reader is imported only for its own files: an agent with a shard needs none of them.
    start = first_bytes(path)
    if start.startswith(NPY_MAGIC):
        with reading(path, ".npy file"):
            return Stored(read_npy(path))
    if start.startswith(ZIP_MAGIC):
        with reading(path, ".npz file"):
            return _chosen(read_npz(path), path)
    if _is_mat(path, start):
        from fedlsq.shards.matrices.matlab import read_mat

        with reading(path, "MATLAB file"):
            return _chosen(read_mat(path, start), path)
    from fedlsq.shards.matrices.matrix_market import is_matrix_market, read_matrix_market

    if is_matrix_market(start):
        with reading(path, "Matrix Market file"):
            return Stored(read_matrix_market(path, start))
    _refuse_misnamed(path)
    if _BOEING.match(start):
        raise InputError(
            f"{path} is a Harwell-Boeing or Rutherford-Boeing file, which fedlsq does not read: "
            "use the matrix's Matrix Market (.mtx) or MATLAB (.mat) file"
        )
    from fedlsq.shards.matrices.text import read_matrix_text

    matrix, header = read_matrix_text(path, is_vector)
    return Stored(matrix, None, header)


def _is_mat(path: Path, start: bytes) -> bool:
    # Version 4 has no signature, and a .mat without a zero byte is text from `save -ascii`.
    return b"\0" in start and (start.startswith(b"MATLAB") or path.suffix.lower() == ".mat")


def _refuse_misnamed(path: Path) -> None:
    """Refuse a file that is not what its suffix says, rather than read it as text.

    Without its banner, a Matrix Market file would pass for a table of three columns.
    """
    suffixes = [suffix for suffix in map(str.lower, path.suffixes) if suffix not in (".gz", ".bz2", ".xz")]
    if suffixes[-1:] in ([".mtx"], [".mm"]):
        raise InputError(f"{path} does not start with a %%MatrixMarket banner")
    if suffixes[-1:] in ([".npy"], [".npz"]):
        raise InputError(f"{path} is truncated, damaged or not a NumPy file")


def _chosen(arrays: dict[str, Matrix], path: Path) -> Stored:
    """Pick the matrix, and any right-hand side, from a file's named arrays."""
    if len(arrays) == 1:
        return Stored(*arrays.values())
    a = arrays.get("A", arrays.get("a"))
    if a is None:
        found = listed(list(arrays)) or "no numbers"
        raise InputError(f"{path} holds {found}: save one array, or name the matrix A and the vector b")
    return Stored(a, arrays.get("b", arrays.get("B")))
