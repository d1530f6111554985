"""One site's rows, visited a block at a time so that they need not fit in memory."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any, TypeAlias, TypeVar

import numpy as np

from fedlsq.solvers.exchange import Array, Request, Sums

# A dense array or a scipy.sparse.csr_array.
Matrix: TypeAlias = Any
Block: TypeAlias = tuple[Matrix, Array]
T = TypeVar("T")
Kernel: TypeAlias = Callable[[Matrix, Array], Sums]

# Few enough numbers for a block to stay in the processor's cache between two products, and just
# enough for OpenBLAS to share a product with a vector among its threads.
BLOCK_NUMBERS = 2**19
MIN_BLOCK_ROWS = 1024


def as_double(values: Matrix) -> Matrix:
    wanted = np.complex128 if values.dtype.kind == "c" else np.float64
    return values if values.dtype == wanted else values.astype(wanted)


def adjoint(a: Matrix) -> Matrix:
    if not hasattr(a, "indptr"):
        return a.conj().T if a.dtype.kind == "c" else a.T
    # Making a sparse transpose costs more than a small site's whole product, so the matrix keeps its own.
    kept: Any = vars(a)
    if "fedlsq_adjoint" not in kept:
        kept["fedlsq_adjoint"] = a.conj(copy=False).T
    return kept["fedlsq_adjoint"]


def cross(a: Matrix, b: Matrix) -> Matrix:
    """Aᴴb. `@` holds the interpreter's lock if the result is small, and `dot` copies a strided array."""
    return np.dot(adjoint(a), b) if isinstance(a, np.ndarray) and a.flags.forc else adjoint(a) @ b


def squared_norm(vector: Array) -> Array:
    """For a matrix, of each column."""
    if vector.ndim == 2:
        return np.asarray(
            np.einsum("ij,ij->j", vector.conj() if vector.dtype.kind == "c" else vector, vector).real
        )
    return np.asarray(np.vdot(vector, vector).real)


def scaled_by_row(a: Matrix, scale: Array) -> Matrix:
    return a * scale[:, None] if isinstance(a, np.ndarray) else a.multiply(scale[:, None]).tocsr()


def block_rows(columns: int) -> int:
    return max(MIN_BLOCK_ROWS, BLOCK_NUMBERS // max(columns, 1))


class Rows(ABC):
    """The rows (A, b) of one site."""

    # How many more it has, which a subset or a weight of zero leaves out.
    chosen_out = 0
    # The columns of b. With several, b is a matrix.
    sides = 1
    # Whether they lie in parts on other machines.
    is_spread = False

    def __init__(self, count: int, columns: int, is_complex: bool = False) -> None:
        self.count = count
        self.columns = columns
        self.is_complex = is_complex
        # What an operation derived from the rows alone. Losing it costs time, never correctness.
        self.cache: dict[str, Any] = {}

    @abstractmethod
    def blocks(self) -> Iterator[Block]:
        """Consecutive blocks in double precision, the same ones on every call."""

    def largest_b(self) -> float:
        return max((float(np.abs(b).max(initial=0)) for _, b in self.blocks()), default=0.0)

    def each(self, work: Callable[[Any], T]) -> list[T]:
        """The results of `work` on each part that has rows, where it lies.

        A part is rows of the same class.
        """
        return [work(self)]

    def check(self, request: Request) -> None:  # noqa: B027
        """A site's limits may refuse a round."""

    def total(self, kernel: Kernel) -> Sums:
        """The sum of `kernel` over the blocks, in order. It is empty where there are no blocks."""
        total: Sums = {}
        for a, b in self.blocks():
            part = kernel(a, b)
            total = added([total, part]) if total else part
        return total


class ArrayRows(Rows):
    """Rows held as a dense array of any numeric type, a memory map, or a CSR array."""

    def __init__(self, a: Matrix, b: Array) -> None:
        super().__init__(a.shape[0], a.shape[1], "c" in (a.dtype.kind, b.dtype.kind))
        self.a = a
        self.b = b
        self.sides = 1 if b.ndim == 1 else b.shape[1]
        is_one_block = not isinstance(a, np.ndarray) or 0 < self.count <= block_rows(self.columns)
        self._is_ready = is_one_block and all(part.dtype in (np.float64, np.complex128) for part in (a, b))

    def largest_b(self) -> float:
        """Without touching A, which may have to be read or converted."""
        starts = range(0, self.count, BLOCK_NUMBERS)
        return max(
            (float(np.abs(as_double(self.b[at : at + BLOCK_NUMBERS])).max()) for at in starts), default=0.0
        )

    def total(self, kernel: Kernel) -> Sums:
        return kernel(self.a, self.b) if self._is_ready else super().total(kernel)

    def blocks(self) -> Iterator[Block]:
        if not isinstance(self.a, np.ndarray):
            yield as_double(self.a), as_double(self.b)
            return
        step = block_rows(self.columns)
        for start in range(0, self.count, step):
            yield as_double(self.a[start : start + step]), as_double(self.b[start : start + step])


def added(parts: Sequence[Sums]) -> Sums:
    return {name: reduce(operator.add, (part[name] for part in parts)) for name in parts[0]}
