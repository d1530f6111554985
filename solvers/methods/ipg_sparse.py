"""IPG with its preconditioner kept as a sparse factor."""

import hashlib
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from fedlsq.solvers.exchange import Array, Steps
from fedlsq.solvers.journal import Journal
from fedlsq.solvers.methods.refinement import Refinement
from fedlsq.solvers.methods.solution import NOT_SHORTEST, Solution, scale_warnings, zero_columns_warning
from fedlsq.solvers.options import Options
from fedlsq.solvers.probes.sparse_factor import SparseFactor, UnsuitedError, sparse_factor
from fedlsq.solvers.problem import Problem
from fedlsq.solvers.stopping import Stop
from fedlsq.solvers.sums.sparse import MAX_PATTERN, TOO_DENSE

NAME = "ipg-sparse"
# Below this width the dense factor takes about as long as the rounds for a pattern.
_NARROWEST = 1000
# For `auto`: the most of AᴴA's triangle, and of the factor's, that may be filled.
_SPARSE_SHARE, _FILL_SHARE = 0.1, 0.3
# Up to this condition number with unit columns, it is as accurate as the dense factor.
_SAFE_CONDITION = 1e6
Factors = dict[Hashable, SparseFactor]


@dataclass(frozen=True)
class Sparsity:
    """What the sites say before any pattern is shown."""

    # Estimates of the places that each site fills in the lower triangle of AᴴA.
    places: tuple[int, ...]
    # Why their patterns cannot be asked for, if so.
    objection: str = ""
    # A study's latest factor, which the solve may use and replace.
    factors: Factors | None = None


def is_worth_trying(problem: Problem, sparsity: Sparsity) -> bool:
    most = _SPARSE_SHARE * problem.columns**2 / 2
    return problem.columns >= _NARROWEST and max(sparsity.places, default=0) <= most


def solve_sparse(problem: Problem, options: Options, journal: Journal, sparsity: Sparsity) -> Steps[Solution]:
    """Raises UnsuitedError where it cannot, and for `auto` where another method would do better."""
    is_auto, n = options.method == "auto", problem.columns
    if (
        sparsity.objection
        or max(sparsity.places) > MAX_PATTERN
        or (is_auto and sum(sparsity.places) > 2 * MAX_PATTERN)
    ):
        raise UnsuitedError(sparsity.objection or TOO_DENSE)
    factor, is_reused = yield from _factor(problem, sparsity, _FILL_SHARE * n**2 / 2 if is_auto else np.inf)
    has_rival = is_auto and problem.fits_matrices
    if has_rival and not (factor.condition <= _SAFE_CONDITION and factor.lengths.all()):
        raise UnsuitedError("the dense factor is more accurate here")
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
    if has_rival and solution.stop is Stop.STALLED and options.truth is None:
        raise UnsuitedError("the dense factor is more accurate here")
    solution.parameters = {"factor_reused": 1.0} if is_reused else {}
    zeros = np.flatnonzero(factor.lengths == 0)
    solution.warnings += [zero_columns_warning(zeros)] if zeros.size else []
    solution.warnings += scale_warnings(solution, factor.lengths, factor.condition)
    solution.undetermined = zeros.tolist()
    if state.probe is None:
        solution.rank, solution.condition_number = (
            n - len(zeros),
            factor.condition_number if np.isfinite(factor.condition_number) else None,
        )
    elif solution.stop is Stop.STALLED:
        solution.undetermined = sorted([*solution.undetermined, *_weak_columns(state.probe, factor.scales)])
        solution.warnings.append(NOT_SHORTEST.format("perhaps not", f"{NAME} scales the columns"))
        solution.message = (
            "the columns are dependent, or too near it for this method (a condition number above about 1e7). "
            f"More rows or a small ridge would help{', and so may ipg-factored' * problem.fits_matrices}"
        )
    return solution


def _factor(problem: Problem, sparsity: Sparsity, most_entries: float) -> Steps[tuple[SparseFactor, bool]]:
    if sparsity.factors is None:
        return (yield from sparse_factor(problem, len(sparsity.places), most_entries)), False
    # AᴴA times a fixed random vector tells whether any site's A has changed, even under masks.
    v = np.random.default_rng(2).standard_normal(problem.columns).astype(problem.slot().dtype)
    total = yield problem.request("product", {"product": problem.slot(len(v))}, v=v)
    mark = hashlib.sha256(total["product"]).digest(), None if problem.penalty is None else problem.penalty[0]
    if not (is_reused := mark in sparsity.factors):
        sparsity.factors.clear()
        sparsity.factors[mark] = yield from sparse_factor(problem, len(sparsity.places), most_entries)
    return sparsity.factors[mark], is_reused


def _weak_columns(probe: Array, scales: Array) -> list[int]:
    """Those with a part in what is left of the probe. One may be small by chance, so the bar is low."""
    shares = [abs(each) / abs(each).max() for each in (probe, probe / scales)]
    return np.flatnonzero(np.maximum(*shares) > 1e-5).tolist()
