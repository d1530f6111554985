"""Iteratively pre-conditioned gradient descent: Algorithm 1 of Chakrabarti, Gupta and Chopra.

    K(t)   = K(t−1) − αΣRᵢ,  with ΣRᵢ = (AᴴA + βI)K(t−1) − I
    x(t+1) = x(t) − δK(t)Σgᵢ

The βK − I part of ΣRᵢ needs no data, so the server adds it, and a sparse site's reply stays sparse.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from fedlsq.solvers.exchange import Request, Steps, Sums
from fedlsq.solvers.methods.iteration import IterationState, Method, Step, Variables
from fedlsq.solvers.options import Options
from fedlsq.solvers.probes.probes import Probes
from fedlsq.solvers.stopping import Stop


@dataclass(frozen=True, eq=False)
class Ipg(Method):
    """The method ipg, exactly as in the paper.

    Its variables are "x", the preconditioner "k", and "k_residuals": ‖ΣRᵢ‖ in the first round and in the
    latest.
    """

    name = "ipg"
    parameters = ("alpha", "beta", "delta")
    takes_k0 = True
    needs_matrices = True
    # While K is still far off, x may climb a long way and come back: 7.5e15 with the paper's parameters.
    growth_limit = 1e60

    alpha: float
    beta: float
    delta: float

    @classmethod
    def tuned(cls, probes: Probes) -> Steps[Self]:
        """Choose defaults that keep ‖I − δKAᴴA‖ under 1 from the first round.

        The paper's values are the best in the limit, but do not have that property.
        """
        options = probes.options
        alpha = options.alpha
        beta = options.beta or 0.0
        if alpha is None:
            largest = yield from probes.largest()
            alpha = 1.9 / (largest + beta)
        return cls(probes.problem, alpha, beta, options.delta or 1.0)

    def start(self, options: Options) -> Variables:
        n = self.problem.columns
        k = self.problem.zeros(n, n) if options.k0 is None else options.k0
        return {"x": options.start(self.problem), "k": k, "k_residuals": np.zeros(0)}

    def request(self, variables: Variables) -> Request:
        n = self.problem.columns
        slots = self.problem.gradient_slots | {"product": self.problem.slot(n, n)}
        return self.problem.request("gradient_and_product", slots, x=variables["x"], k=variables["k"])

    def absorb(self, variables: Variables, total: Sums) -> Step:
        x, k, gradient = variables["x"], variables["k"], total["gradient"]
        # r = ΣRᵢ, and then the new K, are built in one array, since each n-by-n temporary is costly.
        r = self.beta * k
        r += total["product"]
        r.flat[:: len(x) + 1] -= 1  # The diagonal.
        k_residual = float(np.linalg.norm(r))
        r *= -self.alpha
        k = np.add(k, r, out=r)
        # With a sound α the residual of K never grows, so the first is kept to compare with.
        k_residuals = np.append(variables["k_residuals"][:1], k_residual)
        new = {"x": x - self.delta * (k @ gradient), "k": k, "k_residuals": k_residuals}
        stop = Stop.DIVERGED if k_residual > 1e3 * max(k_residuals[0], 1) else None
        return Step(new, x, gradient, math.sqrt(total["squares"]), k_residual, stop)

    def blame(self, state: IterationState) -> str:
        k_residuals = state.variables["k_residuals"]
        if len(k_residuals) < 2 or k_residuals[-1] > k_residuals[0]:
            return (
                f"alpha = {self.alpha:g} is too large; it must be under 2/(λ + beta), "
                "with λ the top eigenvalue of AᵀA"
            )
        return f"delta = {self.delta:g} is too large while K still overshoots; lower delta or alpha"
