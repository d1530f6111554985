"""The data of the benchmarks."""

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
    """bcsstm07, which is 420 x 420. The quick sizes use a banded matrix of that shape."""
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
    """Consecutive rows. Dense parts are views."""
    edges = np.linspace(0, len(b), parts + 1).astype(int)
    return [(a[edges[i] : edges[i + 1]], b[edges[i] : edges[i + 1]]) for i in range(parts)]


def shards_for_ones(path: Path, parts: int) -> list[Block]:
    a = read_matrix(path)
    return cut(a, a @ np.ones(a.shape[1]), parts)


def tall(rows: int, columns: int) -> Block:
    """Well conditioned, with x = (1, 2, 3, ...) and noise. No temporary is nearly as large as A."""
    random = np.random.default_rng(0)
    a = random.random((rows, columns))
    a -= 0.5
    return a, a @ np.arange(1.0, columns + 1) + 0.01 * random.standard_normal(rows)


def conditioned(rows: int, columns: int, condition: float) -> Block:
    """cond(A) is about `condition`, also with the columns scaled, and x is all ones."""
    random = np.random.default_rng(0)
    mixing = np.linalg.qr(random.standard_normal((columns, columns)))[0]
    a = random.standard_normal((rows, columns)) * np.geomspace(1, 1 / condition, columns) @ mixing
    return a, a @ np.ones(columns)
