"""`fedlsq.solve`, and `solve_async` for an event loop."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias, Unpack

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from fedlsq.keywords import MethodKeywords
from fedlsq.orchestrator.jobs.solve import SolveJob
from fedlsq.orchestrator.local.matrix_sites import given_pairs
from fedlsq.orchestrator.local.processes import Sites
from fedlsq.orchestrator.local.run import LocalSettings, run_local, run_local_async
from fedlsq.orchestrator.results.result import Result
from fedlsq.returning import with_warnings_issued
from fedlsq.shards.jobs.solve import SolveSpec
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array

Shards: TypeAlias = Iterable[tuple[Any, Any]] | Mapping[str, tuple[Any, Any]]


class SolveKeywords(MethodKeywords, total=False):
    """The keywords of `solve`: those of the method, and its arrays."""

    truth: ArrayLike | None
    """A known solution, against which the error is measured."""
    x0: ArrayLike | None
    """The first x. A number fills it."""
    k0: ArrayLike | None
    """The first preconditioner. A number fills its diagonal."""


def solve(
    shards: Shards, method: str = "auto", *, transport: str = "inline", **choices: Unpack[SolveKeywords]
) -> Result:
    """Find the x that minimises Σ‖Aᵢx − bᵢ‖² + ridge·‖x‖².

    Args:
        shards: One pair (A, b) for each site, as a list or as a dict by name. A is dense, scipy.sparse
            or a Dask array, whose blocks stay on Dask's workers.
            b may have several columns, and x then has as many.
        method: "auto", or the name of a method.
        transport: "inline" works in this process; "tcp" starts one agent process for each site.
        **choices: The flags of `fedlsq solve`, as keywords. The commonest are `tol`, `max_rounds` and
            `ridge`. `SolveKeywords` explains them all.

    Returns:
        A Result, also for a run that did not converge: look at `converged`.

    Raises:
        InputError: An array or an option is wrong.
        FederationError: An agent's process, or a Dask cluster, was lost.
    """
    return with_warnings_issued(run_local(*_prepare(shards, method, transport, choices)))


async def solve_async(
    shards: Shards, method: str = "auto", *, transport: str = "inline", **choices: Unpack[SolveKeywords]
) -> Result:
    """The same as `solve`, without blocking the event loop. Cancelling it ends the run."""
    return with_warnings_issued(await run_local_async(*_prepare(shards, method, transport, choices)))


def spec_and_arrays(method: str, choices: Mapping[str, Any]) -> tuple[SolveSpec, dict[str, Array]]:
    """A solve's keywords as its spec, and the arrays among them, which only a study needs in the spec."""
    keywords = {**choices, "method": method}
    arrays = {}
    for name in ("truth", "x0", "k0"):
        value = keywords.pop(name, None)
        if value is None:
            continue
        try:
            arrays[name] = value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)
        except ValueError as error:
            raise InputError(f"{name} is not an array of numbers") from error
    return SolveSpec.of(keywords), arrays


def _prepare(
    shards: Shards, method: str, transport: str, choices: Mapping[str, Any]
) -> tuple[SolveJob, Sites, LocalSettings]:
    spec, arrays = spec_and_arrays(method, choices)
    job = SolveJob(spec.solver_options(**arrays))
    return job, given_pairs(shards, transport), LocalSettings(transport=transport)
