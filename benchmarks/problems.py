"""The matrices and right-hand sides that the benchmarks solve."""

import os
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

from benchmarks.harness import BenchmarkError, Setting
from fedlsq.shards.matrices.files import read_matrix
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.sums.rows import Block, Matrix


def paper_matrix(setting: Setting) -> Path:
    """Return the path of bcsstm07, which is 420 x 420. Under --quick, a banded matrix stands in for it."""
    if setting.is_quick:
        path = setting.scratch / "banded.mtx"
        scipy.io.mmwrite(
            path, scipy.sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(420, 420))
        )
        return path
    path = Path(os.environ.get("FEDLSQ_DATA", ""), "matrices", "bcsstm07.mtx")
    if not path.is_file():
        raise BenchmarkError("set FEDLSQ_DATA to a folder with matrices/bcsstm07.mtx, from SuiteSparse")
    return path


def cut(a: Matrix, b: Array, parts: int) -> list[Block]:
    """Cut a problem into parts of consecutive rows. Dense parts are views, and take no more memory."""
    edges = np.linspace(0, len(b), parts + 1).astype(int)
    return [(a[edges[i] : edges[i + 1]], b[edges[i] : edges[i + 1]]) for i in range(parts)]


def shards_for_ones(path: Path, parts: int) -> list[Block]:
    """Read a matrix, set b = A·1 so that the solution is all ones, and cut the rows into parts."""
    a = read_matrix(path)
    return cut(a, a @ np.ones(a.shape[1]), parts)


def tall(rows: int, columns: int) -> Block:
    """Generate a well-conditioned problem, with x = (1, 2, 3, ...) and noise in b.

    No temporary is nearly as large as A, so that this does not raise the process's peak memory.
    """
    random = np.random.default_rng(0)
    a = random.random((rows, columns))
    a -= 0.5
    return a, a @ np.arange(1.0, columns + 1) + 0.01 * random.standard_normal(rows)


def conditioned(rows: int, columns: int, condition: float) -> Block:
    """Generate a problem whose solution is all ones, and whose A has about this condition number.

    Scaling the columns does not improve it.
    """
    random = np.random.default_rng(0)
    mixing = np.linalg.qr(random.standard_normal((columns, columns)))[0]
    a = random.standard_normal((rows, columns)) * np.geomspace(1, 1 / condition, columns) @ mixing
    return a, a @ np.ones(columns)
