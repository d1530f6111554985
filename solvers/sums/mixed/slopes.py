"""What a site adds up for a linear model with random slopes.

Z holds the columns of the design that have random effects, multiplied by the request's `basis`. The effects'
covariance over the residual variance is Γ = LLᵀ, where L is the request's `factor`. So a group's rows have
the covariance V = I + ZΓZᵀ. C is [AW, b − Ax], and for each group P = ZᵀV⁻¹Z and T = ZᵀV⁻¹C.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fedlsq.solvers.exchange import Array, Request, Sums, is_finite
from fedlsq.solvers.sums.declaration import operation
from fedlsq.solvers.sums.observations import ObservationSource, ObservedRows, out_of_range, whitened
from fedlsq.solvers.sums.regression import WeightedBlock, by_code
from fedlsq.solvers.sums.rows import Weighing, block_rows, scaled_by_row


class _Groups(NamedTuple):
    """The matrices of each group, stacked along the first axis."""

    p: Array
    t: Array
    # Γ times T: the effects that best predict each column of C.
    effects: Array
    # The covariance of the effects given the rows, over the residual variance.
    uncertainty: Array
    log_det: float


class SlopeRows(ObservedRows):
    """A site's rows for a linear model with random slopes."""

    def __init__(self, source: ObservationSource) -> None:
        super().__init__(source)
        self._random_columns = [column for block in source.random_columns for column in block]

    def weighted_blocks(self) -> Iterator[WeightedBlock]:
        for rows in self.source.observations():
            root = np.sqrt(rows.weights)
            yield scaled_by_row(rows.a, root), root * (rows.y - rows.offset), root

    def pieces(self, request: Request) -> Iterator[tuple[Array, Array, Array]]:
        """Blocks of Z and of C, with the group of each row."""
        x, w, basis = (request.arrays[name] for name in ("x", "w", "basis"))
        codes, done = self.source.codes("group"), 0
        step = block_rows(w.shape[1])
        for whole, b, _ in self.weighted_blocks():
            for start in range(0, len(b), step):
                a = whole[start : start + step]
                c = np.column_stack([a @ w, b[start : start + step] - a @ x])
                yield whitened(a[:, self._random_columns], basis), c, codes[done : done + len(c)]
                done += len(c)

    def groups(self, request: Request) -> _Groups:
        factor = request.arrays["factor"]
        size = len(factor)
        sums = np.zeros((self.source.codes("group").max() + 1, size, size + request.arrays["w"].shape[1] + 1))
        for z, c, codes in self.pieces(request):
            present, places = np.unique(codes, return_inverse=True)
            both = np.hstack([z, c])
            for effect, column in enumerate(z.T):
                sums[present, effect] += by_code(places, column[:, None] * both, len(present))
        squares, gamma = sums[:, :, :size], factor @ factor.T
        matrices = np.eye(size) + squares @ gamma
        signs, log_dets = np.linalg.slogdet(matrices)
        if not (is_finite(log_dets) and (signs > 0).all()):
            raise out_of_range()
        inverses = np.linalg.inv(matrices)
        p, t = np.split(inverses @ sums, [size], axis=2)
        return _Groups(p, t, gamma @ t, gamma @ inverses, float(log_dets.sum()))

    def remainders(self, request: Request, groups: _Groups) -> Iterator[tuple[Array, Array, Array]]:
        """The `pieces`, with V⁻¹C in place of C. That is what the groups' effects leave of it."""
        for z, c, codes in self.pieces(request):
            for effect, column in enumerate(z.T):
                c -= column[:, None] * groups.effects[codes, effect]
            yield z, c, codes

    def weighings(self, request: Request) -> Iterator[Weighing]:
        """A row's weight is its entry on the diagonal of V⁻¹, and its score its entry of V⁻¹(b − Ax)."""
        groups = self.groups(request)
        for z, left, codes in self.remainders(request, groups):
            explained = np.einsum("ni,nij,nj->n", z, groups.uncertainty[codes], z)
            yield Weighing(left[:, :-1], np.maximum(1 - explained, 0), left[:, -1])


def _summed_products(first: Array, second: Array) -> Array:
    """The sum over the groups of every entry of one matrix, in a row, times each of the other."""
    return np.asarray(first.reshape(len(first), -1).T @ second.reshape(len(second), -1))


@operation(SlopeRows)
def slope_sums(rows: SlopeRows, request: Request) -> Sums:
    """CᵀV⁻¹C and log det V, the number of groups, and the sums that give their derivatives in Γ.

    Those are of P, and of the products P·P, T·T and P·TTᵀ. The last is apart for AW and for the residual.
    """
    groups = rows.groups(request)
    p, t = groups.p, groups.t
    # As a sum of squares, the Gram matrix does not cancel where the effects explain nearly everything.
    standard_effects = (request.arrays["factor"].T @ t).reshape(-1, t.shape[2])
    gram = standard_effects.T @ standard_effects
    for _, left, _ in rows.remainders(request, groups):
        gram += left.T @ left
    of_terms, of_residual = t[:, :, :-1], t[:, :, -1:]
    return {
        "gram": gram,
        "log_det": np.array(groups.log_det),
        "groups": np.array(len(p)),
        "p": p.sum(axis=0),
        "p_p": _summed_products(p, p),
        "t_t": _summed_products(t, t),
        "p_terms": _summed_products(p, of_terms @ of_terms.transpose(0, 2, 1)),
        "p_residual": _summed_products(p, of_residual @ of_residual.transpose(0, 2, 1)),
    }
