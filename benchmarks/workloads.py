"""What every contender does in a round: send one array to each agent, add their replies, update it."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import scipy.sparse.linalg

from benchmarks.harness import Timing
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.sums.rows import Block, Matrix

# Rounds that are not timed: connections are made and buffers grow in them.
WARM_UP = 5


@dataclass
class Workload:
    """The rounds that a contender must carry out, and the clock that times them.

    In each round, agent i answers x with replies[i](x), and then x ← keep·x − step·Σ replies.
    """

    start: Array
    replies: list[Callable[[Array], Array]]
    keep: float
    step: float
    timed_rounds: int
    _ends: list[float] = field(default_factory=list)

    @property
    def rounds(self) -> int:
        return WARM_UP + self.timed_rounds

    def update(self, x: Array, replies: Iterable[Array]) -> Array:
        """Add up a round's replies, and return the next x."""
        total = np.zeros_like(x)
        for reply in replies:
            total += reply
        return self.advance(x, total)

    def advance(self, x: Array, total: Array) -> Array:
        """Return the next x, given the sum of a round's replies, and note that the round has ended."""
        new: Array = self.keep * x - self.step * total
        self.end_round()
        return new

    def end_round(self) -> None:
        self._ends.append(time.perf_counter())

    def outcome(self, x: Array) -> Timing:
        """Return the mean time of a round after the warm-up, with the final x as the answer."""
        assert len(self._ends) == self.rounds, f"{len(self._ends)} rounds instead of {self.rounds}"
        return Timing((self._ends[-1] - self._ends[WARM_UP - 1]) / self.timed_rounds, x)


def gradient_descent(shards: list[Block], rounds: int) -> Workload:
    """Return the workload in which each agent replies with the gradient of its shard."""
    # The Frobenius norm bounds the largest singular value, so this step is safe.
    step = 1 / sum(scipy.sparse.linalg.norm(a) ** 2 for a, _ in shards)
    replies: list[Callable[[Array], Array]] = [partial(_gradient, a, a.T, b) for a, b in shards]
    return Workload(np.zeros(shards[0][0].shape[1]), replies, 1.0, float(step), rounds)


def echo(size: int, agents: int, rounds: int) -> Workload:
    """Return the workload in which each agent sends a matrix back, so only transport and sum are timed."""
    start = np.random.default_rng(0).standard_normal((size, size))
    return Workload(start, [np.asarray] * agents, 0.0, -0.99 / agents, rounds)


def _gradient(a: Matrix, transposed: Matrix, b: Array, x: Array) -> Array:
    gradient: Array = transposed @ (a @ x - b)
    return gradient
