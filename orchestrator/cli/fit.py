"""The command `fedlsq fit`. It imports pandas only when it runs."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from fedlsq.orchestrator.cli.options.flatten import refuse_given
from fedlsq.orchestrator.cli.options.local import LocalFlags
from fedlsq.orchestrator.cli.options.local_tables import SplitBy, local_sites
from fedlsq.orchestrator.cli.options.output import OutputFlags, check_plot
from fedlsq.orchestrator.cli.options.spec_flags import FlagsOf
from fedlsq.orchestrator.cli.options.study import AnalystFlags, ChosenSites
from fedlsq.orchestrator.cli.options.tables import TableFlags
from fedlsq.orchestrator.cli.terminal.output import exit_with, log, with_notices
from fedlsq.orchestrator.jobs.catalogue import make_job
from fedlsq.orchestrator.jobs.setting import Setting
from fedlsq.orchestrator.local.processes import Sites
from fedlsq.orchestrator.local.run import run_local
from fedlsq.shards.jobs.fit import FitSpec
from fedlsq.solvers.errors import InputError

if TYPE_CHECKING:
    from fedlsq.orchestrator.results.model import Model


def fit(
    formula: Annotated[str, Argument(metavar="FORMULA", help='Such as "y ~ a + log(b) + C(c)", or "y ~ ."')],
    tables: Annotated[
        list[str] | None,
        Argument(
            metavar="TABLE...",
            help="One for each site: text, Excel, Parquet, SPSS, Stata, SAS, or a database's URL.",
        ),
    ] = None,
    *,
    split_by: SplitBy = None,
    agents: Annotated[
        int | None, Option(metavar="N", min=1, max=100_000, help="Share one table's rows among N sites.")
    ] = None,
    choices: Annotated[dict[str, Any], FlagsOf(FitSpec)],
    plot: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Draw a forest plot into a .png, .svg or .pdf: by site, with --heterogeneity.",
        ),
    ] = None,
    sites: ChosenSites = None,
    study: AnalystFlags,
    reading: TableFlags,
    local: LocalFlags,
    output: OutputFlags,
) -> None:
    """Fit a regression over tables, with one local agent for each, or in a study with --connect."""
    spec = FitSpec.of(choices, formula=formula)
    # Making the job shows a wrong choice at once, before a file is read or a server is asked.
    make_job(spec, Setting())
    if plot is not None:
        check_plot(plot, is_check=spec.check)
    if tables:
        study.refuse_with_files(sites)
        own_sites, setting = _local_sites(spec, tables, reading, split_by, agents)
        with output.listeners() as listeners:
            outcome = run_local(make_job(spec, setting), own_sites, local.settings(listeners))
    else:
        if split_by is not None or agents is not None:
            raise InputError("--split-by and --agents divide a table, and none is given")
        for group in (reading, local):
            refuse_given(group, "needs tables here: in a study, the sites and the server decide that")
        with output.listeners() as listeners:
            outcome = study.run(spec, sites, with_notices(listeners))
    output.deliver(outcome)
    if plot is not None:
        _draw(outcome, plot)
    exit_with(outcome)


def _draw(model: "Model", plot: Path) -> None:
    if not model.converged:
        log(f"warning: {plot} is not drawn, as the fit has not converged")
        return
    model.plot(plot)
    if any(own.estimates is None for own in (model.heterogeneity or {}).values()):
        log(f"warning: {plot} has no row for each site, as masks hide the sites' own estimates")


def _local_sites(
    spec: FitSpec, tables: list[str], reading: TableFlags, split_by: str | None, agents: int | None
) -> tuple[Sites, Setting]:
    """A site for each table, or for each part of one table; and the setting that the job then has."""
    from fedlsq.orchestrator.jobs.fit_choices import depends_on_sites

    if split_by is not None and agents is not None:
        raise InputError("give --split-by or --agents, not both")
    if agents is not None and (spec.heterogeneity or depends_on_sites(spec.parsed_formula())):
        raise InputError(
            "this model depends on which rows share a site, "
            "and --agents would share them out at will: use --split-by"
        )
    if len(tables) > 1 and (agents or split_by) is not None:
        raise InputError("--split-by and --agents divide one table; with several, each is a site")
    return local_sites(spec, tables, reading, agents or split_by)
