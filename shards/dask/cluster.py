"""An agent's link to its site's own Dask cluster."""

import atexit
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from fedlsq.shards.dask.tasks import distributed
from fedlsq.solvers.errors import FederationError, FedlsqError, InputError


@contextmanager
def loading(scheduler: str, data: Path) -> Iterator[None]:
    """Connect to `scheduler`, and explain any failure of its workers to load `data` inside the block.

    The connection outlives the block: it lasts as long as the process.
    """
    _connect(scheduler)
    try:
        yield
    except FedlsqError:
        raise
    except Exception as error:
        cause = str(error).strip().partition("\n")[0]
        raise InputError(
            f"the Dask cluster could not load {data} ({type(error).__name__}: {cause}); "
            "its scheduler and workers need this release of fedlsq, and its workers the files"
        ) from error


@cache
def _connect(scheduler: str) -> None:
    try:
        client = distributed.Client(scheduler)
    except OSError as error:
        raise FederationError(f"no Dask scheduler answers at {scheduler}") from error
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"cannot use {scheduler} as the address of a Dask scheduler: {error}") from error
    # This also keeps the client alive, as Dask holds its default client by a weak reference.
    atexit.register(client.close)
