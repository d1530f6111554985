"""What a site adds up for a fit's standard errors and sums of squares, whatever the kind of model."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeAlias

import numpy as np
import scipy.sparse

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Request, Sums, add_into, zeros
from fedlsq.solvers.sums.declaration import operation
from fedlsq.solvers.sums.rows import Block, Matrix, Rows, added, block_rows

# Rows of A and b, already scaled by the roots of their weights, and those roots.
WeightedBlock: TypeAlias = tuple[Matrix, Array, Array]

# A leverage that is closer to 1 than this is 1 but for rounding.
_FULL_LEVERAGE = 1 - 1e-9


class WeightedRows(Rows):
    """Rows that come from a table, each with a weight."""

    @abstractmethod
    def weighted_blocks(self) -> Iterator[WeightedBlock]:
        """Consecutive blocks, the same ones on every call."""

    def blocks(self) -> Iterator[Block]:
        return ((a, b) for a, b, _ in self.weighted_blocks())

    def codes(self, role: str) -> Array:
        """Each row's `stratum`, `group` or `cluster`, numbered from 0. All are 0 if the model has none."""
        return np.zeros(self.count, np.intp)

    def scored(self, request: Request) -> Iterator[tuple[Array, Array]]:
        """Blocks of Q = AW, and of the residuals at x. A row of Q times its residual is that row's score."""
        x, w = request.arrays["x"], request.arrays["w"]
        step = block_rows(w.shape[1])
        for a, b in self.blocks():
            residual = b - a @ x
            for start in range(0, len(b), step):
                yield a[start : start + step] @ w, residual[start : start + step]


def by_code(codes: Array, values: Array, count: int) -> Array:
    """For each code from 0 to `count` − 1, the sum of the rows of `values` that have it."""
    ones = scipy.sparse.csc_array(
        (np.ones(len(codes)), codes, np.arange(len(codes) + 1)), (count, len(codes))
    )
    return np.asarray(ones @ values)


def _weighted_total(
    rows: WeightedRows, request: Request, kernel: Callable[[Matrix, Array, Array], Sums]
) -> Sums:
    total = zeros(request.slots)
    for block in rows.weighted_blocks():
        add_into(total, kernel(*block))
    return total


@operation(WeightedRows, is_guarded=False, adds_over_parts=True)
def totals(rows: WeightedRows, request: Request) -> Sums:
    """The sums of the weights and of their logarithms, and the weighted sums of y and of each column."""

    def kernel(a: Matrix, b: Array, root: Array) -> Sums:
        root = np.ascontiguousarray(root)
        logs = 2 * np.log(root).sum()
        return {"weight": root @ root, "log_weight": logs, "response": root @ b, "columns": a.T @ root}

    return _weighted_total(rows, request, kernel)


@operation(WeightedRows, is_guarded=False, adds_over_parts=True)
def spread(rows: WeightedRows, request: Request) -> Sums:
    """Two weighted sums of squares: of y about `mean`, and of 1 about its best fit, A·`constant`."""
    mean, constant = request.arrays["mean"], request.arrays["constant"]

    def kernel(a: Matrix, b: Array, root: Array) -> Sums:
        return {"centred": np.square(b - mean * root).sum(), "misfit": np.square(root - a @ constant).sum()}

    return _weighted_total(rows, request, kernel)


@operation(WeightedRows, adds_over_parts=True)
def row_scores(rows: WeightedRows, request: Request) -> Sums:
    """The middle of the HC0 sandwich: Σ r²qqᵀ over the rows q of AW and their residuals r."""
    total = zeros(request.slots)
    for q, residual in rows.scored(request):
        q *= residual[:, None]
        total["middle"] += q.T @ q
    return total


@operation(WeightedRows)
def jackknife_scores(rows: WeightedRows, request: Request) -> Sums:
    """The middle of the HC3 sandwich, with r/(1 − leverage) for r, and how many rows have leverage 1."""
    total = added(rows.each(partial(_jackknife_of_part, request)))
    # For a real factor W, this matrix is part of the identity. A made-up W could give one chosen row
    # a leverage near 1, and with it all the weight.
    gram = total.pop("gram")
    if not np.isfinite(gram).all() or np.linalg.eigvalsh(gram)[-1] > 1.001:
        raise InputError("the factor that it was sent does not belong to its rows")
    return total


def _jackknife_of_part(request: Request, rows: WeightedRows) -> Sums:
    total = zeros({**request.slots, "gram": request.slots["middle"]})
    for q, residual in rows.scored(request):
        total["gram"] += q.T @ q
        leverage = np.einsum("ij,ij->i", q, q)
        is_full = leverage > _FULL_LEVERAGE
        q *= np.where(is_full, 0, residual / (1 - leverage))[:, None]
        total["middle"] += q.T @ q
        total["undefined"] += is_full.sum()
    return total


@operation(WeightedRows)
def site_score(rows: WeightedRows, request: Request) -> Sums:
    """This site's term in the middle of a sandwich clustered by site: ssᵀ, where s is its total score."""
    score = np.sum(rows.each(partial(_score_of_part, request)), axis=0)
    return {"middle": np.outer(score, score)}


def _score_of_part(request: Request, rows: WeightedRows) -> Array:
    return np.asarray(np.sum([q.T @ residual for q, residual in rows.scored(request)], axis=0))


@operation(WeightedRows)
def cluster_scores(rows: WeightedRows, request: Request) -> Sums:
    """The sum of ssᵀ over the clusters within this site, where s is a cluster's score, and their number."""
    codes = rows.codes("cluster")
    scores = np.zeros((codes.max() + 1, request.arrays["w"].shape[1]))
    start = 0
    for q, residual in rows.scored(request):
        scores += by_code(codes[start : start + len(q)], q * residual[:, None], len(scores))
        start += len(q)
    return {"middle": scores.T @ scores, "clusters": np.array(len(scores))}
