"""One site's rows, visited a block at a time so that they need not fit in memory."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from fedlsq.solvers.errors import InputError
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
    """The values in double precision, real or complex. They are not copied if they already are."""
    wanted = np.complex128 if values.dtype.kind == "c" else np.float64
    return values if values.dtype == wanted else values.astype(wanted)


def adjoint(a: Matrix) -> Matrix:
    """The conjugate transpose Aᴴ of a dense or sparse matrix."""
    if not hasattr(a, "indptr"):
        return a.conj().T if a.dtype.kind == "c" else a.T
    # Making a sparse transpose costs more than a small site's whole product, so the matrix keeps its own.
    kept: Any = vars(a)
    if "fedlsq_adjoint" not in kept:
        kept["fedlsq_adjoint"] = a.conj(copy=False).T
    return kept["fedlsq_adjoint"]


def cross(a: Matrix, b: Matrix) -> Matrix:
    """The product Aᴴb."""
    # `@` holds the interpreter's lock if the result is small, but `dot` copies a strided array.
    if isinstance(a, np.ndarray) and a.flags.forc:
        return np.dot(adjoint(a), b)
    return adjoint(a) @ b


def squared_norm(vector: Array) -> Array:
    """The squared length of a vector, or of each column of a matrix."""
    if vector.ndim == 2:
        return np.asarray(
            np.einsum("ij,ij->j", vector.conj() if vector.dtype.kind == "c" else vector, vector).real
        )
    return np.asarray(np.vdot(vector, vector).real)


def scaled_by_row(a: Matrix, scale: Array) -> Matrix:
    return a * scale[:, None] if isinstance(a, np.ndarray) else a.multiply(scale[:, None]).tocsr()


def block_rows(columns: int) -> int:
    """How many rows to put in a block of this width."""
    return max(MIN_BLOCK_ROWS, BLOCK_NUMBERS // max(columns, 1))


class Weighing(NamedTuple):
    """A block of rows as they enter one round's sums."""

    # The rows of AW, each already scaled by the root of its weight. If the sums have several matrices that
    # each weigh the rows in their own way, it is a stack, with the rows of each of those.
    q: Array
    weights: Array
    scores: Array


# Applies a function to a round's weighings in each part of a site's rows, and gives the results.
Weighed: TypeAlias = Callable[[Callable[[Iterator[Weighing]], Any]], list[Any]]
# A site's check on a round, which raises to refuse it. It is given the rows as the round weighs them,
# and for a Cox model how far the risk sets hang on one row each, from 0 to 1.
Guard: TypeAlias = Callable[[Weighed, float], None]


class PoolCounts(NamedTuple):
    """The total of an operation's `counts_for_pool` over the other members of a site's pool."""

    # A count of `fewest` or more is a huge number here, which only says that it is enough.
    of_others: Array
    # The highest --min-level-rows among the members, by which they all decide alike.
    fewest: int


class OwnFit(NamedTuple):
    """A site's fit of a model to its own rows. Both arrays are 0 for a coefficient that it cannot give."""

    site: str
    estimates: Array
    std_errors: Array
    # For each coefficient, whether enough other sites have an estimate to hide this one, as far as it knows.
    is_hidden: Array


class Rows(ABC):
    """The rows (A, b) of one site."""

    # How many further rows the site has, which a subset or a weight of zero leaves out.
    chosen_out = 0
    # How many columns b has. With several, b is a matrix.
    sides = 1
    # Whether the rows lie in parts on other machines.
    is_spread = False
    # Whether the rows weigh the same whatever coefficients the server sends, so that they need no guard.
    has_fixed_weights = False
    # Set by a site that has limits.
    guard: Guard | None = None
    # The site's --min-level-rows, for an operation that itself hides what a few rows would show.
    fewest = 1
    # For such an operation in a pool: what the other members have in the round that is being answered.
    pool_counts: PoolCounts | None = None
    # Set for the rows of a model: fits it to these rows alone, with the options that a request has.
    fit_alone: Callable[[Request], OwnFit] | None = None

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
        """Run `work` on each part that has rows, on the machine that holds it, and give the results.

        A part is rows of the same class. Rows that are not spread are their own only part.
        """
        return [work(self)]

    def weighings(self, request: Request) -> Iterator[Weighing]:
        """The rows as they are weighted at the request's coefficients, for the guard to judge."""
        raise InputError("its limits cannot judge this request, and so refuse it")

    def weighing_shape(self, request: Request) -> tuple[int, int]:
        """How many matrices the stack of a `Weighing` has, and at most how many columns."""
        # A round may weigh one more column than A has, as for the negative binomial's theta.
        return 1, self.columns + 1

    def check_round(self, weighings: Callable[[Any, Request], Iterator[Weighing]], request: Request) -> None:
        """Let the guard refuse a round, given how the round's operation weighs the rows."""
        if self.guard is not None:
            self.guard(lambda work: self.each(partial(_on_weighings, work, weighings, request)), 0.0)

    def total(self, kernel: Kernel) -> Sums:
        """The sum of `kernel` over the blocks, in order. It is empty where there are no blocks."""
        total: Sums = {}
        for a, b in self.blocks():
            part = kernel(a, b)
            total = added([total, part]) if total else part
        return total


class ArrayRows(Rows):
    """Rows held as a dense array of any numeric type, a memory map, or a CSR array."""

    has_fixed_weights = True

    def __init__(self, a: Matrix, b: Array) -> None:
        super().__init__(a.shape[0], a.shape[1], "c" in (a.dtype.kind, b.dtype.kind))
        self.a = a
        self.b = b
        self.sides = 1 if b.ndim == 1 else b.shape[1]
        is_one_block = not isinstance(a, np.ndarray) or 0 < self.count <= block_rows(self.columns)
        self._is_ready = is_one_block and all(part.dtype in (np.float64, np.complex128) for part in (a, b))

    def largest_b(self) -> float:
        """The largest size in b, found without touching A, which may have to be read or converted."""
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


def _on_weighings(
    work: Callable[[Iterator[Weighing]], T],
    weighings: Callable[[Any, Request], Iterator[Weighing]],
    request: Request,
    rows: Rows,
) -> T:
    return work(weighings(rows, request))


def added(parts: Sequence[Sums]) -> Sums:
    """The sum of several sets of named arrays, name by name."""
    return {name: reduce(operator.add, (part[name] for part in parts)) for name in parts[0]}
