"""The integer arithmetic in which masked sums are taken."""

from fractions import Fraction

import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from fedlsq.messages import ring
from fedlsq.messages.ring import Window

doubles = st.floats(allow_nan=False, allow_infinity=False)
LARGEST, SMALLEST = np.finfo(float).max, 5e-324


def ring_sum(values, window):
    shares = [ring.carried(ring.to_digits(np.array([value]), window)).view(np.uint64) for value in values]
    return ring.from_digits(sum(shares), window)[0]


@given(st.lists(doubles, min_size=1))
@example([LARGEST, -LARGEST, SMALLEST, -SMALLEST, 0.0])
def test_every_double_comes_back_exactly(values):
    values = np.array(values)
    window = ring.window_for(values) or Window(0, 1)
    assert window.low >= 0
    assert window.high <= ring.LIMBS
    assert np.array_equal(ring.from_digits(ring.to_digits(values, window), window), values)


@given(st.lists(st.floats(-1e300, 1e300), min_size=3, max_size=12))
@example([1e100, 1e-100, -1e100])
@example([1.0, 2.0**-53, 2.0**-300])
@example([1.0, 2.0**-53, -(2.0**-300)])
@example([1.0 + 2.0**-52, 2.0**-53, 0.0])
def test_a_sum_is_the_exact_one_rounded_once_in_any_window(values):
    total = ring_sum(values, ring.window_for(np.array(values)) or Window(0, 1))
    exact = float(sum(map(Fraction, values)))
    assert total == exact
    assert total == ring_sum(values, Window(0, ring.LIMBS))


def test_the_most_sites_with_the_largest_share_do_not_wrap():
    for exponent in range(60):
        for value in np.nextafter(2.0**exponent, 0) * np.array([[1], [-1]]):
            window = ring.window_for(value)
            share = ring.carried(ring.to_digits(value, window)).view(np.uint64)
            assert ring.from_digits(share * ring.MAX_SITES, window) == value * ring.MAX_SITES


def test_a_total_past_the_largest_double_is_infinite_not_wrapped():
    assert ring_sum([LARGEST] * 3, ring.window_for(np.array([LARGEST]))) == np.inf


def test_ties_are_broken_by_the_faintest_share_at_every_alignment():
    for exponent in range(-100, 100):
        for faint in (2.0**-54, 2.0**-70, -(2.0**-70), 2.0**-200, 0.0):
            values = np.array([1.0, 2.0**-53, faint]) * 2.0**exponent
            assert ring_sum(values, ring.window_for(values)) == float(sum(map(Fraction, values)))
