"""`fedlsq.fit` and its awaitable twin."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias, TypedDict, Unpack

import pandas as pd

from fedlsq.orchestrator.jobs.fit import FitJob
from fedlsq.orchestrator.local.processes import Sites
from fedlsq.orchestrator.local.run import LocalSettings, run_local, run_local_async
from fedlsq.orchestrator.local.table_sites import given_tables
from fedlsq.orchestrator.results.model import Model
from fedlsq.shards.text.options import TableOptions, split_names
from fedlsq.solvers.errors import InputError
from fedlsq.solving import MethodChoices, announced, to_options

TableSource: TypeAlias = pd.DataFrame | str | os.PathLike[str]
Tables: TypeAlias = Iterable[TableSource] | Mapping[Any, TableSource]


Words: TypeAlias = str | float | Sequence[str | float]


class ReadingChoices(TypedDict, total=False):
    columns: Sequence[str] | None
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | None
    header_row: int | None
    missing: Words | Mapping[str, Words]
    not_missing: Words | Mapping[str, Words]
    text: str | Sequence[str]
    rename: Mapping[str, str]
    codes: str | Sequence[str]
    date_order: str | None
    query: str | None


class ModelChoices(MethodChoices, total=False):
    family: str | None
    link: str | None
    firth: bool
    ml: bool
    cluster: str | None
    subset: str | None
    use_t: bool
    method: str
    weights: str | None
    cov: str
    site_effects: bool
    tests: str | Sequence[str]
    test_terms: bool


class FitChoices(ModelChoices, ReadingChoices, total=False):
    pass


def fit(formula: str, tables: Tables, *, transport: str = "inline", **choices: Unpack[FitChoices]) -> Model:
    """Fit a model to the rows of all the tables, as if they were pooled.

    Args:
        formula: Such as "y ~ a + C(b)", "Surv(time, status) ~ a" for Cox, or "y ~ a + (1 | Site)".
        tables: One DataFrame, path or database's URL for each site, as a list or as a dict by name.
            A Dask DataFrame's partitions stay on Dask's workers.
        transport: "inline" works in this process; "tcp" starts one agent process for each site.
        family: "binomial", "poisson", "gamma", "quasibinomial" or "quasipoisson". None is least squares.
        link: Another of the family's links, such as "probit" or "log".
        firth: Whether to add Firth's penalty to a logistic fit.
        ml: Whether to fit a random intercept by ML, and not by REML.
        cluster: The name of a column by which to cluster the errors, within each site.
        weights: The name of a column of weights, proportional to 1/variance.
        cov: "nonrobust", "HC0", "HC1", "HC3", or "cluster" for errors clustered by site.
        site_effects: Whether to add a fixed effect for each site.
        tests: Whole terms such as "ward", or linear hypotheses such as "a = b", for `summary` and `tests`.
        test_terms: Whether to add that test for every term.
        subset: A condition on the rows to use, such as "age >= 65 & sex == 'F'".
        ridge: The weight of a penalty on the squared coefficients, the intercept apart.
        use_t: Whether robust errors refer to t, as they should with few clusters.
        missing, not_missing: Words or numbers that do, or do not, mean missing; or a dict of them by column.
        text: Columns to read as categories, with their text as it is typed.
        rename: From a column's name in the tables to its name in the formula.
        codes: Columns of SPSS or Stata files to read as numbers, and not as their value labels.
        date_order: "dmy" or "mdy", for dates such as 01/02/2024.
        query: The SELECT that gives each table, where they are databases' URLs.
        columns, delimiter, decimal, encoding, sheet, header_row: For files, as the flags of those names.
        method, tol, max_rounds, alpha, beta, delta, gamma, eta: As for `solve`.

    Returns:
        A Model, also for a run that did not converge: check `converged`.

    Raises:
        InputError: The formula, a table or an option is wrong.
        FederationError: An agent's process was lost.
    """
    return announced(run_local(*_prepare(formula, tables, transport, choices)))


async def fit_async(
    formula: str, tables: Tables, *, transport: str = "inline", **choices: Unpack[FitChoices]
) -> Model:
    """`fit`, without blocking the event loop. Cancelling it ends the run."""
    return announced(await run_local_async(*_prepare(formula, tables, transport, choices)))


def to_fit_job(formula: str, choices: Mapping[str, Any]) -> FitJob:
    rest = dict(choices)
    tests, method = rest.pop("tests", ()), rest.pop("method", "auto")
    own = {
        name: rest.pop(name)
        for name in (ModelChoices.__optional_keys__ - MethodChoices.__optional_keys__) & rest.keys()
    }
    options = to_options(method, rest, MethodChoices.__optional_keys__)
    return FitJob(formula, options, tests=(tests,) if isinstance(tests, str) else tuple(tests), **own)


def _prepare(
    formula: str, tables: Tables, transport: str, choices: FitChoices
) -> tuple[FitJob, Sites, LocalSettings]:
    rest: dict[str, Any] = dict(choices)
    reading = _table_options(
        {name: rest.pop(name) for name in ReadingChoices.__optional_keys__ & rest.keys()}
    )
    return (
        to_fit_job(formula, rest),
        given_tables(tables, reading, transport),
        LocalSettings(transport=transport),
    )


def _table_options(choices: dict[str, Any]) -> TableOptions:
    values = {name: value for name, value in choices.items() if value is not None}
    for name, value in values.items():
        if name == "columns" and isinstance(value, str):
            values[name] = split_names(value)
        elif name in ("columns", "missing", "not_missing", "text", "codes", "rename"):
            values[name] = _words(value)
        elif not isinstance(value, int if name == "header_row" else str):
            raise InputError(
                f"{name} must be {'a whole number' if name == 'header_row' else 'text'}, not {value!r}"
            )
    return TableOptions(**values)


def _words(given: object) -> tuple[str, ...]:
    if isinstance(given, Mapping):
        return tuple(f"{column}={word}" for column, words in given.items() for word in _words(words))
    return tuple(map(str, given if isinstance(given, Iterable) and not isinstance(given, str) else [given]))
