"""`fedlsq split`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from fedlsq.orchestrator.cli.options.matrices import (
    AgentCount,
    MatrixFile,
    Rhs,
    Truth,
    read_problem,
    read_truth,
)
from fedlsq.shards.matrix_site import split_rows, write_shard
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
