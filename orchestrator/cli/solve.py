"""`fedlsq solve` and `fedlsq split`: one matrix, cut into consecutive rows."""

from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from fedlsq.orchestrator.cli.options.links import LocalFlags, MethodFlags, Rhs, StartFlags, Truth, read_truth
from fedlsq.orchestrator.cli.terminal.output import OutputFlags, exit_with
from fedlsq.orchestrator.jobs.solve import SolveJob
from fedlsq.orchestrator.local.run import run_local
from fedlsq.shards.matrices.files import holds_rhs, read_matrix
from fedlsq.shards.matrices.mapped import array_rows
from fedlsq.shards.matrix_site import MatrixSite, read_rows, split_rows, write_shard
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.sums.rows import ArrayRows

MatrixFile = Annotated[
    Path, Argument(metavar="MATRIX", help="Matrix Market, .npy, .npz, .mat, or numbers as text or CSV.")
]
AgentCount = Annotated[int, Option(metavar="N", min=1, max=100_000, help="How many agents share the rows.")]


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


def split(
    matrix: MatrixFile,
    *,
    out: Annotated[Path, Option(metavar="DIR", help="The folder for shard-0.npz, shard-1.npz, ...")],
    rhs: Rhs = None,
    truth: Truth = None,
    agents: AgentCount = 10,
) -> None:
    """Write a matrix and its right-hand side as one shard for each agent."""
    parts = split_rows(read_problem(matrix, rhs, read_truth(truth)), agents)
    if (leftover := out / f"shard-{agents}.npz").exists():
        raise InputError(
            f"{leftover} is from a split into more parts, and would be mistaken for one of these"
        )
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {out}: {error.strerror}") from error
    for index, part in enumerate(parts):
        write_shard(path := out / f"shard-{index}.npz", part)
        print(f"{path}  {part.count:,} rows")


def matrix_sites(rows: ArrayRows, agents: int) -> dict[str, partial[MatrixSite]]:
    return {f"agent-{i}": partial(MatrixSite, part) for i, part in enumerate(split_rows(rows, agents))}


def read_problem(matrix: Path, rhs: Path | None, truth: Array | None) -> ArrayRows:
    """The rows of a file. Where it has no b and none is given, b = A·truth."""
    if rhs is not None or holds_rhs(matrix):
        return read_rows(matrix, rhs)
    a = read_matrix(matrix)
    if truth is None:
        raise InputError(f"{matrix} holds no right-hand side: give one with --rhs FILE, or try --truth ones")
    if truth.ndim and len(truth) != a.shape[1]:
        raise InputError(f"the truth has {len(truth):,} entries, but {matrix} has {a.shape[1]:,} columns")
    x = truth * np.ones(a.shape[1])
    with np.errstate(all="ignore"):
        products = [block @ x for block, _ in array_rows(a, np.zeros(a.shape[0])).blocks()]
    return array_rows(a, np.concatenate(products or [np.zeros(0)]))
