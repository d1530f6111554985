"""Reads NumPy's .npy and .npz files, and writes shards, which are .npz files. Nothing is ever unpickled."""

import math
import threading
import zipfile
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np
import scipy.sparse

from fedlsq.shards.matrices.mapped import MAP_ABOVE_BYTES
from fedlsq.shards.names import listed, quoted
from fedlsq.shards.opening import decompressed
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.sums.rows import ArrayRows, Matrix

NPY_MAGIC = b"\x93NUMPY"
SHARD_FORMAT_VERSION = 1
# numpy parses a header with `ast`, which in early releases of Python 3.11 can fail in two threads at once.
_PARSING = threading.Lock()


def read_npy(path: Path) -> Array:
    """Read an .npy file, or map it into memory if it is large and not compressed."""
    size = path.stat().st_size
    with path.open("rb") as stream:
        is_plain = stream.read(len(NPY_MAGIC)) == NPY_MAGIC
    with _PARSING, decompressed(path) as stream:
        _check_header(stream, size if is_plain else None, str(path))
        if is_plain and size > MAP_ABOVE_BYTES:
            return np.lib.format.open_memmap(path, mode="r")
        return np.lib.format.read_array(stream, allow_pickle=False)


def npz_names(path: Path) -> list[str]:
    """The names of the arrays in an archive."""
    with zipfile.ZipFile(path) as archive:
        return [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]


def read_npz(path: Path) -> dict[str, Matrix]:
    """Read an archive's arrays, by name. The parts of a sparse matrix are joined, and named A."""
    names = npz_names(path)
    if not names:
        raise InputError(f"{path} is a zip archive or a workbook, not a matrix: save the numbers as CSV")
    with zipfile.ZipFile(path) as archive:

        def member(name: str) -> Array:
            if name not in names:
                raise InputError(f"{path} lacks the array {quoted(name)}: it has {listed(names)}")
            entry = archive.getinfo(f"{name}.npy")
            with archive.open(entry) as stream:
                _check_header(stream, entry.file_size, f"{path}, array {quoted(name)},")
                return np.lib.format.read_array(stream, allow_pickle=False)

        if "format_version" in names:
            _check_version(member("format_version"), path)
        if {"format", "shape", "data"} <= set(names):
            arrays = {"A": _sparse({name: member(name) for name in names if name != "b"}, path)}
            if "b" in names:
                arrays["b"] = member("b")
            return arrays
        # Beside A and b a file may hold anything, even objects, and none of it is needed.
        if any(name.lower() == "a" for name in names):
            return {name: member(name) for name in names if name.lower() in ("a", "b")}
        return {name: member(name) for name in names if name != "format_version"}


def save_shard(stream: BinaryIO, rows: ArrayRows) -> None:
    """Write a site's rows as a shard."""
    a = rows.a
    parts: dict[str, Any] = {"A": a}
    if scipy.sparse.issparse(a):
        # The layout of scipy.sparse.save_npz, so that load_npz reads a shard.
        parts = {"format": b"csr", "shape": a.shape, "data": a.data, "indices": a.indices, "indptr": a.indptr}
    np.savez(stream, format_version=SHARD_FORMAT_VERSION, b=rows.b, **parts)


def _check_header(stream: IO[bytes], size: int | None, label: str) -> None:
    """Compare the header's claim with the file's `size`, before numpy allocates by it. Then rewind."""
    if np.lib.format.read_magic(stream) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
    if dtype.hasobject:
        raise InputError(
            f"{label} holds pickled Python objects, which are never loaded: save an array of numbers, "
            "or use scipy.sparse.save_npz for a sparse matrix"
        )
    promised = math.prod(shape) * dtype.itemsize
    held = promised if size is None else size - stream.tell()
    if promised != held:
        fault = "is truncated, or its header is wrong" if promised > held else "has data after its array"
        raise InputError(f"{label} {fault}: shape {shape} takes {promised:,} bytes, and it holds {held:,}")
    stream.seek(0)


def _check_version(version: Array, path: Path) -> None:
    if version.shape != () or version.dtype.kind not in "iu" or version != SHARD_FORMAT_VERSION:
        raise InputError(
            f"{path} has shard format version {quoted(version)}, but this fedlsq reads version "
            f"{SHARD_FORMAT_VERSION}: upgrade fedlsq, or split the matrix again"
        )


def _sparse(parts: dict[str, Array], path: Path) -> Matrix:
    """Join the arrays that scipy.sparse.save_npz writes into a matrix."""
    layout = parts["format"].astype(str).item()
    if layout in ("csr", "csc", "bsr"):
        index_names = ["indices", "indptr"]
    elif layout == "coo":
        index_names = ["coords"] if "coords" in parts else ["row", "col"]
    elif layout == "dia":
        index_names = ["offsets"]
    else:
        raise InputError(f"{path} holds a sparse matrix in the unknown format {quoted(layout)}")
    for name in [*index_names, "shape"]:
        if name not in parts or parts[name].dtype.kind not in "iu":
            raise InputError(f"{path} has corrupt sparse indices ({name} is missing or not integers)")
    indices = [parts[name] for name in index_names]
    if layout == "coo":
        indices = [tuple(np.vstack(indices))]  # type: ignore[list-item]
    try:
        build = getattr(scipy.sparse, f"{layout}_array")
        matrix = build((parts["data"], *indices), shape=tuple(parts["shape"].tolist()))
        if layout != "dia" and len(matrix.data) != len(parts["data"]):
            raise ValueError("the index pointers leave entries out")
    except ValueError as error:
        raise InputError(f"{path} has corrupt sparse indices ({error})") from error
    return matrix
