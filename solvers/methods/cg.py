"""Conjugate gradients for least squares (CGLS) on columns scaled to unit length.

The sites keep no residual. A round sends x and the direction p, and gets back AᴴAp and ‖Ap‖², and
the gradient at x computed afresh. The recurrence steers the method, since it keeps the directions
conjugate under rounding. The fresh gradient alone decides whether x is accurate.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from fedlsq.solvers.exchange import Array, Request, Slot, Steps, Sums
from fedlsq.solvers.methods.iteration import IterationState, Method, Step, Variables
from fedlsq.solvers.numerics import norm
from fedlsq.solvers.options import Options
from fedlsq.solvers.probes.lanczos import LOOSE
from fedlsq.solvers.probes.probes import NullSpace, Probes
from fedlsq.solvers.stopping import Gauge, Stop

# The recurrence's gradient and the fresh one differ by rounding noise. The method restarts from the fresh
# one once the recurrence's has fallen to a multiple of that noise. Going far below the noise refines x,
# but lets it run off along any null vector that is not known, so then the method restarts early.
_RESTART_LATE = 1e-6
_RESTART_EARLY = 100.0


@dataclass(frozen=True, eq=False)
class Cg(Method):
    """Conjugate gradients, which `--method cg` chooses.

    Its variables are "x", the search "direction", the "gradient" that the recurrence gives, and
    "size_at_restart", which is that gradient's size at the latest restart.
    """

    name = "cg"
    parameters = ()
    scales_columns = True

    # One over the length of each column.
    scale: Array
    null: NullSpace
    # _RESTART_LATE or _RESTART_EARLY.
    restart_level: float
    first_gradient: Array

    @classmethod
    def tuned(cls, probes: Probes) -> Steps[Self]:
        problem = probes.problem
        scale = yield from probes.column_scale()
        is_regular = False
        # Given a truth, the spectrum's one use is to find dependent columns, which takes matrices.
        if probes.options.truth is None or problem.fits_matrices:
            spectrum = yield from probes.scaled_spectrum(LOOSE)
            is_regular = spectrum.is_proven
        if probes.known_factor is not None:
            is_regular = not probes.known_factor.dependent
        null = probes.null_space()
        total = yield from problem.ask(problem.gradient_request(probes.options.start(problem)))
        restart_level = _RESTART_LATE if is_regular or null.size else _RESTART_EARLY
        return cls(problem, scale, null, restart_level, total["gradient"])

    def gauge(self, probes: Probes) -> Steps[Gauge]:
        return probes.scaled_gauge()

    def start(self, options: Options) -> Variables:
        return self._restart(options.start(self.problem), self.first_gradient)

    def request(self, variables: Variables) -> Request:
        problem = self.problem
        slots = problem.gradient_slots | {"product": problem.slot(problem.columns), "curvature": Slot()}
        return problem.request("gradient_and_curvature", slots, x=variables["x"], v=variables["direction"])

    def absorb(self, variables: Variables, total: Sums) -> Step:
        x, direction, recurred = variables["x"], variables["direction"], variables["gradient"]
        fresh = total["gradient"]
        residual_norm = math.sqrt(total["squares"])
        size = self._size(recurred)
        if size <= self.restart_level * self._size(fresh - recurred) or not total["curvature"]:
            # The run has stalled if the gradient has not even halved since the last restart.
            is_stuck = not self._size(fresh) < variables["size_at_restart"] / 2
            return Step(
                self._restart(x, fresh), x, fresh, residual_norm, stop=Stop.STALLED if is_stuck else None
            )
        length = size**2 / total["curvature"]
        recurred = self.null.remove(recurred + length * total["product"])
        next_direction = (self._size(recurred) / size) ** 2 * direction + self._descent(recurred)
        new = variables | {"x": x + length * direction, "direction": next_direction, "gradient": recurred}
        return Step(new, x, fresh, residual_norm)

    def blame(self, state: IterationState) -> str:
        return "rounding has overwhelmed the method; a small ridge makes the problem better conditioned"

    def _restart(self, x: Array, gradient: Array) -> Variables:
        """Return the variables that begin the recurrence anew at x."""
        gradient = self.null.remove(gradient)
        size = np.asarray(self._size(gradient))
        return {"x": x, "gradient": gradient, "direction": self._descent(gradient), "size_at_restart": size}

    def _descent(self, gradient: Array) -> Array:
        """Return the direction of steepest descent for unit columns, in the units of x."""
        return self.null.remove(-self.scale * (self.scale * gradient))

    def _size(self, gradient: Array) -> float:
        """Return the norm that the gradient would have with unit columns."""
        return norm(self.scale * gradient)
