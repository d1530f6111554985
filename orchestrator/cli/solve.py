"""`fedlsq solve`."""

from fedlsq.orchestrator.cli.options.local import LocalFlags
from fedlsq.orchestrator.cli.options.matrices import (
    AgentCount,
    MatrixFile,
    Rhs,
    read_problem,
)
from fedlsq.orchestrator.cli.options.method import MethodFlags, StartFlags
from fedlsq.orchestrator.cli.options.output import OutputFlags
from fedlsq.orchestrator.cli.terminal.output import exit_with
from fedlsq.orchestrator.jobs.solve import SolveJob
from fedlsq.orchestrator.local.matrix_sites import matrix_sites
from fedlsq.orchestrator.local.run import run_local


def solve(
    matrix: MatrixFile,
    *,
    rhs: Rhs = None,
    start: StartFlags,
    agents: AgentCount = 10,
    method: MethodFlags,
    local: LocalFlags,
    output: OutputFlags,
) -> None:
    """Split a matrix among local agents, and solve it."""
    job = SolveJob(method.options(**start.arrays()))
    with output.listeners() as listeners:
        settings = local.settings(listeners)
        result = run_local(job, matrix_sites(read_problem(matrix, rhs, job.options.truth), agents), settings)
    output.deliver(result)
    exit_with(result)
