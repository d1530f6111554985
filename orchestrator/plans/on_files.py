"""Run a plan on tables that are at hand. Each is opened once, and all the jobs run in this process."""

from functools import partial
from typing import cast

from fedlsq.orchestrator.jobs.catalogue import make_job
from fedlsq.orchestrator.jobs.setting import Setting
from fedlsq.orchestrator.local.processes import Sites
from fedlsq.orchestrator.local.run import LocalSettings, run_local
from fedlsq.orchestrator.plans.plan_run import PlanRun
from fedlsq.orchestrator.plans.result import PlanResult
from fedlsq.shards.table_site import TableSite
from fedlsq.solvers.errors import FedlsqError, InputError


def run_on_files(run: PlanRun, sites: Sites) -> PlanResult:
    """Run the plan to its end. A table that cannot be opened is an error before any job has run."""
    if not sites:
        raise InputError("there must be at least one site")
    tables = {name: cast(TableSite, open_site()).table for name, open_site in sites.items()}
    versions = {name: table.digest().hex()[:16] for name, table in tables.items()}
    # Each job gets sites of its own, so that nothing of one job carries over to the next.
    fresh_sites = {name: partial(TableSite, table, name) for name, table in tables.items()}
    with run.opened():
        for spec in run.jobs_to_ask(versions):
            try:
                outcome = run_local(make_job(spec, Setting()), fresh_sites, LocalSettings())
            except FedlsqError as error:
                run.end_unanswered(error)
            except MemoryError:
                run.end_unanswered(InputError("there is not enough memory for this job"))
            else:
                run.end(spec, outcome, versions)
        return run.finish()
