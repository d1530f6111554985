"""What a site adds up for a generalised linear model."""

from collections.abc import Callable, Iterator
from copy import copy
from functools import cached_property, partial
from typing import Any

import numpy as np

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Request, Sums, add_into, is_finite, zeros
from fedlsq.solvers.sums.families import FAMILIES, LINKS, Derivatives, derivatives
from fedlsq.solvers.sums.observations import (
    Guard,
    Observations,
    ObservationSource,
    Weighing,
    out_of_range,
    whitened,
)
from fedlsq.solvers.sums.regression import WeightedBlock, WeightedRows
from fedlsq.solvers.sums.rows import Rows, T, cross, scaled_by_row

# Few enough numbers to stay in the processor's cache through all that is done to them.
_PIECE_NUMBERS, _PIECE_ROWS = 2**18, 2**14
# Newton's weights may be zero or negative, and never fall below this share of the expected ones.
_LEAST_OBSERVED = 1e-3
# Every operation that goes through `at`, where the server's x sets the weights.
_WEIGHED_AT_X = (
    "glm_step",
    "glm_null_step",
    "firth_step",
    "row_scores",
    "jackknife_scores",
    "site_score",
    "cluster_scores",
)


class GlmRows(WeightedRows):
    """As rows of least squares, they are the first step of R's `glm`, from means that are made from y."""

    def __init__(self, source: ObservationSource, family: str, link: str, guard: Guard | None) -> None:
        super().__init__(source.count, source.columns)
        self.source, self.family, self.link, self._guard = source, FAMILIES[family], link, guard
        self.chosen_out, self.is_spread, self._is_null = source.chosen_out, source.is_spread, False
        self._kind = family, link

    def weighted_blocks(self) -> Iterator[WeightedBlock]:
        for rows in self._pieces():
            mean = self.family.start(rows.y, rows.weights)
            eta, link = LINKS[self.link].link(mean), LINKS[self.link]
            slope = link.slope(eta)
            root = np.abs(slope) * np.sqrt(rows.weights / self.family.variance(mean, 1 - mean))
            yield scaled_by_row(rows.a, root), root * (eta - rows.offset + (rows.y - mean) / slope), root

    def each(self, work: Callable[[Any], T]) -> list[T]:
        return self.source.each(partial(_on_part, work, self._kind))

    def check(self, request: Request) -> None:
        if self._guard is not None and request.operation in _WEIGHED_AT_X:
            self._guard(lambda work: self.each(partial(_on_weighings, work, request)), 0.0)

    @cached_property
    def null(self) -> "GlmRows":
        """With a column of ones in place of the design."""
        null = copy(self)
        null._is_null, null.columns = True, 1
        return null

    def codes(self, role: str) -> Array:
        return self.source.codes(role)

    def scored(self, x: Array, w: Array) -> Iterator[tuple[Array, Array]]:
        for (q, weights, scores), _, _ in self.at(x, w, is_expected=True):
            yield q, np.divide(scores, np.sqrt(weights), out=np.zeros_like(scores), where=weights > 0)

    def at(
        self, x: Array, w: Array | None, is_expected: bool
    ) -> Iterator[tuple[Weighing, Observations, Derivatives]]:
        for rows in self._pieces():
            found = derivatives(self.family, self.link, rows.y, rows.a @ x + rows.offset)
            information = found.expected
            if not is_expected and found.observed is not information:
                information = np.maximum(found.observed, _LEAST_OBSERVED * information)
            if not (is_finite(found.half_deviance) and is_finite(information)):
                raise out_of_range()
            weights = rows.weights * information
            q = whitened(rows.a, w) * np.sqrt(weights)[:, None]
            yield Weighing(q, weights, rows.weights * found.score), rows, found

    def _pieces(self) -> Iterator[Observations]:
        step = min(max(_PIECE_NUMBERS // self.columns, 1024), _PIECE_ROWS)
        for rows in self.source.observations():
            rows = rows._replace(a=np.ones((len(rows.y), 1))) if self._is_null else rows
            for start in range(0, len(rows.y), step):
                yield Observations(*(part[start : start + step] for part in rows))


def _on_part(work: Callable[[GlmRows], T], kind: tuple[str, str], source: ObservationSource) -> T:
    return work(GlmRows(source, *kind, None))


def _on_weighings(work: Callable[[Iterator[Weighing]], T], request: Request, rows: GlmRows) -> T:
    is_expected = request.operation not in ("glm_step", "glm_null_step") or bool(
        request.options.get("expected")
    )
    rows = rows.null if request.operation == "glm_null_step" else rows
    return work(each for each, _, _ in rows.at(request.arrays["x"], request.arrays.get("w"), is_expected))


def _glm(rows: Rows) -> GlmRows:
    if not isinstance(rows, GlmRows):
        raise InputError("its design is not that of a generalised linear model")
    return rows


def glm_totals(rows: Rows, request: Request) -> Sums:
    """The sums that no coefficient moves, and how many rows have a count that is not whole."""
    glm, total = _glm(rows), zeros(request.slots)
    for _, y, weights, _, trials in glm.source.observations():
        counts = y * trials
        is_binary = glm.family.is_bounded and np.isin(y, (0, 1)).all()
        part = {
            "weight": weights.sum(),
            "response": weights @ y,
            "rest": weights @ (1 - y),
            "constant": 0.0 if is_binary else glm.family.constant(y, weights, trials).sum(),
            "fractions": 0 if is_binary else np.count_nonzero(np.abs(counts - np.round(counts)) > 1e-3),
        }
        add_into(total, part)
    return total


def glm_step(rows: Rows, request: Request) -> Sums:
    """At x: WᵀHW, Wᵀ(score), the deviance and Pearson's statistic.

    H is the observed information or the expected.
    """
    w, total = request.arrays.get("w"), zeros(request.slots)
    for (q, _, scores), block, found in _glm(rows).at(
        request.arrays["x"], w, bool(request.options.get("expected"))
    ):
        score, expected = cross(block.a, scores), found.expected
        squares = np.divide(found.score**2, expected, out=np.zeros_like(expected), where=expected > 0)
        part = {
            "information": cross(q, q),
            "score": score if w is None else w.T @ score,
            "deviance": 2 * (block.weights @ found.half_deviance),
            "pearson": block.weights @ squares,
        }
        add_into(total, part)
    return total


def glm_null_step(rows: Rows, request: Request) -> Sums:
    """The same for the model with a constant alone, beside the offset."""
    return glm_step(_glm(rows).null, request)


def firth_step(rows: Rows, request: Request) -> Sums:
    """With WWᵀ the inverse information at x: Firth's score for a logistic model, and a bound on its slope."""
    x, w, total = request.arrays["x"], request.arrays["w"], zeros(request.slots)
    for (q, _, scores), block, found in _glm(rows).at(x, w, is_expected=True):
        leverage = np.einsum("ij,ij->i", q, q)
        score = w.T @ (block.a.T @ (scores + leverage * (0.5 - block.y + found.score)))
        q *= np.sqrt(1 + leverage / block.weights)[:, None]
        add_into(total, {"information": cross(q, q), "score": score})
    return total


GLM_OPERATIONS = (glm_totals, glm_step, glm_null_step)
