"""What a site adds up for the inference on a fit. As everywhere, only sums over rows leave it."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeAlias

import numpy as np
import scipy.sparse

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Request, Sums, add_into, zeros
from fedlsq.solvers.sums.rows import Block, Matrix, Rows, added, block_rows

# Rows of A and b, already scaled by the roots of their weights, and those roots.
WeightedBlock: TypeAlias = tuple[Matrix, Array, Array]

# Closer to 1 than this, a leverage is 1 but for rounding.
_FULL_LEVERAGE = 1 - 1e-9


class WeightedRows(Rows):
    @abstractmethod
    def weighted_blocks(self) -> Iterator[WeightedBlock]: ...

    def blocks(self) -> Iterator[Block]:
        return ((a, b) for a, b, _ in self.weighted_blocks())

    def codes(self, role: str) -> Array:
        """As `ObservationSource.codes`."""
        return np.zeros(self.count, np.intp)

    def scored(self, x: Array, w: Array) -> Iterator[tuple[Array, Array]]:
        """Blocks of Q = AW and of the residual, whose product is each row's score."""
        step = block_rows(w.shape[1])
        for a, b in self.blocks():
            residual = b - a @ x
            for start in range(0, len(b), step):
                yield a[start : start + step] @ w, residual[start : start + step]


def of_table(rows: Rows) -> WeightedRows:
    if not isinstance(rows, WeightedRows):
        raise InputError("its rows do not come from a table")
    return rows


def by_code(codes: Array, values: Array, count: int) -> Array:
    """The sum of the rows of `values` that have each code."""
    ones = scipy.sparse.csc_array(
        (np.ones(len(codes)), codes, np.arange(len(codes) + 1)), (count, len(codes))
    )
    return np.asarray(ones @ values)


def _whitened(rows: Rows, request: Request) -> Iterator[tuple[Array, Array]]:
    return of_table(rows).scored(request.arrays["x"], request.arrays["w"])


def _weighted_total(rows: Rows, request: Request, kernel: Callable[[Matrix, Array, Array], Sums]) -> Sums:
    total = zeros(request.slots)
    for block in of_table(rows).weighted_blocks():
        add_into(total, kernel(*block))
    return total


def totals(rows: Rows, request: Request) -> Sums:
    """The sums of the weights and of their logarithms, and the weighted sums of y and of each column."""

    def kernel(a: Matrix, b: Array, root: Array) -> Sums:
        root = np.ascontiguousarray(root)
        logs = 2 * np.log(root).sum()
        return {"weight": root @ root, "log_weight": logs, "response": root @ b, "columns": a.T @ root}

    return _weighted_total(rows, request, kernel)


def spread(rows: Rows, request: Request) -> Sums:
    """Weighted sums of squares: of y about `mean`, and of 1 about its best fit, A·`constant`."""
    mean, constant = request.arrays["mean"], request.arrays["constant"]

    def kernel(a: Matrix, b: Array, root: Array) -> Sums:
        return {"centred": np.square(b - mean * root).sum(), "misfit": np.square(root - a @ constant).sum()}

    return _weighted_total(rows, request, kernel)


def row_scores(rows: Rows, request: Request) -> Sums:
    """Σ r²qqᵀ over the rows q of AW: the middle of the HC0 sandwich."""
    total = zeros(request.slots)
    for q, residual in _whitened(rows, request):
        q *= residual[:, None]
        total["middle"] += q.T @ q
    return total


def jackknife_scores(rows: Rows, request: Request) -> Sums:
    """The same with r/(1 − leverage) for r, as HC3 has it, and the number of rows whose leverage is 1."""
    total = added(rows.each(partial(_jackknife, request)))
    # True of any real factor. A made-up W could give one chosen row a leverage near 1, and all the weight.
    if not np.isfinite(gram := total.pop("gram")).all() or np.linalg.eigvalsh(gram)[-1] > 1.001:
        raise InputError("the factor that it was sent does not belong to its rows")
    return total


def _jackknife(request: Request, rows: Rows) -> Sums:
    total = zeros({**request.slots, "gram": request.slots["middle"]})
    for q, residual in _whitened(rows, request):
        total["gram"] += q.T @ q
        leverage = np.einsum("ij,ij->i", q, q)
        is_full = leverage > _FULL_LEVERAGE
        q *= np.where(is_full, 0, residual / (1 - leverage))[:, None]
        total["middle"] += q.T @ q
        total["undefined"] += is_full.sum()
    return total


def site_score(rows: Rows, request: Request) -> Sums:
    """ssᵀ for s = Σ rq: this site's term in the middle of the clustered sandwich."""
    score = np.sum(rows.each(partial(_score, request)), axis=0)
    return {"middle": np.outer(score, score)}


def _score(request: Request, rows: Rows) -> Array:
    return np.asarray(np.sum([q.T @ residual for q, residual in _whitened(rows, request)], axis=0))


def cluster_scores(rows: Rows, request: Request) -> Sums:
    """The same over the clusters within this site, and how many there are."""
    codes, start = of_table(rows).codes("cluster"), 0
    scores = np.zeros((codes.max() + 1, request.arrays["w"].shape[1]))
    for q, residual in _whitened(rows, request):
        scores += by_code(codes[start : (start := start + len(q))], q * residual[:, None], len(scores))
    return {"middle": scores.T @ scores, "clusters": np.array(len(scores))}


FIT_OPERATIONS = (totals, spread, row_scores, jackknife_scores, site_score, cluster_scores)
