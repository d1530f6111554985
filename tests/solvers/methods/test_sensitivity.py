"""The warnings about rounding come where x is in doubt, and only there."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import fedlsq
from support.problems import conditioned, cut, distance, exact

EPSILON = np.finfo(float).eps
FACTOR_METHODS = ["ipg-factored", "ipg-sparse"]
GRADED = np.diag(np.logspace(0, 11, 50)) + np.eye(50, k=1)


def stiffness(nodes):
    """The stiffness matrix of a chain of springs that is fixed at its softest end."""
    stretch = np.eye(nodes) - np.eye(nodes, k=-1)
    return stretch.T * np.logspace(0, 11, nodes) @ stretch + np.diag(np.logspace(0, 11, nodes))


@pytest.mark.parametrize("method", FACTOR_METHODS)
@pytest.mark.parametrize("sides", [(), (2,)])
@pytest.mark.parametrize("a", [GRADED, GRADED * 1j, stiffness(40)], ids=["graded", "complex", "stiffness"])
def test_long_columns_whose_rows_are_long_too_leave_no_doubt(a, sides, method):
    x = np.ones((len(a), *sides))
    result = fedlsq.solve(cut(a, a @ x, 3), method)
    assert (result.converged, result.warnings) == (True, [])
    assert distance(result.x, x) < 1e-12


@pytest.mark.slow
def test_a_public_matrix_with_a_high_bound_has_no_warning(data):
    a = scipy.sparse.csr_array(scipy.io.mmread(data / "matrices/1138_bus.mtx"))
    result = fedlsq.solve(cut(a, a @ np.ones(1138), 3))
    assert result.warnings == []
    assert distance(result.x, np.ones(1138)) < 1e-10


@pytest.mark.parametrize("method", FACTOR_METHODS)
@pytest.mark.parametrize("sides", [1, 2])
def test_a_short_column_in_the_rows_of_a_long_one_is_in_doubt(sides, method):
    warnings = []
    for seed in range(30, 65):
        random = np.random.default_rng(seed)
        a = random.normal(size=(8, 2)) * 10.0 ** random.integers(-30, 30, 2)
        b = a @ random.normal(size=2)
        result = fedlsq.solve(cut(a, np.column_stack([b] * sides), 2), method)
        if result.converged and distance(result.x.reshape(2, -1)[:, 0], exact(a, b)) > 1e-7:
            assert result.warnings, seed
        warnings += result.warnings
    assert any("the columns differ so much in length" in warning for warning in warnings)


def test_measuring_takes_three_rounds_and_only_if_the_bound_is_high():
    def setup_rounds(a):
        return fedlsq.solve(cut(a, a @ np.ones(50), 3)).setup_rounds

    assert setup_rounds(np.diag(np.logspace(0, 3, 50)) + np.eye(50, k=1)) == 2
    assert setup_rounds(GRADED) == 5


def drawn(seed):
    """A small problem whose columns, rows or singular values differ greatly in size."""
    random = np.random.default_rng(seed)
    columns = random.integers(2, 6)
    rows = columns + random.choice([0, 1, 6])
    a = random.normal(size=(rows, columns))
    lengths = 10.0 ** random.uniform(-8, 8, columns)
    if seed % 4 == 0:
        a = a * lengths
    elif seed % 4 == 1:
        a = a * lengths * (random.random(a.shape) < 0.4) + np.eye(rows, columns) * lengths[::-1]
    elif seed % 4 == 2:
        a = a * 10.0 ** random.uniform(-6, 6, (rows, 1))
    else:
        a = conditioned(rows, columns, 10 ** random.uniform(2, 12), seed)[0] * lengths**0.4
    return a, a @ random.normal(size=columns)


@pytest.mark.parametrize("count", [20, pytest.param(200, marks=pytest.mark.slow)])
@pytest.mark.parametrize("method", FACTOR_METHODS)
def test_the_warning_follows_what_the_last_bits_do_to_the_exact_solution(method, count):
    random = np.random.default_rng(0)

    def nudged(values):
        return values * (1 + EPSILON * random.choice([-1, 1], values.shape))

    outcomes = set()
    for seed in range(count):
        a, b = drawn(seed)
        result = fedlsq.solve(cut(a, b, 2), method)
        if not result.converged or result.rank < a.shape[1]:
            continue
        x = exact(a, b)
        doubt = max(distance(result.x, x), *(distance(exact(nudged(a), nudged(b)), x) for _ in range(3)))
        # The estimate is rough, so either verdict will do near the threshold of 1e-8.
        assert doubt > 1e-13 if result.warnings else doubt < 1e-6, seed
        outcomes.add(bool(result.warnings))
    assert outcomes == {False, True}
