"""Problems too wide for n-by-n matrices."""

import json
import subprocess
import tracemalloc
from dataclasses import replace

import numpy as np
import psutil
import pytest
import scipy.sparse
import scipy.sparse.linalg

import fedlsq
from fedlsq.orchestrator.jobs.solve import SolveJob
from fedlsq.orchestrator.local.inline import run_inline
from fedlsq.orchestrator.local.matrix_sites import matrix_sites
from fedlsq.solvers.options import Options
from fedlsq.solvers.probes.lanczos import Lanczos
from fedlsq.solvers.problem import Problem
from fedlsq.solvers.sums.operations import evaluate
from fedlsq.solvers.sums.rows import ArrayRows
from support.problems import cut, distance
from support.processes import COMMAND, environment

WIDTH = 6000


def sparse_problem(columns, rows, per_row, zero_columns=3):
    """Noisy rows, whose last few columns are zero."""
    random = np.random.default_rng(0)
    places = random.integers(columns - zero_columns, size=rows * per_row, dtype=np.int32)
    starts = np.arange(0, rows * per_row + 1, per_row, dtype=np.int32)
    a = scipy.sparse.csr_array((random.standard_normal(rows * per_row), places, starts), (rows, columns))
    a.sum_duplicates()
    return a, a @ np.ones(columns) + 0.1 * random.standard_normal(rows)


def lsqr(a, b, **choices):
    return scipy.sparse.linalg.lsqr(a, b, atol=1e-14, btol=1e-14, **choices)[0]


@pytest.fixture(scope="module")
def wide():
    return sparse_problem(WIDTH, 4 * WIDTH, 5)


@pytest.fixture
def peak_bytes():
    tracemalloc.start()
    yield lambda: tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()


@pytest.mark.slow(lowest=True)
def test_auto_chooses_cg_and_says_why(wide, peak_bytes):
    result = fedlsq.solve(cut(*wide, 2))
    assert (result.method, result.converged, result.rank) == ("cg", True, None)
    assert peak_bytes() < WIDTH**2
    assert distance(result.x, lsqr(*wide)) < 1e-8
    assert "auto chose cg" in result.warnings[0]
    assert "275 MiB, over the limit of 256 MiB" in result.warnings[0]
    assert "3 columns, from column 5,998 on, are all zero" in result.warnings[1]


@pytest.mark.parametrize("method", ["heavy-ball", "fixed-preconditioner"])
def test_zero_columns_do_not_stop_the_other_vector_methods(wide, method):
    result = fedlsq.solve(cut(*wide, 2), method, tol=1e-5)
    assert result.converged
    assert distance(result.x, lsqr(*wide)) < 1e-5


@pytest.mark.slow
def test_dependent_columns_are_not_passed_off_as_converged(wide):
    a, b = scipy.sparse.hstack([wide[0], wide[0][:, :2] * 3], "csr"), wide[1]
    result = fedlsq.solve(cut(a, b, 2))
    assert (result.stop_reason, result.error_estimate, result.rank) == ("stalled", None, None)
    assert "neither the rank nor the distance to a solution is known" in result.message
    assert distance(a @ result.x, a @ lsqr(a, b)) < 1e-10
    assert np.abs(result.x).max() < 2

    ridged = fedlsq.solve(cut(a, b, 2), ridge=0.01)
    assert ridged.converged
    assert distance(ridged.x, lsqr(a, b, damp=0.1)) < 1e-8


@pytest.mark.parametrize(
    ("method", "choices"),
    [("ipg", {}), ("ipg", {"k0": 1}), ("ipg-factored", {}), ("fixed-preconditioner", {"k0": 1}), ("apc", {})],
)
def test_a_matrix_past_the_budget_is_refused_before_it_is_allocated(wide, method, choices, peak_bytes):
    with pytest.raises(fedlsq.InputError, match="over the limit of 256 MiB: use cg"):
        fedlsq.solve([wide], method, **choices)
    assert peak_bytes() < WIDTH**2


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_a_million_unknowns_solve_over_tcp_in_under_a_gibibyte_a_process(tmp_path):
    a, b = sparse_problem(1_000_000, 2_500_010, 4)
    assert a.nnz >= 10_000_000
    scipy.sparse.save_npz(tmp_path / "a.npz", a, compressed=False)
    np.save(tmp_path / "b.npy", b)
    arguments = ["solve", "a.npz", "--rhs", "b.npy", "--agents", "2", "--tol", "1e-6", "--out", "x.json"]
    peak = 0
    with psutil.Popen(
        [*COMMAND, *arguments], cwd=tmp_path, env=environment(), stdout=subprocess.DEVNULL
    ) as top:
        try:
            while psutil.wait_procs([top], timeout=0.05)[1]:
                peak = max(peak, resident_peak(top))
        finally:
            if top.is_running():
                top.kill()
    result = json.loads((tmp_path / "x.json").read_text())
    assert (result["method"], result["converged"]) == ("cg", True)
    print(f"{result['seconds']:.0f} s, and {peak / 2**20:.0f} MiB in the largest process")
    assert 100 * 2**20 < peak < 2**30
    # Without unit columns, LSQR would take ten minutes.
    lengths = scipy.sparse.linalg.norm(a, axis=0)
    scale = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    assert distance(result["x"], scale * lsqr(a @ scipy.sparse.diags_array(scale), b)) < 1e-6


def resident_peak(top):
    try:
        return max(process.memory_info().rss for process in [top, *top.children(recursive=True)])
    except psutil.NoSuchProcess:
        return 0


def test_a_set_up_that_finds_no_bound_is_limited_shows_progress_and_claims_nothing():
    a = scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(WIDTH, WIDTH)).tocsr()
    events, job = [], SolveJob(Options(method="cg", max_rounds=20))
    result = run_inline(job, matrix_sites(ArrayRows(a, np.ones(WIDTH)), 1), [events.append])
    assert not result.converged
    assert result.setup_rounds < 2510
    assert "convergence cannot be confirmed" in result.warnings[-1]
    notices = [event.message for event in events if event.event == "notice"]
    assert notices[0] == "setting up: 500 of at most 2,500 rounds to bound the spectrum"


def test_the_spectrum_is_still_checked_late_in_a_long_search():
    a = scipy.sparse.diags_array(np.linspace(1, 2, WIDTH)).tocsr()
    probe = Lanczos(Problem(WIDTH), max_rounds=10**6)
    state = replace(probe.start(), rounds=20_000)
    while not state.done and state.rounds < 20_300:
        state, _ = probe.absorb(state, evaluate(ArrayRows(a, np.ones(WIDTH)), probe.request(state)))
    assert 0.8 < state.smallest <= 1
