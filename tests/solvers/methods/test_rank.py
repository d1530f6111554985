"""Rank, least norm and the scale of b, against pooled LAPACK: either x is right, or it says so."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
from scipy.linalg import norm

import fedlsq
from fedlsq.solvers.methods.catalogue import NAMES
from fedlsq.solvers.probes import factor
from support.problems import conditioned, cut

METHODS = NAMES[1:]


def bumps(centres, points, width):
    return np.exp(-(((centres[:, None] - np.linspace(0, 1, points)) / width) ** 2) / 2)


WELL_CONDITIONED = {
    "cosines": (np.cos(np.pi * np.outer(np.arange(5), (np.arange(200) + 0.5) / 200)), 5),
    "band": (np.eye(40, 42) + 4 * np.eye(40, 42, 1) + np.eye(40, 42, 2), 40),
    "bumps": (bumps(np.linspace(0, 1, 10), 50, 0.05), 10),
    "mixed bumps": (np.random.default_rng(0).random((200, 6)) @ bumps(np.linspace(0.1, 0.9, 6), 60, 0.1), 6),
    "a short column": (np.array([[1e-7, 1, 1]]), 1),
}


def error(x, expected):
    return norm(x - expected) / norm(expected)


@pytest.mark.parametrize("name", WELL_CONDITIONED)
def test_neighbouring_columns_may_be_nearly_dependent(name):
    a, rank = WELL_CONDITIONED[name]
    b = np.ones(len(a))
    x, _, _, values = np.linalg.lstsq(a, b)
    result = fedlsq.solve(cut(a, b, 2))
    assert (result.converged, result.rank, len(result.warnings)) == (True, rank, 1)
    assert error(result.x, x) < 1e-13
    assert result.condition_number == pytest.approx(values[0] / values[rank - 1], rel=0.3)


@pytest.mark.parametrize("name", WELL_CONDITIONED)
def test_a_fit_on_them_has_the_pooled_fitted_values(name):
    a, rank = WELL_CONDITIONED[name]
    a = np.random.default_rng(1).standard_normal((100, len(a))) @ a
    frame = pd.DataFrame(a).add_prefix("x").assign(y=np.cos(np.arange(100)))
    model = fedlsq.fit("y ~ 0 + .", [frame])
    assert (model.converged, model.rank, len(model.aliased)) == (True, rank, a.shape[1] - rank)
    assert "x0" not in model.aliased
    assert error(model.predict(frame), a @ np.linalg.lstsq(a, frame.y)[0]) < 1e-7


def drawn(seed):
    """A with columns of like length, the scales to give them, and b."""
    random = np.random.default_rng(seed)
    rows, columns = random.choice([1, 2, 3, 5, 8, 20, 45], 2)
    rank = random.integers(1, min(rows, columns) + 1)
    mix = random.standard_normal((rows, rank))
    a = [
        lambda: mix @ random.standard_normal((rank, columns)),
        lambda: mix @ bumps(np.linspace(0, 1, rank), columns, random.uniform(0.3, 1.5) / rank),
        lambda: mix @ np.cos(np.pi * np.outer(np.arange(rank), (np.arange(columns) + 0.5) / columns)),
        lambda: sum(random.integers(1, 6) * np.eye(rows, columns, k) for k in range(3)),
        lambda: np.column_stack([mix, np.zeros(rows)])[:, random.integers(-1, rank, columns)],
        lambda: random.integers(-1, 2, (rows, rank)) @ random.integers(-1, 2, (rank, columns)) * 1.0,
    ][seed % 6]()
    b = random.standard_normal(rows) if random.random() < 0.7 else a @ random.standard_normal(columns)
    if random.random() < 0.3:
        a, b = a * np.exp(1j * random.normal(size=columns)), b * np.exp(1j * random.normal(size=rows))
    scales = 10.0 ** (random.choice([0, 0, 2, 9]) * random.uniform(-1, 1, columns))
    return a, scales, b, 10.0 ** random.choice([0, 0, -170, -100, -50, 50, 100, 170])


def check(seed, method):
    """Returns whether the result claimed to be right."""
    a, scales, b, unit = drawn(seed)
    options = {} if method == "ipg-factored" else {"max_rounds": 300}
    result = fedlsq.solve(cut(a * scales, b * unit, 3), method, **options)
    warnings, x = " ".join(result.warnings), result.x / unit
    lengths = np.linalg.norm(a, axis=0)
    values = scipy.linalg.svdvals(a / np.where(lengths, lengths, 1))
    is_clear = not ((values > 1e-14) & (values < 1e-6)).any()
    rank = np.count_nonzero(values > 1e-10)
    if is_clear and method == "ipg-factored":
        assert (result.converged, result.rank) == (True, rank), seed
    if not result.converged or "ill-conditioned" in warnings or not rank:
        return False
    if method == "ipg-factored":
        left = np.linalg.svd(a / np.where(lengths, lengths, 1))[0][:, : result.rank]
        assert norm(a @ (scales * x) - left @ (left.conj().T @ b)) <= 1e-6 * norm(b), seed
    # LAPACK's own x is a reference only where A as it stands, with its scales, is well conditioned.
    expected, _, found, values = np.linalg.lstsq(a * scales, b, 1e-13)
    if "least norm" not in warnings and is_clear and found == rank and values[0] < 1e7 * values[rank - 1]:
        assert norm(x - expected) <= 1e-7 * max(norm(expected), norm(b) / values[0]), seed
    return True


@pytest.mark.parametrize("count", [300, pytest.param(12_000, marks=pytest.mark.slow)])
def test_the_default_method_is_right_or_says_so(count):
    assert sum(check(seed, "ipg-factored") for seed in range(count)) > 0.85 * count


@pytest.mark.slow(lowest=True)
@pytest.mark.parametrize("count", [24, pytest.param(400, marks=pytest.mark.slow)])
@pytest.mark.parametrize("method", METHODS[1:])
def test_the_other_methods_are_right_or_say_so(method, count):
    assert sum(check(seed, method) for seed in range(count)) > 0.1 * count


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("unit", [1e-300, 1e-170, 1e170, 1e300])
def test_the_scale_of_b_does_not_matter(method, unit):
    a, b = conditioned(12, 4, 3)
    for choices in ({}, {"x0": 1}, {"truth": unit}):
        result = fedlsq.solve([*cut(a, b * unit, 2), (np.zeros((1, 4)), [0])], method, **choices)
        assert result.converged
        assert error(result.x / unit, np.ones(4)) <= 1e-8
        assert result.residual_norm / unit == pytest.approx(norm(a @ (result.x / unit) - b), abs=1e-14)


def test_a_tiny_b_at_one_site_leaves_the_others_as_they_are():
    assert fedlsq.solve([([[1.0]], [1e-300]), ([[1.0]], [4.0])]).x == pytest.approx([2])


@pytest.mark.parametrize(("a", "b"), [(1e-100, 1e250), (1e100, 1e-250)])
def test_a_solution_beyond_double_precision_is_an_error(a, b):
    with pytest.raises(fedlsq.InputError, match="out of the range of double precision"):
        fedlsq.solve([([[a]], [b])])


@pytest.mark.parametrize("method", METHODS)
def test_a_solution_of_zero_is_found_from_any_start(method):
    result = fedlsq.solve(cut(conditioned(12, 4, 3)[0], np.zeros(12), 2), method, x0=1)
    assert result.converged
    assert not result.x.any()


@pytest.mark.parametrize("method", METHODS)
def test_starting_at_a_false_truth_is_not_convergence(method):
    shards = cut(*conditioned(12, 4, 3, noise=0.5), 2)
    slow = {"delta": 1e-9} if method in ("dgd", "ipg", "fixed-preconditioner") else {}
    assert not fedlsq.solve(shards, method, x0=1, truth=1, tol=1e-3, max_rounds=400, **slow).converged


def test_the_last_gradient_exposes_a_factor_that_lacks_a_column(monkeypatch):
    monkeypatch.setattr(factor.Factoring, "_rank_tol", 0.2)
    result = fedlsq.solve(cut(*conditioned(30, 4, 100, noise=0.1), 2))
    assert result.rank < 4
    assert not result.converged


def test_a_short_column_does_not_spoil_a_dependency_that_it_has_no_part_in():
    a, b = conditioned(30, 2, 2)
    result = fedlsq.solve(cut(np.column_stack([a[:, 0], 1e-12 * a[:, 1], a[:, 0]]), b, 2))
    assert result.x == pytest.approx([0.5, 1e12, 0.5], rel=1e-12)
    assert len(result.warnings) == 1


@pytest.mark.parametrize(
    ("a", "method", "choices", "cause"),
    [
        ([[1e-14, 1, 1]], "auto", {}, "x is not the solution of least norm: the dependent columns differ"),
        ([[1, 2]], "dgd", {"x0": [5, 0]}, "x is not the solution of least norm: it depends on x0"),
        (
            scipy.sparse.hstack([scipy.sparse.eye_array(3000), 100 * scipy.sparse.eye_array(3000)]),
            "auto",
            {},
            "x is perhaps not the solution of least norm",
        ),
    ],
)
def test_a_longer_solution_is_named_as_such(a, method, choices, cause):
    result = fedlsq.solve([(a, np.ones(np.shape(a)[0]))], method, **choices)
    assert result.residual_norm < 1e-7
    assert cause in result.warnings[-1]


@pytest.mark.parametrize("method", ["ipg-factored", "ipg", "heavy-ball"])
def test_the_condition_number_is_that_of_a(method):
    a, b = conditioned(40, 8, 10)
    a *= np.arange(1, 9)
    assert fedlsq.solve(cut(a, b, 2), method).condition_number == pytest.approx(np.linalg.cond(a), rel=0.2)
