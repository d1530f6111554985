"""Inline sites that are evaluated in threads."""

import threading
import warnings

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import fedlsq
from fedlsq.orchestrator.local import cores
from fedlsq.shards.tables import parquet
from fedlsq.solvers.sums.rows import ArrayRows, Rows
from support.problems import conditioned, cut

pytestmark = pytest.mark.skipif(cores.core_count() < 2, reason="needs two cores")

SHARDS = cut(*conditioned(700, 6, 1e3, noise=0.1), 7)


@pytest.fixture
def threads_used(monkeypatch):
    monkeypatch.setattr(cores, "_FEWEST_NUMBERS", 0)
    used = set()
    for kind in (Rows, ArrayRows):
        monkeypatch.setattr(
            kind,
            "total",
            lambda *args, total=kind.total: used.add(threading.current_thread()) or total(*args),
        )
    return used


def ward(seed, rows=300):
    random = np.random.default_rng(seed)
    age = random.normal(size=rows)
    ill = (random.logistic(size=rows) < age) * 1
    return pd.DataFrame({"age": age, "ill": ill, "kind": random.choice(list("abc"), rows)})


def test_threads_change_no_bit_and_keep_to_the_callers_limit(threads_used):
    alone = fedlsq.solve(SHARDS).x
    assert threads_used == {threading.current_thread()}
    with threadpool_limits(2):
        assert fedlsq.solve(SHARDS).x.tobytes() == alone.tobytes()
        assert {pool["num_threads"] for pool in threadpool_info()} == {2}
    assert len(threads_used) > 1


def test_a_site_that_fails_in_a_thread_is_named_and_the_limit_is_put_back(threads_used):
    with threadpool_limits(2):
        with pytest.raises(fedlsq.InputError, match=r"agent-7: .* overflow"):
            fedlsq.solve([*SHARDS, (np.full((9, 6), 1e200), np.ones(9))])
        assert {pool["num_threads"] for pool in threadpool_info()} == {2}
    assert threading.current_thread() not in threads_used


def test_one_large_site_keeps_all_of_the_blas_threads():
    with threadpool_limits(2):
        assert [cores.threads_for(sizes) for sizes in ([10**8, 10, 10], [10**8] * 3, [10] * 3)] == [1, 2, 1]


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("is_one_frame", [False, True])
def test_tables_in_threads_give_the_same_fit(threads_used, family, is_one_frame):
    tables = [ward(0)] * 5 if is_one_frame else [ward(seed) for seed in range(5)]
    fits = []
    for limit in (1, 2):
        with threadpool_limits(limit), warnings.catch_warnings(action="ignore"):
            fits.append(fedlsq.fit("ill ~ age * kind", tables, family=family, cov="HC3"))
        assert (len(threads_used) > 1) == (limit > 1)
    assert fits[0].x.tobytes() == fits[1].x.tobytes()
    assert fits[0].covariance_factor.tobytes() == fits[1].covariance_factor.tobytes()


def test_a_streamed_table_keeps_every_site_in_the_callers_thread(threads_used, monkeypatch, tmp_path):
    monkeypatch.setattr(parquet, "STREAM_ABOVE_CELLS", 10)
    ward(0).to_parquet(tmp_path / "north.parquet")
    with threadpool_limits(2):
        fedlsq.fit("ill ~ age", [tmp_path / "north.parquet", ward(1), ward(2)], transport="inline")
    assert threads_used == {threading.current_thread()}
