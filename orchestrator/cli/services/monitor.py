"""`fedlsq monitor`: follow a server's run in the terminal, as lines of text or JSON, or on a web page."""

import asyncio
import sys
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import Annotated

from typer import Option

from fedlsq.orchestrator.cli.options.links import KeyFlags, ServerFlags
from fedlsq.orchestrator.cli.terminal.output import log
from fedlsq.orchestrator.cli.terminal.streams import Outlet
from fedlsq.services.monitor.board import Board
from fedlsq.services.monitor.feed import Update, watch
from fedlsq.services.monitor.lines import plain_line
from fedlsq.services.monitor.run_log import json_line
from fedlsq.services.network import loops


def monitor(
    parent: ServerFlags,
    keys: KeyFlags,
    jsonl: Annotated[bool, Option("--jsonl", help="Print each event as one line of JSON.")] = False,
    web: Annotated[
        int | None,
        Option(metavar="PORT", min=0, max=65535, help="Serve a live page and /metrics; 0 takes a free port."),
    ] = None,
    web_host: Annotated[str, Option(metavar="HOST", help="The interface for --web.")] = "127.0.0.1",
) -> None:
    """Watch a run. Attach at any time; the run does not depend on it."""
    address = parent.address
    credentials = keys.credentials("monitor", parent)
    credentials.check(address)
    board = Board(str(address))
    updates = watch(address, credentials, parent.server_timeout, log)

    async def follow() -> None:
        if web is not None:
            await _serve_page(updates, board, jsonl, web_host, web)
        elif jsonl or not sys.stdout.isatty():
            await _print_lines(updates, board, jsonl)
        else:
            await _draw(updates, board)

    with suppress(KeyboardInterrupt):
        loops.run(loops.first_of(loops.until_terminated(), follow()))


async def _print_lines(updates: AsyncIterator[Update], board: Board, jsonl: bool) -> None:
    """Print a line for each event until the run ends, and keep the board up to date."""
    log(f"watching {board.address}")
    line = json_line if jsonl else plain_line
    async for update in updates:
        if board.is_connected and update.status is None:
            log("the server is silent; still trying")
        board.apply(update)
        if update.events:
            print("".join(f"{line(event)}\n" for event in update.events), end="", flush=True)


async def _draw(updates: AsyncIterator[Update], board: Board) -> None:
    """Show a live view of the run, or plain lines if the terminal cannot redraw."""
    from rich.console import Console

    from fedlsq.services.monitor.terminal import live_view

    console = Console()
    if console.is_dumb_terminal:
        await _print_lines(updates, board, jsonl=False)
        return
    with live_view(board, console) as redraw:
        async for update in updates:
            board.apply(update)
            redraw()


async def _serve_page(
    updates: AsyncIterator[Update], board: Board, jsonl: bool, host: str, port: int
) -> None:
    """Serve the live page while printing lines, and go on serving it after the run has ended."""
    from fedlsq.services.monitor.web import serving

    # The page must not wait for whoever reads the lines.
    sys.stdout = Outlet(sys.stdout)
    async with serving(board, host, port) as url:
        log(f"the page is at {url}")
        await _print_lines(updates, board, jsonl)
        log(f"the run has ended; the page stays at {url} until Ctrl-C")
        await asyncio.Event().wait()
