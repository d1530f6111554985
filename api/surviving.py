"""The function `fedlsq.survival`, which estimates survival curves from tables on this machine."""

from typing import Any, Literal, Unpack, overload

from fedlsq.keywords import SurvivalKeywords
from fedlsq.orchestrator.jobs.catalogue import make_job
from fedlsq.orchestrator.jobs.setting import Setting
from fedlsq.orchestrator.local.run import LocalSettings, run_local
from fedlsq.orchestrator.local.table_sites import given_tables
from fedlsq.orchestrator.results.check import Check
from fedlsq.orchestrator.results.survival import Survival
from fedlsq.reading import HeaderKeywords, Tables, take_table_options
from fedlsq.returning import with_warnings_issued
from fedlsq.services.job import Job
from fedlsq.shards.jobs.survival import SurvivalSpec


class LocalSurvivalKeywords(SurvivalKeywords, HeaderKeywords, total=False):
    """The keywords of curves from tables that are at hand: those of the job, and those for reading."""


@overload
def survival(
    formula: str,
    tables: Tables,
    *,
    transport: str = ...,
    check: Literal[False] = ...,
    **choices: Unpack[LocalSurvivalKeywords],
) -> Survival: ...


@overload
def survival(
    formula: str,
    tables: Tables,
    *,
    transport: str = ...,
    check: Literal[True],
    **choices: Unpack[LocalSurvivalKeywords],
) -> Check: ...


def survival(
    formula: str,
    tables: Tables,
    *,
    transport: str = "inline",
    check: bool = False,
    **choices: Unpack[LocalSurvivalKeywords],
) -> Survival | Check:
    """Estimate a survival curve for each group from the rows of all the tables, and compare the groups.

    Args:
        formula: Such as "Surv(time, status) ~ arm", "Surv(entry, exit, status) ~ arm + sex", or with "~ 1".
        tables: One DataFrame, path or database's URL for each site, as a list or as a dict by name.
        transport: "inline" works in this process; "tcp" starts one agent process for each site.
        check: Whether to take no sums, and only list the groups, each site's rows and every refusal.
        **choices: The flags of `fedlsq survival`, as keywords, such as `every`, `until` and `censored`.
            `SurvivalKeywords` and `ReadingKeywords` explain them all.

    Returns:
        A Survival, which has the `curves` and can `plot` them. With `check`, a Check.

    Raises:
        InputError: The formula, a table or an option is wrong.
        FederationError: An agent's process was lost.
    """
    keywords: dict[str, Any] = {**choices, "check": check}
    table_options = take_table_options(keywords)
    job: Job[Survival | Check] = make_job(SurvivalSpec.of(keywords, formula=formula), Setting())
    sites = given_tables(tables, table_options, transport)
    return with_warnings_issued(run_local(job, sites, LocalSettings(transport=transport)))
