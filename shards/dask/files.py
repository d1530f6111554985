"""Makes a site of matrix files that Dask's workers read. This process need not be able to see them."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse

from fedlsq.shards.dask.folders import natural_order, settled_contents
from fedlsq.shards.dask.rows import DaskRows, DaskSite, LazyBlock
from fedlsq.shards.dask.tasks import compute, dask, kept
from fedlsq.shards.matrices.checks import checked_matrix
from fedlsq.shards.matrices.files import read_stored
from fedlsq.shards.opening import file_stamp
from fedlsq.solvers.errors import InputError, PrivateInputError
from fedlsq.solvers.sums.rows import Block

BLOCK_BYTES = 2**26
_SUFFIXES = (".npy", ".npz")


class _FilePair(NamedTuple):
    """A matrix file, and the file of its right-hand side unless it holds its own."""

    matrix: Path
    rhs: Path | None

    def stamp(self) -> list[tuple[int, int]]:
        return [file_stamp(path) for path in self if path]


class _Contents(NamedTuple):
    """What a worker has found in a pair of files."""

    rows: int
    columns: int
    is_complex: bool
    rows_in_a_block: int
    stamp: list[tuple[int, int]]


def file_site(data: Path, rhs: Path | None) -> DaskSite:
    """Make a site of a matrix file, or of a folder of .npy or .npz files.

    For a folder, `rhs` is another folder whose files have the same names.
    """
    rhs_name = None if rhs is None else str(rhs.absolute())
    [listing] = compute([dask.delayed(_list_pairs)(str(data.absolute()), rhs_name)])
    pairs = [_FilePair(*pair) for pair in listing]
    contents = compute([dask.delayed(_survey)(*pair) for pair in pairs])
    columns = contents[0].columns
    blocks = []
    for pair, found in zip(pairs, contents, strict=True):
        if found.columns != columns:
            raise InputError(
                f"{pair.matrix} has {found.columns:,} columns, but {pairs[0].matrix} has {columns:,}"
            )
        labels = str(pair.matrix), str(pair.rhs or f"{pair.matrix}: b")
        for start in range(0, found.rows, found.rows_in_a_block):
            count = min(found.rows_in_a_block, found.rows - start)
            task = dask.delayed(_load)(*pair, found.stamp, start, count)
            blocks.append(LazyBlock(task, count, labels, start))
    loaded = kept(*(block.task for block in blocks))
    blocks = [block._replace(task=task) for block, task in zip(blocks, loaded, strict=True)]
    return DaskSite(DaskRows(blocks, columns, any(found.is_complex for found in contents)))


# The rest runs on the workers.


def _list_pairs(data_name: str, rhs_name: str | None) -> list[tuple[Path, Path | None]]:
    """Pair each matrix file with the file of its right-hand side."""
    data = Path(data_name)
    rhs = Path(rhs_name) if rhs_name else None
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
    """List a folder's own .npy and .npz files by name, with part-2 before part-10."""
    files = [
        path
        for path in settled_contents(folder)
        if path.parent == folder and path.suffix.lower() in _SUFFIXES and not path.name.startswith(".")
    ]
    return sorted(files, key=lambda path: (natural_order(path.name), path.name))


def _open(matrix: Path, rhs: Path | None) -> Block:
    """Open A and b, and check their shapes. A large .npy is only mapped, and is checked block by block."""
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
    """Find the size of a pair of files, and how to cut it into blocks."""
    a, b = _open(matrix, rhs)
    rows, columns = a.shape
    # Only a mapped file is cut up, as any other would be read whole for each of its blocks.
    step = BLOCK_BYTES // (columns * a.itemsize) if isinstance(a, np.memmap) else rows
    is_complex = "c" in (a.dtype.kind, b.dtype.kind)
    return _Contents(rows, columns, is_complex, max(step, 1), _FilePair(matrix, rhs).stamp())


def _load(matrix: Path, rhs: Path | None, stamp: list[tuple[int, int]], start: int, count: int) -> Block:
    """Read one block. This runs again when a worker is lost, and must then give the same rows."""
    try:
        a, b = _open(matrix, rhs)
        rows = slice(start, start + count)
        # Copies, because a view of a mapped file would change with the file.
        a_rows = np.array(a[rows]) if isinstance(a, np.memmap) else a[rows]
        b_rows = np.array(b[rows])
        is_same = _FilePair(matrix, rhs).stamp() == stamp
    except (InputError, OSError) as error:
        raise PrivateInputError(f"a Dask worker cannot load its block: {error}") from error
    if not is_same:
        raise PrivateInputError(
            f"{matrix} or its right-hand side has changed since the start, or differs between workers",
            "its files have changed during the run",
        )
    return a_rows, b_rows
