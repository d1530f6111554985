"""`fedlsq.fit`, and `fit_async` for an event loop."""

from collections.abc import Mapping
from typing import Any, Literal, Unpack, overload

from fedlsq.keywords import FitKeywords
from fedlsq.orchestrator.jobs.catalogue import make_job
from fedlsq.orchestrator.jobs.setting import Setting
from fedlsq.orchestrator.local.processes import Sites
from fedlsq.orchestrator.local.run import LocalSettings, run_local, run_local_async
from fedlsq.orchestrator.local.table_sites import given_tables
from fedlsq.orchestrator.results.check import Check
from fedlsq.orchestrator.results.model import Model
from fedlsq.reading import HeaderKeywords, Tables, take_table_options
from fedlsq.returning import with_warnings_issued
from fedlsq.services.job import Job
from fedlsq.shards.jobs.fit import FitSpec


class LocalFitKeywords(FitKeywords, HeaderKeywords, total=False):
    """The keywords of a fit on tables that are at hand: those of the model, and those for reading."""


@overload
def fit(
    formula: str,
    tables: Tables,
    *,
    transport: str = ...,
    check: Literal[False] = ...,
    **choices: Unpack[LocalFitKeywords],
) -> Model: ...


@overload
def fit(
    formula: str,
    tables: Tables,
    *,
    transport: str = ...,
    check: Literal[True],
    **choices: Unpack[LocalFitKeywords],
) -> Check: ...


def fit(
    formula: str,
    tables: Tables,
    *,
    transport: str = "inline",
    check: bool = False,
    **choices: Unpack[LocalFitKeywords],
) -> Model | Check:
    """Fit a model to the rows of all the tables, as if they were pooled.

    Args:
        formula: Such as "y ~ a + C(b)", "Surv(time, status) ~ a" for Cox, or "y ~ a + (1 | Site)".
        tables: One DataFrame, path or database's URL for each site, as a list or as a dict by name.
            A Dask DataFrame's partitions stay on Dask's workers.
        transport: "inline" works in this process; "tcp" starts one agent process for each site.
        check: Whether to take no sums, and only list the terms, each site's rows and every refusal.
        **choices: The flags of `fedlsq fit`, as keywords. The commonest are `family`, `weights`, `subset`,
            `cov`, `cluster` and `tests`. `FitKeywords` and `ReadingKeywords` explain them all.

    Returns:
        A Model, also for a run that did not converge: look at `converged`. With `check`, a Check.

    Raises:
        InputError: The formula, a table or an option is wrong.
        FederationError: An agent's process was lost.
    """
    return with_warnings_issued(run_local(*_prepare(formula, tables, transport, check, choices)))


@overload
async def fit_async(
    formula: str,
    tables: Tables,
    *,
    transport: str = ...,
    check: Literal[False] = ...,
    **choices: Unpack[LocalFitKeywords],
) -> Model: ...


@overload
async def fit_async(
    formula: str,
    tables: Tables,
    *,
    transport: str = ...,
    check: Literal[True],
    **choices: Unpack[LocalFitKeywords],
) -> Check: ...


async def fit_async(
    formula: str,
    tables: Tables,
    *,
    transport: str = "inline",
    check: bool = False,
    **choices: Unpack[LocalFitKeywords],
) -> Model | Check:
    """The same as `fit`, without blocking the event loop. Cancelling it ends the run."""
    return with_warnings_issued(await run_local_async(*_prepare(formula, tables, transport, check, choices)))


def _prepare(
    formula: str, tables: Tables, transport: str, check: bool, choices: Mapping[str, Any]
) -> tuple[Job[Model | Check], Sites, LocalSettings]:
    keywords = {**choices, "check": check}
    table_options = take_table_options(keywords)
    job = make_job(FitSpec.of(keywords, formula=formula), Setting())
    return job, given_tables(tables, table_options, transport), LocalSettings(transport=transport)
