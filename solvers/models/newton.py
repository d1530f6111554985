"""Newton's method with a carried factor: one round is one step, and one improvement of the preconditioner.

The server sends x and W, and the sites sum the information WᵀHW, Wᵀ(score) and the deviance at x. The server
factors the first as RᵀR, replaces W by WR⁻¹ and takes the step. At the end WWᵀ is the covariance.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fedlsq.solvers.errors import TOO_FAR, SitesError
from fedlsq.solvers.exchange import Array, Request, Slot, Steps, Sums
from fedlsq.solvers.journal import Progress, State
from fedlsq.solvers.models.separation import FAINT, Directions, fading, infinite_columns, principal_directions
from fedlsq.solvers.numerics import norm
from fedlsq.solvers.probes.cholesky import Refined, refine_factor
from fedlsq.solvers.problem import Problem
from fedlsq.solvers.stopping import Stop

NAME = "newton"
MAX_ROUNDS = 100
# The length of the last step, in standard errors. That step is taken too, which squares what is left.
TOL = 5e-9
# Up to this condition number of the information, the sites need not multiply by W.
_WELL_CONDITIONED = 1e5
# The climb gives up after so many rounds that a site's limits refused,
_MOST_REFUSED = 5
# after so many that were either refused or out of range,
_MOST_TOO_FAR = 30
# or once a step has been halved down to this share of its length.
_SHORTEST_SHARE = 2.0**-30
# Among the `sums` of a climb that has reached the limit of separation: 1 for each infinite coefficient.
_INFINITE = "infinite"


@dataclass
class CautiousAsking:
    """Asks for a sum, and goes on where the sites say that the step went too far, so that it can be halved.

    The answer is then no sum, but a flag, "refused", which says whether a site's limits were the cause.
    """

    last_refusal: SitesError | None = None

    def ask(self, request: Request) -> Steps[Sums]:
        try:
            total: Sums = yield request
        except SitesError as refusal:
            if not all(TOO_FAR in reason for reason in refusal.reasons.values()):
                raise
            self.last_refusal = refusal
            return {"refused": np.array("refused by" in str(refusal))}
        return total


@dataclass(frozen=True, kw_only=True)
class NewtonState(State):
    """Where a climb stands. The fields' names are part of the checkpoint format."""

    # The point to try next. It lies a `share` of the way along `step` from `best`, the best point so far.
    x: Array
    step: Array
    share: float = 1.0
    best: Array | None = None
    # At `best`, WWᵀ is the inverse information, and `sums` are the round's scalars. A climb that ends in
    # separation keeps only those directions of W that have a maximum.
    w: Array
    sums: dict[str, Array] = field(default_factory=dict)
    first_deviance: float = math.nan
    # Whether the sites are spared the product with W.
    is_plain: bool = False
    # The length of `step`, in standard errors.
    size: float = math.inf
    # How many rounds a site's limits refused, and how many were either refused or out of range.
    refused: int = 0
    too_far: int = 0
    stop: str | None = None


@dataclass(frozen=True, eq=False)
class Newton:
    """The stage that climbs to a likelihood's maximum, and halves any step that raises the deviance."""

    problem: Problem
    # The name of the operation that sums the information, the score and the deviance.
    operation: str
    # The further scalars that the operation gives.
    scalars: tuple[str, ...]
    x0: Array
    w0: Array
    # The deviance of a typical row, which is the square of a standard error's unit.
    unit: float = 1.0
    tol: float = TOL
    max_rounds: int = MAX_ROUNDS
    # A point and its deviance. If the start has a higher deviance, or none, the climb starts there instead.
    fallback: tuple[Array, float] | None = None
    # A step this small that no longer shrinks as Newton's steps do is either rounding, or a coefficient on
    # its way to infinity.
    settled: float = 1e-7
    # Whether the sites are spared the product with W for as long as the information is well conditioned.
    may_be_plain: bool = False
    # Whether `w0` is a factor of the information near the start. Only then can a direction be seen to fade.
    is_start_informative: bool = True
    # Whether monitors and logs are told of its rounds.
    is_shown: bool = True

    def start(self) -> NewtonState:
        return NewtonState(x=self.x0, step=np.zeros_like(self.x0), w=self.w0, is_plain=self.may_be_plain)

    def request(self, state: NewtonState) -> Request:
        return self.evaluation(state.x, None if state.is_plain else state.w)

    def evaluation(self, x: Array, w: Array | None) -> Request:
        """The request for the information, the score and the scalars at x."""
        size = len(x) if w is None else w.shape[1]
        slots = {"information": Slot((size, size)), "score": Slot((size,))}
        slots |= dict.fromkeys(("deviance", *self.scalars), Slot())
        return self.problem.request(self.operation, slots, x=x, w=w)

    def absorb(self, state: NewtonState, total: Sums) -> tuple[NewtonState, Progress | None]:
        state = replace(state, rounds=state.rounds + 1)
        if "refused" in total:
            state = replace(state, refused=state.refused + int(total["refused"]), too_far=state.too_far + 1)
        state = self._stepped(state, total) if self._is_better(state, total) else self._halved(state)
        if state.stop is None and state.rounds >= self.max_rounds:
            state = replace(state, stop=Stop.MAX_ROUNDS.value)
        progress = None
        if self.is_shown and state.best is not None:
            size = state.size * state.share
            deviance = float(state.sums["deviance"])
            progress = Progress(NAME, state.rounds, self.tol, size, False, None, None, deviance=deviance)
        return replace(state, done=state.stop is not None), progress

    def runaways(self, state: NewtonState) -> list[int]:
        """The columns whose coefficients are infinite.

        If the climb was cut short, all that is known is which ones its latest step still moved.
        """
        if _INFINITE in state.sums:
            return np.flatnonzero(state.sums[_INFINITE]).tolist()
        speeds = np.abs(state.step) / np.maximum(np.linalg.norm(self.w0, axis=1), 1e-300)
        # The finite coefficients still move a little too.
        return np.flatnonzero(speeds > 0.1 * speeds.max()).tolist()

    def _is_better(self, state: NewtonState, total: Sums) -> bool:
        """Whether the point just tried has sound sums, and a deviance no higher than the best so far."""
        if "deviance" not in total or not (total["information"].diagonal() > 0).all():
            return False
        least = math.inf
        if state.best is not None:
            least = float(state.sums["deviance"])
        elif self.fallback is not None and state.rounds == 1:
            least = self.fallback[1]
        return bool(total["deviance"] <= least + 1e-9 * (abs(least) + self.unit))

    def _halved(self, state: NewtonState) -> NewtonState:
        """After a point that was no better: try half the step, or give up."""
        if state.best is None and self.fallback is not None and state.rounds == 1:
            return replace(state, x=self.fallback[0])
        is_cornered = state.refused >= _MOST_REFUSED or state.too_far >= _MOST_TOO_FAR
        if state.best is None or is_cornered or state.share <= _SHORTEST_SHARE:
            return replace(state, stop=Stop.STALLED.value)
        return replace(state, x=state.best + state.share / 2 * state.step, share=state.share / 2)

    def _stepped(self, state: NewtonState, total: Sums) -> NewtonState:
        """After a better point: keep it, improve W, and take the next step."""
        w = None if state.is_plain else state.w
        refined = refine_factor(w, total["information"], total["score"], np.ones(len(state.x)))
        size = norm(np.linalg.solve(refined.root.T, total["score"])) / math.sqrt(self.unit)
        has_lost_direction = False
        if self.is_start_informative and np.linalg.norm(self._w0_inverse @ refined.w) > FAINT:
            directions = self._directions(w, refined, total)
            has_lost_direction = bool(directions.is_lost.any())
            if has_lost_direction:
                refined = refined._replace(w=directions.w, step=directions.w @ directions.step)
                size = norm(directions.step) / math.sqrt(self.unit)
        is_factor_sharp = refined.condition <= _WELL_CONDITIONED
        has_stopped_shrinking = size <= self.settled and size > state.size / 4
        # Under separation a step is tiny in standard errors, and yet moves the rows as far as ever.
        moves_rows = self._reach(refined.step) > max(1e3 * size, 1e-2)
        is_rounding = state.size / 2 < size <= 1e-6
        stop = None
        if (has_stopped_shrinking and moves_rows) or (has_lost_direction and size <= self.settled):
            stop = Stop.SEPARATED.value
        elif is_factor_sharp and not moves_rows and (size <= self.tol or is_rounding):
            stop = Stop.CONVERGED.value
        sums = {name: total[name] for name in ("deviance", *self.scalars)}
        if stop == Stop.SEPARATED and self.is_start_informative:
            directions = self._directions(w, refined, total)
            earlier = np.linalg.solve(self._w0_inverse @ state.w, self._w0_inverse @ directions.w)
            is_fading = fading(directions, np.square(earlier).sum(axis=0))
            sums[_INFINITE] = infinite_columns(directions, is_fading).astype(float)
            refined = refined._replace(w=directions.w[:, ~is_fading])
        return replace(
            state,
            x=state.x + refined.step,
            step=refined.step,
            share=1.0,
            best=state.x,
            w=refined.w,
            sums=sums,
            first_deviance=float(total["deviance"]) if state.best is None else state.first_deviance,
            is_plain=state.is_plain and is_factor_sharp,
            size=size,
            stop=stop,
        )

    def _directions(self, w: Array | None, refined: Refined, total: Sums) -> Directions:
        """The principal directions of a round whose sums are in the columns of `w`."""
        from_start = self.w0 if w is None else np.linalg.inv(self._w0_inverse @ w)
        root, score = refined.root @ from_start, from_start.T @ total["score"]
        return principal_directions(self.w0, self._w0_inverse, root, score, math.sqrt(max(self.unit, 1.0)))

    def _reach(self, step: Array) -> float:
        """How far a step moves the rows' linear predictors, with the rows weighted as at the start."""
        # A row with no events weighs little at the start, however large the other rows' counts are.
        return norm(self._w0_inverse @ step) / math.sqrt(min(self.unit, 1.0))

    @cached_property
    def _w0_inverse(self) -> Array:
        lengths = np.linalg.norm(self.w0, axis=1)
        lengths[lengths == 0] = 1
        inverse: Array = np.linalg.pinv(self.w0 / lengths[:, None]) / lengths
        return inverse
