"""ipg-sparse and several right-hand sides, against pooled solutions."""

import json
from fractions import Fraction

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose

import fedlsq
from examples.state_estimation import generated_grid, measure, read_grid
from fedlsq.solvers.methods.catalogue import NAMES
from fedlsq.solvers.probes import fill, sparse_factor
from support.problems import conditioned, cut, distance


def grid(size, seed=0):
    random = np.random.default_rng(seed)
    zones = measure(*generated_grid(random, size), random).values()
    return scipy.sparse.vstack([h for h, _ in zones], "csr"), np.concatenate([z for _, z in zones])


def refined(a, b, ridge=0.0):
    wide, x = a.astype(np.longdouble), np.zeros(a.shape[1])
    factor = scipy.sparse.linalg.splu((a.T @ a + ridge * scipy.sparse.eye_array(len(x))).tocsc())
    for _ in range(5):
        x = x - factor.solve((wide.T @ (wide @ x - b) + ridge * x).astype(np.float64))
    return x


@pytest.fixture(scope="module")
def wide():
    return grid(6400)


def test_europes_grid_in_a_handful_of_rounds(data):
    zones = measure(*read_grid(data / "power/pegase9241"), np.random.default_rng(0))
    a, b = (
        scipy.sparse.vstack([h for h, _ in zones.values()], "csr"),
        np.concatenate([z for _, z in zones.values()]),
    )
    result = fedlsq.solve(zones)
    assert (result.method, result.converged, result.rank, result.warnings) == ("ipg-sparse", True, 9240, [])
    assert result.rounds + result.setup_rounds <= 10
    assert distance(result.x, refined(a, b)) < 1e-11
    assert result.residual_norm == pytest.approx(np.linalg.norm(a @ result.x - b), rel=1e-10)


@pytest.mark.parametrize(("scale", "ridge"), [(1, 50.0), (1e170, 0), (1e-170, 0), (0, 0)])
def test_a_ridge_a_start_and_any_scale_of_b(wide, scale, ridge):
    result = fedlsq.solve(cut(wide[0], wide[1] * scale, 3), ridge=ridge, x0=scale)
    assert (result.method, result.converged) == ("ipg-sparse", True)
    assert_allclose(result.x / (scale or 1), refined(*wide, ridge) * bool(scale), 0, 1e-11)


@pytest.mark.parametrize("seed", range(60))
def test_x_is_right_or_the_result_says_that_it_is_not(seed):
    random, condition = np.random.default_rng(seed), 10.0 ** (seed % 15)
    a, b = conditioned(int(random.choice([40, 3000])), 12, condition, noise=random.choice([0, 1e-3]))[:2]
    a, scales = (
        a * np.exp(1j * random.normal(size=12)) if seed % 4 == 0 else a,
        10.0 ** random.integers(-3, 4, 12),
    )
    result, exact = (fedlsq.solve(cut(a * scales, b, 3), method) for method in ("ipg-sparse", "ipg-factored"))
    assert result.converged or condition > 1e6
    if result.converged:
        assert distance(result.x, exact.x) < 1e-8
    else:
        assert result.stop_reason == "stalled"


@pytest.mark.parametrize("size", [400, 6400])
def test_an_island_is_named_and_never_converged(size):
    a, b = grid(size)
    island = [150, 151, 152]
    touches = abs(a[:, island]).sum(axis=1) > 0
    within = scipy.sparse.csr_array(
        ([90.0, -90, 7, -7], ([0, 0, 1, 1], [150, 151, 151, 152])), (2, a.shape[1])
    )
    result = fedlsq.solve(
        [(a[~touches], b[~touches]), (within, np.ones(2))], "auto" if size > 400 else "ipg-sparse"
    )
    assert (result.converged, result.stop_reason, result.rank, result.undetermined) == (
        False,
        "stalled",
        None,
        island,
    )
    assert "(counting from 1): 151, 152, 153" in result.warnings[0]
    assert result.rounds < 10


def test_a_bus_with_no_meter_stays_at_zero_and_is_named(wide):
    a = scipy.sparse.hstack([wide[0], scipy.sparse.csr_array((len(wide[1]), 1))], "csr")
    result = fedlsq.solve([(a, wide[1])])
    assert (result.converged, result.undetermined, result.x[-1]) == (True, [6399], 0)
    assert "column 6,400 is all zero" in result.warnings[0]


@pytest.mark.slow(lowest=True)
def test_below_the_dense_limit_auto_takes_it_only_where_it_is_as_good():
    a, b = grid(1300)
    sparse, dense = fedlsq.solve(cut(a, b, 2)), fedlsq.solve(cut(a, b, 2), "ipg-factored")
    assert (sparse.method, sparse.rank, sparse.warnings) == ("ipg-sparse", dense.rank, [])
    assert distance(sparse.x, dense.x) < 1e-14
    assert sparse.condition_number == pytest.approx(dense.condition_number, rel=0.5)
    singular = fedlsq.solve([(scipy.sparse.hstack([a, a[:, :1]], "csr"), b)])
    assert (singular.method, singular.converged, singular.rank) == ("ipg-factored", True, 1299)
    assert fedlsq.solve([grid(400)]).method == "ipg-factored"


def test_one_dense_row_or_too_much_fill_is_found_before_it_is_built(wide, monkeypatch):
    full = (scipy.sparse.csr_array(np.ones((1, 6399))), np.ones(1))
    assert "AᵀA would be nearly dense" in fedlsq.solve([wide, full], max_rounds=2, truth=1).warnings[-1]
    with pytest.raises(fedlsq.InputError, match="over 8,388,608 entries"):
        fedlsq.solve([wide, full], "ipg-sparse")
    monkeypatch.setattr(sparse_factor, "FACTOR_BYTES", 2**20)
    monkeypatch.setattr(scipy.sparse.linalg, "splu", None)
    result = fedlsq.solve([wide], max_rounds=2, truth=1)
    assert (result.method, "over the limit of 1 MiB" in result.warnings[-1]) == ("cg", True)


@pytest.mark.parametrize("seed", range(8))
def test_the_count_of_entries_is_that_of_a_real_factor(seed):
    random = np.random.default_rng(seed)
    lower = np.tril(random.random((70, 70)) * (random.random((70, 70)) < 0.01 * seed), -1)
    gram, places = lower + lower.T + 70 * np.eye(70), random.permutation(70)
    order = np.argsort(places)
    expected = np.count_nonzero(np.linalg.cholesky(gram[order][:, order]))
    assert fill.count_entries(scipy.sparse.csr_array(gram), places) == expected


def test_a_long_pattern_comes_in_pages(wide, monkeypatch):
    whole = fedlsq.solve(cut(*wide, 3))
    monkeypatch.setattr(sparse_factor, "_PAGE", 9000)
    paged = fedlsq.solve(cut(*wide, 3))
    assert (paged.x.tolist(), paged.setup_rounds > whole.setup_rounds) == (whole.x.tolist(), True)


@pytest.mark.parametrize("method", [name for name in NAMES if name != "apc"])
@pytest.mark.parametrize("unit", [1, 1j])
def test_several_right_hand_sides_by_every_method(method, unit):
    random = np.random.default_rng(0)
    a, b = random.normal(size=(60, 5)), random.normal(size=(60, 4)) * [0, 1, 1e-30, 1e30] * unit
    shards = [(a[:1], b[:1]), (scipy.sparse.csr_array(a[1:]), b[1:]), (np.empty((0, 5)), np.empty(0))]
    result, expected = (
        fedlsq.solve(shards, method, ridge=0.5),
        np.linalg.solve(a.T @ a + 0.5 * np.eye(5), a.T @ b),
    )
    assert result.converged
    assert (np.linalg.norm(result.x - expected, axis=0) <= 1e-8 * np.linalg.norm(expected, axis=0)).all()
    assert_allclose(result.residual_norms, np.linalg.norm(a @ expected - b, axis=0), 1e-7)
    stored = json.loads(json.dumps(result.to_dict()))
    assert (stored["format_version"], fedlsq.Result._from_stored(stored).x.tolist()) == (2, result.x.tolist())


@pytest.mark.parametrize("condition", [1e2, 1e7, 1e11, None])
def test_they_share_the_dense_factor(condition):
    a = conditioned(80, 6, condition or 10)[0]
    a, b = a if condition else np.column_stack([a, a[:, 0]]), np.random.default_rng(0).normal(size=(80, 30))
    result = fedlsq.solve([(a[:40], b[:40]), (a[40:], b[40:])])
    assert (result.converged, result.rank, result.rounds < 20) == (True, 6, True)
    for side in (0, 29):
        assert distance(result.x[:, side], fedlsq.solve([(a, b[:, side])]).x) < 1e-8


def test_sides_that_do_not_go_together():
    a = np.eye(3)
    with pytest.raises(fedlsq.InputError, match="agent-1 has 1 right-hand side, but agent agent-0 has 2"):
        fedlsq.solve([(a, np.ones((3, 2))), (a, np.ones(3))])
    with pytest.raises(fedlsq.InputError, match="needs the 3 rows of A"):
        fedlsq.solve([(a, np.ones((2, 3)))])
    with pytest.raises(fedlsq.InputError, match="column 2 is too large or too small"):
        fedlsq.solve([(a, np.ones((3, 2)) * [1, 1e-200])])


async def test_the_commands_split_and_solve_them_masked(launch, tmp_path):
    a, b = grid(100)
    scipy.io.mmwrite(tmp_path / "a.mtx", a)
    scipy.io.mmwrite(tmp_path / "b.mtx", sides := np.column_stack([b, b[::-1]]))
    assert (
        await (
            await launch(
                "split", tmp_path / "a.mtx", "--rhs", tmp_path / "b.mtx", "--agents", 1, "--out", tmp_path
            )
        ).exit_code()
        == 0
    )
    flags = ["--agents", 3, "--secure-sum", "--method", "ipg-sparse", "--json"]
    result = await (await launch("solve", tmp_path / "shard-0.npz", *flags)).result()
    assert distance(result["x"], np.linalg.lstsq(a.toarray(), sides)[0]) < 1e-10
    (tmp_path / "b.txt").write_text("1,5\n2,25\n")
    refused = await launch("solve", tmp_path / "a.mtx", "--rhs", tmp_path / "b.txt")
    assert (await refused.exit_code(), "may be decimal marks" in refused.err.text) == (2, True)


@pytest.mark.parametrize("method", ["ipg-sparse", "ipg-factored"])
def test_columns_of_wildly_different_lengths_give_the_exact_solution_or_say_so(method):
    for seed in range(100):
        random = np.random.default_rng(seed)
        a = random.normal(size=(8, 2)) * 10.0 ** random.integers(-30, 30, 2)
        result, rational = (
            fedlsq.solve(cut(a, b := a @ random.normal(size=2), 2), method),
            np.vectorize(Fraction),
        )
        ((p, q), (_, r)), (s, t) = rational(a).T @ rational(a), rational(a).T @ rational(b)
        exact = np.array([r * s - q * t, p * t - q * s]) / (p * r - q * q)
        assert not result.converged or result.warnings or distance(result.x, exact.astype(float)) < 1e-7
