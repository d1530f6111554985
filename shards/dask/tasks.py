"""Runs tasks on the default Dask cluster, or else on Dask's local scheduler."""

import time
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

from fedlsq.solvers.errors import FederationError, import_extra

dask = import_extra("dask", "dask", "Dask support")
distributed = import_extra("distributed", "dask", "Dask support")

# Dask itself would wait for ever. This leaves time for a restart, or for a cluster that scales from zero.
NO_WORKER_SECONDS = 300.0


def as_node(work: Callable[..., object]) -> Any:
    """Make a function one node of the graph, so that the arrays in it are sent once and not with each part.

    It is wrapped in a list, which Dask passes on as it is.
    """
    return dask.delayed([work], traverse=False)


def kept(*collections: Any) -> tuple[Any, ...]:
    """Have the cluster's workers compute these collections once, and hold them between rounds.

    Without a cluster they stay lazy, since they may not fit in this process's memory.
    """
    if default_client() is None:
        return collections
    return tuple(dask.persist(*collections))


def compute(tasks: list[Any], client: Any = None) -> list[Any]:
    """Run tasks and return their results. Dask itself runs again those of a worker that is lost."""
    client = client or default_client()
    if client is None or not tasks:
        return list(dask.compute(*tasks))
    try:
        with warnings.catch_warnings():
            # Scattering a request, as that warning advises, would lose it with the worker that held it.
            warnings.filterwarnings("ignore", "Sending large graph")
            futures = client.compute(tasks, optimize_graph=False)
        _wait(client, futures)
        return list(client.gather(futures))
    except distributed.KilledWorker as error:
        raise FederationError(
            "a block has killed several Dask workers: use smaller blocks, or give the workers more memory"
        ) from error
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError):
            raise
        raise FederationError("the Dask cluster is gone, or has lost a block that it cannot redo") from error


def default_client() -> Any:
    """The client of the cluster that Dask would use now, or None if it would use a local scheduler."""
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if isinstance(owner, distributed.Client) else None


def _wait(client: Any, futures: list[Any]) -> None:
    """Wait for the futures, unless the cluster goes without any worker for too long."""
    last_had_workers = time.monotonic()
    while True:
        try:
            distributed.wait(futures, timeout=1)
            return
        except TimeoutError:
            if client.scheduler_info(n_workers=1).get("workers"):
                last_had_workers = time.monotonic()
            elif time.monotonic() - last_had_workers > NO_WORKER_SECONDS:
                raise FederationError(
                    f"the Dask cluster has had no worker for {NO_WORKER_SECONDS:g} s"
                ) from None
