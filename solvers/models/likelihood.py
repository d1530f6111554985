"""The stages that every model fitted by maximum likelihood shares: its first factor, and its climb."""

from typing import Any

import numpy as np

from fedlsq.solvers.errors import InputError, join_first_few, one_line
from fedlsq.solvers.exchange import Array, Steps
from fedlsq.solvers.methods.solution import Solution
from fedlsq.solvers.models import newton
from fedlsq.solvers.models.fitting import Fitting, Inference
from fedlsq.solvers.models.newton import CautiousAsking, Newton, NewtonState
from fedlsq.solvers.options import Options
from fedlsq.solvers.probes.factor import FactoredState, Factoring, Goal
from fedlsq.solvers.stopping import Stop

# Each later round improves the factor, so the first need only make the rank certain.
_GOAL = Goal(1e8, 1e-12, minimum_norm=False)
_ALL_ZERO = "every column of the design is zero, so there is nothing to fit"


def first_factor(fitting: Fitting, if_all_zero: str = _ALL_ZERO) -> Steps[tuple[FactoredState, Array]]:
    """Fit the sites' rows by least squares, which settles the rank. Returns that fit, and its W."""
    problem = fitting.problem
    if not problem.columns:
        raise InputError("the formula leaves no column to fit")
    if not problem.fits_matrices:
        raise InputError(f"{problem.columns:,} columns are too many for this kind of model")
    factor = yield from fitting.journal.run("start", Factoring(problem, Options(), _GOAL), problem)
    if factor.w is None or not len(factor.kept):
        raise InputError(if_all_zero)
    return factor, factor.w


def is_well_conditioned(factor: FactoredState) -> bool:
    """Whether the sites may skip the product with W, and still lose no digit that matters."""
    return not factor.dependent and factor.condition < 100


def stopping_rule(options: Options) -> dict[str, Any]:
    """The analyst's `tol` and `max_rounds`, as keywords for a stage of Newton's method."""
    return {"tol": options.tol or newton.TOL, "max_rounds": min(options.max_rounds, newton.MAX_ROUNDS)}


def given_start(fitting: Fitting, factor: FactoredState) -> Array | None:
    """The analyst's first x, if there is one, with its aliased coefficients set to zero."""
    x0 = fitting.options.sized(fitting.problem).x0
    if x0 is None:
        return None
    return np.where(np.isin(np.arange(len(x0)), factor.kept), x0, 0.0)


def maximise(
    fitting: Fitting, stage: Newton, factor: FactoredState, can_separate: bool, name: str = "method"
) -> Steps[tuple[Inference, NewtonState]]:
    """Run Newton's method to its end, and say in the result how it ended.

    `can_separate` says whether the likelihood can rise for ever as a coefficient grows. If so, a climb
    that the sites' limits or rounding cut short is taken for separation too. `name` is the stage's name
    in a checkpoint.
    """
    asking = CautiousAsking()
    state = yield from fitting.journal.run(name, stage, asking)
    refusal = asking.last_refusal
    stop = Stop(str(state.stop))
    if stop is Stop.STALLED and refusal is not None:
        was_stopped_by_limits = state.refused and not can_separate
        if state.best is None or was_stopped_by_limits:
            raise refusal
    if state.best is None:
        raise InputError("the model has no information at its start: rescale the response, or leave --x0 out")
    is_cut_short = stop is not Stop.CONVERGED and can_separate and (refusal is not None or state.share < 1)
    if is_cut_short and stop is Stop.STALLED:
        stop = Stop.SEPARATED
    x = state.x if stop is Stop.CONVERGED else state.best
    result = inference_at(x, stop, factor, state.rounds, state.size)
    if stop is Stop.SEPARATED:
        result.separated = stage.runaways(state)
        result.is_at_top = state.stop == Stop.SEPARATED
        names = column_list(fitting, result.separated)
        result.solution.message += f": the outcome is separated by {names}, whose estimates are infinite"
        if not result.is_at_top:
            cause = "by rounding" if refusal is None else one_line(refusal)
            result.solution.message += f", or so large that the fit was cut short ({cause})"
    elif stop is not Stop.CONVERGED and refusal is not None:
        result.solution.message += ": the best fit may lie where a fitted value reaches the end of its range"
    return result, state


def inference_at(x: Array, stop: Stop, factor: FactoredState, steps: int, last_step: float) -> Inference:
    """The result of a climb that ended at x, as yet without a covariance or further figures."""
    rounds = factor.rounds + steps
    if stop is Stop.CONVERGED:
        message = f"converged in {rounds} rounds"
    else:
        message = f"stopped after {rounds} rounds"
    if stop is not Stop.SEPARATED:
        message += f", with a last step of {last_step:.2g} standard errors"
    solution = Solution(
        np.array(x), newton.NAME, stop, rounds, factor=factor, error_estimate=last_step, message=message
    )
    return Inference(
        solution, aliased=factor.dependent, is_at_top=stop is Stop.CONVERGED, parameters=len(factor.kept)
    )


def column_list(fitting: Fitting, columns: list[int]) -> str:
    """The names of some of the design's columns, for a message."""
    return join_first_few([fitting.column_names[at] for at in columns], ", ", before_rest=" ")


def has_errors(result: Inference, w: Array) -> bool:
    """Whether a climb that ended with this W leaves any coefficient with a standard error."""
    return result.is_at_top and w.shape[1] > 0 and len(result.separated) < result.parameters
