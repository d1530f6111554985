"""What a site adds up for a generalised linear model."""

from collections.abc import Callable, Iterator
from copy import copy
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from fedlsq.solvers.exchange import Array, Request, Sums, add_into, is_finite, zeros
from fedlsq.solvers.sums.declaration import operation
from fedlsq.solvers.sums.families import LINKS, Derivatives, Distribution, derivatives
from fedlsq.solvers.sums.observations import (
    Observations,
    ObservationSource,
    ObservedRows,
    out_of_range,
    whitened,
)
from fedlsq.solvers.sums.regression import WeightedBlock
from fedlsq.solvers.sums.rows import T, Weighing, cross, scaled_by_row

# The option by which a request for a step asks for the expected information, and not the observed one.
EXPECTED = "expected"
# A piece has few enough numbers to stay in the processor's cache through all that is done to it.
_PIECE_NUMBERS = 2**18
_PIECE_ROWS = 2**14
# A row's observed information may be zero or negative. It is raised to this share of the expected one.
_LEAST_OBSERVED = 1e-3


class Piece(NamedTuple):
    """Some consecutive rows, evaluated at a request's coefficients."""

    weighing: Weighing
    rows: Observations
    derivatives: Derivatives


class GlmRows(ObservedRows):
    """A site's rows for a generalised linear model.

    Seen as rows of least squares, they are the first step of R's `glm`, from means that are made from y.
    That gives a fit its start and its rank.
    """

    def __init__(self, source: ObservationSource, distribution: Distribution, link: str) -> None:
        super().__init__(source)
        self.distribution = distribution
        self.link = link
        self.is_spread = source.is_spread
        self._is_null = False

    def weighted_blocks(self) -> Iterator[WeightedBlock]:
        link = LINKS[self.link]
        for rows in self._observations():
            mean = self.distribution.first_means(rows.y, rows.weights)
            eta = link.link(mean)
            slope = link.slope(eta)
            root = np.abs(slope) * np.sqrt(rows.weights / self.distribution.variance(mean, 1 - mean))
            yield scaled_by_row(rows.a, root), root * (eta - rows.offset + (rows.y - mean) / slope), root

    def each(self, work: Callable[[Any], T]) -> list[T]:
        return self.source.each(partial(_on_part, work, self.distribution, self.link))

    @cached_property
    def null(self) -> "GlmRows":
        """The rows of the null model, which has a column of ones in place of the design."""
        null = copy(self)
        null._is_null = True
        null.columns = 1
        return null

    def codes(self, role: str) -> Array:
        return self.source.codes(role)

    def weighings(self, request: Request) -> Iterator[Weighing]:
        return (piece.weighing for piece in self.pieces(request, is_expected=True))

    def scored(self, request: Request) -> Iterator[tuple[Array, Array]]:
        for q, weights, scores in self.weighings(request):
            yield q, np.divide(scores, np.sqrt(weights), out=np.zeros_like(scores), where=weights > 0)

    def pieces(self, request: Request, is_expected: bool) -> Iterator[Piece]:
        """Evaluate the rows at the request's x, weighted by the expected or the observed information."""
        x, w = request.arrays["x"], request.arrays.get("w")
        distribution = self.distribution.for_request(request)
        for rows in self._observations():
            found = derivatives(distribution, self.link, rows.y, rows.a @ x + rows.offset)
            information = found.expected_information
            if not is_expected and found.observed_information is not information:
                information = np.maximum(found.observed_information, _LEAST_OBSERVED * information)
            if not (is_finite(found.half_deviance) and is_finite(information)):
                raise out_of_range()
            weights = rows.weights * information
            q = whitened(rows.a, w) * np.sqrt(weights)[:, None]
            yield Piece(Weighing(q, weights, rows.weights * found.score), rows, found)

    def _observations(self) -> Iterator[Observations]:
        step = min(max(_PIECE_NUMBERS // self.columns, 1024), _PIECE_ROWS)
        for rows in self.source.observations():
            if self._is_null:
                rows = rows._replace(a=np.ones((len(rows.y), 1)))
            for start in range(0, len(rows.y), step):
                yield Observations(*(part[start : start + step] for part in rows))


def _on_part(
    work: Callable[[GlmRows], T], distribution: Distribution, link: str, source: ObservationSource
) -> T:
    return work(GlmRows(source, distribution, link))


@operation(GlmRows, is_guarded=False, adds_over_parts=True)
def glm_totals(rows: GlmRows, request: Request) -> Sums:
    """The sums that no coefficient changes, and how many rows have a count that is not whole."""
    total = zeros(request.slots)
    for _, y, weights, _, trials in rows.source.observations():
        part = {
            "weight": weights.sum(),
            "response": weights @ y,
            "rest": weights @ (1 - y),
            "constant": 0.0,
            "fractions": 0,
        }
        is_binary = rows.distribution.is_bounded and np.isin(y, (0, 1)).all()
        if not is_binary:
            counts = y * trials
            part["constant"] = rows.distribution.constant(y, weights, trials).sum()
            part["fractions"] = np.count_nonzero(np.abs(counts - np.round(counts)) > 1e-3)
        add_into(total, part)
    return total


def step_pieces(rows: GlmRows, request: Request) -> Iterator[Piece]:
    """The rows as a Newton step weighs them: by the observed information, unless the request says not."""
    return rows.pieces(request, is_expected=bool(request.options.get(EXPECTED)))


def step_weighings(rows: GlmRows, request: Request) -> Iterator[Weighing]:
    return (piece.weighing for piece in step_pieces(rows, request))


def step_sums(piece: Piece, w: Array | None) -> Sums:
    """One piece's part of the sums of `glm_step`."""
    (q, _, scores), rows, found = piece
    score = cross(rows.a, scores)
    expected = found.expected_information
    pearson = np.divide(found.score**2, expected, out=np.zeros_like(expected), where=expected > 0)
    return {
        "information": cross(q, q),
        "score": score if w is None else w.T @ score,
        "deviance": 2 * (rows.weights @ found.half_deviance),
        "pearson": rows.weights @ pearson,
    }


@operation(GlmRows, weighings=step_weighings, adds_over_parts=True)
def glm_step(rows: GlmRows, request: Request) -> Sums:
    """The sums for one Newton step at x: the information WᵀHW, Wᵀ(score), the deviance and Pearson's χ²."""
    total = zeros(request.slots)
    for piece in step_pieces(rows, request):
        add_into(total, step_sums(piece, request.arrays.get("w")))
    return total


def _null_weighings(rows: GlmRows, request: Request) -> Iterator[Weighing]:
    return step_weighings(rows.null, request)


@operation(GlmRows, weighings=_null_weighings, adds_over_parts=True)
def glm_null_step(rows: GlmRows, request: Request) -> Sums:
    """The sums of `glm_step` for the null model, which has only a constant and the offset."""
    return dict(glm_step.compute(rows.null, request))


@operation(GlmRows, adds_over_parts=True)
def firth_step(rows: GlmRows, request: Request) -> Sums:
    """Firth's penalised score for a logistic model, and a bound on its slope.

    WWᵀ must be the inverse of the information at x.
    """
    w = request.arrays["w"]
    total = zeros(request.slots)
    for (q, _, scores), block, found in rows.pieces(request, is_expected=True):
        leverage = np.einsum("ij,ij->i", q, q)
        score = w.T @ (block.a.T @ (scores + leverage * (0.5 - block.y + found.score)))
        q *= np.sqrt(1 + leverage / block.weights)[:, None]
        add_into(total, {"information": cross(q, q), "score": score})
    return total
