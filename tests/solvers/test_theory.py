"""The paper's claims, held against the iterates of the real solver."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fedlsq
from fedlsq import theory
from fedlsq.solvers.methods.ipg import Ipg
from fedlsq.solvers.options import Options
from fedlsq.solvers.problem import Problem
from fedlsq.solvers.sums.operations import evaluate
from fedlsq.solvers.sums.rows import ArrayRows
from support.problems import conditioned, cut, distance, pooled

CASES = {
    "seed": st.integers(0, 2**32),
    "columns": st.integers(2, 6),
    "condition": st.floats(1.1, 10),
    "beta": st.floats(0.05, 5),
    "share": st.sampled_from([None, 0.3, 0.99]),
}


class Case:
    """IPG from a random start, with the best α and δ or a share of each."""

    def __init__(self, seed, columns, condition, beta, share):
        a, b = conditioned(12, columns, condition, seed, noise=0.1)
        self.shards, self.gram, self.beta = cut(a, b, 3), a.T @ a, beta
        self.spectrum = tuple(np.linalg.eigvalsh(self.gram)[[0, -1]])
        self.k_star = np.linalg.inv(self.gram + beta * np.eye(columns))
        best = theory.best_ipg(*self.spectrum, beta).parameters
        self.steps = {name: best[name] * (share or 1) for name in ("alpha", "delta")}
        self.given = self.steps if share else {}
        random = np.random.default_rng(seed)
        self.start = Options(
            x0=random.standard_normal(columns), k0=random.standard_normal((columns, columns))
        )

    def iterates(self, rounds):
        """x(0) with K(−1), then x(1) with K(0), and so on."""
        method = Ipg(Problem(len(self.gram)), beta=self.beta, **self.steps)
        states = [method.start(self.start)]
        for _ in range(rounds):
            shares = [evaluate(ArrayRows(a, b), method.request(states[-1])) for a, b in self.shards]
            total = {name: sum(share[name] for share in shares) for name in shares[0]}
            states.append(method.absorb(states[-1], total).variables)
        return np.array([state["x"] for state in states]), np.array([state["k"] for state in states])


@settings(max_examples=25)
@given(**CASES)
def test_lemma_1_bounds_every_column_of_k_and_is_sharp(**values):
    case = Case(**values)
    rate = theory.preconditioner_rate(*case.spectrum, case.beta, case.given.get("alpha"))
    gaps = case.iterates(20)[1] - case.k_star
    lengths = np.linalg.norm(gaps, axis=1)
    assert rate < 1
    assert (lengths[1:] <= rate * lengths[:-1] + 1e-13).all()
    assert np.linalg.norm(gaps[1] @ np.linalg.inv(gaps[0]), 2) == pytest.approx(rate, rel=1e-6)


@settings(max_examples=10)
@given(**CASES)
def test_lemma_2_gives_the_spectrum_under_the_preconditioner_that_ipg_finds(**values):
    case = Case(**values)
    rate = theory.preconditioner_rate(*case.spectrum, case.beta, case.steps["alpha"])
    k = case.iterates(int(np.log(1e-10) / np.log(rate)) + 1)[1][-1]
    found = np.sort(np.linalg.eigvals(k @ case.gram).real)[[0, -1]]
    assert found == pytest.approx(theory.preconditioned_spectrum(*case.spectrum, case.beta), abs=1e-8)


@settings(max_examples=25)
@given(**CASES)
def test_proposition_1_bounds_every_step(**values):
    case = Case(**values)
    k_distance = np.linalg.norm(case.start.k0 - case.k_star)
    bound = theory.ipg_bound(*case.spectrum, case.beta, k_distance, **case.given)
    errors = np.linalg.norm(case.iterates(40)[0] - pooled(case.shards), axis=1)
    assert bound.rate < 1
    assert all(errors[t + 1] <= bound.factor(t) * errors[t] + 1e-11 for t in range(40))
    limit = np.eye(len(case.gram)) - case.steps["delta"] * case.k_star @ case.gram
    assert bound.rate == pytest.approx(np.linalg.norm(limit, 2))


@pytest.mark.parametrize(
    ("spectrum", "beta", "k_distance"),
    [((1, 10), 1, 3), ((1, 100), 0.5, 1e3), ((1, 10), 1, 0), ((1, 10), 0, 5), ((1, 3000), 5, 10)],
)
def test_the_switch_round_is_where_the_two_bounds_cross(spectrum, beta, k_distance):
    bound, rate = theory.ipg_bound(*spectrum, beta, k_distance), theory.best_dgd(*spectrum).rate
    factors = bound.rate + bound.sigma * bound.k_rate ** np.arange(1, 400_001)
    ratios = np.cumsum(np.log(np.maximum(factors, 1e-300) / rate))
    assert ratios[-1] < 0
    assert theory.switch_round(bound, rate) == pytest.approx(np.count_nonzero(ratios >= 0), rel=1e-5)


def test_there_is_no_switch_round_where_ipg_is_the_slower():
    assert theory.switch_round(theory.ipg_bound(1, 10, 1, 3, delta=0.01), theory.best_dgd(1, 10).rate) is None
    assert theory.switch_round(theory.ipg_bound(1, 10, 1, 3, alpha=1), theory.best_dgd(1, 10).rate) is None


def test_the_figures_of_the_papers_table():
    spectrum = 0.1086735, 6_302_093.65
    best = theory.best_ipg(*spectrum, 5)
    assert best.parameters == pytest.approx({"alpha": 3.17e-7, "beta": 5, "delta": 1.95}, rel=5e-3)
    assert best.rate == pytest.approx(0.9583, abs=5e-5)
    assert theory.best_dgd(*spectrum).parameters["delta"] == pytest.approx(3.17e-7, rel=5e-3)


@pytest.mark.parametrize("method", ["dgd", "heavy-ball", "nesterov", "apc"])
def test_a_rate_is_what_the_method_does_with_its_best_parameters(method):
    a, b = conditioned(6, 6, 8)
    shards = cut(a, b, 3)
    matrix = sum(np.linalg.pinv(part) @ part for part, _ in shards) / 3 if method == "apc" else a.T @ a
    best = getattr(theory, f"best_{method.replace('-', '_')}")(*np.linalg.eigvalsh(matrix)[[0, -1]])
    half = int(np.log(1e-5) / np.log(best.rate))
    early, late = (
        distance(fedlsq.solve(shards, method, truth=1, tol=1e-16, max_rounds=rounds, **best.parameters).x, 1)
        for rounds in (half, 2 * half)
    )
    # With momentum the error falls as t·rate^t.
    assert late / early == pytest.approx(best.rate**half * (1 if method == "dgd" else 2), rel=0.25)


@pytest.mark.parametrize(
    "call",
    [
        lambda: theory.best_dgd(10, 1),
        lambda: theory.best_nesterov(0, 1),
        lambda: theory.best_apc(1, 5),
        lambda: theory.best_ipg(1, 5, -1),
        lambda: theory.ipg_bound(1, 5, 1, float("nan")),
    ],
)
def test_impossible_arguments_are_refused(call):
    with pytest.raises(fedlsq.InputError):
        call()
