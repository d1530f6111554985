"""The function `fedlsq.run`, which runs an analysis plan on tables on this machine."""

import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias, Unpack

from fedlsq.messages.text import printable
from fedlsq.orchestrator.cli.plans.plan_file import read_plan
from fedlsq.orchestrator.local.table_sites import given_tables
from fedlsq.orchestrator.plans.on_files import run_on_files
from fedlsq.orchestrator.plans.plan_run import PlanRun
from fedlsq.orchestrator.plans.result import PlanResult
from fedlsq.reading import HeaderKeywords, Tables, take_table_options
from fedlsq.returning import with_warnings_issued
from fedlsq.solvers.errors import InputError

Place: TypeAlias = str | os.PathLike[str]


def run(
    plan: Place, tables: Tables, *, out: Place, check: bool = False, **reading: Unpack[HeaderKeywords]
) -> PlanResult:
    """Run each command of a plan on the rows of all the tables, and write the results and a report.

    It shows its progress on standard error, and goes on past a job that fails. Called again, it keeps each
    result whose command and data are the same as before.

    Args:
        plan: A text file with a command on each line, such as `fit "died ~ age" --family binomial`.
        tables: One DataFrame, path or database's URL for each site, as a list or as a dict by name.
        out: The folder for the results and for `report.html`.
        check: Whether to take no sums and write nothing, and only find out what would be refused.
        **reading: How the tables are read. `ReadingKeywords` explains the keywords.

    Returns:
        How each job ended, with its result.

    Raises:
        InputError: The plan has mistakes, a table cannot be read, or the folder cannot be written.
    """
    keywords: dict[str, Any] = dict(reading)
    table_options = take_table_options(keywords)
    if keywords:
        raise TypeError(f"unexpected keyword argument {next(iter(keywords))!r}")
    if isinstance(tables, Iterator):
        tables = list(tables)
    sites = given_tables(tables, table_options)
    sources = tables.values() if isinstance(tables, Mapping) else tables
    paths = [os.fspath(source) for source in sources if isinstance(source, str | os.PathLike)]
    return with_warnings_issued(run_on_files(prepared(plan, out, check, paths), sites))


def prepared(plan: Place, out: Place, check: bool, tables: Sequence[str] | None = None) -> PlanRun:
    """Read and check a plan, for a run on `tables`, or with None in a study."""
    if not isinstance(plan, str | os.PathLike) or "\n" in os.fspath(plan):
        raise InputError("plan must be the path of a text file: write the commands to one")
    return PlanRun(read_plan(Path(plan), Path(out), tables), Path(out), check, _show)


def _show(line: str) -> None:
    sys.stderr.write(f"{printable(line)}\n")
