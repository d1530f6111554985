"""The agent: it answers its parent from one site's rows, and keeps in touch while it computes."""

import asyncio
import hmac
import time
from collections.abc import Callable
from functools import partial

from fedlsq.messages.models import Answer, Ask, Task
from fedlsq.services.network.child import ChildEnd, ChildSettings
from fedlsq.services.network.keys import Credentials
from fedlsq.services.network.loops import in_thread
from fedlsq.shards.site import Site

# Work that took less than this last time is done on the loop, which saves two thread switches a round.
_QUICK_SECONDS = 0.02


def fingerprint(site: Site, credentials: Credentials) -> str:
    """A hash of the rows. The site's secret key, if any, keeps others from testing a guess on it."""
    secret = "" if credentials.own is None else str(credentials.own.secret_key)
    return hmac.digest(secret.encode(), b"fedlsq fingerprint" + site.digest(), "sha256").hex()


class Agent:
    def __init__(
        self, settings: ChildSettings, mark: str, respond: Callable[[Task], Answer], owns_loop: bool
    ) -> None:
        self._respond, self._owns_loop = respond, owns_loop
        self._latest: Task | None = None
        self._worker: asyncio.Task[None] | None = None
        self._quick: Ask | None = None
        self._child_end = ChildEnd(settings, "agent", {settings.name: mark}, self._on_task)

    async def run(self) -> str:
        try:
            return await self._child_end.run()
        finally:
            if self._worker is not None:
                self._worker.cancel()

    def _on_task(self, task: Task) -> None:
        if self._worker is None and type(task) is Ask and _is_like(task, self._quick):
            self._child_end.answer(self._timed(task), waits=self._owns_loop)
            return
        self._latest = task
        self._worker = self._worker or asyncio.create_task(self._work())

    async def _work(self) -> None:
        try:
            while (task := self._latest) is not None:
                self._latest = None
                self._child_end.answer(await in_thread(partial(self._timed, task)))
        except Exception as error:
            self._child_end.fail(error)
        finally:
            self._worker = None

    def _timed(self, task: Task) -> Answer:
        started = time.monotonic()
        answer = self._respond(task)
        is_quick = time.monotonic() - started < _QUICK_SECONDS
        self._quick = task if is_quick and type(task) is Ask else None
        return answer


def _is_like(ask: Ask, other: Ask | None) -> bool:
    return other is not None and (ask.operation, ask.design, ask.arrays.keys()) == (
        other.operation,
        other.design,
        other.arrays.keys(),
    )


async def run_agent(
    settings: ChildSettings, mark: str, respond: Callable[[Task], Answer], owns_loop: bool = False
) -> str:
    """With `owns_loop`, it may hold the event loop for moments while rounds follow each other quickly."""
    return await Agent(settings, mark, respond, owns_loop).run()
