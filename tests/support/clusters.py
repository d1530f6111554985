"""A real Dask cluster on loopback."""

import os
import signal
from contextlib import contextmanager

from distributed import Client, LocalCluster


@contextmanager
def local_cluster(workers=2):
    """A client, which is Dask's default while the block lasts. A killed worker is started again."""
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, silence_logs=50, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def kill_a_worker(client):
    """SIGKILL the worker that holds the most results, and return its address."""
    held = client.has_what()
    victim = max(held, key=lambda worker: len(held[worker]))
    assert held[victim]
    os.kill(client.run(os.getpid, workers=[victim])[victim], signal.SIGKILL)
    return victim
