"""What the models beyond least squares share: their first round, and the form of their result."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Steps
from fedlsq.solvers.journal import Journal
from fedlsq.solvers.methods.solution import Solution
from fedlsq.solvers.models import newton
from fedlsq.solvers.models.linear import Inference
from fedlsq.solvers.models.newton import Cautious, Newton, NewtonState
from fedlsq.solvers.options import Options
from fedlsq.solvers.probes.factor import FactoredState, Factoring, Goal
from fedlsq.solvers.problem import Problem
from fedlsq.solvers.stopping import Stop

# Each later round improves the factor, so the first need only make the rank certain.
_GOAL = Goal(1e8, 1e-12, minimum_norm=False)


@dataclass
class Likelihood(Inference):
    # The columns whose coefficients are infinite.
    separated: list[int] = field(default_factory=list)
    log_likelihood: float = math.nan
    # The result's own figures, by their names there.
    figures: dict[str, Any] = field(default_factory=dict)


def first_factor(problem: Problem, journal: Journal, if_zero: str) -> Steps[tuple[FactoredState, Array]]:
    """The least-squares fit of the rows as the sites give them, and its W. This settles the rank."""
    if not problem.fits_matrices:
        raise InputError(f"{problem.columns:,} columns are too many for this kind of model")
    factor = yield from journal.run("start", Factoring(problem, Options(), _GOAL), problem)
    if factor.w is None or not len(factor.kept):
        raise InputError(if_zero)
    return factor, factor.w


def is_well_conditioned(factor: FactoredState) -> bool:
    return not factor.dependent and factor.condition < 100


def maximise(
    stage: Newton, factor: FactoredState, journal: Journal, terms: list[str], can_separate: bool
) -> Steps[tuple[Likelihood, NewtonState]]:
    asking = Cautious()
    state = yield from journal.run("method", stage, asking)
    refusal, stop = next(iter(asking.refusals), None), Stop(str(state.stop))
    if (
        stop is Stop.STALLED
        and refusal is not None
        and (state.best is None or (state.refused and not can_separate))
    ):
        raise refusal
    if state.best is None:
        raise InputError("the model has no information at its start: rescale the response, or leave --x0 out")
    is_cut_short = stop is not Stop.CONVERGED and can_separate and (refusal is not None or state.share < 1)
    stop = Stop.SEPARATED if is_cut_short and stop is Stop.STALLED else stop
    x = state.x if stop is Stop.CONVERGED else state.best
    result = Likelihood(
        solved(x, stop, factor, state.rounds, state.size), factor.dependent, parameters=len(factor.kept)
    )
    if stop is Stop.SEPARATED:
        result.separated = stage.runaways(state)
        names = ", ".join(terms[at] for at in result.separated[:20])
        result.solution.message += f": the outcome is separated by {names}, whose estimates are infinite"
        if is_cut_short:
            result.solution.message += (
                f", or so large that the fit was cut short ({refusal or 'by rounding'})"
            )
    elif stop is not Stop.CONVERGED and refusal is not None:
        result.solution.message += ": the best fit may lie where a fitted value reaches the end of its range"
    return result, state


def solved(x: Array, stop: Stop, factor: FactoredState, steps: int, size: float) -> Solution:
    rounds = factor.rounds + steps
    message = f"{'converged in' if stop is Stop.CONVERGED else 'stopped after'} {rounds} rounds"
    if stop is not Stop.SEPARATED:
        message += f", with a last step of {size:.2g} standard errors"
    return Solution(
        np.array(x), newton.NAME, stop, rounds, factor=factor, error_estimate=size, message=message
    )


def limits(options: Options) -> dict[str, Any]:
    return {"tol": options.tol or newton.TOL, "max_rounds": min(options.max_rounds, newton.MAX_ROUNDS)}


def given_start(options: Options, problem: Problem, factor: FactoredState) -> Array | None:
    x0 = options.sized(problem).x0
    return None if x0 is None else np.where(np.isin(np.arange(len(x0)), factor.kept), x0, 0.0)
