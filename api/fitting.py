"""`fedlsq.fit` and its awaitable twin."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias, Unpack

import pandas as pd

from fedlsq.orchestrator.jobs.fit import FitJob
from fedlsq.orchestrator.local.processes import Sites
from fedlsq.orchestrator.local.run import LocalSettings, run_local, run_local_async
from fedlsq.orchestrator.local.table_sites import given_tables
from fedlsq.orchestrator.results.model import Model
from fedlsq.solving import MethodChoices, to_options

TableSource: TypeAlias = pd.DataFrame | str | os.PathLike[str]
Tables: TypeAlias = Iterable[TableSource] | Mapping[Any, TableSource]


class FitChoices(MethodChoices, total=False):
    method: str
    weights: str | None
    cov: str
    site_effects: bool
    tests: str | Sequence[str]


def fit(formula: str, tables: Tables, *, transport: str = "inline", **choices: Unpack[FitChoices]) -> Model:
    """Fit a linear model to the rows of all the tables, as if they were pooled.

    Args:
        formula: Such as "y ~ a + C(b)".
        tables: One DataFrame or path for each site, as a list or as a dict by name.
        transport: "inline" works in this process; "tcp" starts one agent process for each site.
        weights: The name of a column of weights, proportional to 1/variance.
        cov: "nonrobust", "HC0", "HC1", "HC3", or "cluster" for errors clustered by site.
        site_effects: Whether to add a fixed effect for each site.
        tests: Linear hypotheses such as "a = b", for `summary` and `tests`.
        ridge: The weight of a penalty on the squared coefficients, the intercept apart.
        method, tol, max_rounds, alpha, beta, delta, gamma, eta: As for `solve`.

    Returns:
        A Model, also for a run that did not converge: check `converged`.

    Raises:
        InputError: The formula, a table or an option is wrong.
        FederationError: An agent's process was lost.
    """
    return run_local(*_prepare(formula, tables, transport, choices))


async def fit_async(
    formula: str, tables: Tables, *, transport: str = "inline", **choices: Unpack[FitChoices]
) -> Model:
    """`fit`, without blocking the event loop. Cancelling it ends the run."""
    return await run_local_async(*_prepare(formula, tables, transport, choices))


def _prepare(
    formula: str, tables: Tables, transport: str, choices: FitChoices
) -> tuple[FitJob, Sites, LocalSettings]:
    rest: dict[str, Any] = dict(choices)
    own = {name: rest.pop(name) for name in ("weights", "cov", "site_effects") if name in rest}
    tests, method = rest.pop("tests", ()), rest.pop("method", "auto")
    options = to_options(method, rest, MethodChoices.__optional_keys__)
    job = FitJob(formula, options, tests=(tests,) if isinstance(tests, str) else tuple(tests), **own)
    return job, given_tables(tables), LocalSettings(transport=transport)
