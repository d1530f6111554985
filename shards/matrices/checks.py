"""Makes sure that an array, from a file or from Python, is a sound matrix of finite numbers."""

import numbers
import warnings
from typing import Any

import numpy as np
import scipy.sparse

from fedlsq.shards.matrices.mapped import large_mapping, release
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.sums.rows import Matrix, as_double, block_rows

# A sparse matrix costs memory for each row and column, so a header alone must not set their number.
FREE_EXTENT = 10**7
EXTENT_PER_ENTRY = 100
# Several right-hand sides are not rescaled as a single one is, so their squares must fit in a float.
_LARGEST_EXPONENT = 400


def check_extent(shape: tuple[int, ...], entries: int, label: str) -> None:
    """Refuse a shape that is absurdly large for the number of stored entries."""
    if max(shape) > FREE_EXTENT + EXTENT_PER_ENTRY * entries:
        size = " x ".join(f"{extent:,}" for extent in shape)
        raise InputError(f"{label} claims to be {size} but has only {entries:,} entries: its size is wrong")


def checked_matrix(values: Any, label: str, rows_before: int = 0) -> Matrix:
    """Return `values` as a 2-D array or a CSR array of finite numbers. A flat array is one column.

    For a block of a larger matrix, `rows_before` makes a message count the rows of the whole.
    """
    matrix = _as_csr(values, label) if scipy.sparse.issparse(values) else _as_dense(values, label)
    if matrix.ndim not in (1, 2):
        raise InputError(f"{label} has {matrix.ndim} dimensions, but a matrix has 2 and a vector 1")
    if matrix.ndim == 1:
        matrix = matrix[:, np.newaxis]
    check_extent(matrix.shape, matrix.size, label)
    if cell := _first_not_finite(matrix):
        row, column = cell
        fault = "NaN or a missing value" if np.isnan(matrix[row, column]) else "an infinite value"
        place = f"row {rows_before + row + 1}, column {column + 1}"
        raise InputError(f"{label} has {fault} at {place} (counting from 1)")
    return matrix


def checked_vector(values: Any, label: str, rows_before: int = 0) -> Array:
    """Return `values`, which may be flat, one row or one column, as a flat array of finite numbers."""
    matrix = checked_matrix(values, label, rows_before)
    check_vector_shape(matrix.shape, label)
    return _flat(matrix)


def checked_sides(values: Any, rows: int, label: str) -> Array:
    """Return one right-hand side as a flat array, or several as the columns of a matrix of `rows` rows."""
    matrix = checked_matrix(values, label)
    if 1 in matrix.shape and (matrix.shape[0] != rows or matrix.shape[1] == 1):
        return _flat(matrix)
    if matrix.shape[0] != rows or not matrix.shape[1]:
        raise InputError(
            f"{label} is {matrix.shape[0]} x {matrix.shape[1]}, but needs the {rows:,} rows of A: "
            "a vector, or a column for each right-hand side"
        )
    sides: Array = matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
    sizes = np.abs(as_double(sides)).max(axis=0, initial=0)
    _, exponents = np.frexp(sizes)
    extreme = np.flatnonzero(np.abs(exponents) > _LARGEST_EXPONENT)
    if extreme.size:
        raise InputError(
            f"{label}: column {extreme[0] + 1} is too large or too small to be solved beside others: "
            "rescale it"
        )
    return sides


def _flat(matrix: Matrix) -> Array:
    vector: Array = (matrix.toarray() if scipy.sparse.issparse(matrix) else matrix).reshape(-1)
    return vector


def check_vector_shape(shape: tuple[int, ...], label: str) -> None:
    if len(shape) == 2 and 1 not in shape:
        raise InputError(f"{label} is {shape[0]} x {shape[1]}, but a vector is one row or one column")


def check_pair(a_shape: tuple[int, ...], b_size: int, a_label: str, b_label: str) -> None:
    """Check that A has columns, and as many rows as b."""
    if a_shape[1] == 0:
        raise InputError(f"{a_label} has no columns")
    if a_shape[0] != b_size:
        raise InputError(f"{a_label} has {a_shape[0]:,} rows, but {b_label} has {b_size:,}")


def _as_dense(values: Any, label: str) -> Array:
    """Convert anything array-like to an array of numbers, with NaN for each masked or absent item."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # A masked item becomes NaN, reported below.
            array = np.asarray(values)
    except (ValueError, TypeError) as error:
        raise InputError(f"{label} is not a rectangle of numbers: do its rows differ in length?") from error
    if array.ndim == 0:
        raise InputError(f"{label} must be an array of numbers, not {type(values).__name__}")
    array = _from_objects(array, label) if array.dtype.kind == "O" else _numeric(array, label)
    if isinstance(values, list | tuple) and any(isinstance(row, np.ma.MaskedArray) for row in values):
        values = np.ma.array(values)
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        return np.where(values.mask, np.nan, array)
    return array


def _numeric(array: Matrix, label: str) -> Matrix:
    """Refuse an array that does not hold numbers, and bring extended precision down to double."""
    if array.dtype.kind not in "biufc":
        kind = {"U": "text", "S": "text", "V": "records", "M": "dates"}.get(array.dtype.kind, array.dtype)
        raise InputError(f"{label} holds {kind}, not numbers")
    if array.dtype.char in "gG":
        with np.errstate(over="ignore"):  # What double precision cannot hold is reported as infinite.
            return as_double(array)
    return array


def _from_objects(array: Array, label: str) -> Array:
    """Convert an array of Python objects, such as a DataFrame of mixed types gives.

    Text is refused, even where it spells a number.
    """
    kinds = set(map(type, array.flat))
    absent = {kind for kind in kinds if kind.__name__ in ("NoneType", "NAType")}
    others = sorted(k.__name__ for k in kinds - absent if not issubclass(k, numbers.Number | np.bool_))
    if others:
        raise InputError(f"{label} holds {others[0]} values, not only numbers")
    if absent:
        array = np.frompyfunc(lambda value: np.nan if type(value) in absent else value, 1, 1)(array)
    is_complex = any(issubclass(kind, complex | np.complexfloating) for kind in kinds)
    try:
        return array.astype(np.complex128 if is_complex else np.float64)
    except (OverflowError, TypeError, ValueError) as error:
        raise InputError(f"{label} holds a number that double precision cannot represent") from error


def _as_csr(values: Matrix, label: str) -> Matrix:
    """Convert any sparse matrix to CSR in double precision, with repeated entries added up."""
    check_extent(values.shape, values.nnz, label)
    _numeric(np.empty(0, values.dtype), label)
    try:
        _check_indices(values)
    except ValueError as error:
        raise InputError(f"{label} has corrupt sparse indices ({error})") from error
    if values.ndim > 2:
        return values
    if values.ndim == 1:
        values = values.reshape((-1, 1))
    # The values are widened first, because small integers would overflow as repeated entries are summed.
    with np.errstate(over="ignore"):
        if values.format == "coo":
            values = scipy.sparse.coo_array((as_double(values.data), values.coords), shape=values.shape)
        matrix = scipy.sparse.csr_array(values)
        matrix.data = as_double(matrix.data)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def _check_indices(matrix: Matrix) -> None:
    """Raise ValueError for bad indices, on which scipy's compiled code would crash or read other memory."""
    if matrix.format in ("csr", "csc", "bsr"):
        if (np.diff(matrix.indptr) < 0).any():
            raise ValueError("the index pointers decrease")
        matrix.check_format(full_check=True)


def _first_not_finite(matrix: Matrix) -> tuple[int, int] | None:
    """The row and column of the first NaN or infinite entry, or None if there is none."""
    if matrix.dtype.kind not in "fc":
        return None
    if scipy.sparse.issparse(matrix):
        finite = np.isfinite(matrix.data)
        if finite.all():
            return None
        entry = int(finite.argmin())
        return int(np.searchsorted(matrix.indptr, entry, side="right")) - 1, int(matrix.indices[entry])
    # Larger blocks let BLAS use its threads; a mapped file is held a small block at a time.
    step = block_rows(matrix.shape[1]) * (16 if large_mapping(matrix) is None else 1)
    for start in range(0, len(matrix), step):
        block = matrix[start : start + step]
        if not _surely_finite(block):
            cells = np.argwhere(~np.isfinite(block))
            if len(cells):
                return start + int(cells[0, 0]), int(cells[0, 1])
        release(matrix)
    return None


def _surely_finite(block: Array) -> bool:
    """Tell quickly that a block is all finite. The answer may also be False if only a row's sum overflows.

    A row's sum is finite only if its terms are, and BLAS sums as fast as memory can be read.
    """
    # BLAS cannot take half precision, a foreign byte order or a strided view.
    if block.dtype.char == "e" or not block.dtype.isnative or block.itemsize not in block.strides:
        return bool(np.isfinite(block).all())
    with np.errstate(all="ignore"):
        return bool(np.isfinite(block @ np.ones(block.shape[1], block.dtype)).all())
