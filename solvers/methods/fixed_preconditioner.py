"""Gradient descent with a constant preconditioner: x ← x − δKΣgᵢ. K is given, or 1/diag(AᴴA)."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Steps, Sums
from fedlsq.solvers.methods.iteration import IterationState, Method, Step, Variables
from fedlsq.solvers.numerics import norm
from fedlsq.solvers.probes.probes import NullSpace, Probes
from fedlsq.solvers.stopping import Gauge
from fedlsq.solvers.sums.rows import adjoint
from fedlsq.solvers.theory import best_dgd


@dataclass(frozen=True, eq=False)
class FixedPreconditioner(Method):
    """The method fixed-preconditioner, whose K is the option k0 or else scales the columns to unit length."""

    name = "fixed-preconditioner"
    parameters = ("delta",)
    takes_k0 = True
    scales_columns = True

    delta: float
    # The preconditioner K: a matrix, or the diagonal of one.
    k: Array
    null: NullSpace

    @classmethod
    def tuned(cls, probes: Probes) -> Steps[Self]:
        k, delta = probes.options.k0, probes.options.delta
        if delta is None:
            if k is None:
                spectrum = yield from probes.scaled_spectrum()
            else:
                spectrum = yield from probes.spectrum_under(_cholesky_root(k))
            delta = best_dgd(spectrum.smallest, spectrum.largest).parameters["delta"]
        if k is None:
            scale = yield from probes.column_scale()
            k = scale**2
        return cls(probes.problem, delta, k, probes.null_space())

    def gauge(self, probes: Probes) -> Steps[Gauge]:
        return probes.scaled_gauge() if self.k.ndim == 1 else probes.vector_gauge()

    def absorb(self, variables: Variables, total: Sums) -> Step:
        x, gradient = variables["x"], total["gradient"]
        step = self.null.remove(self.k * gradient if self.k.ndim == 1 else self.k @ gradient)
        return Step({"x": x - self.delta * step}, x, gradient, math.sqrt(total["squares"]))

    def blame(self, state: IterationState) -> str:
        cause = (
            f"delta = {self.delta:g} is too large; it must be under 2/λ, with λ the top eigenvalue of KAᵀA"
        )
        return cause if self.k.ndim == 1 else f"k0 is not positive definite, or {cause}"


def _cholesky_root(k: Array) -> Array:
    """Return L with LLᴴ = K. Then LᴴAᴴAL has the eigenvalues of KAᴴA, and is Hermitian as Lanczos needs."""
    refusal = "k0 is not symmetric and positive definite, so no step can be estimated: give delta"
    if norm(k - adjoint(k)) > 1e-6 * norm(k):
        raise InputError(refusal)
    try:
        return np.linalg.cholesky((k + adjoint(k)) / 2)
    except np.linalg.LinAlgError as error:
        raise InputError(refusal) from error
