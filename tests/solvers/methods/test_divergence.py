"""Parameters that make a method diverge."""

import numpy as np
import pytest

import fedlsq
from support.problems import conditioned, cut

TALL = cut(*conditioned(40, 4, 10), 2)
# Each site has fewer rows than columns, or APC would have nothing to iterate on.
SHORT = cut(*conditioned(12, 6, 3), 4)


@pytest.mark.parametrize(
    ("shards", "method", "parameters", "cause"),
    [
        (TALL, "dgd", {"delta": 2.1}, "delta = 2.1 is too large"),
        (TALL, "dgd", {"delta": 1e300}, "delta = 1e+300 is too large"),
        (TALL, "ipg", {"alpha": 2.1}, "alpha = 2.1 is too large"),
        (TALL, "ipg", {"alpha": 1e300}, "alpha = 1e+300 is too large"),
        (TALL, "ipg", {"delta": 2.5}, "delta = 2.5 is too large"),
        (SHORT, "heavy-ball", {"delta": 5}, "delta = 5 is too large"),
        (SHORT, "nesterov", {"delta": 1.9, "beta": 0.9}, "delta = 1.9 is too large"),
        (SHORT, "fixed-preconditioner", {"delta": 5}, "delta = 5 is too large"),
        (SHORT, "fixed-preconditioner", {"delta": 1, "k0": -1}, "k0 is not positive definite"),
        (SHORT, "apc", {"gamma": 3, "eta": 30}, "too large together"),
    ],
)
def test_divergence_names_the_parameter(shards, method, parameters, cause):
    result = fedlsq.solve(shards, method, **parameters)
    assert (result.converged, result.stop_reason) == (False, "diverged")
    assert cause in result.message
    assert np.isfinite(result.x).all()
