"""Gradient descent with momentum β: Polyak's heavy ball, and Nesterov's method."""

import math
from dataclasses import dataclass
from typing import Self

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Steps, Sums
from fedlsq.solvers.methods.iteration import IterationState, Method, Step, Variables
from fedlsq.solvers.options import Options
from fedlsq.solvers.probes.probes import Study
from fedlsq.solvers.theory import best_heavy_ball, best_nesterov


@dataclass(frozen=True, eq=False)
class _Momentum(Method):
    parameters = ("beta", "delta")

    beta: float
    delta: float

    @classmethod
    def check(cls, options: Options) -> None:
        if (options.beta or 0) >= 1:
            raise InputError(f"beta is the momentum of {cls.name}, and must be under 1, not {options.beta:g}")

    def start(self, options: Options) -> Variables:
        x = options.start(self.problem)
        return {"x": x, "previous": x}


class HeavyBall(_Momentum):
    """x(t+1) = x(t) − δg + β(x(t) − x(t−1))."""

    name = "heavy-ball"

    @classmethod
    def tuned(cls, study: Study) -> Steps[Self]:
        beta, delta = study.options.beta, study.options.delta
        if beta is None:
            smallest, largest, _ = yield from study.spectrum()
            delta = delta or best_heavy_ball(smallest, largest).parameters["delta"]
            # The least momentum with which every eigenvalue's error falls at the same rate, √β.
            root = max(abs(1 - math.sqrt(delta * value)) for value in (smallest, largest))
            beta = root**2 if root < 1 else 0.0
        elif delta is None:
            delta = (1 + math.sqrt(beta)) ** 2 / (yield from study.largest())
        return cls(study.problem, beta, delta)

    def absorb(self, variables: Variables, total: Sums) -> Step:
        x, gradient = variables["x"], total["gradient"]
        new = x - self.delta * gradient + self.beta * (x - variables["previous"])
        return Step({"x": new, "previous": x}, x, gradient, math.sqrt(total["squares"]))

    def blame(self, state: IterationState) -> str:
        return (
            f"delta = {self.delta:g} is too large; it must be under 2(1 + beta)/λ, "
            "with λ the top eigenvalue of AᵀA"
        )


class Nesterov(_Momentum):
    """y(t+1) = x(t) − δg, then x(t+1) = y(t+1) + β(y(t+1) − y(t))."""

    name = "nesterov"

    @classmethod
    def tuned(cls, study: Study) -> Steps[Self]:
        beta, delta = study.options.beta, study.options.delta
        if beta is None:
            smallest, largest, _ = yield from study.spectrum()
            delta = delta or best_nesterov(smallest, largest).parameters["delta"]
            root = math.sqrt(delta * smallest)
            beta = max(0.0, (1 - root) / (1 + root))
            if delta * largest > 4 / 3:
                # So long a step is stable with little momentum only. This is half of the limit.
                beta = min(beta, max(0.0, (2 - delta * largest) / (delta * largest - 1) / 4))
        elif delta is None:
            delta = 4 / 3 / (yield from study.largest())
        return cls(study.problem, beta, delta)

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
