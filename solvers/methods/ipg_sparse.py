"""The method ipg-sparse: build a sparse factor of AᴴA, and then refine x with it."""

import hashlib
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from fedlsq.solvers.exchange import Array, Steps
from fedlsq.solvers.journal import Journal
from fedlsq.solvers.methods.refinement import Refinement
from fedlsq.solvers.methods.sensitivity import Sensitivity
from fedlsq.solvers.methods.solution import NOT_SHORTEST, Solution, zero_columns_warning
from fedlsq.solvers.options import Options
from fedlsq.solvers.probes.sparse_factor import SparseFactor, UnsuitedError, sparse_factor
from fedlsq.solvers.problem import Problem
from fedlsq.solvers.stopping import Stop
from fedlsq.solvers.sums.sparse import MAX_PATTERN, TOO_DENSE

NAME = "ipg-sparse"
# Below this width the dense factor takes about as long as the rounds for a pattern.
_NARROWEST = 1000
# `auto` takes this method only if at most these shares of a triangle are filled, in AᴴA and in its factor.
_SPARSE_SHARE = 0.1
_FILL_SHARE = 0.3
# Up to this condition number with unit columns, the sparse factor is as accurate as the dense one.
_SAFE_CONDITION = 1e6
_DENSE_IS_BETTER = "the dense factor is more accurate here"

# Factors that are kept between jobs, by a fingerprint of A and the ridge penalty.
Factors = dict[Hashable, SparseFactor]


@dataclass(frozen=True)
class Sparsity:
    """What the server knows about the sparsity of the sites' rows before any pattern is shown."""

    # For each site, about how many places it fills in the lower triangle of AᴴA.
    places: tuple[int, ...]
    # Why the sites' patterns cannot be asked for. It is empty if they can.
    objection: str = ""
    # A study's latest factor, which the solve may use and replace.
    factors: Factors | None = None


def is_worth_trying(problem: Problem, sparsity: Sparsity) -> bool:
    """Whether the problem is wide and sparse enough for `auto` to try this method."""
    most = _SPARSE_SHARE * problem.columns**2 / 2
    return problem.columns >= _NARROWEST and max(sparsity.places, default=0) <= most


def solve_sparse(problem: Problem, options: Options, journal: Journal, sparsity: Sparsity) -> Steps[Solution]:
    """Solve for all right-hand sides on one sparse factor.

    Raises UnsuitedError if that cannot be done or, under `auto`, if another method would do better.
    """
    is_auto = options.method == "auto"
    n = problem.columns
    if sparsity.objection:
        raise UnsuitedError(sparsity.objection)
    if max(sparsity.places) > MAX_PATTERN or (is_auto and sum(sparsity.places) > 2 * MAX_PATTERN):
        raise UnsuitedError(TOO_DENSE)
    most_entries = _FILL_SHARE * n**2 / 2 if is_auto else np.inf
    factor, is_reused = yield from _new_or_kept_factor(problem, sparsity, most_entries)
    may_go_dense = is_auto and problem.fits_matrices
    if may_go_dense and not (factor.condition <= _SAFE_CONDITION and factor.lengths.all()):
        raise UnsuitedError(_DENSE_IS_BETTER)
    x0 = problem.zeros(n, problem.sides) if options.x0 is None else options.x0.reshape(n, -1)
    stage = Refinement(
        NAME,
        problem,
        options,
        factor.newton_step,
        factor.lengths,
        factor.condition,
        x0,
        is_probed=True,
        is_thorough=problem.fits_matrices,
    )
    solution, state = yield from stage.run(journal)
    if may_go_dense and solution.stop is Stop.STALLED and options.truth is None:
        raise UnsuitedError(_DENSE_IS_BETTER)
    if is_reused:
        solution.parameters = {"factor_reused": 1.0}
    _add_rank_findings(solution, problem, factor, state.probe)
    if solution.stop is Stop.CONVERGED:
        sensitivity = Sensitivity(problem, options, solution.x, factor.newton_step)
        solution.warnings += yield from sensitivity.length_warnings(factor.lengths, factor.condition)
    return solution


def _add_rank_findings(
    solution: Solution, problem: Problem, factor: SparseFactor, probe: Array | None
) -> None:
    """Note on the solution the rank, or else the unknowns that the rows leave open.

    `probe` is what is left of the refinement's probe. It is None if the non-zero columns are independent.
    """
    zeros = np.flatnonzero(factor.lengths == 0)
    solution.undetermined = zeros.tolist()
    if zeros.size:
        solution.warnings.append(zero_columns_warning(zeros))
    if probe is None:
        solution.rank = problem.columns - len(zeros)
        if np.isfinite(factor.condition_number):
            solution.condition_number = factor.condition_number
    elif solution.stop is Stop.STALLED:
        solution.undetermined = sorted([*solution.undetermined, *_weak_columns(probe, factor.scales)])
        solution.warnings.append(NOT_SHORTEST.format("perhaps not", f"{NAME} scales the columns"))
        solution.message = (
            "the columns are dependent, or too near it for this method (a condition number above about 1e7). "
            "More rows or a small ridge would help"
        )
        if problem.fits_matrices:
            solution.message += ", and so may ipg-factored"


def _new_or_kept_factor(
    problem: Problem, sparsity: Sparsity, most_entries: float
) -> Steps[tuple[SparseFactor, bool]]:
    """Return the sparse factor, and whether it is the one that the study kept from an earlier job."""
    sites = len(sparsity.places)
    if sparsity.factors is None:
        factor = yield from sparse_factor(problem, sites, most_entries)
        return factor, False
    # AᴴA times a fixed random vector tells whether any site's A has changed, even under masks.
    v = np.random.default_rng(2).standard_normal(problem.columns).astype(problem.slot().dtype)
    total = yield problem.request("product", {"product": problem.slot(len(v))}, v=v)
    ridge = None if problem.penalty is None else problem.penalty[0]
    fingerprint = (hashlib.sha256(total["product"]).digest(), ridge)
    is_reused = fingerprint in sparsity.factors
    if not is_reused:
        sparsity.factors.clear()
        sparsity.factors[fingerprint] = yield from sparse_factor(problem, sites, most_entries)
    return sparsity.factors[fingerprint], is_reused


def _weak_columns(probe: Array, scales: Array) -> list[int]:
    """Return the columns that have a part in what is left of the probe, and so in a dependency.

    A column's part may be small by chance, so the threshold is low.
    """
    shares = [abs(each) / abs(each).max() for each in (probe, probe / scales)]
    return np.flatnonzero(np.maximum(*shares) > 1e-5).tolist()
