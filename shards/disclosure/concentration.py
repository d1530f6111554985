"""A server chooses x, and an extreme x puts all of a model's weight on one row. This refuses such a round."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from fedlsq.shards.disclosure.gate import Gate
from fedlsq.shards.disclosure.limits import Limits
from fedlsq.shards.disclosure.refusal import Refusal
from fedlsq.shards.disclosure.single_rows import MAX_LEVERAGE, SINGLED_OUT
from fedlsq.solvers.errors import TOO_FAR
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.sums.rows import Weighed, Weighing

# The most that one row may have of a site's weight, and of its residuals.
MAX_WEIGHT, MAX_SCORE = 0.99, 0.999
# How far the risk sets may hang on one row each.
MAX_RISK = 0.98


class RoundTotals(NamedTuple):
    """What some rows weigh in one round."""

    # QᵀQ, where Q holds the rows as they enter the round's sums: a stack, with one for each matrix of those.
    gram: Array
    weight: float
    # The sum of the scores' sizes.
    score: float
    risk_concentration: float


class RoundGuard:
    """Judges each round of a fit, and counts them, as each is a new view of the rows."""

    def __init__(self, limits: Limits, gate: Gate) -> None:
        self._most_rounds = limits.max_fit_rounds
        self._gate = gate
        # A row that the operator has agreed to show has all the weight in its own direction, in every round.
        self._checks_weights = limits.min_level_rows > 1 and not gate.lets_through(SINGLED_OUT)
        self.rounds = 0
        # With --pool-limits, what the other sites' rows weigh in the round that is being answered.
        self.others: RoundTotals | None = None

    def __call__(self, weighed: Weighed, risk_concentration: float) -> None:
        self.rounds += 1
        self._gate.enforce(self._refusals(weighed, risk_concentration))

    def _refusals(self, weighed: Weighed, risk_concentration: float) -> Iterator[Refusal]:
        if 0 < self._most_rounds < self.rounds:
            yield Refusal(
                "max-fit-rounds",
                "rounds",
                f"it answers at most {self._most_rounds:,} rounds for one fit",
                "Fit a simpler model",
                "each further round weighs the patients anew, and so tells more about each of them",
            )
        if self._checks_weights and is_concentrated(weighed, risk_concentration, self.others):
            yield Refusal(
                "min-level-rows",
                "the weights of a round",
                f"{TOO_FAR}: the fitted values put nearly all the weight on single rows",
                "Fit a simpler model",
                "in some rounds 1 patient has nearly all the weight, so the sums are near that patient's own",
            )


def totals_of(weighed: Weighed, risk_concentration: float) -> RoundTotals:
    grams, _, totals = zip(*weighed(_sizes), strict=True)
    weight, score = np.sum(totals, axis=0).tolist()
    return RoundTotals(np.sum(grams, axis=0), weight, score, risk_concentration)


def is_concentrated(weighed: Weighed, risk_concentration: float, others: RoundTotals | None = None) -> bool:
    """Whether a round's sums hang on one of this site's rows, even if other sites' rows are counted in."""
    grams, largest, totals = zip(*weighed(_sizes), strict=True)
    gram, total = np.sum(grams, axis=0), np.sum(totals, axis=0)
    others_gram = np.zeros_like(gram)
    if others is not None:
        # Move this site's figure towards the others', by their share of the weight, but only downwards.
        # A higher figure elsewhere is for that site to refuse.
        share = others.weight / (others.weight + total[0]) if others.weight else 0.0
        risk_concentration -= share * max(risk_concentration - others.risk_concentration, 0.0)
        total = total + np.array([others.weight, others.score])
        count, _, size = gram.shape
        if len(others.gram) >= count and others.gram.shape[2] >= size:
            others_gram = others.gram[:count, :size, :size]
    gram = gram + others_gram
    has_heavy_row = (np.max(largest, axis=0) > total * (MAX_WEIGHT, MAX_SCORE)).any()
    if has_heavy_row or not risk_concentration <= MAX_RISK or not np.isfinite(gram).all():
        return True
    # One row may also have all the weight in just one direction, such as that of a level.
    whitening = _whitening(gram)
    parts, tops = zip(*weighed(partial(_leverages, whitening)), strict=True)
    squares = np.sum(parts, axis=0) + np.maximum(((others_gram @ whitening) * whitening).sum(axis=1), 0)
    # Faint directions are scaled only roughly by the first pass.
    return bool((np.array(tops) / np.where(squares > 0, squares, 1)).sum(axis=2).max() > MAX_LEVERAGE)


def _whitening(grams: Array) -> Array:
    """For each matrix, columns that it makes orthonormal. Those of directions that it lacks are zero."""
    lengths = np.sqrt(grams.diagonal(axis1=1, axis2=2))[:, :, None]
    lengths[lengths == 0] = 1
    values, directions = np.linalg.eigh(grams / lengths / lengths.swapaxes(1, 2))
    values = np.where(values > 1e-12 * values[:, -1:], values, np.inf)
    return np.asarray(directions / np.sqrt(values[:, None, :]) / lengths)


def _stacked(q: Array) -> Array:
    return q if q.ndim == 3 else q[None]


def _sizes(weighings: Iterator[Weighing]) -> tuple[Array, Array, Array]:
    """QᵀQ, and the largest and the total of the weights and of the scores."""
    gram, largest, totals = np.zeros((1, 1, 1)), np.zeros(2), np.zeros(2)
    for q, weights, scores in weighings:
        gram = gram + _stacked(q).swapaxes(1, 2) @ q
        sizes = (weights, np.abs(scores))
        largest = np.maximum(largest, [each.max(initial=0) for each in sizes])
        totals += [each.sum() for each in sizes]
    return gram, largest, totals


def _leverages(whitening: Array, weighings: Iterator[Weighing]) -> tuple[Array, Array]:
    """For each matrix, the squares in each direction: their sum, and those of the row with the most."""
    squares, most = np.zeros((2, *whitening.shape[:2]))
    for q, _, _ in weighings:
        own = np.square(q @ whitening)
        top = own[np.arange(len(own)), own.sum(axis=2).argmax(axis=1)]
        squares += own.sum(axis=1)
        most = np.where((top.sum(axis=1) > most.sum(axis=1))[:, None], top, most)
    return squares, most
