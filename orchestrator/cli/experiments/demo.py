"""`fedlsq demo`: a first look that needs no data, in which three methods solve one generated problem."""

import numpy as np

from fedlsq.messages.text import format_bytes
from fedlsq.orchestrator.cli.options.local import LocalFlags
from fedlsq.orchestrator.cli.options.output import OutputFlags
from fedlsq.orchestrator.jobs.solve import SolveJob
from fedlsq.orchestrator.local.matrix_sites import matrix_sites
from fedlsq.orchestrator.local.run import run_local
from fedlsq.solvers.options import Options
from fedlsq.solvers.sums.rows import ArrayRows

ROWS = 2000
COLUMNS = 40
AGENTS = 4
CONDITION = 20_000
TOL = 1e-8
MAX_ROUNDS = 5000
_ROW = "{:<14}{:>8}{:>11}{:>11}{:>9}  {}".format


def ill_conditioned_rows() -> ArrayRows:
    """Generate rows whose AᵀA has the condition number CONDITION, and whose solution is all ones."""
    random = np.random.default_rng(2020)
    left = np.linalg.qr(random.standard_normal((ROWS, COLUMNS)))[0]
    right = np.linalg.qr(random.standard_normal((COLUMNS, COLUMNS)))[0]
    a = left * np.geomspace(1, CONDITION**-0.5, COLUMNS) @ right
    return ArrayRows(a, a @ np.ones(COLUMNS))


def demo() -> None:
    """Race three methods on a generated problem, over real agent processes."""
    print(f"{ROWS:,} rows and {COLUMNS} unknowns, held by {AGENTS} agent processes that talk over TCP.")
    print(
        f"A'A has condition number {CONDITION:,}. The goal: an error of {TOL:g} in {MAX_ROUNDS:,} rounds.\n"
    )
    print(_ROW("method", "rounds", "error", "bytes", "time", "outcome"), flush=True)
    sites = matrix_sites(ill_conditioned_rows(), AGENTS)
    for method in ("dgd", "ipg", "ipg-factored"):
        job = SolveJob(Options(method=method, tol=TOL, max_rounds=MAX_ROUNDS, truth=np.ones(COLUMNS)))
        with OutputFlags().listeners() as listeners:
            result = run_local(job, sites, LocalFlags().settings(listeners))
        traffic = format_bytes(result.bytes_sent + result.bytes_received)
        outcome = "converged" if result.converged else "did not converge"
        error = f"{result.relative_error:.1e}"
        seconds = f"{result.seconds:.2f} s"
        print(_ROW(method, f"{result.rounds:,}", error, traffic, seconds, outcome), flush=True)
    print("\nipg-factored is the default. Try your own matrix: fedlsq solve A.mtx --rhs b.mtx")
