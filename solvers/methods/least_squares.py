"""A solve for one right-hand side: choose and tune the method, run it, and say how good the answer is."""

import math
from dataclasses import replace

import numpy as np

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Slot, Steps
from fedlsq.solvers.journal import Journal
from fedlsq.solvers.methods import ipg_factored
from fedlsq.solvers.methods.catalogue import ITERATIVE, choose_method
from fedlsq.solvers.methods.ipg_factored import IpgFactored
from fedlsq.solvers.methods.iteration import Iteration, Method
from fedlsq.solvers.methods.sensitivity import Sensitivity
from fedlsq.solvers.methods.solution import (
    NOT_SHORTEST,
    Solution,
    explain,
    zero_columns_warning,
)
from fedlsq.solvers.numerics import EPSILON, norm
from fedlsq.solvers.options import DEFAULT_TOL, Options
from fedlsq.solvers.probes.factor import FactoredState, Goal
from fedlsq.solvers.probes.probes import Probes
from fedlsq.solvers.problem import Problem
from fedlsq.solvers.stopping import Gauge, Stop, relative, true_error
from fedlsq.solvers.sums.scaling import ORDINARY_EXPONENT, times_power

# A relative error under this, as read from a plain gradient, may be that gradient's own rounding.
_GRADIENT_NOISE = 1e-9


def least_squares(problem: Problem, options: Options, journal: Journal, goal: Goal) -> Steps[Solution]:
    """Solve for one right-hand side with any method but ipg-sparse. Solves and linear fits both use this."""
    name, notes = choose_method(options, problem)
    options = in_scaled_units(options.sized(problem), problem.b_exponent)
    gauge = None
    if name == ipg_factored.NAME:
        solution = yield from _run_factored(Probes(problem, options, journal), goal)
    else:
        options = yield from without_futile_start(problem, options)
        solution, gauge = yield from _run_iterative(Probes(problem, options, journal), name, goal)
    if options.truth is not None:
        solution.relative_error = true_error(solution.x, options.truth)
    if math.isnan(solution.residual_norm):
        yield from _measure_final_x(solution, problem, options, gauge)
    solution.warnings = notes + solution.warnings
    return finished(solution, problem)


def finished(solution: Solution, problem: Problem) -> Solution:
    """Complete a solution for the user: its condition number, the units of b, and its message."""
    if solution.factor is not None:
        solution.condition_number = solution.factor.condition_number()
    _restore_units(solution, problem.b_exponent)
    solution.message = explain(solution)
    return solution


def in_scaled_units(options: Options, exponent: int) -> Options:
    """Return the options with truth and x0 divided by 2^exponent, as the sites divide b."""
    if not exponent:
        return options
    truth, x0 = options.truth, options.x0
    if truth is not None:
        truth = times_power(truth, -exponent)
        if not 0 < norm(truth) < math.inf:
            raise InputError("truth is so far from the scale of b that it cannot be the solution")
    if x0 is not None:
        x0 = times_power(x0, -exponent)
        if not norm(x0) < 2.0**ORDINARY_EXPONENT:
            # A start that cannot be squared is worse than none.
            x0 = None
    return replace(options, truth=truth, x0=x0)


def _restore_units(solution: Solution, exponent: int) -> None:
    """Multiply x and the residual by 2^exponent, which the sites divided b by."""
    if not exponent:
        return
    x = times_power(solution.x, exponent)
    if not np.isfinite(x).all() or (solution.x.any() and norm(x) < np.finfo(float).tiny):
        raise InputError("the solution is out of the range of double precision: rescale A or b")
    solution.x = x
    solution.residual_norm = float(times_power(np.array(solution.residual_norm), exponent))


def without_futile_start(problem: Problem, options: Options) -> Steps[Options]:
    """Return the options without x0 if the solution is 0, which takes a round to find out.

    The tolerance is a share of the solution's size, so small steps from elsewhere would never meet it.
    """
    if options.x0 is None or not options.x0.any():
        return options
    total = yield problem.gradient_request(problem.zeros(problem.columns))
    return options if total["gradient"].any() else replace(options, x0=None)


def _measure_final_x(
    solution: Solution, problem: Problem, options: Options, gauge: Gauge | None
) -> Steps[None]:
    """Take one more round, and note on the solution the residual and the error of its x.

    If the run ended because x came near the user's truth, the round also checks that truth.
    """
    x = solution.x
    penalty = 0.0 if problem.penalty is None else problem.penalty
    request = problem.gradient_request(x)
    v = None
    if options.truth is not None and solution.stop is Stop.CONVERGED:
        v = x if np.array_equal(x, options.truth) else x - options.truth
        v = v / norm(v)
        slots = problem.gradient_slots | {"product": problem.slot(len(x)), "curvature": Slot()}
        request = problem.request("gradient_and_curvature", slots, x=x, v=v)
    # This does not go through `problem.ask`, since the residual is reported without the penalty.
    total = yield request
    solution.residual_norm = math.sqrt(total["squares"])
    gradient = total["gradient"] + penalty * x
    if gauge is not None:
        estimate = gauge(x, gradient, math.sqrt(total["squares"] + np.vdot(x, penalty * x).real))
        solution.error_estimate = estimate if math.isfinite(estimate) else None
    if v is not None:
        least_error = _least_error(x, gradient, v, total["product"] + penalty * v)
        if least_error > 2 * options.target + _GRADIENT_NOISE:
            solution.stop = Stop.STALLED
            solution.message = "the sites' gradient shows that the truth is not the least-squares solution"


def _least_error(x: Array, gradient: Array, v: Array, product: Array) -> float:
    """Bound the relative error of x from below, given its gradient g and product = AᴴAv for any v.

    With e the error, vᴴg = productᴴe, so ‖e‖ is at least |vᴴg|/‖product‖.
    """
    if not product.any():
        return 0.0
    return relative(abs(np.vdot(v, gradient)) / norm(product), norm(x), 0, 1)


def _run_factored(probes: Probes, goal: Goal) -> Steps[Solution]:
    """Run ipg-factored, and warn where the problem leaves x in doubt."""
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
    if goal.minimum_norm and state.factored and not state.is_shortest:
        solution.warnings.append(NOT_SHORTEST.format("not", _spread_cause(state)))
    if solution.stop is Stop.CONVERGED and state.factored and state.w is not None:
        solution.warnings += yield from rounding_warnings(probes.problem, probes.options, solution, goal)
    return solution


def rounding_warnings(problem: Problem, options: Options, solution: Solution, goal: Goal) -> Steps[list[str]]:
    """Warn if rounding leaves a solution in doubt that converged on a dense factor.

    A fit, whose goal is not the least norm, is judged by its condition number alone. Each of its coefficients
    has a unit of its own, so a distance in x would overlook the small ones.
    """
    factor = solution.factor
    assert factor is not None and factor.column_norms is not None
    sensitivity = Sensitivity(problem, options, solution.x, factor.solving_step)
    if factor.is_shortest and factor.spread > 1:
        # Which solution is the shortest depends on the columns' lengths too, and no step can measure that.
        condition = min(factor.condition * factor.spread, factor.condition_number() or 0)
        doubt = max(factor.condition, condition) * EPSILON / 10
    else:
        doubt = factor.condition * EPSILON / 10
        if goal.minimum_norm:
            doubt = yield from sensitivity.doubt(doubt)
    if options.tol is None:
        doubt = max(doubt, solution.error_estimate or 0)
    if doubt > DEFAULT_TOL:
        return [f"the problem is ill-conditioned: the data's last bits can move x by {doubt:.0e} of its size"]
    if not (goal.minimum_norm and factor.is_shortest):
        return []
    return (yield from sensitivity.length_warnings(factor.column_norms, factor.condition))


def _run_iterative(probes: Probes, name: str, goal: Goal) -> Steps[tuple[Solution, Gauge | None]]:
    """Tune and run a method of small steps. Return its solution, and the gauge that measured it."""
    method = yield from ITERATIVE[name].tuned(probes)
    gauge = None
    if probes.options.truth is None:
        gauge = yield from method.gauge(probes)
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
        solution.warnings.append(zero_columns_warning(np.flatnonzero(probes.known_scale == 0)))
    if probes.ran_out and probes.known_factor is None and gauge is not None:
        solution.warnings.append(
            f"{probes.probe_rounds:,} set-up rounds found no lower bound on A's singular values, so "
            "convergence cannot be confirmed: A is very ill-conditioned, or its columns are dependent. "
            f"A small ridge helps, and --max-rounds above {10 * probes.probe_rounds:,} allows a longer search"
        )
    elif goal.minimum_norm and solution.stop in (Stop.CONVERGED, Stop.STALLED):
        solution.warnings += _least_norm_warnings(solution.x, probes, method)
    solution.condition_number = probes.condition_number
    return solution, gauge


def _least_norm_warnings(x: Array, probes: Probes, method: Method) -> list[str]:
    """Warn if a method of small steps has missed the solution of least norm, or may have."""
    factor, options = probes.known_factor, probes.options
    has_start = any(given is not None and given.any() for given in (options.x0, options.k0))
    cause = "it depends on x0 or k0" if has_start else f"{method.name} scales the columns"
    if factor is not None:
        if norm(x - factor.without_null(x)) <= 2 * options.target * norm(x):
            return []
        return [NOT_SHORTEST.format("not", cause if factor.is_shortest else _spread_cause(factor))]
    # Plain gradient steps from zero stay in the row space of A, where the only solution is the shortest.
    may_leave_row_space = has_start or method.scales_columns
    if probes.is_regular or options.truth is not None or not may_leave_row_space or not x.any():
        return []
    return [NOT_SHORTEST.format("perhaps not", f"A may have dependent columns, and {cause}")]


def _spread_cause(factor: FactoredState) -> str:
    return f"the dependent columns differ in length by {factor.spread:.0e}, too much for rounding"
