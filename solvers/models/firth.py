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
from fedlsq.solvers.models.likelihood import Likelihood, solved
from fedlsq.solvers.models.newton import NAME, Cautious, Newton
from fedlsq.solvers.numerics import norm
from fedlsq.solvers.probes.cholesky import refine_factor
from fedlsq.solvers.probes.factor import FactoredState
from fedlsq.solvers.stopping import Stop

_REMEMBERED, _LONGEST_STEP, _SHORTEST = 6, 5.0, 2.0**-12


@dataclass(frozen=True, kw_only=True)
class _State(State):
    """Points and steps are in the columns of the first W."""

    z: Array
    step: Array
    # The points that were accepted, and their scores, a row for each.
    points: Array
    scores: Array
    share: float = 1.0
    penalised: float = math.inf
    # From the first round at `z`, while its second is to come.
    change: Array | None = None
    # At the last point that was accepted.
    w: Array
    sums: dict[str, Array] = field(default_factory=dict)
    size: float = math.inf
    stop: str | None = None


@dataclass(frozen=True)
class _Firth:
    newton: Newton

    def start(self) -> _State:
        rank = self.newton.w0.shape[1]
        empty = np.zeros((0, rank))
        return _State(z=np.zeros(rank), step=np.zeros(rank), points=empty, scores=empty, w=self.newton.w0)

    def x(self, z: Array) -> Array:
        x: Array = self.newton.x0 + self.newton.w0 @ z
        return x

    def request(self, state: _State) -> Request:
        if state.change is None:
            return self.newton.evaluation(self.x(state.z), self.newton.w0)
        slots = {"information": Slot(state.change.shape), "score": Slot(state.z.shape)}
        return self.newton.problem.request("firth_step", slots, x=self.x(state.z), w=state.w)

    def absorb(self, state: _State, total: Sums) -> tuple[_State, Progress | None]:
        state, progress = replace(state, rounds=state.rounds + 1), None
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

    def _judged(self, state: _State, total: Sums) -> _State:
        if "deviance" in total and (total["information"].diagonal() > 0).all():
            refined = refine_factor(None, total["information"], total["score"], np.ones(len(state.z)))
            penalised = float(total["deviance"] - 2 * np.log(refined.root.diagonal()).sum())
            if penalised <= state.penalised + 1e-11 * (abs(penalised) + 1):
                sums = {name: total[name] for name in ("deviance", "pearson")}
                return replace(
                    state, penalised=penalised, change=refined.w, w=self.newton.w0 @ refined.w, sums=sums
                )
        if not len(state.points) or state.share <= _SHORTEST:
            return replace(state, stop=Stop.STALLED.value)
        return replace(
            state, z=state.points[-1] + state.share / 2 * state.step, share=state.share / 2, change=None
        )

    def _stepped(self, state: _State, change: Array, total: Sums) -> _State:
        score = np.linalg.solve(change.T, total["score"])
        points, scores = (
            np.vstack([old, new])[-_REMEMBERED:]
            for old, new in ((state.points, state.z), (state.scores, score))
        )
        inverse = change @ np.linalg.solve(total["information"], change.T)
        for moved, fallen in zip(np.diff(points, axis=0), -np.diff(scores, axis=0), strict=True):
            if (curvature := moved @ fallen) > 0:
                turn = np.eye(len(score)) - np.outer(moved, fallen) / curvature
                inverse = turn @ inverse @ turn.T + np.outer(moved, moved) / curvature
        step = inverse @ score
        size = max(norm(np.linalg.solve(change, step)), norm(total["score"]))
        step *= min(1.0, _LONGEST_STEP / size) if size else 1.0
        stop = Stop.CONVERGED.value if size <= self.newton.tol else None
        return replace(
            state,
            z=state.z + step,
            step=step,
            points=points,
            scores=scores,
            share=1.0,
            change=None,
            size=size,
            stop=stop,
        )


def fit_firth(
    newton: Newton, factor: FactoredState, journal: Journal
) -> Steps[tuple[Likelihood, Sums, Array]]:
    """With the last round's sums, and W."""
    stage, asking = _Firth(newton), Cautious()
    state = yield from journal.run("method", stage, asking)
    if state.stop == Stop.STALLED and asking.refusals:
        raise asking.refusals[0]
    if not len(state.points):
        raise InputError("the model has no information at its start: leave --x0 out")
    x = stage.x(state.z if state.stop == Stop.CONVERGED else state.points[-1])
    solution = solved(x, Stop(str(state.stop)), factor, state.rounds, state.size)
    return Likelihood(solution, factor.dependent, parameters=len(factor.kept)), state.sums, state.w
