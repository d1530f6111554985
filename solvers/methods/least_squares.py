"""A whole solve: choose and tune the method, run it, and say how good the answer is."""

import math
from dataclasses import dataclass, field

import numpy as np

from fedlsq.solvers.exchange import Array, Steps
from fedlsq.solvers.journal import Journal
from fedlsq.solvers.methods import ipg_factored
from fedlsq.solvers.methods.catalogue import ITERATIVE, choose_method
from fedlsq.solvers.methods.ipg_factored import IpgFactored
from fedlsq.solvers.methods.iteration import Iteration
from fedlsq.solvers.numerics import EPSILON
from fedlsq.solvers.options import DEFAULT_TOL, Options
from fedlsq.solvers.probes.factor import FactoredState, Goal
from fedlsq.solvers.probes.probes import Probes
from fedlsq.solvers.problem import Problem
from fedlsq.solvers.stopping import Gauge, Stop, true_error


@dataclass(eq=False)
class Solution:
    x: Array
    method: str
    stop: Stop
    rounds: int
    parameters: dict[str, float] = field(default_factory=dict)
    # None where the run never needed it. Its `dependent` columns are left for the caller to name.
    factor: FactoredState | None = None
    # ‖Ax − b‖, without the ridge penalty.
    residual_norm: float = math.nan
    relative_error: float | None = None
    error_estimate: float | None = None
    # Why the run ended, for people.
    message: str = ""
    warnings: list[str] = field(default_factory=list)


def least_squares(problem: Problem, options: Options, journal: Journal, goal: Goal) -> Steps[Solution]:
    name, notes = choose_method(options, problem)
    probes = Probes(problem, options.sized(problem), journal)
    gauge = None
    if name == ipg_factored.NAME:
        solution = yield from _run_factored(probes, goal)
    else:
        solution, gauge = yield from _run_iterative(probes, name)
    if math.isnan(solution.residual_norm):
        yield from _measure(solution, problem, gauge)
    if probes.options.truth is not None:
        solution.relative_error = true_error(solution.x, probes.options.truth)
    solution.message = _explain(solution, options)
    solution.warnings[:0] = notes
    return solution


def _measure(solution: Solution, problem: Problem, gauge: Gauge | None) -> Steps[None]:
    """One more round, for the residual and the error of the final x."""
    total = yield problem.gradient_request(solution.x)
    solution.residual_norm = math.sqrt(total["squares"])
    if gauge is not None:
        pull = 0 * solution.x if problem.penalty is None else problem.penalty * solution.x
        penalised = math.sqrt(total["squares"] + np.vdot(solution.x, pull).real)
        estimate = gauge(solution.x, total["gradient"] + pull, penalised)
        solution.error_estimate = estimate if math.isfinite(estimate) else None


def _run_factored(probes: Probes, goal: Goal) -> Steps[Solution]:
    state = yield from probes.journal.run(
        "method", IpgFactored(probes.problem, probes.options, goal), probes.problem
    )
    assert state.stop is not None
    solution = Solution(state.x, ipg_factored.NAME, Stop(state.stop), state.rounds)
    solution.factor = state if state.factored else None
    if state.last_step is not None:
        solution.error_estimate = state.estimate
    if state.residual_norm is not None and probes.problem.penalty is None:
        solution.residual_norm = state.residual_norm
    doubt = state.condition * EPSILON / 10
    if probes.options.tol is None:
        doubt = max(doubt, solution.error_estimate or 0)
    if doubt > DEFAULT_TOL and solution.stop is Stop.CONVERGED:
        solution.warnings.append(
            f"the problem is ill-conditioned: the data's last bits can move x by {doubt:.0e} of its size"
        )
    return solution


def _run_iterative(probes: Probes, name: str) -> Steps[tuple[Solution, Gauge | None]]:
    method = yield from ITERATIVE[name].tuned(probes)
    gauge = (yield from method.gauge(probes)) if probes.options.truth is None else None
    state = yield from probes.journal.run("method", Iteration(method, probes.options, gauge), probes.problem)
    assert state.stop is not None
    parameters = {parameter: float(getattr(method, parameter)) for parameter in method.parameters}
    solution = Solution(
        state.variables["x"], name, Stop(state.stop), state.rounds, parameters, probes.known_factor
    )
    if solution.stop not in (Stop.CONVERGED, Stop.MAX_ROUNDS, Stop.STALLED):
        solution.message = method.blame(state)
    elif solution.stop is not Stop.CONVERGED and method.caveat:
        solution.warnings.append(method.caveat)
    if probes.known_factor is None and probes.known_scale is not None and not probes.known_scale.all():
        solution.warnings.append(_zero_columns(np.flatnonzero(probes.known_scale == 0)))
    return solution, gauge


def _zero_columns(columns: Array) -> str:
    first = f"{columns[0] + 1:,}"
    subject = (
        f"column {first} is"
        if len(columns) == 1
        else f"{len(columns):,} columns, from column {first} on, are"
    )
    return (
        f"{subject} all zero (counting from 1): the rows say nothing about x there, so it stays as it started"
    )


def _explain(solution: Solution, options: Options) -> str:
    rounds = f"{solution.rounds:,} round{'s' * (solution.rounds != 1)}"
    # Only the factor measures the error. Without it, the figure is an upper bound.
    is_bound = solution.factor is None
    if solution.relative_error is not None:
        error = f"a relative error of {solution.relative_error:.2g}"
    elif (solution.error_estimate or 0) >= 1:
        error = "an error that may be as large as x itself, or larger"
    elif solution.error_estimate is not None and is_bound:
        error = f"a relative error of at most {solution.error_estimate:.2g}"
    elif solution.error_estimate is not None:
        error = f"an estimated relative error of {solution.error_estimate:.2g}"
    else:
        error = "no bound on the error"
    if solution.stop is Stop.CONVERGED:
        return f"converged in {rounds}, with {error}"
    if solution.stop is Stop.MAX_ROUNDS:
        return f"stopped at the limit of {rounds}, with {error}"
    if solution.stop is Stop.INCONSISTENT:
        return f"stopped after {rounds}: {solution.message}"
    if solution.stop is not Stop.STALLED:
        return f"{solution.stop} after {rounds}: {solution.message}"
    if solution.relative_error is not None:
        cause = "rounding allows no better, or the truth is not the least-squares solution"
    elif solution.error_estimate is None:
        cause = (
            "x no longer improves, but the columns are dependent or nearly so, and neither the rank nor "
            "the distance to a solution is known; a small ridge makes the answer unique"
        )
    elif is_bound:
        cause = "x may be closer than that, but rounding allows this method no tighter bound"
    else:
        cause = "rounding allows no better on columns this close to dependent"
    return f"stalled after {rounds}, with {error}: {cause}"
