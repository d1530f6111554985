"""One call to a study, made in a thread with an event loop of its own.

The caller's own loop may be running already, as in Jupyter, or may be unable to watch ZeroMQ's sockets.
"""

import asyncio
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, Generic, TypeVar, cast

from fedlsq.services.analyst import Analyst, AnalystSettings
from fedlsq.services.network import loops
from fedlsq.solvers.errors import FederationError

T = TypeVar("T")
# What to do with a connected analyst.
Work = Callable[[Analyst], Awaitable[T]]


class BackgroundCall(Generic[T]):
    """Connects and does `work` at once. `outcome` then gets its result or its error."""

    def __init__(self, settings: AnalystSettings, work: Work[T]) -> None:
        self.outcome: Future[T] = Future()
        self._task: Future[asyncio.Task[Any]] = Future()
        threading.Thread(target=self._run, args=(settings, work), daemon=True).start()

    def cancel(self) -> None:
        task = self._task.result()
        # The loop is closed if the call has already ended.
        with suppress(RuntimeError):
            task.get_loop().call_soon_threadsafe(task.cancel)

    def _run(self, settings: AnalystSettings, work: Work[T]) -> None:
        async def connected() -> T:
            self._task.set_result(cast("asyncio.Task[Any]", asyncio.current_task()))
            with Analyst(settings) as analyst:
                return await work(analyst)

        try:
            self.outcome.set_result(loops.run(connected()))
        except asyncio.CancelledError:
            self.outcome.set_exception(FederationError("the job was cancelled"))
        except Exception as error:
            self.outcome.set_exception(error)
