"""Distributed gradient descent: x ← x − δΣgᵢ."""

import math
from dataclasses import dataclass
from typing import Self

from fedlsq.solvers.exchange import Steps, Sums
from fedlsq.solvers.methods.iteration import IterationState, Method, Step, Variables
from fedlsq.solvers.probes.probes import Probes
from fedlsq.solvers.theory import best_dgd


@dataclass(frozen=True, eq=False)
class Dgd(Method):
    """The method dgd: each round takes a step of size δ against the summed gradient."""

    name = "dgd"
    parameters = ("delta",)

    delta: float

    @classmethod
    def tuned(cls, probes: Probes) -> Steps[Self]:
        delta = probes.options.delta
        if delta is None:
            smallest, largest, _ = yield from probes.spectrum()
            delta = best_dgd(smallest, largest).parameters["delta"]
        return cls(probes.problem, delta)

    def absorb(self, variables: Variables, total: Sums) -> Step:
        x, gradient = variables["x"], total["gradient"]
        return Step({"x": x - self.delta * gradient}, x, gradient, math.sqrt(total["squares"]))

    def blame(self, state: IterationState) -> str:
        return f"delta = {self.delta:g} is too large; it must be under 2/λ, with λ the top eigenvalue of AᵀA"
