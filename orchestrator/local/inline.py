"""Run a job with every site in this process: the same sums in the same order, and no sockets."""

import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import CancelledError
from functools import partial
from typing import TYPE_CHECKING, Any, cast

from fedlsq.messages.events import EndEvent, Event, Listener, StartEvent
from fedlsq.messages.shares import add_share
from fedlsq.orchestrator.local.cores import results_in_order, threads_for
from fedlsq.services.agent.answers import share_of
from fedlsq.services.job import Job, R
from fedlsq.services.job_runner import JobRunner, end_event
from fedlsq.services.rounds.instructions import Release
from fedlsq.shards.matrix_site import MatrixSite
from fedlsq.shards.site import Site
from fedlsq.shards.survey import REFUSAL, TOLERANT
from fedlsq.solvers.errors import InputError, SitesError, one_line
from fedlsq.solvers.exchange import Request, Survey, site_order, zeros
from fedlsq.solvers.sums.rows import ArrayRows

if TYPE_CHECKING:
    from fedlsq.shards.table_site import TableSite


def run_inline(
    job: Job[R],
    sites: Mapping[str, Callable[[], Site]],
    listeners: Sequence[Listener] = (),
    cancelled: threading.Event | None = None,
) -> R:
    """Run a job to its end in this process, and return its result.

    `sites` maps each site's name to a function that opens it. Setting `cancelled` ends the run before its
    next round.
    """

    def emit(event: Event) -> None:
        for listener in listeners:
            listener(event)

    emit(StartEvent(job=job.identity() | {"agents": len(sites)}))
    try:
        opened = {name: sites[name]() for name in sorted(sites, key=site_order)}
        runner = JobRunner(job, emit)
        threads = _thread_count(opened.values())
        while runner.result is None:
            if cancelled is not None and cancelled.is_set():
                raise CancelledError
            try:
                total = _ask_all(opened, runner.query, threads)
            except SitesError as refusal:
                runner.decline(refusal)
            else:
                runner.absorb(Release(total, tuple(opened)))
    except InputError as error:
        emit(EndEvent(outcome="failed", message=one_line(error)))
        raise
    if listeners:
        emit(end_event(runner.result))
    return runner.result


def _ask_all(sites: Mapping[str, Site], query: Request | Survey, threads: int) -> dict[str, Any]:
    """Return the sum of the sites' replies to a request, or their reports by name for a survey."""
    if isinstance(query, Survey):
        # One site at a time, since a survey reads files, and the readers change the global warning filters.
        return {name: _ask_one(site, name, query)[name] for name, site in sites.items()}
    total = zeros(query.slots)
    calls = (partial(_ask_one, site, name, query) for name, site in sites.items())
    with results_in_order(calls, threads) as shares:
        for share in shares:
            add_share(total, share)
    return total


def _ask_one(site: Site, name: str, query: Request | Survey) -> dict[str, Any]:
    """Return one site's reply. Its refusal is raised, unless the query is a survey that collects them."""
    try:
        return share_of(site, name, query, may_scatter=True)
    except InputError as error:
        if isinstance(query, Request) or TOLERANT not in query.question:
            raise SitesError({f"agent {name}": str(error)}) from error
        return {name: {REFUSAL: str(error)}}


def _thread_count(sites: Iterable[Site]) -> int:
    """Return how many sites to evaluate at once. That is 1 unless every site's rows are in memory.

    Dask has threads of its own, and the reader of a streamed file works on one thread only.
    """
    sizes = []
    for site in sites:
        if isinstance(site, MatrixSite):
            rows = site.rows(None)
            size = rows.a.size if isinstance(rows, ArrayRows) else None
        else:
            size = cast("TableSite", site).table.held_cells
        if size is None:
            return 1
        sizes.append(size)
    return threads_for(sizes)
