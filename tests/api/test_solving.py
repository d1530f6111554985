"""ipg-factored, ipg and dgd against pooled LAPACK."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import fedlsq
from fedlsq.orchestrator.jobs.solve import SolveJob
from fedlsq.orchestrator.local.inline import run_inline
from fedlsq.shards.matrix_site import read_site
from fedlsq.solvers.options import Options
from support.problems import conditioned, cut, distance

METHODS = ["ipg-factored", "ipg", "dgd"]


def pooled_qr(a, b):
    q, r = np.linalg.qr(a)
    return scipy.linalg.solve_triangular(r, q.conj().T @ b)


@pytest.fixture(scope="module")
def bcsstm07(data):
    a = scipy.sparse.csr_array(scipy.io.mmread(data / "matrices/bcsstm07.mtx", spmatrix=False))
    return cut(a, a @ np.ones(420), 10)


@settings(max_examples=150)
@given(
    seed=st.integers(0, 2**32),
    columns=st.integers(1, 12),
    digits=st.integers(0, 6),
    cuts=st.lists(st.integers(0, 40), max_size=6),
    is_complex=st.booleans(),
    sparse_sites=st.integers(0, 127),
)
def test_any_split_of_the_rows_gives_pooled_qr(seed, columns, digits, cuts, is_complex, sparse_sites):
    condition = 10.0**digits
    a, b = conditioned(40, columns, condition, seed, noise=1 / condition)
    if is_complex:
        a = a * np.exp(1j * np.arange(40))[:, None]
        b = b * np.exp(1j * np.arange(40)) + a @ (1j * np.arange(columns))
    parts = zip(np.split(a, sorted(cuts)), np.split(b, sorted(cuts)), strict=True)
    shards = [
        (scipy.sparse.coo_array(a) if sparse_sites >> i & 1 else a, b) for i, (a, b) in enumerate(parts)
    ]
    result = fedlsq.solve(shards)
    assert result.converged
    assert result.rank == columns
    assert distance(result.x, pooled_qr(a, b)) < 1e-14 * condition


@pytest.mark.parametrize("condition", [1e4, 1e8, 1e12])
def test_accuracy_keeps_up_with_qr_where_the_normal_equations_fail(condition):
    a, b = conditioned(300, 30, condition)
    result = fedlsq.solve(cut(a, b, 3))
    assert result.rank == 30
    assert distance(result.x, np.ones(30)) < 10 * distance(pooled_qr(a, b), np.ones(30))


def test_columns_of_wildly_different_sizes_are_each_accurate():
    a, b = conditioned(100, 7, 10, noise=0.1)
    scales = 10.0 ** np.arange(-90, 91, 30)
    result = fedlsq.solve(cut(a * scales, b, 3))
    assert result.converged
    np.testing.assert_allclose(result.x * scales, pooled_qr(a, b), rtol=1e-12)


@pytest.mark.parametrize(
    ("scale", "cause"), [(1e-170, "column 2 is too small"), (1e170, "agent-0.*overflow")]
)
def test_values_that_cannot_be_squared_are_refused(scale, cause):
    a, b = conditioned(30, 3, 10)
    with pytest.raises(fedlsq.InputError, match=cause):
        fedlsq.solve(cut(a * [1, scale, 1], b, 2))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "kind", ["real", "complex", "complex at one site", "complex b", "float32", "integer"]
)
def test_converged_means_accurate_with_no_truth_and_no_parameters(method, kind):
    random = np.random.default_rng(1)
    a, b = 100 * random.standard_normal((60, 6)), 100 * random.standard_normal(60)
    shards = {
        "real": lambda: cut(a, b, 3),
        "complex": lambda: cut(a + 1j * a[::-1], b + 1j * b[::-1], 3),
        "complex at one site": lambda: [(a[:30], b[:30]), (a[30:] + 1j, b[30:])],
        "complex b": lambda: cut(a, b + 1j * b[::-1], 3),
        "float32": lambda: cut(a.astype(np.float32), b.astype(np.float32), 3),
        "integer": lambda: cut(a.astype(np.int16), b.astype(np.int16), 3),
    }[kind]()
    a, b = np.vstack([a for a, _ in shards]) * np.float64(1), np.concatenate([b for _, b in shards])
    result = fedlsq.solve(shards, method, tol=1e-11)
    assert result.converged
    assert distance(result.x, pooled_qr(a, b)) <= 1.001e-11
    assert result.residual_norm == pytest.approx(np.linalg.norm(a @ result.x - b), rel=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_ridge_is_least_squares_with_extra_rows(method):
    a, b = conditioned(8, 5, 100, noise=0.1)
    result = fedlsq.solve(cut(a, b, 4), method, ridge=0.3)
    assert result.converged
    assert distance(result.x, np.linalg.solve(a.T @ a + 0.3 * np.eye(5), a.T @ b)) <= 1e-8
    assert result.residual_norm == pytest.approx(np.linalg.norm(a @ result.x - b))


@pytest.mark.parametrize("method", METHODS)
def test_dependent_columns_are_named_and_the_shortest_solution_is_found(method):
    a, b = conditioned(50, 4, 3, noise=0.1)
    a = np.column_stack([a[:, :2], a[:, 0] - 2 * a[:, 1], np.zeros(50), a[:, 2:], a[:, 3]])
    result = fedlsq.solve(cut(a, b, 3), method)
    assert result.converged
    assert result.rank == 4
    assert "columns 3, 4, 7 depend" in result.warnings[0]
    assert distance(result.x, np.linalg.pinv(a, rcond=1e-12) @ b) <= 1e-8


@settings(max_examples=300)
@given(st.integers(0, 2**32), st.integers(1, 30), st.integers(1, 20), st.integers(1, 20), st.booleans())
def test_the_rank_and_the_fit_match_lapack_for_any_shape(seed, rows, columns, rank, is_badly_scaled):
    random = np.random.default_rng(seed)
    a = random.standard_normal((rows, rank)) @ random.standard_normal((rank, columns))
    b = random.standard_normal(rows)
    scales = 10.0 ** random.integers(-8, 9, columns) if is_badly_scaled else 1
    x, _, expected_rank, _ = np.linalg.lstsq(a, b, rcond=1e-12)
    result = fedlsq.solve(cut(a * scales, b, 3))
    assert result.converged
    assert result.rank == expected_rank
    assert np.linalg.norm(a @ (result.x * scales - x)) < 1e-8


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("a", "b"), [(np.zeros((3, 2)), np.ones(3)), (np.eye(3, 2), np.zeros(3)), ([[0.1], [0.3]], [0.3, -0.1])]
)
def test_a_solution_of_zero_converges(method, a, b):
    result = fedlsq.solve([(a, b)], method)
    assert result.converged
    assert np.abs(result.x).max() < 1e-15


def test_an_answer_that_rounding_has_ruined_is_not_converged():
    a, b = conditioned(300, 30, 1e12, noise=1e-14)
    exact = fedlsq.solve(cut(a, b, 3), tol=1e-12)
    assert (exact.converged, exact.stop_reason) == (False, "stalled")
    rough = fedlsq.solve(cut(*conditioned(300, 30, 1e11), 3))
    assert rough.converged
    assert "ill-conditioned" in rough.warnings[0]


@pytest.mark.parametrize("method", METHODS)
def test_a_truth_that_is_not_the_solution_ends_the_run_soon(method):
    result = fedlsq.solve(cut(*conditioned(40, 4, 2, noise=0.1), 2), method, truth=np.ones(4))
    assert result.stop_reason == "stalled"
    assert result.rounds < 1000
    assert "truth is not the least-squares solution" in result.message


def test_ipg_is_algorithm_1_from_any_start():
    random = np.random.default_rng(2)
    shards = cut(*conditioned(20, 5, 10, noise=0.1), 3)
    x0, k0 = random.standard_normal(5), random.standard_normal((5, 5))
    alpha, beta, delta, m = 0.7, 0.2, 0.9, 3
    x, k = x0, k0
    for _ in range(12):
        gradients = [a.T @ (a @ x - b) for a, b in shards]
        k = k - alpha * sum((a.T @ a + beta / m * np.eye(5)) @ k - np.eye(5) / m for a, _ in shards)
        x = x - delta * k @ sum(gradients)
    result = fedlsq.solve(shards, "ipg", alpha=alpha, beta=beta, delta=delta, x0=x0, k0=k0, max_rounds=12)
    assert (result.rounds, result.stop_reason) == (12, "max_rounds")
    assert distance(result.x, x) < 1e-13


def test_dgd_does_not_take_slow_progress_for_success(bcsstm07):
    result = fedlsq.solve(bcsstm07, "dgd", tol=1e-2, max_rounds=1500)
    assert not result.converged
    assert distance(result.x, np.ones(420)) > 0.5


def test_the_papers_parameters_may_climb_to_1e15(bcsstm07):
    result = fedlsq.solve(bcsstm07, "ipg", beta=5, alpha=3.17e-7, delta=1.95, truth=1, max_rounds=160)
    assert result.stop_reason == "max_rounds"
    assert result.relative_error > 1e15


@pytest.mark.parametrize(
    ("shards", "choices", "cause"),
    [
        ([], {}, "at least one site"),
        ([(np.empty((0, 2)), [])], {}, "no rows"),
        ((np.eye(3), np.ones(3)), {}, r"pair \(A, b\)"),
        ({"a": (np.eye(2), [1, 2]), "b": (np.eye(3), [1, 2, 3])}, {}, "b has 3 columns, but agent a has 2"),
        ({"north": ([[1, np.nan]], [1])}, {}, "north"),
        ([(np.eye(2), [1, 2])], {"method": "newton"}, "no method 'newton'"),
        ([(np.eye(2), [1, 2])], {"alpha": 1}, "takes no alpha"),
        ([(np.eye(2), [1, 2])], {"tol": 0}, "tol must be"),
        ([(np.eye(2), [1, 2])], {"ridge": float("nan")}, "ridge must be"),
        ([(np.eye(2), [1, 2])], {"max_rounds": 0}, "max-rounds"),
        ([(np.eye(2), [1, 2])], {"x0": [1, 2, 3]}, "x0 has 3 entries"),
        ([(np.eye(2), [1, 2])], {"truth": "ones"}, "truth must hold finite numbers"),
        ([(np.eye(2), [1, 2])], {"transport": "udp"}, "transport must be"),
    ],
)
def test_bad_input_names_its_cause(shards, choices, cause):
    with pytest.raises(fedlsq.InputError, match=cause):
        fedlsq.solve(shards, **choices)


def test_dataframes_are_matched_by_name():
    a, b = conditioned(20, 3, 3, noise=0.1)
    frame = pd.DataFrame(a, columns=["a", "b", "c"])
    first, other = (frame[:10], b[:10]), frame[10:][["c", "b", "a"]]
    assert (
        distance(fedlsq.solve([first, (other.rename(columns=str.upper), b[10:])]).x, pooled_qr(a, b)) < 1e-13
    )
    with pytest.raises(fedlsq.InputError, match="only one has 'c', 'd'"):
        fedlsq.solve([first, (other.rename(columns={"c": "d"}), b[10:])])
    with pytest.raises(fedlsq.InputError, match="a site has no names"):
        fedlsq.solve([first, (other, b[10:]), (a, b)])


def test_the_headers_of_text_files_are_compared(tmp_path):
    def solve(*headers):
        (tmp_path / "b").write_text("1\n2\n")
        for header in headers:
            (tmp_path / header).write_text(f"{header}\n1.0,0.0\n0.0,1.0\n")
        sites = {header: partial(read_site, tmp_path / header, tmp_path / "b") for header in headers}
        return run_inline(SolveJob(Options()), sites)

    assert solve("p,q", "P,Q").warnings == []
    assert "have different names" in solve("p,q", "p,r").warnings[0]
    with pytest.raises(fedlsq.InputError, match="agent q,p has the columns of agent p,q in another order"):
        solve("p,q", "q,p")
