"""Accelerated projection-based consensus (Azizan-Ruhi, Lahouti, Avestimehr and Hassibi, 2019).

    xᵢ ← xᵢ + γPᵢ(x̄ − xᵢ),  with Pᵢ = I − Aᵢ⁺Aᵢ
    x̄  ← η·mean(xᵢ) + (1 − η)x̄

Every xᵢ equals w − cᵢ, with cᵢ = Aᵢ⁺(Aᵢw − bᵢ) and one shared w ← w + γ(x̄ − w). So the server keeps w,
and the sites keep nothing. The method ends where Σcᵢ = 0, which is the least-squares solution if
Ax = b can be met exactly, and in general is not.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Request, Slot, Steps, Sums
from fedlsq.solvers.methods.iteration import IterationState, Method, Step, Variables
from fedlsq.solvers.numerics import EPSILON, norm
from fedlsq.solvers.options import Options
from fedlsq.solvers.probes.probes import Probes
from fedlsq.solvers.problem import Problem
from fedlsq.solvers.stopping import Stop
from fedlsq.solvers.theory import best_apc

# The method has come to rest once it moves by less than this share of the size of its iterates.
_SETTLED = 1e-10


@dataclass(frozen=True, eq=False)
class Apc(Method):
    """The method apc, which averages the sites' projections onto the solutions of their own rows.

    Its variables are "x", the consensus x̄, and "w".
    """

    name = "apc"
    parameters = ("gamma", "eta")
    caveat = "apc solves consistent systems only: on noisy data its x is not the least-squares solution"

    gamma: float
    eta: float
    # The first x̄: the mean over the sites of their solutions nearest to the start.
    first_mean: Array

    @classmethod
    def check(cls, options: Options) -> None:
        if options.ridge:
            raise InputError(
                "apc takes no ridge: it needs Ax = b to hold exactly, and a penalty prevents that"
            )

    @classmethod
    def tuned(cls, probes: Probes) -> Steps[Self]:
        problem = probes.problem
        gamma, eta = probes.options.gamma, probes.options.eta
        start = probes.options.start(problem)
        total = yield from problem.ask(_request(problem, start, start))
        sites = float(total["sites"])
        if gamma is None or eta is None:
            spectrum = yield from probes.projection_spectrum()
            largest = min(spectrum.largest / sites, 1.0)
            gamma, eta = _best_gamma_and_eta(gamma, eta, min(spectrum.smallest / sites, largest), largest)
        return cls(problem, gamma, eta, start - total["correction"] / sites)

    def start(self, options: Options) -> Variables:
        w = options.start(self.problem)
        return {"x": self.first_mean, "w": w + self.gamma * (self.first_mean - w)}

    def request(self, variables: Variables) -> Request:
        return _request(self.problem, variables["x"], variables["w"])

    def absorb(self, variables: Variables, total: Sums) -> Step:
        x, w = variables["x"], variables["w"]
        sites = float(total["sites"])
        new = x + self.eta * (w - total["correction"] / sites - x)
        pull = norm(total["correction"])  # ‖Σcᵢ‖
        scatter = float(total["scatter"])  # Σ‖cᵢ‖²
        size = max(norm(w), math.sqrt(scatter / sites))
        is_settled = max(pull / sites, norm(x - w)) <= _SETTLED * size
        # An exact solution x* has Σ‖cᵢ‖² = ⟨Σcᵢ, w − x*⟩. So if the corrections are large and yet cancel,
        # there is none anywhere near.
        is_inconsistent = is_settled and scatter > 10 * size * (pull + sites * EPSILON * size)
        return Step(
            {"x": new, "w": w + self.gamma * (new - w)},
            x,
            total["gradient"],
            math.sqrt(total["squares"]),
            stop=Stop.INCONSISTENT if is_inconsistent else None,
            is_settled=is_settled,
        )

    def blame(self, state: IterationState) -> str:
        if state.stop == Stop.INCONSISTENT:
            return "Ax = b has no exact solution, so x is not the least-squares one; use another method"
        return f"gamma = {self.gamma:g} and eta = {self.eta:g} are too large together; try omitting them"


def _request(problem: Problem, x: Array, w: Array) -> Request:
    """Ask for the gradient at x, the sums of cᵢ and ‖cᵢ‖² at w, and the number of sites with rows."""
    slots = {"correction": problem.slot(problem.columns), "scatter": Slot(), "sites": Slot()}
    return problem.request("gradient_and_correction", problem.gradient_slots | slots, x=x, w=w)


def _best_gamma_and_eta(
    gamma: float | None, eta: float | None, smallest: float, largest: float
) -> tuple[float, float]:
    """Fill in whichever of γ and η the user left out, given the eigenvalues of the mean projection.

    If one is given, a search finds its best partner. The rate is symmetric in the two, so the same search
    serves for either.
    """
    given = gamma or eta
    if given is None:
        best = best_apc(smallest, largest).parameters
        return best["gamma"], best["eta"]
    partners = np.geomspace(1e-3, 4 / min(given, 1.0) / largest, 40_001)
    momentum = (given - 1) * (partners - 1)
    # For each extreme eigenvalue, the error follows a 2-by-2 recurrence with the roots half_trace ± spread.
    half_trace = (1 + momentum - given * partners * np.array([[smallest], [largest]])) / 2
    spread = np.emath.sqrt(half_trace**2 - momentum)
    rates = np.maximum(abs(half_trace + spread), abs(half_trace - spread)).max(axis=0)
    if rates.min() >= 1:
        name, other = ("gamma", "eta") if gamma else ("eta", "gamma")
        raise InputError(f"with {name} = {given:g}, no {other} was found at which apc converges: omit both")
    partner = float(partners[rates.argmin()])
    return gamma or partner, eta or partner
