"""The options that name a matrix, its right-hand side and its solution."""

from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from fedlsq.shards.matrices.files import holds_rhs, read_matrix, read_vector
from fedlsq.shards.matrices.mapped import array_rows
from fedlsq.shards.matrix_site import read_rows
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.sums.rows import ArrayRows

MatrixFile = Annotated[
    Path, Argument(metavar="MATRIX", help="Matrix Market, .npy, .npz, .mat, or numbers as text or CSV.")
]
AgentCount = Annotated[int, Option(metavar="N", min=1, max=100_000, help="How many agents share the rows.")]
Rhs = Annotated[Path | None, Option(metavar="FILE", help="The right-hand side b.")]
Truth = Annotated[
    str | None,
    Option(metavar="ones|FILE", help="A known solution to measure the error against. Without b, b = Ax."),
]


def read_truth(truth: str | None) -> Array | None:
    """Read the value of --truth. "ones" gives the single number 1, which stands for a vector of them."""
    if truth is None:
        return None
    return np.array(1.0) if truth == "ones" else read_vector(Path(truth))


def read_problem(matrix: Path, rhs: Path | None, truth: Array | None) -> ArrayRows:
    """Read A and b. If the matrix's file holds no b and `rhs` is not given, b is A·truth."""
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
