"""Keep a service running when its standard output or error is closed, full or never read."""

import atexit
import io
import os
import queue
import sys
import threading
from contextlib import suppress
from typing import TextIO

# An Outlet drops what it is given while this many writes are waiting.
_MOST_WAITING = 1000
# At exit, the waiting writes get this long to finish.
_EXIT_SECONDS = 2.0


def repair_streams() -> None:
    """Open the null device in place of any standard stream that is closed.

    Otherwise its descriptor would be given to the next file or socket, which would then receive the log.
    """
    # Each call takes the lowest free descriptor, so this fills any gaps among 0, 1 and 2.
    descriptor = os.open(os.devnull, os.O_RDWR)
    while descriptor <= 2:
        descriptor = os.open(os.devnull, os.O_RDWR)
    os.close(descriptor)
    for number, name in enumerate(("stdout", "stderr"), 1):
        if getattr(sys, name) is None:
            setattr(sys, name, open(number, "w", closefd=False))  # noqa: SIM115
        # A terminal that lacks a character should show an escape, not a traceback.
        getattr(sys, name).reconfigure(errors="backslashreplace")


def abandon(stream: TextIO) -> None:
    """Point a stream at the null device, after a write to it has failed.

    Otherwise Python would try the write again as it exits, complain, and change the exit code.
    """
    with suppress(OSError, ValueError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


class Outlet(io.TextIOBase):
    """A stand-in for a stream that never blocks, because a thread does the writing.

    What cannot be written is dropped, and the latest failure is kept in `error`.
    """

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._waiting: queue.Queue[bytes | threading.Event] = queue.Queue()
        self.error: OSError | None = None
        threading.Thread(target=self._write_waiting, daemon=True).start()
        atexit.register(self.drain, _EXIT_SECONDS)

    @property
    def encoding(self) -> str:  # type: ignore[override]
        return self._stream.encoding

    def fileno(self) -> int:
        return self._stream.fileno()

    def isatty(self) -> bool:
        return self._stream.isatty()

    def write(self, text: str) -> int:
        if self._waiting.qsize() < _MOST_WAITING:
            self._waiting.put(text.encode(self.encoding, "backslashreplace"))
        return len(text)

    def drain(self, timeout: float | None = None) -> None:
        """Wait until all that was written so far has gone out, or the timeout has passed."""
        reached = threading.Event()
        self._waiting.put(reached)
        reached.wait(timeout)

    def _write_waiting(self) -> None:
        """Write whatever is queued, for ever. An event in the queue is set once all before it is out."""
        # This bypasses Python's buffer, whose lock a blocked thread would hold as the process tries to exit.
        raw = getattr(self._stream.buffer, "raw", self._stream.buffer)
        while True:
            item = self._waiting.get()
            if isinstance(item, threading.Event):
                item.set()
                continue
            try:
                while item:
                    written = raw.write(item)
                    if written is None:
                        # The stream is non-blocking, and full for now.
                        threading.Event().wait(0.01)
                    else:
                        item = item[written:]
            except OSError as error:
                self.error = error
