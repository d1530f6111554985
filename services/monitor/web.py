"""Serve the monitor's live page and its Prometheus metrics over HTTP.

The page polls for the state and nothing is pushed to it, so no data piles up for a slow browser.
"""

import ipaddress
import logging
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from importlib.resources import files
from typing import Any
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler
from prometheus_client import CollectorRegistry
from prometheus_client.exposition import choose_encoder

from fedlsq.services.monitor import wording
from fedlsq.services.monitor.board import Board
from fedlsq.services.monitor.curve import norms
from fedlsq.services.monitor.metrics import BoardCollector
from fedlsq.services.monitor.outcome import result_table
from fedlsq.services.network.address import Address
from fedlsq.solvers.errors import InputError

_ASSETS = {
    "/": ("index.html", "text/html"),
    "/static/page.js": ("page.js", "text/javascript"),
    "/static/chart.js": ("chart.js", "text/javascript"),
    "/static/page.css": ("page.css", "text/css"),
    "/static/icon.svg": ("icon.svg", "image/svg+xml"),
    "/static/uplot.js": ("uplot/uPlot.iife.min.js", "text/javascript"),
    "/static/uplot.css": ("uplot/uPlot.min.css", "text/css"),
}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


@asynccontextmanager
async def serving(board: Board, host: str, port: int) -> AsyncIterator[str]:
    """Serve the page and /metrics while the block lasts, and yield the page's URL."""
    if not host:
        # To a socket this means every interface, which nobody should get by accident.
        raise InputError("--web-host is empty: give an address, such as 127.0.0.1")
    logging.getLogger("aiohttp.server").addFilter(_is_own_fault)
    runner = web.AppRunner(_application(board, host), access_log=None, shutdown_timeout=1.0)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except (OSError, UnicodeError) as error:
            number = getattr(error, "errno", None) or 0
            cause = os.strerror(number) if number > 0 else "no such host"
            raise InputError(f"cannot serve the page on {host}, port {port}: {cause}") from error
        bound_host, bound_port, *_ = runner.addresses[0]
        # A browser cannot open "every interface", so the URL names loopback instead.
        shown_host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(bound_host, bound_host)
        yield f"{Address(shown_host, bound_port)}/".replace("tcp", "http", 1)
    finally:
        await runner.cleanup()


def is_allowed_host(header: str, own_host: str) -> bool:
    """Whether to answer a request with this Host header, when serving on `own_host`.

    This guards against DNS rebinding, in which a web site points its own name at this machine to read the
    page. Any port will do, since a container or a tunnel may publish the page on another.
    """
    try:
        name = (urlsplit(f"//{header}").hostname or "").removesuffix(".")
    except ValueError:
        return False
    with suppress(ValueError):
        ipaddress.ip_address(name)
        return True
    if name in ("localhost", own_host.lower()) or name.endswith(".localhost"):
        return True
    # A name without a dot is no public site's. It is how Prometheus finds a container on its network.
    is_private = own_host == "localhost" or Address(own_host, 0).is_loopback
    return bool(name) and "." not in name and not is_private


def page_state(board: Board) -> dict[str, Any]:
    """Return all that the page shows, as the JSON object that `static/page.js` fetches from /state."""
    result = board.ending.result if board.ending else None
    return {
        "subject": wording.subject(board),
        "headline": wording.headline(board)._asdict(),
        "facts": wording.facts(board),
        "chart": _chart_state(board),
        "site_summary": wording.site_summary(board),
        "sites": [row._asdict() for row in wording.site_rows(board)],
        "job_summary": wording.job_summary(board),
        "jobs": [row._asdict() for row in wording.job_rows(board)],
        "notes": [note._asdict() for note in wording.notes(board)],
        "result": result_table(result)._asdict() if result else None,
        "has_ended": board.has_ended,
    }


def _chart_state(board: Board) -> dict[str, Any]:
    """Return the data that `static/chart.js` plots. A norm that has no value above zero is left out."""
    points = board.curve.points
    latest = board.curve.latest
    series = []
    if latest is not None:
        for norm in norms(latest):
            values = [norm.of(point) for point in points]
            if any(values):
                series.append(norm._asdict() | {"values": values})
    return {
        "rounds": [point.round for point in points],
        "series": series,
        "target": latest.tol if latest else None,
        "losses": list(board.losses),
    }


def _application(board: Board, host: str) -> web.Application:
    """Build the web application: the page's files, /state and /metrics, behind the check of the host."""
    registry = CollectorRegistry()
    registry.register(BoardCollector(board))

    @web.middleware
    async def check_host(request: web.Request, handler: Handler) -> web.StreamResponse:
        if not is_allowed_host(request.headers.get("Host", ""), host):
            raise web.HTTPForbidden(
                text="Open this monitor by its IP address, localhost or its --web-host.\n"
            )
        return await handler(request)

    async def add_security_headers(request: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(_HEADERS)

    async def state(request: web.Request) -> web.Response:
        return web.json_response(page_state(board))

    async def metrics(request: web.Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        return web.Response(body=encode(registry), headers={"Content-Type": content_type})

    application = web.Application(middlewares=[check_host])
    application.on_response_prepare.append(add_security_headers)
    application.add_routes([web.get("/state", state), web.get("/metrics", metrics)])
    application.add_routes(web.get(route, _asset(*asset)) for route, asset in _ASSETS.items())
    return application


def _asset(name: str, content_type: str) -> Handler:
    """Return a handler that serves one file of `static/`, which is read now and kept."""
    body = files("fedlsq.services.monitor").joinpath(f"static/{name}").read_bytes()

    async def handler(request: web.Request) -> web.Response:
        return web.Response(body=body, content_type=content_type, charset="utf-8")

    return handler


def _is_own_fault(record: logging.LogRecord) -> bool:
    """Whether to keep a record of aiohttp's log.

    It logs a traceback for every request that is not HTTP, as from a browser that tries https, and those are
    dropped.
    """
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))
