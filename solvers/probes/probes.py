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

# A search for eigenvalues may take as many rounds as --max-rounds, but kept within this range, so that a
# small limit cuts the method short and not its set-up. It may always take a tenth of --max-rounds.
_PROBE_ROUNDS_RANGE = 2500, 10_000


class Spectrum(NamedTuple):
    """A lower and an upper bound on a matrix's non-zero eigenvalues.

    Unless `is_proven` is set, `smallest` is only a guess.
    """

    smallest: float
    largest: float
    is_proven: bool

    def gauge(self, scale: Array | float = 1.0) -> Gauge:
        """Make a gauge of the error from these bounds. `scale` is what the columns were multiplied by."""
        return bound_gauge(self.smallest if self.is_proven else 0.0, self.largest, scale)


class NullSpace(NamedTuple):
    """Orthonormal null vectors of A, as columns. Steps kept clear of them lead to the nearest solution."""

    basis: Array

    @property
    def size(self) -> int:
        return int(self.basis.shape[1])

    def remove(self, vector: Array) -> Array:
        """Return the vector less its part in the null space."""
        return vector - self.basis @ (adjoint(self.basis) @ vector) if self.size else vector


class Probes:
    """Measures for a method what it needs to know about A, and remembers the answers.

    Each measurement is a generator, since it may take rounds. One that is asked for twice takes none the
    second time.
    """

    def __init__(self, problem: Problem, options: Options, journal: Journal) -> None:
        self.problem = problem
        self.options = options
        self.journal = journal
        clipped = int(np.clip(options.max_rounds, *_PROBE_ROUNDS_RANGE))
        self.probe_rounds = max(clipped, options.max_rounds // 10)
        # The results of `factor` and `column_scale`, once something has asked for them.
        self.known_factor: FactoredState | None = None
        self.known_scale: Array | None = None
        # Whether a search for eigenvalues has shown that the non-zero columns are independent.
        self.is_regular = False
        self.condition_number: float | None = None
        # Whether such a search reached its limit of rounds without a lower bound.
        self.ran_out = False

    def largest(self) -> Steps[float]:
        """Find an upper bound on the largest eigenvalue of AᴴA."""
        probe = Lanczos(self.problem, self.probe_rounds, needs_smallest=False)
        state = yield from self.journal.run("largest", probe, self.problem)
        return state.largest or 1.0

    def column_scale(self) -> Steps[Array]:
        """Find the factors that scale each column to unit length. A column of zeros gets 0."""
        if self.known_scale is None:
            request = self.problem.request("column_squares", {"squares": Slot((self.problem.columns,))})
            total = yield from self.problem.ask(request)
            lengths = checked_lengths(total["squares"])
            self.known_scale = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
        return self.known_scale

    def spectrum(self) -> Steps[Spectrum]:
        """Find bounds on the eigenvalues of AᴴA."""
        used: Array | float = 1.0
        if not self.problem.fits_matrices:
            # No factor can set the columns of zeros aside later, so they are left out from the start.
            scale = yield from self.column_scale()
            used = np.sign(scale)
        spectrum = yield from self._search("spectrum", used)
        spectrum = yield from self._proven(spectrum, lambda w: w)
        if spectrum.is_proven:
            self.condition_number = (spectrum.largest / spectrum.smallest) ** 0.5
        return spectrum

    def scaled_spectrum(self, margins: tuple[float, float] = CLOSE) -> Steps[Spectrum]:
        """Find bounds on the eigenvalues of AᴴA, with the columns of A scaled to unit length.

        Later calls get the first one's answer, whatever their margins.
        """
        scale = yield from self.column_scale()
        spectrum = yield from self._search("scaled spectrum", scale, margins=margins)
        return (yield from self._proven(spectrum, lambda w: w[scale > 0] / scale[scale > 0, None]))

    def spectrum_under(self, root: Array) -> Steps[Spectrum]:
        """Find bounds on the eigenvalues of LᴴAᴴAL, where L is the lower triangular `root`."""
        spectrum = yield from self._search("preconditioned spectrum", root)
        return (yield from self._proven(spectrum, partial(scipy.linalg.solve_triangular, root, lower=True)))

    def projection_spectrum(self) -> Steps[Spectrum]:
        """Find bounds on the eigenvalues of the sum over the sites of Aᵢ⁺Aᵢ, which APC is tuned by."""
        return self._search("projection spectrum", 1.0, "projection")

    def _search(
        self,
        name: str,
        scale: Array | float,
        operation: str = "product",
        margins: tuple[float, float] = CLOSE,
    ) -> Steps[Spectrum]:
        """Run a Lanczos search, as the stage called `name`."""
        probe = Lanczos(self.problem, self.probe_rounds, scale=scale, operation=operation, margins=margins)
        state = yield from self.journal.run(name, probe, self.problem)
        self.is_regular |= state.smallest > 0 and operation == "product"
        self.ran_out |= not state.smallest and state.rounds >= self.probe_rounds
        largest = state.largest or 1.0
        return Spectrum(state.smallest or state.lowest_seen or largest, largest, state.smallest > 0)

    def _proven(self, spectrum: Spectrum, unscale: Callable[[Array], Array]) -> Steps[Spectrum]:
        """Return the spectrum with a proven lower bound, taken from the factor if Lanczos found none.

        `unscale` turns the factor of A into that of the matrix whose spectrum this is. Where the problem is
        too wide for a factor, the spectrum stays unproven.
        """
        if spectrum.is_proven or not self.problem.fits_matrices:
            return spectrum
        factor = yield from self.factor()
        if not factor.kept.size:
            return spectrum
        assert factor.w is not None
        smallest = float(np.linalg.norm(unscale(factor.without_null(factor.w)), 2)) ** -2
        return Spectrum(min(smallest, spectrum.largest), spectrum.largest, True)

    def null_space(self) -> NullSpace:
        """Return A's null space if the factor has shown it and it is safe to remove, or else an empty one."""
        factor = self.known_factor
        if factor is not None and factor.is_shortest:
            return NullSpace(factor.null)
        return NullSpace(self.problem.zeros(self.problem.columns, 0))

    def factor(self) -> Steps[FactoredState]:
        """Find W with WWᴴ = (AᴴA)⁻¹ on the independent columns. This takes a few n-by-n rounds."""
        stage = Factoring(self.problem, Options(), Goal())
        self.known_factor = yield from self.journal.run("factor", stage, self.problem)
        return self.known_factor

    def exact_gauge(self) -> Steps[Gauge]:
        """Make a gauge that measures the distance to the nearest solution, using the factor."""
        factor = yield from self.factor()

        def gauge(x: Array, gradient: Array, residual_norm: float) -> float:
            if not factor.kept.size:
                return 0.0
            step = factor.without_null(factor.newton_step(gradient))
            return factor.relative(step, x - step, residual_norm)

        return gauge

    def vector_gauge(self) -> Steps[Gauge]:
        """Make a gauge that bounds the error from the spectrum, or measures it if that took the factor."""
        spectrum = yield from self.spectrum()
        if self.known_factor is not None:
            return (yield from self.exact_gauge())
        return spectrum.gauge()

    def scaled_gauge(self) -> Steps[Gauge]:
        """Make a gauge as `vector_gauge` does, but from the spectrum with unit columns."""
        spectrum = yield from self.scaled_spectrum(LOOSE)
        scale = yield from self.column_scale()
        if self.known_factor is not None:
            return (yield from self.exact_gauge())
        return spectrum.gauge(scale)
