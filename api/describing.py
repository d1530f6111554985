"""The function `fedlsq.describe`, which summarises the columns of tables on this machine."""

from collections.abc import Sequence
from typing import Any, Literal, Unpack, overload

import pandas as pd

from fedlsq.keywords import DescribeKeywords
from fedlsq.orchestrator.jobs.catalogue import make_job
from fedlsq.orchestrator.jobs.setting import Setting
from fedlsq.orchestrator.local.run import LocalSettings, run_local
from fedlsq.orchestrator.local.table_sites import given_tables
from fedlsq.orchestrator.results.check import DescriptionCheck
from fedlsq.orchestrator.results.description import Description
from fedlsq.reading import ReadingKeywords, Tables, take_table_options
from fedlsq.returning import with_warnings_issued
from fedlsq.shards.jobs.describe import DescribeSpec


class LocalDescribeKeywords(DescribeKeywords, ReadingKeywords, total=False):
    """The keywords of a description of tables that are at hand: its own, and those for reading."""


@overload
def describe(
    tables: Tables,
    columns: str | Sequence[str] = ...,
    *,
    by: str | None = ...,
    transport: str = ...,
    check: Literal[False] = ...,
    **choices: Unpack[LocalDescribeKeywords],
) -> pd.DataFrame: ...


@overload
def describe(
    tables: Tables,
    columns: str | Sequence[str] = ...,
    *,
    by: str | None = ...,
    transport: str = ...,
    check: Literal[True],
    **choices: Unpack[LocalDescribeKeywords],
) -> DescriptionCheck: ...


def describe(
    tables: Tables,
    columns: str | Sequence[str] = (),
    *,
    by: str | None = None,
    transport: str = "inline",
    check: bool = False,
    **choices: Unpack[LocalDescribeKeywords],
) -> pd.DataFrame | DescriptionCheck:
    """Count and average the columns of all the tables, as if they were pooled.

    Args:
        tables: One DataFrame, path or database's URL for each site, as a list or as a dict by name.
        columns: The columns to describe. By default, all of them.
        by: A column whose values divide the rows into groups, each of which is described too.
        transport: "inline" works in this process; "tcp" starts one agent process for each site.
        check: Whether to take no sums, and only list the columns, each site's rows and every refusal.
        **choices: Tests, a subset or weights, and how the tables are read. `DescribeKeywords` and
            `ReadingKeywords` explain the keywords.

    Returns:
        A row for each column, and with `by` for each of its groups too. It has the column's kind, how many
        values it has and lacks, its mean, standard deviation and quartiles, and the count of each level.
        With `tests`, a column's row for all groups also has its `test`, `p_value` and `smd`. With `weights`,
        each row has its `weight`, `effective_rows` and `shares`. With `ipw`, the frame's
        `attrs["propensity"]` has the balance. With `check`, a DescriptionCheck.

    Raises:
        InputError: A table, a column's name or an option is wrong.
        FederationError: An agent's process was lost.
    """
    keywords: dict[str, Any] = dict(choices)
    table_options = take_table_options(keywords)
    job = make_job(DescribeSpec.of(keywords | {"columns": columns, "by": by, "check": check}), Setting())
    sites = given_tables(tables, table_options, transport)
    return frame_or_check(with_warnings_issued(run_local(job, sites, LocalSettings(transport=transport))))


def frame_or_check(outcome: Description | DescriptionCheck) -> pd.DataFrame | DescriptionCheck:
    """What a Python caller gets from `describe`."""
    return outcome.frame() if isinstance(outcome, Description) else outcome
