"""An agent's link to its site's own Dask cluster."""

import atexit
from pathlib import Path

from fedlsq.shards.dask.files import file_site
from fedlsq.shards.dask.rows import distributed
from fedlsq.shards.site import Site
from fedlsq.solvers.errors import FederationError, FedlsqError, InputError


def cluster_site(scheduler: str, data: Path, rhs: Path | None) -> Site:
    """Have the workers of `scheduler` load and check the rows. The link lasts as long as the process."""
    try:
        client = distributed.Client(scheduler)
    except OSError as error:
        raise FederationError(f"no Dask scheduler answers at {scheduler}") from error
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"cannot use {scheduler} as the address of a Dask scheduler: {error}") from error
    # Also keeps it alive: Dask holds its default client by a weak reference.
    atexit.register(client.close)
    try:
        return file_site(data, rhs)
    except FedlsqError:
        raise
    except Exception as error:
        cause = str(error).strip().partition("\n")[0]
        raise InputError(
            f"the Dask cluster could not load {data} ({type(error).__name__}: {cause}); "
            "its scheduler and workers need this release of fedlsq, and its workers the files"
        ) from error
