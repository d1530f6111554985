"""Firth's logistic regression, which adds half the log-determinant of the information to the log-likelihood.

A point takes two rounds: one for the information, and one for the score, which depends on its inverse. The
score's own slope has no cheap sum, so BFGS learns it from the steps.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Request, Slot, Steps, Sums
from fedlsq.solvers.journal import Journal, Progress, State
from fedlsq.solvers.models.fitting import Inference
from fedlsq.solvers.models.likelihood import inference_at
from fedlsq.solvers.models.newton import NAME, CautiousAsking, Newton
from fedlsq.solvers.numerics import norm
from fedlsq.solvers.probes.cholesky import refine_factor
from fedlsq.solvers.probes.factor import FactoredState
from fedlsq.solvers.stopping import Stop
from fedlsq.solvers.sums.glm import firth_step

# How many points BFGS learns from.
_REMEMBERED_POINTS = 6
# In standard errors.
_LONGEST_STEP = 5.0
# The climb gives up once a step has been halved down to this share of its length.
_SHORTEST_SHARE = 2.0**-12


@dataclass(frozen=True, kw_only=True)
class _FirthState(State):
    """Where the climb stands, in the columns of the first W. The names are part of the checkpoint format."""

    # The point being tried, which lies a `share` of the way along `step` from the last accepted one.
    z: Array
    step: Array
    share: float = 1.0
    # The points that were accepted, and their scores, a row for each.
    points: Array
    scores: Array
    # The lowest penalised deviance so far.
    penalised: float = math.inf
    # How the first round at `z` changed W, while the second round is still to come.
    change: Array | None = None
    # W and the scalars at the last point that was accepted.
    w: Array
    sums: dict[str, Array] = field(default_factory=dict)
    # The length of `step`, in standard errors.
    size: float = math.inf
    stop: str | None = None


@dataclass(frozen=True)
class _Firth:
    """The stage that maximises the penalised likelihood, from the start that `newton` would have had."""

    newton: Newton

    def start(self) -> _FirthState:
        rank = self.newton.w0.shape[1]
        none_yet = np.zeros((0, rank))
        return _FirthState(
            z=np.zeros(rank), step=np.zeros(rank), points=none_yet, scores=none_yet, w=self.newton.w0
        )

    def coefficients(self, z: Array) -> Array:
        x: Array = self.newton.x0 + self.newton.w0 @ z
        return x

    def request(self, state: _FirthState) -> Request:
        x = self.coefficients(state.z)
        if state.change is None:
            return self.newton.evaluation(x, self.newton.w0)
        slots = {"information": Slot(state.change.shape), "score": Slot(state.z.shape)}
        return self.newton.problem.request(firth_step.name, slots, x=x, w=state.w)

    def absorb(self, state: _FirthState, total: Sums) -> tuple[_FirthState, Progress | None]:
        state = replace(state, rounds=state.rounds + 1)
        progress = None
        if state.change is None or "score" not in total:
            state = self._judged(state, total)
        else:
            state = self._stepped(state, state.change, total)
            deviance = float(state.sums["deviance"])
            progress = Progress(
                NAME, state.rounds, self.newton.tol, state.size, False, None, None, deviance=deviance
            )
        if state.stop is None and state.rounds >= 3 * self.newton.max_rounds // 2:
            state = replace(state, stop=Stop.MAX_ROUNDS.value)
        return replace(state, done=state.stop is not None), progress

    def _judged(self, state: _FirthState, total: Sums) -> _FirthState:
        """After a point's first round: accept the point if it is better, and otherwise halve the step."""
        if "deviance" in total and (total["information"].diagonal() > 0).all():
            refined = refine_factor(None, total["information"], total["score"], np.ones(len(state.z)))
            penalised = float(total["deviance"] - 2 * np.log(refined.root.diagonal()).sum())
            if penalised <= state.penalised + 1e-11 * (abs(penalised) + 1):
                sums = {name: total[name] for name in ("deviance", "pearson")}
                return replace(
                    state, penalised=penalised, change=refined.w, w=self.newton.w0 @ refined.w, sums=sums
                )
        if not len(state.points) or state.share <= _SHORTEST_SHARE:
            return replace(state, stop=Stop.STALLED.value)
        return replace(
            state, z=state.points[-1] + state.share / 2 * state.step, share=state.share / 2, change=None
        )

    def _stepped(self, state: _FirthState, change: Array, total: Sums) -> _FirthState:
        """After a point's second round: take a step of BFGS from its penalised score."""
        score = np.linalg.solve(change.T, total["score"])
        points = np.vstack([state.points, state.z])[-_REMEMBERED_POINTS:]
        scores = np.vstack([state.scores, score])[-_REMEMBERED_POINTS:]
        inverse = change @ np.linalg.solve(total["information"], change.T)
        for moved, fallen in zip(np.diff(points, axis=0), -np.diff(scores, axis=0), strict=True):
            curvature = moved @ fallen
            if curvature > 0:
                turn = np.eye(len(score)) - np.outer(moved, fallen) / curvature
                inverse = turn @ inverse @ turn.T + np.outer(moved, moved) / curvature
        step = inverse @ score
        size = max(norm(np.linalg.solve(change, step)), norm(total["score"]))
        if size > _LONGEST_STEP:
            step *= _LONGEST_STEP / size
        return replace(
            state,
            z=state.z + step,
            step=step,
            points=points,
            scores=scores,
            share=1.0,
            change=None,
            size=size,
            stop=Stop.CONVERGED.value if size <= self.newton.tol else None,
        )


def fit_firth(
    newton: Newton, factor: FactoredState, journal: Journal
) -> Steps[tuple[Inference, Sums, Array]]:
    """Maximise the penalised likelihood. Returns the result, the last point's scalars, and its W."""
    stage = _Firth(newton)
    asking = CautiousAsking()
    state = yield from journal.run("method", stage, asking)
    if state.stop == Stop.STALLED and asking.last_refusal is not None:
        raise asking.last_refusal
    if not len(state.points):
        raise InputError("the model has no information at its start: leave --x0 out")
    x = stage.coefficients(state.z if state.stop == Stop.CONVERGED else state.points[-1])
    return inference_at(x, Stop(str(state.stop)), factor, state.rounds, state.size), state.sums, state.w
