"""fixed-preconditioner, heavy-ball, nesterov, apc and cg against pooled LAPACK and textbook loops."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import fedlsq
from support.problems import conditioned, cut, distance, pooled

LEAST_SQUARES = ["fixed-preconditioner", "heavy-ball", "nesterov", "cg"]
METHODS = [*LEAST_SQUARES, "apc"]


def turned(a, b):
    """The same problem in complex numbers, with a complex solution."""
    a = a * np.exp(1j * np.arange(len(b)))[:, None] * np.exp(2j * np.arange(a.shape[1]))
    return a, b * np.exp(1j * np.arange(len(b)))


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_converged_means_accurate_with_no_truth_and_no_parameters(method, is_complex):
    a, b = conditioned(24, 10, 6, noise=0.0 if method == "apc" else 0.1)
    shards = cut(*(turned(a, b) if is_complex else (a, b)), 4)
    result = fedlsq.solve(shards, method, x0=3)
    assert result.converged
    assert distance(result.x, pooled(shards)) <= result.error_estimate <= 1e-8
    assert result.setup_rounds > 10


@settings(max_examples=40)
@given(
    method=st.sampled_from(METHODS),
    seed=st.integers(0, 2**32),
    columns=st.integers(1, 8),
    digits=st.integers(0, 5),
    spread=st.integers(0, 3),
    noise=st.sampled_from([0, 1e-5, 1]),
    tol=st.sampled_from([0.5, 1e-3, 1e-7]),
)
def test_no_method_claims_more_than_it_has(method, seed, columns, digits, spread, noise, tol):
    a, b = conditioned(12, columns, 10.0**digits, seed, noise / 10**digits)
    shards = cut(a * np.geomspace(1, 10**spread, columns), b, 3)
    result = fedlsq.solve(shards, method, tol=tol, max_rounds=150)
    if result.converged:
        assert distance(result.x, pooled(shards)) <= 1.01 * tol
    else:
        assert result.stop_reason != "diverged"
        assert result.stop_reason != "inconsistent" or noise


@pytest.mark.parametrize("method", LEAST_SQUARES)
def test_ridge_is_least_squares_with_extra_rows(method):
    a, b = conditioned(30, 6, 100, noise=0.1)
    result = fedlsq.solve(cut(a, b, 3), method, ridge=0.05)
    assert result.converged
    assert distance(result.x, pooled([(a, b), (0.05**0.5 * np.eye(6), np.zeros(6))])) < 1e-8


@pytest.mark.parametrize("has_truth", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_dependent_columns_give_the_shortest_solution(method, has_truth):
    a, b = conditioned(12, 5, 3, noise=0.0 if method == "apc" else 0.1)
    shards = cut(np.column_stack([a, 5 * a[:, 0] - a[:, 1], np.zeros(12)]), b, 4)
    result = fedlsq.solve(shards, method, truth=pooled(shards) if has_truth else None)
    assert result.converged
    assert distance(result.x, pooled(shards)) < 1.1e-8
    assert result.rank == 5 or has_truth


@pytest.mark.parametrize("a", [np.eye(3), np.zeros((3, 3))])
@pytest.mark.parametrize("method", METHODS)
def test_a_solution_of_zero_converges(method, a):
    result = fedlsq.solve([(a, np.zeros(3))], method)
    assert result.converged
    assert not result.x.any()


@pytest.mark.parametrize(
    ("method", "given"),
    [
        *((method, {"beta": beta}) for method in ("heavy-ball", "nesterov") for beta in (0, 0.9)),
        *((method, {"delta": delta}) for method in ("heavy-ball", "nesterov") for delta in (0.2, 1.7)),
        ("apc", {"gamma": 0.5}),
        ("apc", {"gamma": 1.3}),
        ("apc", {"eta": 2.5}),
    ],
)
def test_one_parameter_is_kept_and_the_other_estimated(method, given):
    result = fedlsq.solve(cut(*conditioned(12, 6, 3), 4), method, truth=1, **given)
    assert result.converged
    assert result.parameters.items() > given.items()


def test_a_given_preconditioner_is_used_as_it_is():
    a, b = conditioned(20, 4, 3, noise=0.1)
    k = np.eye(4) + np.triu(np.full((4, 4), 0.1))
    x = np.ones(4)
    for _ in range(5):
        x = x - 0.7 * k @ a.T @ (a @ x - b)
    result = fedlsq.solve(cut(a, b, 2), "fixed-preconditioner", k0=k, delta=0.7, x0=1, max_rounds=5)
    assert distance(result.x, x) < 1e-14


def test_a_good_preconditioner_undoes_bad_conditioning():
    a, b = turned(*conditioned(20, 6, 1e3))
    result = fedlsq.solve(cut(a, b, 2), "fixed-preconditioner", k0=np.linalg.inv(a.conj().T @ a), tol=1e-6)
    assert result.converged
    assert result.rounds < 10


@pytest.mark.parametrize("method", ["fixed-preconditioner", "cg"])
def test_column_scaling_undoes_badly_scaled_columns(method):
    a, b = conditioned(40, 5, 2, noise=0.1)
    scales = np.geomspace(1, 1e6, 5)
    result = fedlsq.solve(cut(a * scales, b, 2), method, max_rounds=100)
    assert result.converged
    assert distance(result.x, pooled([(a, b)]) / scales) < 1e-8


def test_apc_is_the_published_method_with_a_vector_at_each_site():
    shards = cut(*conditioned(12, 8, 10), 4)
    inverses = [np.linalg.pinv(a) for a, _ in shards]
    own = [inverse @ b for inverse, (_, b) in zip(inverses, shards, strict=True)]
    mean = np.mean(own, axis=0)
    for _ in range(7):
        for i, (a, _) in enumerate(shards):
            own[i] = own[i] + 1.1 * (np.eye(8) - inverses[i] @ a) @ (mean - own[i])
        mean = 2.5 * np.mean(own, axis=0) + (1 - 2.5) * mean
    assert distance(fedlsq.solve(shards, "apc", gamma=1.1, eta=2.5, max_rounds=7).x, mean) < 1e-13


def test_apc_takes_empty_zero_repeated_sparse_and_tall_sites():
    a, _ = conditioned(9, 6, 3)
    tall = np.random.default_rng(0).standard_normal((50_000, 2)) @ a[7:]
    blocks = [a[:0], np.zeros((2, 6)), a[[0, 1, 0, 1]], scipy.sparse.csr_array(a[2:5] * (a[2:5] > 0)), a[5:7]]
    result = fedlsq.solve([(block, block @ np.ones(6)) for block in [*blocks, tall / 100]], "apc")
    assert result.converged
    assert distance(result.x, np.ones(6)) < 1e-8


@pytest.mark.parametrize("has_truth", [False, True])
@pytest.mark.parametrize("noise", [1, 1e-5])
@pytest.mark.parametrize("sites", [2, 10])
def test_apc_says_when_its_answer_is_not_the_least_squares_one(sites, noise, has_truth):
    shards = cut(*conditioned(40, 6, 5, noise=noise), sites)
    result = fedlsq.solve(shards, "apc", truth=pooled(shards) if has_truth else None)
    assert (result.converged, result.stop_reason) == (False, "inconsistent")
    assert "not the least-squares" in result.message
    assert distance(result.x, pooled(shards)) > 1e-8
    assert result.rounds < 200


@pytest.mark.parametrize(("noise", "choices"), [(1, {"max_rounds": 3}), (1e-10, {"tol": 1e-13})])
def test_apc_warns_where_it_cannot_tell(noise, choices):
    result = fedlsq.solve(cut(*conditioned(40, 6, 5, noise=noise), 10), "apc", **choices)
    assert not result.converged
    assert result.rounds < 500
    assert "consistent systems only" in result.warnings[-1]


def test_cg_takes_the_steps_of_lsqr_on_unit_columns():
    a, b = conditioned(40, 12, 30, noise=0.1)
    lengths = np.linalg.norm(a, axis=0)
    x = scipy.sparse.linalg.lsqr(a / lengths, b, atol=0, btol=0, iter_lim=5)[0] / lengths
    assert distance(fedlsq.solve(cut(a, b, 3), "cg", max_rounds=5).x, x) < 1e-10


@pytest.mark.parametrize(("condition", "tol"), [(1e6, 1e-8), (1e8, 1e-4)])
def test_cg_gets_past_the_accuracy_of_the_normal_equations(condition, tol):
    a, b = conditioned(60, 10, condition)
    assert distance(np.linalg.solve(a.T @ a, a.T @ b), np.ones(10)) > 100 * tol
    result = fedlsq.solve(cut(a, b, 3), "cg", tol=tol)
    assert result.converged
    assert distance(result.x, np.ones(10)) < tol


def test_cg_stalls_where_only_its_recurrence_could_reach_the_tolerance():
    shards = cut(*conditioned(60, 10, 1e3, noise=0.1), 3)
    result = fedlsq.solve(shards, "cg", tol=1e-17)
    assert result.stop_reason == "stalled"
    assert "no tighter bound" in result.message
    assert result.rounds < 200
    assert distance(result.x, pooled(shards)) < 1e-10


def test_a_bound_above_one_is_not_given_as_a_figure():
    result = fedlsq.solve(cut(*conditioned(30, 6, 1e3, noise=0.1), 2), "dgd", max_rounds=2)
    assert result.error_estimate > 1
    assert "may be as large as x itself" in result.message


@pytest.mark.parametrize(
    ("method", "choices", "cause"),
    [
        ("apc", {"ridge": 1}, "apc takes no ridge"),
        ("apc", {"eta": 6}, "no gamma was found"),
        ("heavy-ball", {"beta": 1}, "must be under 1"),
        ("nesterov", {"beta": 5}, "must be under 1"),
        ("cg", {"delta": 1}, "cg takes no delta"),
        ("fixed-preconditioner", {"k0": [[1, 1], [0, 1]]}, "not symmetric and positive definite"),
        ("fixed-preconditioner", {"k0": -1}, "not symmetric and positive definite"),
    ],
)
def test_bad_options_name_their_cause(method, choices, cause):
    with pytest.raises(fedlsq.InputError, match=cause):
        fedlsq.solve([(np.eye(2), np.ones(2))], method, **choices)


def test_a_column_whose_squares_underflow_is_not_taken_for_zero():
    with pytest.raises(fedlsq.InputError, match="column 2 is too small"):
        fedlsq.solve([(np.diag([1, 1e-200]), np.ones(2))], "cg")
