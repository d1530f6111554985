"""Standardised differences, against their definitions worked out on rows."""

import math

import numpy as np
import pytest

from fedlsq.solvers.models.descriptive.standardised_difference import (
    Moments,
    average_over_pairs,
    difference_of_means,
    difference_of_shares,
    indicator_moments,
    weighted_variance,
)


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_the_weighted_variance_is_numpys_whatever_the_scale_of_the_weights(scale):
    rng = np.random.default_rng(1)
    x, w = rng.normal(size=40), rng.lognormal(size=40) * scale
    squares = w @ np.square(x - np.average(x, weights=w))
    assert weighted_variance(squares, w.sum(), w @ w) == pytest.approx(np.cov(x, aweights=w), rel=1e-12)


def test_shares_give_the_mahalanobis_distance_with_one_level_left_out():
    rng = np.random.default_rng(2)
    for levels in range(2, 8):
        first, second = rng.dirichlet(np.ones(levels), 2)
        covariance = sum(np.diag(p[1:]) - np.outer(p[1:], p[1:]) for p in (first, second)) / 2
        gap = (second - first)[1:]
        expected = math.sqrt(gap @ np.linalg.solve(covariance, gap))
        assert difference_of_shares(first, second) == pytest.approx(expected, rel=1e-10)
        with_empty_level = difference_of_shares(np.append(first, 0), np.append(second, 0))
        assert with_empty_level == pytest.approx(expected, rel=1e-10)


def test_two_levels_are_an_indicator():
    as_means = difference_of_means(indicator_moments(0.4), indicator_moments(0.1))
    assert as_means == pytest.approx(-0.3 / math.sqrt((0.24 + 0.09) / 2))
    assert difference_of_shares(np.array([0.6, 0.4]), np.array([0.9, 0.1])) == pytest.approx(-as_means)


def test_several_groups_give_the_average_size_over_pairs():
    groups = [Moments(0, 4), Moments(2, 4), Moments(-4, 4)]
    assert average_over_pairs(groups, difference_of_means) == pytest.approx((1 + 2 + 3) / 3)


def test_an_undefined_difference_is_none():
    assert difference_of_means(Moments(0, 0), Moments(1, 0)) is None
    assert difference_of_means(Moments(1, 0), Moments(1, 0)) == 0
    assert difference_of_means(Moments(0, weighted_variance(0, 0.3, 0.09)), Moments(1, 1)) is None
    assert difference_of_shares(np.array([0.5, 0.5, 0]), np.array([0, 0, 1.0])) is None
    assert average_over_pairs([Moments(0, 1)], difference_of_means) is None
    assert average_over_pairs([Moments(0, 1), Moments(0, 0), Moments(1, 0)], difference_of_means) is None
