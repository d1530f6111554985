"""Benchmarks on a tall dense problem in memory. Making the data and importing a library are not timed."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness import Case, Contender, Setting, Target, Timing, isolated, memory_bytes, timed
from benchmarks.problems import cut, tall
from fedlsq import solve
from fedlsq.solvers.exchange import Array

COLUMNS, SHARDS = 100, 10
DASK_CHUNK_ROWS = 20_000

# A function that takes A and b, does any untimed preparation, and returns the work to time.
Solver = Callable[[Array, Array], Callable[[], Array | None]]


def dense_case(setting: Setting) -> Case:
    """Time `fedlsq.solve` against pooled least squares in NumPy and Dask, and against forming AᵀA."""
    rows = setting.size(2_000_000, 20_000)
    return Case(
        f"{rows:,} x {COLUMNS}, dense and well conditioned, in memory, {SHARDS} shards",
        [
            Contender("fedlsq.solve", isolated(measure, with_fedlsq, rows)),
            Contender("A.T @ A", isolated(measure, gram_alone, rows)),
            Contender("numpy.linalg.lstsq", isolated(measure, with_numpy, rows)),
            Contender("dask.array.linalg.lstsq", isolated(measure, with_dask, rows), is_peer=True),
        ],
        [
            Target("fedlsq.solve", "A.T @ A", at_most=2),
            Target("numpy.linalg.lstsq", "fedlsq.solve", at_least=3),
            Target("dask.array.linalg.lstsq", "fedlsq.solve", at_least=5),
        ],
        tolerance=1e-12,
        most_extra_memory=0.25,
    )


def more_rows_case(setting: Setting) -> Case:
    """Time `fedlsq.solve` on a problem, and on one with ten times the rows."""
    few = setting.size(200_000, 5000)
    contenders = [
        Contender(f"{rows:,} rows", isolated(measure, with_fedlsq, rows)) for rows in (few, 10 * few)
    ]
    target = Target(contenders[1].name, contenders[0].name, at_most=12)
    # The two are different samples of one model, so they agree only to its noise.
    return Case(f"fedlsq.solve on {COLUMNS} columns, with ten times the rows", contenders, [target], 1e-4)


def measure(solver: Solver, rows: int) -> Timing:
    """Time a solver on a problem with this many rows, and measure the memory that it adds."""
    # A small first run does the imports.
    solver(*tall(2000, COLUMNS))()
    a, b = tall(rows, COLUMNS)
    work = solver(a, b)
    # This sets the peak back to what the process holds now.
    Path("/proc/self/clear_refs").write_text("5")
    before = memory_bytes("VmRSS")
    seconds, x = timed(work)
    extra = (memory_bytes("VmHWM") - before) / (a.nbytes + b.nbytes)
    return Timing(seconds, x, extra, f"extra memory {extra:.0%}")


def with_fedlsq(a: Array, b: Array) -> Callable[[], Array]:
    return lambda: solve(cut(a, b, SHARDS)).x


def gram_alone(a: Array, b: Array) -> Callable[[], None]:
    """Only form AᵀA, as a baseline for one pass over the rows."""

    def work() -> None:
        a.T @ a

    return work


def with_numpy(a: Array, b: Array) -> Callable[[], Array]:
    return lambda: np.linalg.lstsq(a, b, rcond=None)[0]


def with_dask(a: Array, b: Array) -> Callable[[], Array]:
    """Solve on Dask's threads, each with one BLAS thread, as its documentation advises."""
    import dask.array as da

    chunked_a = da.from_array(a, chunks=(DASK_CHUNK_ROWS, -1), name=False)
    chunked_b = da.from_array(b, chunks=DASK_CHUNK_ROWS, name=False)

    def work() -> Array:
        with threadpool_limits(1):
            return np.asarray(da.linalg.lstsq(chunked_a, chunked_b)[0].compute(scheduler="threads"))

    return work
