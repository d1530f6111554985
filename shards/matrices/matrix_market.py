"""Reads Matrix Market files.

scipy's reader is fast, but it stops at the first character that it does not expect and keeps what it
has: `1.5D+02` becomes 1.5 and `1,5` becomes 1. It also allocates whatever the header claims. So the
body is cut into chunks, and scipy sees a chunk only after each of its lines has been checked.
"""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

import numpy as np
import scipy.io
import scipy.sparse

from fedlsq.shards.matrices.checks import check_extent
from fedlsq.shards.names import quoted
from fedlsq.shards.opening import decompressed
from fedlsq.solvers.errors import InputError, PrivateInputError
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.sums.rows import Matrix

CHUNK_CHARACTERS = 2**21
_BANNER = re.compile(
    r"%+\s*matrixmarket\s+(matrix|vector)\s+(coordinate|array)\s+(real|double|integer|unsigned-integer"
    r"|complex|pattern)\s+(general|symmetric|skew-symmetric|hermitian)"
)
_INDEX = rb"\+?\d+"
_NUMBER = rb"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|(?i:nan|inf|infinity))"
_PLAIN_SPELLING = bytes.maketrans(b"EDd\t\f\x1a", b"eee   ")
_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"000000000")


@dataclass(frozen=True)
class _Header:
    """What a file's banner and its line of sizes say."""

    shape: tuple[int, int]
    entries: int
    # How many numbers on a line are indices: none in an array, one in a sparse vector, else two.
    indices: int
    field: str
    symmetry: str
    # The number of lines that the header takes, with its comments.
    lines: int

    @property
    def values(self) -> int:
        """How many numbers on a line make up the entry's value."""
        return {"pattern": 0, "complex": 2}.get(self.field, 1)

    @property
    def entry_in_words(self) -> str:
        """What a line must hold, such as "a row then a column then a number"."""
        parts = ["a row", "a column"][: self.indices]
        if self.values:
            parts.append("a number" if self.values == 1 else "two numbers")
        return " then ".join(parts)


def is_matrix_market(start: bytes) -> bool:
    """Whether a file that starts with these bytes has the banner, in UTF-8 or UTF-16."""
    return re.match(rb"(?i)[\s\xef\xbb\xbf\xfe\xff]*%+\s*matrixmarket", start.replace(b"\0", b"")) is not None


def read_matrix_market(path: Path, start: bytes) -> Matrix:
    """Read a file as a dense array or a COO array. `start` is the file's first bytes."""
    encoding = "utf-16" if start.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
    with io.TextIOWrapper(decompressed(path), encoding, errors="replace") as text:
        header = _read_header(text, path)
        *indices, values = (np.concatenate(part) for part in zip(*_parts(text, header, path), strict=True))
    if not header.indices:
        return _dense(values, header)
    rows, columns = indices
    return _sparse(rows, columns, values, header, path)


def _read_header(text: TextIO, path: Path) -> _Header:
    """Read the banner, the comments and the line of sizes."""
    numbered = enumerate(iter(lambda: text.readline(CHUNK_CHARACTERS), ""), start=1)
    lines = ((number, line.strip()) for number, line in numbered if line.strip())
    _, first = next(lines)
    banner = _BANNER.fullmatch(first.lower())
    if not banner or banner.group(2, 3) == ("array", "pattern"):
        raise InputError(f"{path}: {quoted(first, 80)} is not a valid Matrix Market banner")
    kind, layout, field, symmetry = banner.groups()
    number, line = next(((number, line) for number, line in lines if not line.startswith("%")), (0, ""))
    if not line:
        raise InputError(f"{path} is truncated: it ends before the line that gives its size")
    dimensions = 2 if kind == "matrix" else 1
    expected = ["rows", "columns"][:dimensions]
    if layout == "coordinate":
        expected.append("entries")
    if len(line.split()) != len(expected) or not all(word.isdecimal() for word in line.split()):
        raise PrivateInputError(
            f"{path}, line {number}: expected the numbers of {', '.join(expected)}, found {quoted(line)}"
        )
    sizes = [int(word) for word in line.split()]
    rows = sizes[0]
    columns = sizes[1] if dimensions == 2 else 1
    if symmetry != "general" and rows != columns:
        raise InputError(f"{path} says that it is {symmetry}, but it is {rows} x {columns}, not square")
    if layout == "coordinate":
        entries = sizes[-1]
    elif symmetry == "general":
        entries = rows * columns
    elif symmetry == "skew-symmetric":
        entries = rows * (rows - 1) // 2
    else:
        entries = rows * (rows + 1) // 2
    check_extent((rows, columns), entries, str(path))
    indices = dimensions if layout == "coordinate" else 0
    return _Header((rows, columns), entries, indices, field, symmetry, number)


def _parts(text: TextIO, header: _Header, path: Path) -> Iterator[list[Array]]:
    """Yield each chunk's row and column indices, if the file has any, and then its values."""
    # An empty part comes first, so that there is something to join even if the file has no entry.
    no_indices = [np.empty(0, np.int32), np.empty(0, np.int32)] if header.indices else []
    yield [*no_indices, np.empty(0)]
    line, found = header.lines + 1, 0
    while chunk := text.read(CHUNK_CHARACTERS):
        chunk += text.readline(CHUNK_CHARACTERS)
        part, lines = _parse(chunk, header, path, line)
        line += lines
        if part:
            found += len(part[-1])
            yield part
    if found != header.entries:
        fault = "is truncated, or its header is wrong" if found < header.entries else "has a wrong header"
        raise InputError(f"{path} {fault}: it promises {header.entries:,} entries and holds {found:,}")


def _parse(chunk: str, header: _Header, path: Path, first_line: int) -> tuple[list[Array], int]:
    """Check and read one chunk. Return its entries, and the number of its lines."""

    def fault(offset: int, cause: str) -> InputError:
        found = quoted(chunk.split("\n")[offset].strip(), 60)
        return PrivateInputError(f"{path}, line {first_line + offset}: {found} {cause}")

    body = chunk.encode().translate(_PLAIN_SPELLING).removesuffix(b"\n")
    if b"%" in body:
        body = re.sub(rb"(?m)^ *%.*", b"", body)
    shapes = _line_shapes(body)
    distinct = set(shapes)
    entry = re.compile(rb" *(?:%b *)?" % b" +".join([_INDEX] * header.indices + [_NUMBER] * header.values))
    if wrong := {shape for shape in distinct if not entry.fullmatch(shape)}:
        offset = next(offset for offset, shape in enumerate(shapes) if shape in wrong)
        raise fault(offset, f"is not an entry of this file, which is {header.entry_in_words}")
    # scipy takes neither blank lines nor plus signs.
    lines = None
    if not all(shape.strip() for shape in distinct):
        lines = [line for line in body.split(b"\n") if line.strip()]
        if not lines:
            return [], len(shapes)
        body = b"\n".join(lines)
    if any(shape.startswith(b"+") or b" +" in shape for shape in distinct):
        body = body.replace(b"+", b"")

    def offset_of(entry: int) -> int:
        return [offset for offset, shape in enumerate(shapes) if shape.strip()][entry]

    try:
        part = _scipy_read(body, len(lines or shapes), header)
    except (ValueError, OverflowError):
        if (outside := _first_outside(body, header)) is None:
            raise
        size = " x ".join(map(str, header.shape))
        raise fault(offset_of(outside), f"is outside the {size} matrix (indices count from 1)") from None
    if header.field.endswith("integer"):
        fractions = np.flatnonzero(np.floor(part[-1]) < part[-1])
        if fractions.size:
            raise fault(offset_of(fractions[0]), 'has a fraction, but the banner says "integer", not "real"')
    return part, len(shapes)


def _line_shapes(body: bytes) -> list[bytes]:
    """Reduce each line to its shape, in which every run of digits is one zero.

    A million lines have only a handful of shapes, so checking those is far quicker than checking the lines.
    """
    codes = np.frombuffer(body, np.uint8)
    digit = codes - np.uint8(ord("0")) < 10
    keep = np.ones(len(codes), bool)
    keep[1:] = ~(digit[1:] & digit[:-1])
    return codes.compress(keep).tobytes().translate(_DIGITS_TO_ZERO).split(b"\n")


def _scipy_read(body: bytes, count: int, header: _Header) -> list[Array]:
    """Have scipy parse `count` checked entries, by putting a header of their own above them."""
    field = header.field if header.field in ("complex", "pattern") else "real"
    rows, columns = header.shape
    if header.indices == 1:
        # scipy has no vectors, so this one is read as the first row of its transpose.
        body = b"1 " + body.replace(b"\n", b"\n1 ")
        rows, columns = 1, rows
    layout, size = ("coordinate", f"{rows} {columns} {count}") if header.indices else ("array", f"{count} 1")
    banner = f"%%MatrixMarket matrix {layout} {field} general\n{size}\n".encode()
    matrix = scipy.io.mmread(io.BytesIO(b"".join([banner, body, b"\n"])), spmatrix=False)
    if not header.indices:
        return [matrix.ravel()]
    return [*(matrix.coords if header.indices == 2 else matrix.coords[::-1]), matrix.data]


def _first_outside(body: bytes, header: _Header) -> int | None:
    """The position of the first entry whose indices lie outside the matrix, or None if there is none."""
    for entry, line in enumerate(body.split(b"\n")):
        indices = zip(line.split()[: header.indices], header.shape, strict=False)
        if not all(1 <= int(index) <= extent for index, extent in indices):
            return entry
    return None


def _mirrored(values: Array, symmetry: str) -> Array:
    """The values that stand across the diagonal from these."""
    if symmetry == "skew-symmetric":
        return -values
    return values.conj() if symmetry == "hermitian" else values


def _dense(values: Array, header: _Header) -> Array:
    """Fill a matrix column by column. A symmetric file stores only the lower triangle."""
    if header.symmetry == "general":
        return np.ascontiguousarray(values.reshape(header.shape, order="F"))
    # A skew-symmetric file leaves out the diagonal, which is zero.
    first_diagonal = 1 if header.symmetry == "skew-symmetric" else 0
    columns, rows = np.triu_indices(header.shape[0], k=first_diagonal)
    matrix = np.zeros(header.shape, values.dtype)
    matrix[columns, rows] = _mirrored(values, header.symmetry)
    matrix[rows, columns] = values
    return matrix


def _sparse(rows: Array, columns: Array, values: Array, header: _Header, path: Path) -> Matrix:
    """Make a COO array of the entries, and add their mirror images if the file is symmetric."""
    if header.symmetry != "general":
        _refuse_both_triangles(rows, columns, header, path)
        off = rows != columns
        rows, columns = np.concatenate([rows, columns[off]]), np.concatenate([columns, rows[off]])
        values = np.concatenate([values, _mirrored(values[off], header.symmetry)])
    return scipy.sparse.coo_array((values, (rows, columns)), shape=header.shape)


def _refuse_both_triangles(rows: Array, columns: Array, header: _Header, path: Path) -> None:
    """Refuse an entry that is stored beside its mirror image, as it would be counted twice."""
    upper, lower = rows < columns, rows > columns
    if not (upper.any() and lower.any()):
        return
    above = np.ravel_multi_index((columns[upper], rows[upper]), header.shape)
    below = np.ravel_multi_index((rows[lower], columns[lower]), header.shape)
    if (both := np.intersect1d(above, below)).size:
        row, column = (index + 1 for index in divmod(int(both[0]), header.shape[1]))
        raise InputError(
            f"{path} says that it is {header.symmetry} but stores both ({row}, {column}) and "
            f'({column}, {row}): if it holds the whole matrix, its banner should say "general"'
        )
