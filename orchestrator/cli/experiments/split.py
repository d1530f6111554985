"""`fedlsq split`: cut one problem into files of rows (shards), to try out a federation with."""

from pathlib import Path
from typing import Annotated

from typer import Option

from fedlsq.orchestrator.cli.options.files import check_folder
from fedlsq.orchestrator.cli.options.matrices import (
    AgentCount,
    MatrixFile,
    Rhs,
    Truth,
    read_problem,
    read_truth,
)
from fedlsq.shards.matrix_site import split_rows, write_shard
from fedlsq.shards.opening import first_bytes
from fedlsq.solvers.errors import InputError


def split(
    matrix: MatrixFile,
    *,
    out: Annotated[Path, Option(metavar="DIR", help="The folder for shard-0.npz, shard-1.npz, ...")],
    rhs: Rhs = None,
    truth: Truth = None,
    agents: AgentCount = 10,
) -> None:
    """Write a matrix and its right-hand side as one shard for each agent."""
    leftover = out / f"shard-{agents}.npz"
    if leftover.exists():
        raise InputError(
            f"{leftover} is from a split into more parts, and would be mistaken for one of these"
        )
    # Refuse a matrix that cannot be read before the folder is made.
    first_bytes(matrix)
    check_folder(out, (f"shard-{index}.npz" for index in range(agents)), matrix=matrix, rhs=rhs, truth=truth)
    parts = split_rows(read_problem(matrix, rhs, read_truth(truth)), agents)
    for index, part in enumerate(parts):
        path = out / f"shard-{index}.npz"
        write_shard(path, part)
        print(f"{path}  {part.count:,} rows")
