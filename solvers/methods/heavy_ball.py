"""Polyak's heavy ball: gradient descent in which each step repeats a share β of the one before."""

import math
from typing import Self

from fedlsq.solvers.exchange import Steps, Sums
from fedlsq.solvers.methods.iteration import IterationState, Step, Variables
from fedlsq.solvers.methods.momentum import Momentum
from fedlsq.solvers.probes.probes import Probes
from fedlsq.solvers.theory import best_heavy_ball


class HeavyBall(Momentum):
    """The method heavy-ball: x(t+1) = x(t) − δg + β(x(t) − x(t−1)), with g the gradient at x(t)."""

    name = "heavy-ball"

    @classmethod
    def tuned(cls, probes: Probes) -> Steps[Self]:
        beta, delta = probes.options.beta, probes.options.delta
        if beta is None:
            smallest, largest, _ = yield from probes.spectrum()
            delta = delta or best_heavy_ball(smallest, largest).parameters["delta"]
            # The least momentum with which every eigenvalue's error falls at the same rate, √β.
            root = max(abs(1 - math.sqrt(delta * value)) for value in (smallest, largest))
            beta = root**2 if root < 1 else 0.0
        elif delta is None:
            largest = yield from probes.largest()
            delta = (1 + math.sqrt(beta)) ** 2 / largest
        return cls(probes.problem, beta, delta)

    def absorb(self, variables: Variables, total: Sums) -> Step:
        x, gradient = variables["x"], total["gradient"]
        new = x - self.delta * gradient + self.beta * (x - variables["previous"])
        return Step({"x": new, "previous": x}, x, gradient, math.sqrt(total["squares"]))

    def blame(self, state: IterationState) -> str:
        return (
            f"delta = {self.delta:g} is too large; it must be under 2(1 + beta)/λ, "
            "with λ the top eigenvalue of AᵀA"
        )
