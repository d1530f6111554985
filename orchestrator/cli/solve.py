"""The command `fedlsq solve`."""

from pathlib import Path
from typing import Annotated, Any, get_args

from fedlsq.orchestrator.cli.options.flatten import refuse_given
from fedlsq.orchestrator.cli.options.local import LocalFlags
from fedlsq.orchestrator.cli.options.matrices import (
    AgentCount,
    MatrixFile,
    Rhs,
    read_problem,
)
from fedlsq.orchestrator.cli.options.method import StartFlags
from fedlsq.orchestrator.cli.options.output import OutputFlags
from fedlsq.orchestrator.cli.options.spec_flags import FlagsOf
from fedlsq.orchestrator.cli.options.study import AnalystFlags, ChosenSites
from fedlsq.orchestrator.cli.terminal.output import exit_with, with_notices
from fedlsq.orchestrator.jobs.solve import SolveJob
from fedlsq.orchestrator.local.matrix_sites import matrix_sites
from fedlsq.orchestrator.local.run import run_local
from fedlsq.shards.jobs.solve import SolveSpec
from fedlsq.solvers.errors import InputError

_AGENTS = 10


def solve(
    matrix: Annotated[Path | None, get_args(MatrixFile)[1]] = None,
    *,
    rhs: Rhs = None,
    start: StartFlags,
    agents: AgentCount = _AGENTS,
    sites: ChosenSites = None,
    study: AnalystFlags,
    choices: Annotated[dict[str, Any], FlagsOf(SolveSpec)],
    local: LocalFlags,
    output: OutputFlags,
) -> None:
    """Split a matrix among local agents and solve it, or solve over a study's sites with --connect."""
    spec = SolveSpec.of(choices)
    arrays = start.arrays()
    job = SolveJob(spec.solver_options(**arrays))
    with output.listeners() as listeners:
        if matrix is None:
            if rhs is not None or agents != _AGENTS:
                raise InputError("--rhs and --agents go with a matrix, and none is given")
            refuse_given(local, "needs a matrix here: in a study, the server decides that")
            result = study.run(spec.with_arrays(**arrays), sites, with_notices(listeners))
        else:
            study.refuse_with_files(sites)
            settings = local.settings(listeners)
            result = run_local(
                job, matrix_sites(read_problem(matrix, rhs, job.options.truth), agents), settings
            )
    output.deliver(result)
    exit_with(result)
