"""A solve for a matrix: on a sparse factor where that is best, and for each column of b."""

from dataclasses import replace

import numpy as np

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Steps
from fedlsq.solvers.journal import Journal, SideJournal
from fedlsq.solvers.methods import ipg_factored, ipg_sparse
from fedlsq.solvers.methods.catalogue import choose_method
from fedlsq.solvers.methods.ipg_sparse import Sparsity, is_worth_trying, solve_sparse
from fedlsq.solvers.methods.least_squares import (
    finished,
    in_scaled_units,
    least_squares,
    without_futile_start,
)
from fedlsq.solvers.methods.refinement import Refinement
from fedlsq.solvers.methods.solution import Solution, explain, scale_warnings
from fedlsq.solvers.numerics import norm
from fedlsq.solvers.options import Options
from fedlsq.solvers.probes.factor import Goal
from fedlsq.solvers.probes.sparse_factor import UnsuitedError
from fedlsq.solvers.problem import Problem
from fedlsq.solvers.stopping import Stop, true_error


def solve_matrix(problem: Problem, options: Options, journal: Journal, sparsity: Sparsity) -> Steps[Solution]:
    notes = []
    if options.method == ipg_sparse.NAME or (options.method == "auto" and is_worth_trying(problem, sparsity)):
        scaled = in_scaled_units(options.sized(problem), problem.b_exponent)
        if problem.sides == 1:
            scaled = yield from without_futile_start(problem, scaled)
        try:
            return finished((yield from solve_sparse(problem, scaled, journal, sparsity)), problem)
        except UnsuitedError as cause:
            if options.method == ipg_sparse.NAME:
                raise InputError(f"{ipg_sparse.NAME} cannot be used: {cause}") from None
            notes = [] if problem.fits_matrices else [f"auto did not choose {ipg_sparse.NAME}: {cause}"]
    elif options.method == "auto" and not problem.fits_matrices:
        notes = [f"auto did not choose {ipg_sparse.NAME}: AᵀA would be nearly dense"]
    if problem.sides == 1:
        solution = yield from least_squares(problem, options, journal, Goal())
    else:
        solution = yield from _all_sides(problem, options.sized(problem), journal)
    solution.warnings += notes
    return solution


def _all_sides(problem: Problem, options: Options, journal: Journal) -> Steps[Solution]:
    """Together on the dense factor that the first one leaves. Where that will not do, one after another."""
    first = yield from _one_side(problem, options, journal, 0)
    rounds, factor = first.rounds, first.factor
    if (
        choose_method(options, problem)[0] == ipg_factored.NAME
        and first.stop is Stop.CONVERGED
        and factor is not None
        and factor.w is not None
    ):
        assert factor.column_norms is not None
        projected = factor.without_null if factor.is_shortest else lambda values: values
        stage = Refinement(
            ipg_factored.NAME,
            problem,
            options,
            lambda gradient: projected(factor.newton_step(gradient)),
            factor.column_norms,
            factor.condition,
            problem.zeros(problem.columns, problem.sides),
            is_probed=False,
            is_thorough=True,
        )
        solution, _ = yield from stage.run(journal)
        if solution.stop is Stop.CONVERGED:
            solution.factor, solution.warnings, solution.rounds = (
                factor,
                first.warnings,
                rounds + solution.rounds,
            )
            solution.warnings = solution.warnings or scale_warnings(
                solution, factor.column_norms, factor.condition
            )
            return finished(solution, problem)
        rounds += solution.rounds
    each = [first]
    for side in range(1, problem.sides):
        each.append((yield from _one_side(problem, options, journal, side)))
    worst = max(
        each,
        key=lambda one: (one.stop is not Stop.CONVERGED, one.error_estimate is None, one.error_estimate or 0),
    )
    residuals = np.array([one.residual_norm for one in each])
    solution = replace(
        worst,
        x=np.column_stack([one.x for one in each]),
        rounds=rounds + sum(one.rounds for one in each[1:]),
        residual_norms=residuals,
        residual_norm=norm(residuals),
        warnings=list(dict.fromkeys(warning for one in each for warning in one.warnings)),
        message=f"{worst.message}, for column {each.index(worst) + 1} of b",
    )
    if options.truth is not None:
        solution.relative_error = true_error(solution.x, options.truth)
    solution.message = explain(solution) if worst.stop is Stop.CONVERGED else solution.message
    return solution


def _one_side(problem: Problem, options: Options, journal: Journal, side: int) -> Steps[Solution]:
    truth, x0 = (None if x is None else x[:, side] for x in (options.truth, options.x0))
    own = replace(options, truth=truth if truth is not None and truth.any() else None, x0=x0)
    return least_squares(replace(problem, side=side), own, SideJournal(journal, side), Goal())
