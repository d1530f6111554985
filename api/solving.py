"""`fedlsq.solve` and its awaitable twin."""

from collections.abc import Iterable, Mapping
from typing import Any, TypedDict, TypeVar, Unpack

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from fedlsq.messages.text import printable
from fedlsq.orchestrator.jobs.solve import SolveJob
from fedlsq.orchestrator.local.matrix_sites import given_pairs
from fedlsq.orchestrator.local.processes import Sites
from fedlsq.orchestrator.local.run import LocalSettings, run_local, run_local_async
from fedlsq.orchestrator.results.result import Result
from fedlsq.solvers.errors import InputError, warn
from fedlsq.solvers.options import Options

R = TypeVar("R", bound=Result)
Shards = Iterable[tuple[Any, Any]] | Mapping[str, tuple[Any, Any]]


class MethodChoices(TypedDict, total=False):
    tol: float | None
    max_rounds: int
    ridge: float
    alpha: float | None
    beta: float | None
    delta: float | None
    gamma: float | None
    eta: float | None


class SolveChoices(MethodChoices, total=False):
    truth: ArrayLike | None
    x0: ArrayLike | None
    k0: ArrayLike | None


def solve(
    shards: Shards, method: str = "auto", *, transport: str = "inline", **choices: Unpack[SolveChoices]
) -> Result:
    """Find the x that minimises Σ‖Aᵢx − bᵢ‖² + ridge·‖x‖².

    Args:
        shards: One pair (A, b) for each site, as a list or as a dict by name. A is dense, scipy.sparse
            or a Dask array, whose blocks stay on Dask's workers.
            b may have several columns, and x then has as many.
        method: "auto", or the name of a method.
        transport: "inline" works in this process; "tcp" starts one agent process for each site.
        tol: The relative error at which to stop. By default ipg-factored goes as far as rounding
            allows, and the other methods to 1e-8.
        max_rounds: The most rounds that the method may take.
        ridge: The weight of the penalty on ‖x‖².
        alpha, beta, delta, gamma, eta: The method's own parameters, estimated where they are left out.
        truth: A known solution, against which the error is measured.
        x0, k0: The first x, and the first preconditioner. A number fills x, or K's diagonal.

    Returns:
        A Result, also for a run that did not converge: check `converged`.

    Raises:
        InputError: An array or an option is wrong.
        FederationError: An agent's process, or a Dask cluster, was lost.
    """
    return announced(run_local(*_prepare(shards, method, transport, choices)))


async def solve_async(
    shards: Shards, method: str = "auto", *, transport: str = "inline", **choices: Unpack[SolveChoices]
) -> Result:
    """`solve`, without blocking the event loop. Cancelling it ends the run."""
    return announced(await run_local_async(*_prepare(shards, method, transport, choices)))


def announced(result: R) -> R:
    """Issue its warnings, as from the line that called the public function."""
    warn(
        [
            *([] if result.converged else [f"{result.method} {result.message}"]),
            *map(printable, result.warnings),
        ],
        stacklevel=3,
    )
    return result


def to_options(method: str, choices: Mapping[str, Any], known: Iterable[str]) -> Options:
    if unknown := choices.keys() - set(known):
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    values = dict(choices)
    for name in ("truth", "x0", "k0"):
        if (value := values.get(name)) is not None:
            try:
                values[name] = value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)
            except ValueError as error:
                raise InputError(f"{name} is not an array of numbers") from error
    return Options(method=method, **values)


def _prepare(
    shards: Shards, method: str, transport: str, choices: SolveChoices
) -> tuple[SolveJob, Sites, LocalSettings]:
    job = SolveJob(to_options(method, choices, SolveChoices.__optional_keys__))
    return job, given_pairs(shards, transport), LocalSettings(transport=transport)
