"""Small asyncio tools that the services share."""

import asyncio
import signal
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar, cast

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
    future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
    deliver: Callable[[object], None] = on_this_loop(partial(settle, future))

    def target() -> None:
        outcome: object
        try:
            outcome = work()
        except Exception as error:
            outcome = error
        deliver(outcome)

    threading.Thread(target=target, daemon=True).start()
    return await future


class LoopThread:
    """Runs a coroutine on an event loop in a thread of its own, until `stop` cancels it.

    It is for work that must go on while the service's own loop computes, or blocks at a ZeroMQ socket. An
    exception goes to `on_error`, on the service's loop.
    """

    def __init__(self, main: Coroutine[Any, Any, None], on_error: Callable[[Exception], Any]) -> None:
        self._on_error = on_this_loop(on_error)
        self._task: Future[asyncio.Task[Any]] = Future()
        self._thread = threading.Thread(target=run, args=(self._supervise(main),), daemon=True)
        self._thread.start()

    def stop(self, seconds: float) -> None:
        """Cancel the coroutine, and wait at most so long for it to finish."""
        task = self._task.result()
        # The loop is closed if the coroutine has already ended.
        with suppress(RuntimeError):
            task.get_loop().call_soon_threadsafe(task.cancel)
        self._thread.join(seconds)

    async def _supervise(self, main: Coroutine[Any, Any, None]) -> None:
        self._task.set_result(cast("asyncio.Task[Any]", asyncio.current_task()))
        try:
            await main
        except asyncio.CancelledError:
            pass
        except Exception as error:
            self._on_error(error)


def on_this_loop(callback: Callable[[T], Any]) -> Callable[[T], None]:
    """Wrap a callback so that any thread may call it, and it runs on the loop that is running now."""
    loop = asyncio.get_running_loop()

    def schedule(value: T) -> None:
        # The loop may have closed in the meantime.
        with suppress(RuntimeError):
            loop.call_soon_threadsafe(callback, value)

    return schedule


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
