"""Rounds to a relative error of 1e-4 on public matrices, against counts from separate numpy prototypes."""

from functools import cache

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import fedlsq
from fedlsq import theory
from fedlsq.orchestrator.paper.runs import Experiment, measure
from fedlsq.solvers.options import Options
from fedlsq.solvers.sums.rows import ArrayRows
from support.problems import cut, distance

ROUNDS = {
    "ash608": {"dgd": 49, "nesterov": 22, "heavy-ball": 20, "apc": 9, "ipg": 13, "cg": 14},
    "gr_30_30": {"dgd": 170_960, "nesterov": 1942, "heavy-ball": 1125, "apc": 463, "ipg": 600, "cg": 84},
    "bcsstm07": {"apc": 274, "cg": 1120},
}
CASES = [
    pytest.param(name, method, marks=[] if name == "ash608" else [pytest.mark.slow])
    for name, counts in ROUNDS.items()
    for method in counts
]


@cache
def load(data, name):
    a = scipy.sparse.csr_array(scipy.io.mmread(data / f"matrices/{name}.mtx", spmatrix=False), dtype=float)
    return a, a @ np.ones(a.shape[1])


def exact_parameters(a, method):
    dense = a.toarray()
    if method == "apc":
        mean = sum(np.linalg.pinv(part) @ part for part in np.array_split(dense, 10)) / 10
        return theory.best_apc(*np.linalg.eigvalsh(mean)[[0, -1]]).parameters
    spectrum = np.linalg.eigvalsh(dense.T @ dense)[[0, -1]]
    if method == "ipg":
        return {"alpha": 1.9 / spectrum[1], "beta": 0, "delta": 1}
    return getattr(theory, f"best_{method.replace('-', '_')}")(*spectrum).parameters


def rounds_needed(a, b, method, **parameters):
    options = Options(method=method, tol=1e-4, max_rounds=200_000, truth=np.ones(a.shape[1]), **parameters)
    if a.shape[0] == a.shape[1]:
        # The quicker way to the same ten sites' sums.
        result = measure(ArrayRows(a, b), Experiment(method, options))
    else:
        result = fedlsq.solve(cut(a, b, 10), method, tol=1e-4, truth=1, **parameters)
    assert result.stop_reason == "converged"
    return result.rounds


@pytest.mark.parametrize(("name", "method"), CASES)
def test_exact_parameters_give_the_reference_count(data, name, method):
    a, b = load(data, name)
    if method == "cg":
        assert rounds_needed(a, b, method) <= 1.1 * ROUNDS[name][method]
    else:
        rounds = rounds_needed(a, b, method, **exact_parameters(a, method))
        assert rounds == pytest.approx(ROUNDS[name][method], rel=0.02, abs=1)


@pytest.mark.parametrize("method", [*ROUNDS["ash608"], "fixed-preconditioner"])
def test_every_method_converges_on_ash608_with_nothing_given(data, method):
    result = fedlsq.solve(cut(*load(data, "ash608"), 10), method)
    assert result.converged
    assert distance(result.x, np.ones(188)) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nesterov", "heavy-ball", "apc", "ipg"])
def test_estimated_parameters_cost_at_most_twice_the_rounds(data, method):
    assert rounds_needed(*load(data, "gr_30_30"), method) <= 2 * ROUNDS["gr_30_30"][method]


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_ipg_with_nothing_given_beats_the_papers_count(data):
    assert rounds_needed(*load(data, "bcsstm07"), "ipg") < 21_100
