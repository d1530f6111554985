"""What the server finds out about the problem before a method runs. Each fact is measured once."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from fedlsq.solvers.exchange import Array, Slot, Steps
from fedlsq.solvers.journal import Journal
from fedlsq.solvers.numerics import checked_lengths
from fedlsq.solvers.options import Options
from fedlsq.solvers.probes.factor import FactoredState, Factoring, Goal
from fedlsq.solvers.probes.lanczos import CLOSE, LOOSE, Lanczos
from fedlsq.solvers.problem import Problem
from fedlsq.solvers.stopping import Gauge, bound_gauge
from fedlsq.solvers.sums.rows import adjoint

# A small --max-rounds limits the method, not the search for safe parameters. A large one lends it a tenth.
_PROBE_ROUNDS = 2500, 10_000


class Spectrum(NamedTuple):
    """Bounds from outside on a matrix's non-zero eigenvalues. Unless proven, `smallest` is only a guess."""

    smallest: float
    largest: float
    is_proven: bool

    def gauge(self, scale: Array | float = 1.0) -> Gauge:
        return bound_gauge(self.smallest if self.is_proven else 0.0, self.largest, scale)


class NullSpace(NamedTuple):
    """Orthonormal null vectors of A, as columns. Steps kept clear of them lead to the nearest solution."""

    basis: Array

    @property
    def size(self) -> int:
        return int(self.basis.shape[1])

    def remove(self, vector: Array) -> Array:
        return vector - self.basis @ (adjoint(self.basis) @ vector) if self.size else vector


class Probes:
    def __init__(self, problem: Problem, options: Options, journal: Journal) -> None:
        self.problem = problem
        self.options = options
        self.journal = journal
        self.probe_rounds = max(int(np.clip(options.max_rounds, *_PROBE_ROUNDS)), options.max_rounds // 10)
        # Set once something has needed it; the rank then comes free.
        self.known_factor: FactoredState | None = None
        self.known_scale: Array | None = None
        # What vector rounds have shown: that the non-zero columns are independent, and cond(A).
        self.is_regular = False
        self.condition_number: float | None = None
        # Set if they ended at their limit, with no lower bound and no sign that there is none.
        self.ran_out = False

    def largest(self) -> Steps[float]:
        """An upper bound on the largest eigenvalue of AᴴA."""
        probe = Lanczos(self.problem, self.probe_rounds, needs_smallest=False)
        state = yield from self.journal.run("largest", probe, self.problem)
        return state.largest or 1.0

    def column_scale(self) -> Steps[Array]:
        """One over the length of each column, and 0 for a column of zeros."""
        if self.known_scale is None:
            request = self.problem.request("column_squares", {"squares": Slot((self.problem.columns,))})
            lengths = checked_lengths((yield from self.problem.ask(request))["squares"])
            self.known_scale = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
        return self.known_scale

    def spectrum(self) -> Steps[Spectrum]:
        """Of H = AᴴA."""
        # Where no factor can set columns of zeros aside, they are left out from the start.
        used = 1.0 if self.problem.fits_matrices else np.sign((yield from self.column_scale()))
        spectrum = yield from self._proven((yield from self._probe("spectrum", used)), lambda w: w)
        if spectrum.is_proven:
            self.condition_number = (spectrum.largest / spectrum.smallest) ** 0.5
        return spectrum

    def scaled_spectrum(self, margins: tuple[float, float] = CLOSE) -> Steps[Spectrum]:
        """Of H with the columns of A scaled to unit length. The first call's margins hold for later ones."""
        scale = yield from self.column_scale()
        spectrum = yield from self._probe("scaled spectrum", scale, margins=margins)
        return (yield from self._proven(spectrum, lambda w: w[scale > 0] / scale[scale > 0, None]))

    def spectrum_under(self, root: Array) -> Steps[Spectrum]:
        """Of LᴴHL, for a lower triangular L."""
        spectrum = yield from self._probe("preconditioned spectrum", root)
        return (yield from self._proven(spectrum, partial(scipy.linalg.solve_triangular, root, lower=True)))

    def projection_spectrum(self) -> Steps[Spectrum]:
        """Of the sum over the sites of Aᵢ⁺Aᵢ."""
        return self._probe("projection spectrum", 1.0, "projection")

    def _probe(
        self,
        name: str,
        scale: Array | float,
        operation: str = "product",
        margins: tuple[float, float] = CLOSE,
    ) -> Steps[Spectrum]:
        probe = Lanczos(self.problem, self.probe_rounds, scale=scale, operation=operation, margins=margins)
        state = yield from self.journal.run(name, probe, self.problem)
        self.is_regular |= state.smallest > 0 and operation == "product"
        self.ran_out |= not state.smallest and state.rounds >= self.probe_rounds
        largest = state.largest or 1.0
        return Spectrum(state.smallest or state.lowest_seen or largest, largest, state.smallest > 0)

    def _proven(self, spectrum: Spectrum, unscale: Callable[[Array], Array]) -> Steps[Spectrum]:
        """Where vector rounds found no lower bound, the factor gives one, if it fits."""
        if spectrum.is_proven or not self.problem.fits_matrices:
            return spectrum
        factor = yield from self.factor()
        if not factor.kept.size:
            return spectrum
        assert factor.w is not None
        smallest = float(np.linalg.norm(unscale(factor.without_null(factor.w)), 2)) ** -2
        return Spectrum(min(smallest, spectrum.largest), spectrum.largest, True)

    def null_space(self) -> NullSpace:
        """As far as it is known by now, and safe to remove."""
        factor = self.known_factor
        is_usable = factor is not None and factor.is_shortest
        return NullSpace(factor.null if factor and is_usable else self.problem.zeros(self.problem.columns, 0))

    def factor(self) -> Steps[FactoredState]:
        """W with WWᴴ = (AᴴA)⁻¹ on the independent columns, from two to four n-by-n rounds."""
        stage = Factoring(self.problem, Options(), Goal())
        self.known_factor = yield from self.journal.run("factor", stage, self.problem)
        return self.known_factor

    def exact_gauge(self) -> Steps[Gauge]:
        """The distance to the nearest solution, for methods that send n-by-n matrices anyway."""
        factor = yield from self.factor()

        def gauge(x: Array, gradient: Array, residual_norm: float) -> float:
            if not factor.kept.size:
                return 0.0
            step = factor.without_null(factor.newton_step(gradient))
            return factor.relative(step, x - step, residual_norm)

        return gauge

    def vector_gauge(self) -> Steps[Gauge]:
        """A bound on that distance from vector rounds alone, unless dependent columns call for the factor."""
        spectrum = yield from self.spectrum()
        return spectrum.gauge() if self.known_factor is None else (yield from self.exact_gauge())

    def scaled_gauge(self) -> Steps[Gauge]:
        """The same, for methods that have measured the scaled spectrum anyway."""
        spectrum, scale = (yield from self.scaled_spectrum(LOOSE)), (yield from self.column_scale())
        return spectrum.gauge(scale) if self.known_factor is None else (yield from self.exact_gauge())
