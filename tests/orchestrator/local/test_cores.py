"""Inline sites that are evaluated in threads."""

import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import fedlsq
from fedlsq.orchestrator.local import cores
from fedlsq.solvers.sums.rows import ArrayRows
from support.problems import conditioned, cut

pytestmark = pytest.mark.skipif(cores.core_count() < 2, reason="needs two cores")

SHARDS = cut(*conditioned(700, 6, 1e3, noise=0.1), 7)


@pytest.fixture
def threads_used(monkeypatch):
    monkeypatch.setattr(cores, "_FEWEST_NUMBERS", 0)
    used, total = set(), ArrayRows.total
    monkeypatch.setattr(
        ArrayRows, "total", lambda *args: used.add(threading.current_thread()) or total(*args)
    )
    return used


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
