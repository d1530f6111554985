"""Nesterov's accelerated gradient: a gradient step, and then a further move in the direction of travel."""

import math
from typing import Self

from fedlsq.solvers.exchange import Steps, Sums
from fedlsq.solvers.methods.iteration import IterationState, Step, Variables
from fedlsq.solvers.methods.momentum import Momentum
from fedlsq.solvers.probes.probes import Probes
from fedlsq.solvers.theory import best_nesterov


class Nesterov(Momentum):
    """The method nesterov: y(t+1) = x(t) − δg, and then x(t+1) = y(t+1) + β(y(t+1) − y(t))."""

    name = "nesterov"

    @classmethod
    def tuned(cls, probes: Probes) -> Steps[Self]:
        beta, delta = probes.options.beta, probes.options.delta
        if beta is None:
            smallest, largest, _ = yield from probes.spectrum()
            delta = delta or best_nesterov(smallest, largest).parameters["delta"]
            root = math.sqrt(delta * smallest)
            beta = max(0.0, (1 - root) / (1 + root))
            if delta * largest > 4 / 3:
                # So long a step is stable with little momentum only. This is half of the limit.
                beta = min(beta, max(0.0, (2 - delta * largest) / (delta * largest - 1) / 4))
        elif delta is None:
            largest = yield from probes.largest()
            delta = 4 / 3 / largest
        return cls(probes.problem, beta, delta)

    def absorb(self, variables: Variables, total: Sums) -> Step:
        x, gradient = variables["x"], total["gradient"]
        y = x - self.delta * gradient
        new = y + self.beta * (y - variables["previous"])
        return Step({"x": new, "previous": y}, x, gradient, math.sqrt(total["squares"]))

    def blame(self, state: IterationState) -> str:
        return (
            f"delta = {self.delta:g} is too large; it must be under 2(1 + beta)/((1 + 2·beta)λ), "
            "with λ the top eigenvalue of AᵀA"
        )
