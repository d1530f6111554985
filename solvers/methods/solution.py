"""What a solve found, and how that is put for people."""

import math
from dataclasses import dataclass, field

import numpy as np

from fedlsq.solvers.exchange import Array
from fedlsq.solvers.numerics import EPSILON, norm
from fedlsq.solvers.probes.factor import FactoredState
from fedlsq.solvers.stopping import Stop

_WORTH_A_WARNING = 1e-8
NOT_SHORTEST = "x is {} the solution of least norm: {}"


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
    condition_number: float | None = None
    # Where there is no dense `factor`: whether the error was measured all the same, and the rank.
    is_measured: bool = False
    rank: int | None = None
    # For each right-hand side, where they were solved together.
    residual_norms: Array | None = None
    # The unknowns that the rows leave open, from 0, as far as the sparse factor shows.
    undetermined: list[int] = field(default_factory=list)
    # Why the run ended, for people.
    message: str = ""
    warnings: list[str] = field(default_factory=list)


def explain(solution: Solution) -> str:
    rounds = f"{solution.rounds:,} round{'s' * (solution.rounds != 1)}"
    # Only the factor measures the error. Without it, the figure is an upper bound.
    is_bound = solution.factor is None and not solution.is_measured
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
    if solution.message:
        cause = solution.message
    elif solution.relative_error is not None:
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


def zero_columns_warning(columns: Array) -> str:
    first = f"{columns[0] + 1:,}"
    subject = (
        f"column {first} is"
        if len(columns) == 1
        else f"{len(columns):,} columns, from column {first} on, are"
    )
    return (
        f"{subject} all zero (counting from 1): the rows say nothing about x there, so it stays as it started"
    )


def scale_warnings(solution: Solution, lengths: Array, condition: float) -> list[str]:
    """The long columns' rounding lands on the short columns' coefficients, and no step shows it."""
    if solution.stop is not Stop.CONVERGED or not lengths.any():
        return []
    columns = [x for x in np.atleast_2d(solution.x.T) if x.any()]
    spread = max((norm(lengths * x) / norm(x) for x in columns), default=0) / lengths[lengths > 0].min()
    if not (doubt := float(condition * spread * EPSILON / 10)) > _WORTH_A_WARNING:
        return []
    return [
        "the columns differ so much in length that rounding may have moved the short ones' part of x "
        f"by {min(doubt, 1):.0e} of x's size{' or more' * (doubt > 1)}"
    ]
