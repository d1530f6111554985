"""`fedlsq monitor`."""

import json
from typing import Annotated

from typer import Option

from fedlsq.orchestrator.commands.groups import KeyFlags, ParentFlags
from fedlsq.orchestrator.commands.output import log
from fedlsq.services import loops
from fedlsq.services.monitor.feed import watch
from fedlsq.services.monitor.lines import plain_line


def monitor(
    parent: ParentFlags,
    keys: KeyFlags,
    jsonl: Annotated[bool, Option("--jsonl", help="Print each event as one line of JSON.")] = False,
    web: Annotated[
        int | None, Option(metavar="PORT", min=0, max=65535, help="Serve a live page and /metrics here.")
    ] = None,
    web_host: Annotated[str, Option(metavar="HOST", help="The interface for --web.")] = "127.0.0.1",
) -> None:
    """Watch a run. Attach at any time; the run does not depend on it."""
    address, credentials = parent.address, keys.credentials("monitor", parent)
    credentials.check(address)

    async def follow() -> None:
        async for update in watch(address, credentials, parent.server_timeout):
            for event in update.events:
                print(json.dumps(event.model_dump()) if jsonl else plain_line(event), flush=True)

    log(f"watching {address}")
    loops.run(follow())
