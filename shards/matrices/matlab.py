"""Reads a MATLAB file, which holds a SuiteSparse `Problem` or plain variables."""

import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path

import scipy.io

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.sums.rows import Matrix

# The codes of the MAT-file format, version 5: types of elements, then classes of arrays.
_ARRAY, _COMPRESSED = 14, 15
_PLAIN_TYPES = frozenset([1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18])
_CELL, _STRUCT, _OBJECT, _SPARSE = 1, 2, 3, 5
_FLAT_CLASSES = range(4, 16)
_COMPLEX_FLAG = 0x800


def read_mat(path: Path, start: bytes) -> dict[str, Matrix]:
    """Return the numeric variables, by name. `start` is the file's first bytes."""
    if start.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path} is a MATLAB 7.3 (HDF5) file: save it with -v7, or as Matrix Market")
    if start.startswith(b"MATLAB"):
        # The header takes 128 bytes, and its last two tell the byte order.
        byte_order = "<" if start[126:128] == b"IM" else ">"
        _check_elements(memoryview(path.read_bytes())[128:], byte_order)
    with path.open("rb") as stream, warnings.catch_warnings():
        # scipy only warns of a variable that it cannot read.
        warnings.filterwarnings("error", message="Unreadable variable")
        variables = scipy.io.loadmat(stream, spmatrix=False)
    problem = variables.get("Problem")
    if problem is not None and problem.dtype.names and problem.size == 1:
        variables = {name: problem[name].item() for name in problem.dtype.names if name in ("A", "b")}
    return {
        name: value
        for name, value in variables.items()
        if not name.startswith("__") and value.dtype.kind in "biufc"
    }


def _check_elements(data: memoryview, order: str) -> None:
    """Raise ValueError for a damaged element. scipy's reader trusts their tags, and would crash."""
    for kind, content in _elements(data, order):
        if kind == _COMPRESSED:
            _check_elements(memoryview(zlib.decompress(content)), order)
        elif kind == _ARRAY and content:
            _check_array(content, order)
            _check_elements(content, order)
        elif kind != _ARRAY and kind not in _PLAIN_TYPES:
            raise ValueError(f"an element has the unknown type {kind}")


def _check_array(content: memoryview, order: str) -> None:
    """Check that an array has the parts that its class and its dimensions call for."""
    parts = list(_elements(content, order))
    kinds = [kind for kind, _ in parts]
    flags, _ = struct.unpack(f"{order}II", parts[0][1])
    array_class = flags & 0xFF
    if array_class in _FLAT_CLASSES:
        expected = 4  # These are the flags, the dimensions, the name and the values.
        if array_class == _SPARSE:
            expected += 2  # The row indices and the column pointers.
        if flags & _COMPLEX_FLAG:
            expected += 1  # The imaginary parts.
        if len(parts) != expected or not _PLAIN_TYPES.issuperset(kinds):
            raise ValueError("an array has the wrong parts")
    elif array_class in (_CELL, _STRUCT, _OBJECT):
        items = math.prod(extent for (extent,) in struct.iter_unpack(f"{order}I", parts[1][1]))
        if items > max(kinds.count(_ARRAY), 1):
            raise ValueError(f"an array claims {items:,} items that it does not hold")


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield the type and the content of each element. `order` is the byte order, as struct writes it."""
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # A small element has its size in its first word, and its content in the second.
            yield kind & 0xFFFF, data[at + 4 : at + 4 + (kind >> 16)]
            at += 8
            continue
        if at + 8 + size > len(data):
            raise ValueError("an element is cut short")
        yield kind, data[at + 8 : at + 8 + size]
        padding = 0 if kind == _COMPRESSED else -size % 8
        at += 8 + size + padding
