"""What a site adds up for a multinomial logistic model.

Every level but the first has a coefficient for each column of the design, and x holds them level by level.
"""

from collections.abc import Iterator

import numpy as np

from fedlsq.solvers.exchange import Array, Request, Sums, add_into, zeros
from fedlsq.solvers.sums.categorical.categories import (
    CategoryRows,
    LevelProbabilities,
    check_range,
    checked_x,
    row_basis,
)
from fedlsq.solvers.sums.declaration import operation
from fedlsq.solvers.sums.observations import Observations, whitened
from fedlsq.solvers.sums.rows import Matrix, Weighing


def log_probabilities(a: Matrix, x: Array) -> Array:
    """The logarithm of each level's probability in each row. It keeps its digits where that is near 1."""
    eta = np.pad(a @ x.reshape(-1, a.shape[1]).T, ((0, 0), (1, 0)))
    likeliest = np.arange(len(eta)), eta.argmax(axis=1)
    eta -= eta[likeliest][:, None]
    others = np.exp(eta)
    others[likeliest] = 0
    logarithms: Array = eta - np.log1p(others.sum(axis=1))[:, None]
    return logarithms


def level_probabilities(a: Matrix, x: Array, w: Array) -> LevelProbabilities:
    logarithms = log_probabilities(a, x)
    size, levels = logarithms.shape
    q = np.zeros((levels, size, w.shape[1]))
    for level, own in enumerate(np.split(w, levels - 1), 1):
        q[level] = whitened(a, own)
    # Measured from the likeliest level, a gradient does not cancel where that level is nearly certain.
    q -= q[logarithms.argmax(axis=1), np.arange(size)]
    q -= np.einsum("nk,knr->nr", np.exp(logarithms), q)
    return LevelProbabilities(logarithms, q)


class MultinomialRows(CategoryRows):
    """A site's rows for a multinomial model."""

    def coefficients(self, request: Request) -> tuple[Array, Array]:
        return checked_x(request, (self.levels - 1) * self.columns), request.arrays["w"]

    def evaluated(self, request: Request) -> Iterator[tuple[Observations, LevelProbabilities]]:
        x, w = self.coefficients(request)
        for rows in self.pieces(self.levels * len(x)):
            found = level_probabilities(rows.a, x, w)
            check_range(found.logarithms[np.arange(len(rows.y)), rows.y])
            yield rows, found

    def weighing_shape(self, request: Request) -> tuple[int, int]:
        return self.levels * (self.levels - 1) // 2, self.columns

    def weighings(self, request: Request) -> Iterator[Weighing]:
        """The information has a block for each pair of levels, which weighs a row by both probabilities."""
        x, w = self.coefficients(request)
        basis = row_basis(np.hstack(np.split(w, self.levels - 1)))
        first, second = np.triu_indices(self.levels, 1)
        for rows in self.pieces(len(first) * self.columns):
            logarithms = log_probabilities(rows.a, x)
            weights = rows.weights * np.exp(logarithms[:, first] + logarithms[:, second]).T
            misses = -np.expm1(logarithms[np.arange(len(rows.y)), rows.y])
            q = np.sqrt(weights)[:, :, None] * whitened(rows.a, basis)
            yield Weighing(q, weights.sum(axis=0), rows.weights * misses)

    def scored(self, request: Request) -> Iterator[tuple[Array, Array]]:
        for rows, found in self.evaluated(request):
            yield found.gradients[rows.y, np.arange(len(rows.y))], rows.weights


@operation(MultinomialRows, adds_over_parts=True)
def multinomial_step(rows: MultinomialRows, request: Request) -> Sums:
    """The sums for one Newton step at x: the information WᵀHW, Wᵀ(score) and the deviance."""
    total = zeros(request.slots)
    for piece, (logarithms, gradients) in rows.evaluated(request):
        places = np.arange(len(piece.y))
        score = piece.weights @ gradients[piece.y, places]
        gradients *= np.sqrt(piece.weights * np.exp(logarithms.T))[:, :, None]
        stacked = gradients.reshape(-1, gradients.shape[2])
        deviance = -2 * (piece.weights @ logarithms[places, piece.y])
        add_into(total, {"information": stacked.T @ stacked, "score": score, "deviance": deviance})
    return total
