"""Run a job with every site in this process: the same sums in the same order, and no sockets."""

import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError
from typing import Any

from fedlsq.messages.events import EndEvent, Event, StartEvent
from fedlsq.messages.shares import add_share
from fedlsq.services.conductor import Conductor, Listener, end_event
from fedlsq.services.instructions import Release
from fedlsq.services.job import Job, R
from fedlsq.services.responder import share_of
from fedlsq.shards.site import Site
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Request, Survey, site_order, zeros


def run_inline(
    job: Job[R],
    sites: Mapping[str, Callable[[], Site]],
    listeners: Sequence[Listener] = (),
    cancelled: threading.Event | None = None,
) -> R:
    def emit(event: Event) -> None:
        for listener in listeners:
            listener(event)

    emit(StartEvent(job=job.identity() | {"agents": len(sites)}))
    try:
        opened = {name: sites[name]() for name in sorted(sites, key=site_order)}
        conductor = Conductor(job, emit)
        while conductor.result is None:
            if cancelled is not None and cancelled.is_set():
                raise CancelledError
            conductor.absorb(Release(_total(opened, conductor.query), tuple(opened)))
    except InputError as error:
        emit(EndEvent(outcome="failed", message=str(error)))
        raise
    if listeners:
        emit(end_event(conductor.result))
    return conductor.result


def _total(sites: Mapping[str, Site], query: Request | Survey) -> dict[str, Any]:
    total: dict[str, Any] = zeros(query.slots) if isinstance(query, Request) else {}
    for name, site in sites.items():
        try:
            share = share_of(site, name, query)
        except InputError as error:
            raise InputError(f"agent {name}: {error}") from error
        if isinstance(query, Request):
            add_share(total, share)
        else:
            total |= share
    return total
