"""The top of a solve: try the sparse method where it suits, and handle a b with several columns."""

from dataclasses import replace

import numpy as np

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Steps
from fedlsq.solvers.journal import Journal, SideJournal
from fedlsq.solvers.methods import ipg_factored, ipg_sparse
from fedlsq.solvers.methods.catalogue import choose_method
from fedlsq.solvers.methods.ipg_sparse import Sparsity, is_worth_trying, solve_sparse
from fedlsq.solvers.methods.least_squares import (
    finished,
    in_scaled_units,
    least_squares,
    rounding_warnings,
    without_futile_start,
)
from fedlsq.solvers.methods.refinement import Refinement
from fedlsq.solvers.methods.solution import Solution, explain
from fedlsq.solvers.numerics import norm
from fedlsq.solvers.options import Options
from fedlsq.solvers.probes.factor import FactoredState, Goal
from fedlsq.solvers.probes.sparse_factor import UnsuitedError
from fedlsq.solvers.problem import Problem
from fedlsq.solvers.stopping import Stop, true_error


def solve_matrix(problem: Problem, options: Options, journal: Journal, sparsity: Sparsity) -> Steps[Solution]:
    """Solve the sites' matrix problem with the method that the options name, or that `auto` chooses."""
    notes = []
    if options.method == ipg_sparse.NAME or (options.method == "auto" and is_worth_trying(problem, sparsity)):
        scaled = in_scaled_units(options.sized(problem), problem.b_exponent)
        if problem.sides == 1:
            scaled = yield from without_futile_start(problem, scaled)
        try:
            solution = yield from solve_sparse(problem, scaled, journal, sparsity)
            return finished(solution, problem)
        except UnsuitedError as cause:
            if options.method == ipg_sparse.NAME:
                raise InputError(f"{ipg_sparse.NAME} cannot be used: {cause}") from None
            if not problem.fits_matrices:
                notes = [f"auto did not choose {ipg_sparse.NAME}: {cause}"]
    elif options.method == "auto" and not problem.fits_matrices:
        notes = [f"auto did not choose {ipg_sparse.NAME}: AᵀA would be nearly dense"]
    if problem.sides == 1:
        solution = yield from least_squares(problem, options, journal, Goal())
    else:
        solution = yield from _all_sides(problem, options.sized(problem), journal)
    solution.warnings += notes
    return solution


def _all_sides(problem: Problem, options: Options, journal: Journal) -> Steps[Solution]:
    """Solve for several right-hand sides without a sparse factor.

    The first is solved alone. If that leaves a dense factor, all are then solved together on it. If it
    does not, or if that fails to converge, the others are solved one after another.
    """
    first = yield from _one_side(problem, options, journal, 0)
    rounds = first.rounds
    factor = first.factor
    method, _ = choose_method(options, problem)
    if method == ipg_factored.NAME and first.stop is Stop.CONVERGED and factor is not None:
        together = yield from _on_one_factor(problem, options, journal, factor)
        rounds += together.rounds
        if together.stop is Stop.CONVERGED:
            together.rounds = rounds
            together.warnings = first.warnings
            if not together.warnings:
                together.warnings = yield from rounding_warnings(problem, options, together, Goal())
            return finished(together, problem)
    solutions = [first]
    for side in range(1, problem.sides):
        solution = yield from _one_side(problem, options, journal, side)
        solutions.append(solution)
        rounds += solution.rounds
    return _combined(solutions, rounds, options.truth)


def _on_one_factor(
    problem: Problem, options: Options, journal: Journal, factor: FactoredState
) -> Steps[Solution]:
    """Solve for all right-hand sides at once, on a finished dense factor."""
    assert factor.column_norms is not None
    stage = Refinement(
        ipg_factored.NAME,
        problem,
        options,
        factor.solving_step,
        factor.column_norms,
        factor.condition,
        problem.zeros(problem.columns, problem.sides),
        is_probed=False,
        is_thorough=True,
    )
    solution, _ = yield from stage.run(journal)
    solution.factor = factor
    return solution


def _combined(solutions: list[Solution], rounds: int, truth: Array | None) -> Solution:
    """Join the solutions for the columns of b into one, which reports the outcome of the worst."""
    worst = max(solutions, key=_badness)
    residuals = np.array([each.residual_norm for each in solutions])
    combined = replace(
        worst,
        x=np.column_stack([each.x for each in solutions]),
        rounds=rounds,
        residual_norms=residuals,
        residual_norm=norm(residuals),
        warnings=list(dict.fromkeys(warning for each in solutions for warning in each.warnings)),
    )
    if truth is not None:
        combined.relative_error = true_error(combined.x, truth)
    if worst.stop is Stop.CONVERGED:
        combined.message = explain(combined)
    else:
        combined.message = f"{worst.message}, for column {solutions.index(worst) + 1} of b"
    return combined


def _badness(solution: Solution) -> tuple[bool, bool, float]:
    """A sort key: failing to converge is worst, then an unknown error, and then a large one."""
    return solution.stop is not Stop.CONVERGED, solution.error_estimate is None, solution.error_estimate or 0


def _one_side(problem: Problem, options: Options, journal: Journal, side: int) -> Steps[Solution]:
    """Solve for one column of b, with that column of truth and x0."""
    truth = None
    # There is no relative error against a truth of zeros.
    if options.truth is not None and options.truth[:, side].any():
        truth = options.truth[:, side]
    x0 = None if options.x0 is None else options.x0[:, side]
    side_options = replace(options, truth=truth, x0=x0)
    return least_squares(replace(problem, side=side), side_options, SideJournal(journal, side), Goal())
