"""The search for the covariance Γ of a linear model's random effects, as a multiple of the residual variance.

The coefficients and the residual variance are profiled out. Each round gives the deviance at one Γ with its
first two derivatives, and the server minimises that quadratic over all valid covariances. So a step can end
on their boundary, or leave it. Far from the minimum the expected second derivatives are used, with which one
step is nearly exact if the groups are alike. `sums/mixed/slopes.py` explains the letters.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Request, Slot, Sums
from fedlsq.solvers.journal import Progress, State
from fedlsq.solvers.models.newton import NAME
from fedlsq.solvers.probes.cholesky import refine_factor
from fedlsq.solvers.problem import Problem
from fedlsq.solvers.stopping import Stop
from fedlsq.solvers.sums.mixed.slopes import slope_sums

# These three are lengths in a basis in which the groups' mean P is the identity. There, no variance is
# much above 1. A step under the first is near enough for the observed derivatives, which go no further than
# the second. A variance under the third is zero.
_NEAR, _LONGEST_NEWTON_STEP, _NEGLIGIBLE = 0.3, 0.6, 1e-9
# The search gives up once a step has been halved down to this share, or after so many refused rounds.
_SHORTEST_SHARE, _MOST_REFUSED = 2.0**-12, 5
# If the effects leave less than this share of the squares of least squares, they fit the rows exactly.
_EXACT_FIT = 1e-16


class Profile(NamedTuple):
    """The best coefficients and the deviance at one Γ, in the columns of that round's W."""

    # Minus twice the log-likelihood, but for a constant.
    deviance: float
    # How far the best coefficients lie from the round's x.
    shift: Array
    # The generalised residual sum of squares.
    squares: float
    # Its product with its transpose is the inverse of AᵀV⁻¹A.
    root: Array


class SearchDerivatives(NamedTuple):
    """The derivatives of the profile's deviance along some directions of Γ."""

    gradient: Array
    observed: Array
    # The expected second derivatives of ML's deviance, and of the one that is minimised.
    expected_under_ml: Array
    expected: Array


@dataclass(frozen=True, kw_only=True)
class SearchState(State):
    """Where the search stands. The fields' names are part of the checkpoint format."""

    # At the best Γ so far: the coefficients, and a factor of the inverse of AᵀV⁻¹A.
    x: Array
    w: Array
    # That Γ is diagonal in `basis`, and these are its variances there.
    basis: Array
    variances: Array
    # The Γ to try next lies a `share` of the way along `step` from the best.
    step: Array
    share: float = 1.0
    deviance: float = math.inf
    squares: float = math.nan
    # The deviance and the squares at Γ = 0, and the number of groups.
    at_zero: dict[str, Array] = field(default_factory=dict)
    # The length of `step`, in standard errors.
    size: float = math.inf
    # Whether the deviance is the same along some direction of Γ, so that the rows do not determine it.
    is_flat: bool = False
    refused: int = 0
    stop: str | None = None


@dataclass(frozen=True, eq=False)
class CovarianceSearch:
    """The stage that finds Γ. Effects are correlated only within each of the blocks, which have `sizes`."""

    problem: Problem
    # The least-squares fit, its factor, and the columns that are not aliased.
    x: Array
    w: Array
    kept: Array
    sizes: Sequence[int]
    rows: int
    is_reml: bool
    tol: float
    max_rounds: int

    @property
    def freedom(self) -> int:
        return self.rows - len(self.kept) if self.is_reml else self.rows

    @cached_property
    def _blocks(self) -> list[slice]:
        ends = np.cumsum(self.sizes).tolist()
        return [slice(end - size, end) for end, size in zip(ends, self.sizes, strict=True)]

    @cached_property
    def _free(self) -> tuple[Array, Array]:
        """The rows and columns of the entries of Γ that are estimated, in its lower triangle."""
        rows, columns = np.nonzero(scipy.linalg.block_diag(*(np.tri(size) for size in self.sizes)))
        return rows, columns

    @cached_property
    def _directions(self) -> Array:
        """An orthonormal basis of the symmetric matrices that have only those entries."""
        rows, columns = self._free
        directions = np.zeros((len(rows), sum(self.sizes), sum(self.sizes)))
        places, entries = np.arange(len(rows)), np.where(rows == columns, 1, math.sqrt(0.5))
        directions[places, rows, columns] = directions[places, columns, rows] = entries
        return directions

    def start(self) -> SearchState:
        size = sum(self.sizes)
        zeros = np.zeros((size, size))
        return SearchState(x=self.x, w=self.w, basis=np.eye(size), variances=zeros[0], step=zeros)

    def request(self, state: SearchState) -> Request:
        size, width = len(state.basis), len(self.kept) + 1
        slots = dict.fromkeys(("p_p", "p_terms", "p_residual"), Slot((size**2, size**2)))
        slots |= {"gram": Slot((width, width)), "log_det": Slot(), "groups": Slot()}
        slots |= {"p": Slot((size, size)), "t_t": Slot((size * width, size * width))}
        variances, turn = self._principal_axes(_tried(state))
        factor = turn * np.sqrt(variances)
        arrays = {"x": state.x, "w": state.w, "basis": state.basis, "factor": factor}
        return self.problem.request(slope_sums.name, slots, **arrays)

    def absorb(self, state: SearchState, total: Sums) -> tuple[SearchState, Progress | None]:
        state = replace(state, rounds=state.rounds + 1, refused=state.refused + int("refused" in total))
        profile = None if "refused" in total else self._profile(total, state.w)
        slack = 1e-11 * self.rows
        if profile is None or not profile.deviance <= state.deviance + slack:
            is_cornered = not state.at_zero or state.refused >= _MOST_REFUSED or state.share < _SHORTEST_SHARE
            state = replace(state, share=state.share / 2, stop=Stop.STALLED.value if is_cornered else None)
        elif state.at_zero:
            state = self._stepped(state, total, profile)
        else:
            state = self._begun(state, total, profile)
        if state.stop is None and state.rounds >= self.max_rounds:
            state = replace(state, stop=Stop.MAX_ROUNDS.value)
        progress = None
        if math.isfinite(state.deviance):
            size = state.size * state.share
            progress = Progress(
                NAME, state.rounds, self.tol, size, False, None, None, deviance=state.deviance
            )
        return replace(state, done=state.stop is not None), progress

    def _begun(self, state: SearchState, total: Sums, profile: Profile) -> SearchState:
        """Go from Γ = 0 to effects that vary as much as the residuals, since zero can hide a better fit."""
        groups = round(float(total["groups"]))
        if groups < 2:
            raise InputError("random slopes cannot be fitted: there is only one group")
        if groups * max(self.sizes) >= self.rows:
            raise InputError(
                f"random slopes cannot be fitted: {groups:,} groups with {max(self.sizes)} effects each "
                f"need more than {self.rows:,} rows. Fit fewer random effects"
            )
        at_zero = {"deviance": profile.deviance, "squares": profile.squares, "groups": groups}
        return replace(
            state,
            basis=self._whitening(total["p"] / groups),
            step=self.rows / groups * np.eye(len(state.basis)),
            squares=profile.squares,
            at_zero={name: np.array(value) for name, value in at_zero.items()},
        )

    def _stepped(self, state: SearchState, total: Sums, profile: Profile) -> SearchState:
        """After a better Γ: keep it, move to a basis that suits it, and either stop or choose the next."""
        groups = float(total["groups"])
        whitening = self._whitening(total["p"] / groups)
        inverse = np.linalg.inv(whitening)
        variances, turn = self._principal_axes(inverse @ _tried(state) @ inverse.T)
        variances[variances < _NEGLIGIBLE] = 0
        change = whitening @ turn
        found = self._derivatives(total, profile, change @ self._directions @ change.T)
        step = self._best_step(variances, found.gradient / groups, found.expected_under_ml / groups)
        # The observed derivatives take the round's x and W for the best ones, as they are after a short step.
        lag = float(np.linalg.norm(total["gram"][:-1, :-1] - np.eye(len(self.kept)), 2))
        if _in_errors(step, found) > 20 * self.tol and np.linalg.norm(step) < _NEAR and lag < 0.5:
            newtons = self._best_step(variances, found.gradient / groups, found.observed / groups)
            if newtons @ found.gradient < 0:
                step = newtons * min(_LONGEST_NEWTON_STEP / float(np.linalg.norm(newtons)), 1)
        size = _in_errors(step, found)

        stop = None
        is_settled = size <= 20 * self.tol or state.size / 2 < size <= 1e-5
        if is_settled and lag <= max(1e-4, self.tol):
            stop = Stop.CONVERGED.value
        elif profile.squares < _EXACT_FIT * state.at_zero["squares"]:
            stop = Stop.DIVERGED.value
        state = replace(
            state,
            x=state.x + state.w @ profile.shift,
            w=state.w @ profile.root,
            basis=state.basis @ change,
            variances=variances,
            step=np.tensordot(step, self._directions, 1),
            share=1.0,
            deviance=profile.deviance,
            squares=profile.squares,
            size=size,
            is_flat=bool(np.linalg.eigvalsh(found.expected)[0] < 1e-6 + 4 * min(lag, 1e-4)),
            stop=stop,
        )
        if stop == Stop.CONVERGED and profile.deviance > state.at_zero["deviance"] + 1e-6 + 1e-11 * self.rows:
            # This minimum is only a local one, so the search goes on from zero.
            return replace(state, step=-np.diag(variances), size=1.0, stop=None)
        return state

    def _whitening(self, matrix: Array) -> Array:
        """A change of basis within each block, after which that block of `matrix` is the identity."""
        parts = [matrix[block, block] for block in self._blocks]
        factors = [refine_factor(None, part, part[0], part[0]).w for part in parts]
        return np.asarray(scipy.linalg.block_diag(*factors))

    def _principal_axes(self, gamma: Array) -> tuple[Array, Array]:
        """The eigenvalues of each block, largest first and none below zero, and their eigenvectors."""
        values, vectors = zip(*(np.linalg.eigh(gamma[block, block]) for block in self._blocks), strict=True)
        variances = np.maximum(np.concatenate([each[::-1] for each in values]), 0)
        return variances, scipy.linalg.block_diag(*(each[:, ::-1] for each in vectors))

    def _profile(self, total: Sums, w: Array) -> Profile | None:
        """Work out the profile from a round's sums. None if rounding has left nothing of them."""
        gram = total["gram"]
        try:
            root = np.linalg.inv(np.linalg.cholesky(gram[:-1, :-1])).T
        except np.linalg.LinAlgError:
            return None
        shift = root @ (root.T @ gram[:-1, -1])
        residual = np.append(-shift, 1)
        squares = float(residual @ gram @ residual)
        if not squares > 0:
            return None
        deviance = float(total["log_det"]) + self.freedom * math.log(squares)
        if self.is_reml:
            # REML's likelihood depends on the columns' units, so W is taken out of it.
            deviance -= 2 * (np.log(root.diagonal()).sum() + np.linalg.slogdet(w[self.kept])[1])
        return Profile(float(deviance), shift, squares, root)

    def _derivatives(self, total: Sums, profile: Profile, directions: Array) -> SearchDerivatives:
        size = directions.shape[1]

        def paired(name: str) -> Array:
            """For each two directions E and F, the sum of the traces of EPFM, from the sum of P·M."""
            partly = np.einsum("eab,bcda->ecd", directions, total[name].reshape((size,) * 4))
            pairs = np.einsum("ecd,fcd->ef", partly, directions)
            return np.asarray((pairs + pairs.T) / 2)

        root, squares, freedom = profile.root, profile.squares, self.freedom
        residual = np.append(-profile.shift, 1)
        # How fast the Gram matrix falls in each direction.
        falls = np.einsum("eab,aibj->eij", directions, total["t_t"].reshape(size, len(residual), size, -1))
        of_squares = falls @ residual @ residual / squares
        of_shift = (falls @ residual)[:, :-1] @ root
        traces, of_log_det = np.tensordot(directions, total["p"]), paired("p_p")
        expected_under_ml = of_log_det - np.outer(traces, traces) / self.rows
        if self.is_reml:
            of_terms = root.T @ falls[:, :-1, :-1] @ root
            traces = traces - np.einsum("eii->e", of_terms)
            of_log_det = of_log_det - 2 * paired("p_terms") + np.einsum("eij,fij->ef", of_terms, of_terms)
        bends = 2 * (paired("p_residual") - of_shift @ of_shift.T) / squares
        return SearchDerivatives(
            gradient=traces - freedom * of_squares,
            observed=freedom * (bends - np.outer(of_squares, of_squares)) - of_log_det,
            expected_under_ml=expected_under_ml,
            expected=of_log_det - np.outer(traces, traces) / freedom,
        )

    def _best_step(self, variances: Array, gradient: Array, bends: Array) -> Array:
        """Minimise a quadratic in the step from a diagonal Γ, over the steps that leave it valid."""
        directions, (rows, columns) = self._directions, self._free
        # Without this, rounding would decide the step along a direction in which the deviance is flat.
        bends = bends + 1e-11 * np.eye(len(bends))
        gamma = np.diag(variances)
        if np.linalg.eigvalsh(bends)[0] > 0:
            unbounded: Array = -np.linalg.solve(bends, gradient)
            if np.linalg.eigvalsh(gamma + np.tensordot(unbounded, directions, 1))[0] > 0:
                return unbounded

        # The boundary is in the way. Every LLᵀ is valid, so the search is over the lower triangle of L.
        def step_and_slopes(entries: Array) -> tuple[Array, Array]:
            factor = np.zeros_like(gamma)
            factor[rows, columns] = entries
            step = np.tensordot(directions, factor @ factor.T - gamma)
            return step, 2 * (directions @ factor)[:, rows, columns]

        def value_and_gradient(entries: Array) -> tuple[float, Array]:
            step, slopes = step_and_slopes(entries)
            return float(step @ (gradient + bends @ step / 2)), (gradient + bends @ step) @ slopes

        def hessian(entries: Array) -> Array:
            step, slopes = step_and_slopes(entries)
            pull = np.tensordot(gradient + bends @ step, directions, 1)
            of_bending = 2 * pull[np.ix_(rows, rows)] * (columns[:, None] == columns)
            return np.asarray(slopes.T @ bends @ slopes + of_bending)

        # At a variance of zero the gradient in L is zero too, so the search starts beside that.
        start = np.diag(np.sqrt(np.maximum(variances, 1e-4)))[rows, columns]
        options = {"gtol": 1e-13, "maxiter": 200, "initial_trust_radius": 0.3}
        found = scipy.optimize.minimize(
            value_and_gradient, start, jac=True, hess=hessian, method="trust-exact", options=options
        )
        return step_and_slopes(found.x)[0]


def _tried(state: SearchState) -> Array:
    """The Γ of the state's request, in its basis."""
    return np.asarray(np.diag(state.variances) + state.share * state.step)


def _in_errors(step: Array, found: SearchDerivatives) -> float:
    """The length of a step, in standard errors."""
    return math.sqrt(max(float(step @ found.expected_under_ml @ step) / 2, 0.0))
