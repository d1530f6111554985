"""Small asyncio tools that the services share."""

import asyncio
import signal
import threading
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")

# How often a service looks at its deadlines and answers its monitors.
TICK_SECONDS = 0.05


def run(main: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine to its end, like asyncio.run, on a kind of loop that ZeroMQ works with."""
    # Windows' default loop cannot watch a ZeroMQ socket.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        return runner.run(main)


def settle(future: "asyncio.Future[Any]", outcome: Any) -> None:
    """Give `future` its value or its exception, unless it has one."""
    if future.done():
        return
    if isinstance(outcome, BaseException):
        future.set_exception(outcome)
        # Whoever waits may have gone already, which is no reason for asyncio to print a traceback.
        future.exception()
    else:
        future.set_result(outcome)


async def in_thread(work: Callable[[], T]) -> T:
    """Like asyncio.to_thread, but a long computation does not hold up the process's exit."""
    loop = asyncio.get_running_loop()
    future: asyncio.Future[T] = loop.create_future()

    def target() -> None:
        outcome: object
        try:
            outcome = work()
        except Exception as error:
            outcome = error
        # The loop may have closed in the meantime.
        with suppress(RuntimeError):
            loop.call_soon_threadsafe(settle, future, outcome)

    threading.Thread(target=target, daemon=True).start()
    return await future


async def first_of(*contenders: Coroutine[Any, Any, T]) -> T:
    """Run coroutines together, and return or raise as the first to end does.

    The others are cancelled, and waited for.
    """
    tasks = [asyncio.create_task(contender) for contender in contenders]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        return next(task for task in tasks if task.done()).result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


class Ticker:
    """Calls `tick` at once, and then every `interval` seconds. Its exceptions go to `on_error`."""

    def __init__(
        self, tick: Callable[[], None], on_error: Callable[[Exception], Any], interval: float = TICK_SECONDS
    ) -> None:
        self._interval = interval
        self._tick = tick
        self._on_error = on_error
        self._handle = asyncio.get_running_loop().call_soon(self._fire)

    def _fire(self) -> None:
        self._handle = asyncio.get_running_loop().call_later(self._interval, self._fire)
        try:
            self._tick()
        except Exception as error:
            self._on_error(error)

    def cancel(self) -> None:
        self._handle.cancel()


def stop_signals() -> list[signal.Signals]:
    """The signals, other than Ctrl-C, that ask a service to stop.

    SIGHUP comes when a terminal closes. It is left out where it is ignored, as under nohup.
    """
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:
        return [signal.SIGTERM, signal.SIGHUP]
    return [signal.SIGTERM]


async def until_terminated() -> None:
    """Wait for one of the `stop_signals`. Where the loop cannot handle signals, as on Windows, for ever."""
    terminated = asyncio.Event()
    with suppress(NotImplementedError):
        for number in stop_signals():
            asyncio.get_running_loop().add_signal_handler(number, terminated.set)
    await terminated.wait()
