"""A site from files that Dask's workers read. This process need not be able to see them."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse

from fedlsq.shards.dask.rows import DaskRows, DaskSite, Piece
from fedlsq.shards.dask.tasks import compute, dask, kept
from fedlsq.shards.matrices.checks import checked_matrix
from fedlsq.shards.matrices.files import read_stored
from fedlsq.shards.opening import file_stamp
from fedlsq.solvers.errors import InputError, PrivateInputError
from fedlsq.solvers.sums.rows import Block

BLOCK_BYTES = 2**26
_SUFFIXES = (".npy", ".npz")


class _Source(NamedTuple):
    matrix: Path
    rhs: Path | None

    def stamp(self) -> list[tuple[int, int]]:
        return [file_stamp(path) for path in self if path]


class _Contents(NamedTuple):
    rows: int
    columns: int
    is_complex: bool
    rows_in_a_block: int
    stamp: list[tuple[int, int]]


def file_site(data: Path, rhs: Path | None) -> DaskSite:
    """A matrix file, or a folder of .npy or .npz files. A folder's `rhs` is a folder with the same names."""
    paths = str(data.absolute()), rhs and str(rhs.absolute())
    sources = [_Source(*pair) for pair in compute([dask.delayed(_list_sources)(*paths)])[0]]
    contents = compute([dask.delayed(_survey)(*source) for source in sources])
    pieces = []
    for source, found in zip(sources, contents, strict=True):
        if found.columns != contents[0].columns:
            raise InputError(
                f"{source.matrix} has {found.columns:,} columns, "
                f"but {sources[0].matrix} has {contents[0].columns:,}"
            )
        labels = str(source.matrix), str(source.rhs or f"{source.matrix}: b")
        for start in range(0, found.rows, found.rows_in_a_block):
            count = min(found.rows_in_a_block, found.rows - start)
            pieces.append(
                Piece(dask.delayed(_load)(*source, found.stamp, start, count), count, labels, start)
            )
    values = kept(*(piece.value for piece in pieces))
    pieces = [piece._replace(value=value) for piece, value in zip(pieces, values, strict=True)]
    return DaskSite(DaskRows(pieces, contents[0].columns, any(found.is_complex for found in contents)))


# The rest runs on the workers.


def _list_sources(data_name: str, rhs_name: str | None) -> list[tuple[Path, Path | None]]:
    data, rhs = Path(data_name), Path(rhs_name) if rhs_name else None
    if not data.is_dir():
        return [(data, rhs)]
    files = _array_files(data)
    if not files:
        raise InputError(f"{data} is a folder with no .npy or .npz file in it")
    if rhs is None:
        return [(file, None) for file in files]
    if not rhs.is_dir() or rhs.samefile(data):
        raise InputError(f"{data} is a folder, so --rhs must be another folder, with files of the same names")
    if unpaired := {file.name for file in files} ^ {file.name for file in _array_files(rhs)}:
        raise InputError(f"{min(unpaired)} is in only one of {data} and {rhs}")
    return [(file, rhs / file.name) for file in files]


def _array_files(folder: Path) -> list[Path]:
    """In the order of their names, with part-2 before part-10."""
    files = [path for path in folder.iterdir() if path.suffix.lower() in _SUFFIXES and path.name[0] != "."]
    return sorted(
        files, key=lambda path: (re.sub(r"\d+", lambda run: run[0].zfill(20), path.name), path.name)
    )


def _open(matrix: Path, rhs: Path | None) -> Block:
    """A large .npy is mapped and not read. The numbers are checked later, a block at a time."""
    a, b, _ = read_stored(matrix)
    if rhs is not None:
        stored = read_stored(rhs, is_vector=True)
        b = stored.a if stored.b is None else stored.b
    if b is None:
        raise InputError(f"{matrix} holds a matrix but no right-hand side: give one with --rhs")
    if not isinstance(a, np.memmap) or a.ndim != 2:
        a = checked_matrix(a, str(matrix))
    if a.shape[1] == 0:
        raise InputError(f"{matrix} has no columns")
    if b.shape not in ((a.shape[0],), (a.shape[0], 1), (1, a.shape[0])):
        raise InputError(f"{matrix} has {a.shape[0]:,} rows, but {rhs or 'its b'} has the shape {b.shape}")
    return a, (b.toarray() if scipy.sparse.issparse(b) else b).reshape(-1)


def _survey(matrix: Path, rhs: Path | None) -> _Contents:
    a, b = _open(matrix, rhs)
    rows, columns = a.shape
    # Any other file would be read whole for each of its blocks.
    step = BLOCK_BYTES // (columns * a.itemsize) if isinstance(a, np.memmap) else rows
    is_complex = "c" in (a.dtype.kind, b.dtype.kind)
    return _Contents(rows, columns, is_complex, max(step, 1), _Source(matrix, rhs).stamp())


def _load(matrix: Path, rhs: Path | None, stamp: list[tuple[int, int]], start: int, count: int) -> Block:
    """This runs again when a worker is lost, and must then give the same rows."""
    try:
        a, b = _open(matrix, rhs)
        block = a[start : start + count], np.array(b[start : start + count])
        block = (np.array(block[0]), block[1]) if isinstance(a, np.memmap) else block
        is_same = _Source(matrix, rhs).stamp() == stamp
    except (InputError, OSError) as error:
        raise PrivateInputError(f"a Dask worker cannot load its block: {error}") from error
    if not is_same:
        raise PrivateInputError(
            f"{matrix} or its right-hand side has changed since the start, or differs between workers",
            "its files have changed during the run",
        )
    return block
