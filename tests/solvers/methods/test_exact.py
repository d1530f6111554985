"""The default method against the exact solution, worked out in fractions."""

import numpy as np
import pytest
import scipy.sparse

import fedlsq
from support.problems import conditioned, cut, distance, exact, pooled

EPSILON = np.finfo(float).eps


@pytest.mark.parametrize("noise", [0, 1e-6, 1])
@pytest.mark.parametrize("condition", [1e3, 1e7, 1e11, 1e13])
def test_the_error_is_below_lapacks_and_the_estimate_does_not_hide_it(condition, noise):
    for seed in range(3):
        a, b = conditioned(60, 6, condition, seed, noise)
        result, x = fedlsq.solve(cut(a, b, 3)), exact(a, b)
        assert result.converged
        assert distance(result.x, x) <= min(distance(pooled([(a, b)]), x), condition * EPSILON / 1000)
        assert distance(result.x, x) <= 3 * result.error_estimate + 2e-16
        assert any("ill-conditioned" in warning for warning in result.warnings) == (condition > 1e9)


@pytest.mark.parametrize("form", ["sparse", "complex", "sparse and complex", "badly scaled"])
def test_every_kind_of_row_gets_the_same_digits(form):
    a, b = conditioned(60, 6, 1e8, noise=1)
    if "complex" in form:
        a = a * np.exp(1j * np.arange(60))[:, None] * np.exp(1j * np.arange(6))
    if form == "badly scaled":
        a = a * 10.0 ** np.array([-90, 0, 90, 7, -7, 30])
    shards = cut(scipy.sparse.csr_array(a) if "sparse" in form else a, b, 4)
    assert fedlsq.solve(shards).x == pytest.approx(exact(a, b), rel=1e-11, abs=0)


@pytest.mark.parametrize(("noise", "setup_rounds"), [(1, 1), (0, 2)])
def test_the_residual_takes_a_round_of_its_own_only_where_it_cancels(noise, setup_rounds):
    a, b = conditioned(60, 6, 10, noise=noise)
    result = fedlsq.solve(cut(a, b, 3))
    assert result.setup_rounds == setup_rounds
    assert result.residual_norm == pytest.approx(np.linalg.norm(a @ result.x - b), rel=1e-14, abs=1e-15)
