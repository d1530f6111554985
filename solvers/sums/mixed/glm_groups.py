"""What a site adds up for a generalised linear model with a random intercept.

The score of a group's likelihood is the posterior mean of its scores given the intercept. The information is
the posterior mean of their information, less their variance.

In a large group those two nearly cancel. So its rows are centred, and their mean is taken to shift the
intercept's distribution instead. That is the same likelihood, but its two parts no longer cancel.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from fedlsq.solvers.exchange import Array, Request, Sums, is_finite
from fedlsq.solvers.sums.declaration import operation
from fedlsq.solvers.sums.families import Distribution
from fedlsq.solvers.sums.glm import GlmRows
from fedlsq.solvers.sums.mixed.quadrature import GroupedPiece, Integrand, LogisticIntegrand, Posterior
from fedlsq.solvers.sums.observations import Observations, ObservationSource, out_of_range, whitened
from fedlsq.solvers.sums.rows import T, Weighing, scaled_by_row

# The name of the request's array that holds the variance of the intercepts.
VARIANCE = "variance"
# A piece's rows at all the nodes stay in the processor's cache.
_PIECE_ROWS = 2048
# The groups' scores are held for as many nodes at a time as make so many numbers.
_MOST_HELD = 2**24


class _Round(NamedTuple):
    """One round's sums, and for each piece the posterior means of its rows' information and scores."""

    sums: Sums
    information: list[Array]
    scores: list[Array]


class GroupedGlmRows(GlmRows):
    """A site's rows for a generalised linear model, with the groups that they are in."""

    def __init__(self, source: ObservationSource, distribution: Distribution, link: str) -> None:
        super().__init__(source, distribution, link)
        # A group may have rows in any part of a table, so the rows are gone through in this process.
        self.is_spread = False
        self._latest: tuple[list[bytes], _Round] | None = None

    def each(self, work: Callable[[Any], T]) -> list[T]:
        return [work(self)]

    def small_pieces(self) -> Iterator[Observations]:
        for rows in self.source.observations():
            for start in range(0, len(rows.y), _PIECE_ROWS):
                yield Observations(*(part[start : start + _PIECE_ROWS] for part in rows))

    @cached_property
    def grouped_pieces(self) -> list[GroupedPiece]:
        """The groups of each of the `small_pieces`."""
        codes, start, pieces = self.codes("group"), 0, []
        for rows in self.small_pieces():
            size = len(rows.y)
            groups, places = np.unique(codes[start : start + size], return_inverse=True)
            adder = scipy.sparse.csc_array((np.array(rows.weights), places, np.arange(size + 1)))
            pieces.append(GroupedPiece(np.array(rows.y), groups, places, adder))
            start += size
        return pieces

    def round_for(self, request: Request) -> _Round:
        """Integrate at the request's parameters. The guard asks for that too, so the latest is kept."""
        key = [request.arrays[name].tobytes() for name in ("x", "w", VARIANCE)]
        if self._latest is None or self._latest[0] != key:
            self._latest = key, _integrated(self, request)
        return self._latest[1]


def _posterior_weighings(rows: GroupedGlmRows, request: Request) -> Iterator[Weighing]:
    _, information, scores = rows.round_for(request)
    for piece, weights, own_scores in zip(rows.small_pieces(), information, scores, strict=True):
        q = whitened(piece.a, request.arrays["w"]) * np.sqrt(weights)[:, None]
        yield Weighing(q, weights, own_scores)


@operation(GroupedGlmRows, weighings=_posterior_weighings)
def glm_group_step(rows: GroupedGlmRows, request: Request) -> Sums:
    """The sums for one Newton step in x and σ: the deviance, the score and the information.

    The last entry of the score, and the last row and column of the information, are those of σ. The rest is
    in the columns of W. `precisions` has the sums of the powers 0, 1 and 2 of each group's precision, which
    is one over the variance that its intercept would be estimated with, σ² included.
    """
    return rows.round_for(request).sums


def _integrated(rows: GroupedGlmRows, request: Request) -> _Round:
    x, w, variance = request.arrays["x"], request.arrays["w"], float(request.arrays[VARIANCE][0])
    if not variance >= 0:
        raise out_of_range()
    etas = [piece.a @ x + piece.offset for piece in rows.small_pieces()]
    group_count = int(rows.codes("group").max()) + 1
    kind = LogisticIntegrand if rows.link == "logit" else Integrand
    integrand = kind(rows.distribution, rows.link, rows.grouped_pieces, etas, variance**0.5, group_count)
    posterior = integrand.posterior()
    moments = _Moments(rows, w, integrand, posterior)
    batch = max(_MOST_HELD // (group_count * (w.shape[1] + 1)), 1)
    for first in range(0, posterior.nodes.shape[1], batch):
        moments.add_nodes(slice(first, first + batch))
    precision = posterior.information / (1 + variance * posterior.information)
    sums = {
        "information": moments.information + moments.mean_scores.T @ moments.mean_scores,
        "score": moments.mean_scores.sum(axis=0),
        "deviance": np.array(posterior.deviance),
        "precisions": np.array([group_count, precision.sum(), precision @ precision]),
    }
    if not all(map(is_finite, sums.values())):
        raise out_of_range()
    return _Round(sums, moments.row_information, moments.row_scores)


class _Moments:
    """The posterior means over the nodes that have been added so far, in the columns of W and then σ."""

    def __init__(self, rows: GroupedGlmRows, w: Array, integrand: Integrand, posterior: Posterior) -> None:
        self._rows, self._w, self._integrand, self._posterior = rows, w, integrand, posterior
        size = w.shape[1] + 1
        # The mean information given the intercepts, less the mean products of the groups' scores.
        self.information = np.zeros((size, size))
        self.mean_scores = np.zeros((integrand.group_count, size))
        self.row_information = [np.zeros(len(eta)) for eta in integrand.etas]
        self.row_scores = [np.zeros(len(eta)) for eta in integrand.etas]
        self._is_centred = integrand.sigma**2 * posterior.information > 1
        self._centres = self._weighted_means()

    def _weighted_means(self) -> Array:
        """The mean row of AW in each group that is centred, weighted as at its mode. The others have 0."""
        integrand, posterior = self._integrand, self._posterior
        means = np.zeros((integrand.group_count, self._w.shape[1]))
        if self._is_centred.any():
            at_modes = integrand.rows_at(posterior.modes)
            for rows, piece, (_, own) in zip(
                self._rows.small_pieces(), integrand.pieces, at_modes, strict=True
            ):
                weighted = scaled_by_row(rows.a, own[:, 0])
                means[piece.groups] += whitened(piece.adder @ weighted, self._w)
            means[self._is_centred] /= posterior.information[self._is_centred, None]
            means[~self._is_centred] = 0
        return means

    def add_nodes(self, chosen: slice) -> None:
        nodes, shares = self._posterior.nodes[:, chosen], self._posterior.shares[:, chosen]
        scores = self._scores_from_rows(nodes, shares)
        centred = self._is_centred
        if centred.any():
            scores[centred] += self._scores_from_distribution(nodes[centred], shares[centred])
        self.mean_scores += np.einsum("gk,gkr->gr", shares, scores)
        scores *= np.sqrt(shares)[:, :, None]
        stacked = scores.reshape(-1, scores.shape[2])
        self.information -= stacked.T @ stacked

    def _scores_from_rows(self, nodes: Array, shares: Array) -> Array:
        """Add the rows' information, and return what they give to each group's score at each node."""
        integrand, information = self._integrand, self.information
        count = nodes.shape[1]
        scores = np.zeros((*nodes.shape, len(information)))
        # To a centred group's rows, σ makes no difference.
        of_sigma = nodes * ~self._is_centred[:, None]
        pieces = zip(self._rows.small_pieces(), integrand.pieces, integrand.rows_at(nodes), strict=True)
        for at, (rows, piece, (own_scores, own_information)) in enumerate(pieces):
            groups, size = piece.groups[piece.places], len(rows.y)
            q = np.ones((size, len(information)))
            q[:, :-1] = whitened(rows.a, self._w) - self._centres[groups]
            own_shares = shares.take(groups, axis=0)
            mean = rows.weights * np.maximum(np.einsum("nk,nk->n", own_shares, own_information), 0)
            self.row_information[at] += mean
            self.row_scores[at] += rows.weights * np.einsum("nk,nk->n", own_shares, own_scores)
            information[:-1, :-1] += (q[:, :-1].T * mean) @ q[:, :-1]
            q *= rows.weights[:, None]

            if not self._is_centred[piece.groups].all():
                own_of_sigma = of_sigma.take(groups, axis=0)
                weighted = own_shares * own_information * own_of_sigma
                across = weighted.sum(axis=1) @ q[:, :-1]
                information[-1, :-1] += across
                information[:-1, -1] += across
                information[-1, -1] += rows.weights @ np.einsum("nk,nk->n", weighted, own_of_sigma)

            # A sparse matrix with a row for each group and node adds up the scores of all of them at once.
            targets = np.arange(len(piece.groups) * count, dtype=np.int32).reshape(-1, count)
            starts = np.arange(size + 1, dtype=np.int32) * count
            entries = own_scores.ravel(), targets.take(piece.places, axis=0).ravel(), starts
            adder = scipy.sparse.csc_array(entries, (targets.size, size))
            scores[piece.groups] += (adder @ q).reshape(len(piece.groups), count, -1)
        scores[:, :, -1] *= of_sigma
        return scores

    def _scores_from_distribution(self, nodes: Array, shares: Array) -> Array:
        """The same for the normal distribution of the centred groups' intercepts."""
        sigma, information = self._integrand.sigma, self.information
        centres = self._centres[self._is_centred] / sigma
        across = 2 / sigma * (shares * nodes).sum(axis=1) @ centres
        information[:-1, :-1] += (centres.T * shares.sum(axis=1)) @ centres
        information[-1, :-1] += across
        information[:-1, -1] += across
        information[-1, -1] += np.vdot(shares, 3 * nodes**2 - 1) / sigma**2
        of_sigma = (nodes**2 - 1) / sigma
        return np.concatenate([nodes[:, :, None] * centres[:, None, :], of_sigma[:, :, None]], axis=2)
