"""What the server finds out about the problem before a method runs. Each fact is measured once."""

from typing import NamedTuple

import numpy as np

from fedlsq.solvers.exchange import Array, Steps
from fedlsq.solvers.ipg_factored import FactoredState, Goal, IpgFactored
from fedlsq.solvers.journal import Journal
from fedlsq.solvers.lanczos import Lanczos
from fedlsq.solvers.options import Options
from fedlsq.solvers.problem import Problem
from fedlsq.solvers.stopping import Gauge, bound_gauge

# A small --max-rounds limits the method, not the search for safe parameters.
_MIN_PROBE_ROUNDS = 2500


class Spectrum(NamedTuple):
    """Bounds from outside on the non-zero eigenvalues of AᴴA. `smallest` is 0 where none was found."""

    smallest: float
    largest: float


class Study:
    def __init__(self, problem: Problem, options: Options, journal: Journal) -> None:
        self.problem = problem
        self.options = options
        self.journal = journal
        self.probe_rounds = max(options.max_rounds, _MIN_PROBE_ROUNDS)
        # Set once something has needed it; the rank then comes free.
        self.known_factor: FactoredState | None = None

    def largest(self) -> Steps[float]:
        """An upper bound on the largest eigenvalue of AᴴA."""
        probe = Lanczos(self.problem, self.probe_rounds, needs_smallest=False)
        state = yield from self.journal.run("largest", probe, self.problem)
        return state.largest or 1.0

    def spectrum(self) -> Steps[Spectrum]:
        state = yield from self.journal.run(
            "spectrum", Lanczos(self.problem, self.probe_rounds), self.problem
        )
        smallest, largest = state.smallest, state.largest or 1.0
        if not smallest and self.problem.fits_matrices:
            factor = yield from self.factor()
            assert factor.w is not None
            smallest = (
                float(np.linalg.norm(factor.without_null(factor.w), 2)) ** -2 if factor.w.size else largest
            )
        return Spectrum(smallest, largest)

    def factor(self) -> Steps[FactoredState]:
        """W with WWᴴ = (AᴴA)⁻¹ on the independent columns, from two to four n-by-n rounds."""
        stage = IpgFactored(self.problem, Options(), Goal(refine=False))
        self.known_factor = yield from self.journal.run("factor", stage, self.problem)
        return self.known_factor

    def exact_gauge(self) -> Steps[Gauge]:
        """The distance to the nearest solution, for methods that send n-by-n matrices anyway."""
        factor = yield from self.factor()

        def gauge(x: Array, gradient: Array, residual_norm: float) -> float:
            step = factor.without_null(factor.newton_step(gradient))
            return factor.relative(step, x - step, residual_norm)

        return gauge

    def vector_gauge(self) -> Steps[Gauge]:
        """A bound on that distance from vector rounds alone, unless dependent columns call for the factor."""
        spectrum = yield from self.spectrum()
        if self.known_factor is not None:
            return (yield from self.exact_gauge())
        return bound_gauge(*spectrum)
