"""What a solve found, and the sentences that tell the user about it."""

import math
from dataclasses import dataclass, field

from fedlsq.solvers.exchange import Array
from fedlsq.solvers.probes.factor import FactoredState
from fedlsq.solvers.stopping import Stop

# A warning, to be filled in with "not" or "perhaps not", and the cause.
NOT_SHORTEST = "x is {} the solution of least norm: {}"


@dataclass(eq=False)
class Solution:
    """The outcome of a solve, as the solvers hand it to the job that makes a result or a model of it."""

    x: Array
    method: str
    stop: Stop
    rounds: int
    parameters: dict[str, float] = field(default_factory=dict)
    # The dense factor, if the run needed one. The caller warns of its `dependent` columns, by their names.
    factor: FactoredState | None = None
    # ‖Ax − b‖, without the ridge penalty.
    residual_norm: float = math.nan
    # The relative error against the user's truth, and as the method itself measured or bounded it.
    relative_error: float | None = None
    error_estimate: float | None = None
    condition_number: float | None = None
    # Whether `error_estimate` is a measurement, and not a bound, even if there is no dense `factor`.
    is_measured: bool = False
    # The rank, where it is known without a dense `factor`.
    rank: int | None = None
    # ‖Ax − b‖ for each right-hand side, if there are several.
    residual_norms: Array | None = None
    # The unknowns that the rows leave open, from 0, as far as the sparse factor shows.
    undetermined: list[int] = field(default_factory=list)
    # Why the run ended, for people.
    message: str = ""
    warnings: list[str] = field(default_factory=list)


def explain(solution: Solution) -> str:
    """Say in one sentence how the run ended, how accurate x is, and what kept it from converging."""
    rounds = "1 round" if solution.rounds == 1 else f"{solution.rounds:,} rounds"
    match solution.stop:
        case Stop.CONVERGED:
            return f"converged in {rounds}, with {_error_phrase(solution)}"
        case Stop.MAX_ROUNDS:
            return f"stopped at the limit of {rounds}, with {_error_phrase(solution)}"
        case Stop.STALLED:
            return f"stalled after {rounds}, with {_error_phrase(solution)}: {_cause_of_stall(solution)}"
        case Stop.INCONSISTENT:
            return f"stopped after {rounds}: {solution.message}"
        case _:
            return f"{solution.stop} after {rounds}: {solution.message}"


def _error_is_bound(solution: Solution) -> bool:
    """Whether `error_estimate` is only an upper bound. It takes a factor to measure the error."""
    return solution.factor is None and not solution.is_measured


def _error_phrase(solution: Solution) -> str:
    if solution.relative_error is not None:
        return f"a relative error of {solution.relative_error:.2g}"
    if solution.error_estimate is None:
        return "no bound on the error"
    if solution.error_estimate >= 1:
        return "an error that may be as large as x itself, or larger"
    if _error_is_bound(solution):
        return f"a relative error of at most {solution.error_estimate:.2g}"
    return f"an estimated relative error of {solution.error_estimate:.2g}"


def _cause_of_stall(solution: Solution) -> str:
    if solution.message:
        return solution.message
    if solution.relative_error is not None:
        return "rounding allows no better, or the truth is not the least-squares solution"
    if solution.error_estimate is None:
        return (
            "x no longer improves, but the columns are dependent or nearly so, and neither the rank nor "
            "the distance to a solution is known; a small ridge makes the answer unique"
        )
    if _error_is_bound(solution):
        return "x may be closer than that, but rounding allows this method no tighter bound"
    return "rounding allows no better on columns this close to dependent"


def zero_columns_warning(columns: Array) -> str:
    """Word the warning for columns that are all zero, given their positions from 0."""
    first = f"{columns[0] + 1:,}"
    if len(columns) == 1:
        subject = f"column {first} is"
    else:
        subject = f"{len(columns):,} columns, from column {first} on, are"
    return (
        f"{subject} all zero (counting from 1): the rows say nothing about x there, so it stays as it started"
    )
