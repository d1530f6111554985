"""Newton's method with a carried factor: one round is one step, and one improvement of the preconditioner."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fedlsq.solvers.errors import TOO_FAR, SitesError
from fedlsq.solvers.exchange import Array, Request, Slot, Steps, Sums
from fedlsq.solvers.journal import Progress, State
from fedlsq.solvers.numerics import norm
from fedlsq.solvers.probes.cholesky import refine_factor
from fedlsq.solvers.problem import Problem
from fedlsq.solvers.stopping import Stop

NAME = "newton"
MAX_ROUNDS = 100
# In standard errors. The step is then taken too, which squares what is left.
TOL = 5e-9
# Up to this condition number of the information, the sites need not multiply by W.
_WELL_CONDITIONED = 1e5
# Rounds that a site's limits refused, and those that went out of range too.
_MOST_REFUSED, _MOST_TOO_FAR = 5, 30
_SHORTEST = 2.0**-30


@dataclass(frozen=True)
class Cautious:
    """Asks for a sum, and gives an empty one where the sites say that the step went too far."""

    refusals: list[SitesError] = field(default_factory=list)

    def ask(self, request: Request) -> Steps[Sums]:
        try:
            total: Sums = yield request
        except SitesError as refusal:
            if not all(TOO_FAR in reason for reason in refusal.reasons.values()):
                raise
            self.refusals[:] = [refusal]
            return {"refused": np.array("refused by" in str(refusal))}
        return total


@dataclass(frozen=True, kw_only=True)
class NewtonState(State):
    # The point to try next. It lies a `share` of the way along `step` from `best`.
    x: Array
    step: Array
    share: float = 1.0
    best: Array | None = None
    # At `best`: WWᵀ is the inverse information, and `sums` are the round's scalars.
    w: Array
    sums: dict[str, Array] = field(default_factory=dict)
    first_deviance: float = math.nan
    is_plain: bool = False
    # The length of `step`, in standard errors.
    size: float = math.inf
    refused: int = 0
    too_far: int = 0
    stop: str | None = None


@dataclass(frozen=True, eq=False)
class Newton:
    problem: Problem
    operation: str
    # The scalars that the operation gives beside the deviance.
    scalars: tuple[str, ...]
    x0: Array
    w0: Array
    # The deviance of a typical row, which is the square of a standard error's unit.
    unit: float = 1.0
    tol: float = TOL
    max_rounds: int = MAX_ROUNDS
    # Where the start has a higher deviance than this point, or none, the search goes on from there.
    fallback: tuple[Array, float] | None = None
    # A step this small that no longer shrinks as Newton's do is rounding, or a coefficient on its
    # way to infinity.
    settled: float = 1e-7
    may_be_plain: bool = False
    is_shown: bool = True

    def start(self) -> NewtonState:
        return NewtonState(x=self.x0, step=np.zeros_like(self.x0), w=self.w0, is_plain=self.may_be_plain)

    def request(self, state: NewtonState) -> Request:
        return self.evaluation(state.x, None if state.is_plain else state.w)

    def evaluation(self, x: Array, w: Array | None) -> Request:
        size = len(x) if w is None else w.shape[1]
        slots = {"information": Slot((size, size)), "score": Slot((size,))}
        return self.problem.request(
            self.operation, slots | dict.fromkeys(("deviance", *self.scalars), Slot()), x=x, w=w
        )

    def absorb(self, state: NewtonState, total: Sums) -> tuple[NewtonState, Progress | None]:
        state = replace(state, rounds=state.rounds + 1)
        if "refused" in total:
            state = replace(state, refused=state.refused + int(total["refused"]), too_far=state.too_far + 1)
        state = self._stepped(state, total) if self._is_better(state, total) else self._halved(state)
        if state.stop is None and state.rounds >= self.max_rounds:
            state = replace(state, stop=Stop.MAX_ROUNDS.value)
        progress = None
        if self.is_shown and state.best is not None:
            size, deviance = state.size * state.share, float(state.sums["deviance"])
            progress = Progress(NAME, state.rounds, self.tol, size, False, None, None, deviance=deviance)
        return replace(state, done=state.stop is not None), progress

    def _is_better(self, state: NewtonState, total: Sums) -> bool:
        if "deviance" not in total or not (total["information"].diagonal() > 0).all():
            return False
        if state.best is not None:
            least = float(state.sums["deviance"])
        else:
            least = math.inf if self.fallback is None or state.rounds > 1 else self.fallback[1]
        return bool(total["deviance"] <= least + 1e-9 * (abs(least) + self.unit))

    def _halved(self, state: NewtonState) -> NewtonState:
        if state.best is None and self.fallback is not None and state.rounds == 1:
            return replace(state, x=self.fallback[0])
        is_cornered = state.refused >= _MOST_REFUSED or state.too_far >= _MOST_TOO_FAR
        if state.best is None or is_cornered or state.share <= _SHORTEST:
            return replace(state, stop=Stop.STALLED.value)
        return replace(state, x=state.best + state.share / 2 * state.step, share=state.share / 2)

    def _stepped(self, state: NewtonState, total: Sums) -> NewtonState:
        ones = np.ones(len(state.x))
        refined = refine_factor(
            None if state.is_plain else state.w, total["information"], total["score"], ones
        )
        size = norm(np.linalg.solve(refined.root.T, total["score"])) / math.sqrt(self.unit)
        is_sharp, is_slow = refined.condition <= _WELL_CONDITIONED, size > state.size / 4
        stop = None
        if size <= self.settled and is_slow and self._reach(refined.step) > max(1e3 * size, 1e-2):
            stop = Stop.SEPARATED.value
        elif is_sharp and self._reach(refined.step) <= max(1e3 * size, 1e-2):
            is_rounding = size <= 1e-6 and size > state.size / 2
            stop = Stop.CONVERGED.value if size <= self.tol or is_rounding else None
        return replace(
            state,
            x=state.x + refined.step,
            step=refined.step,
            share=1.0,
            best=state.x,
            w=refined.w,
            sums={name: total[name] for name in ("deviance", *self.scalars)},
            first_deviance=float(total["deviance"]) if state.best is None else state.first_deviance,
            is_plain=state.is_plain and is_sharp,
            size=size,
            stop=stop,
        )

    def _reach(self, step: Array) -> float:
        """How far a step moves the rows, weighted as at the start. Under separation that does not shrink."""
        # A row with no events weighs little at the start, however large the other rows' counts are.
        return norm(self._inverse @ step) / math.sqrt(min(self.unit, 1.0))

    @cached_property
    def _inverse(self) -> Array:
        lengths = np.linalg.norm(self.w0, axis=1)
        lengths[lengths == 0] = 1
        inverse: Array = np.linalg.pinv(self.w0 / lengths[:, None]) / lengths
        return inverse

    def runaways(self, state: NewtonState) -> list[int]:
        """The columns whose coefficients are still on their way."""
        speeds = np.abs(state.step) / np.maximum(np.linalg.norm(self.w0, axis=1), 1e-300)
        return np.flatnonzero(
            speeds > (1e-3 if state.stop == Stop.SEPARATED else 0.1) * speeds.max()
        ).tolist()
