"""Standard output and error that are closed, full or never read must not stop a service."""

import atexit
import io
import os
import queue
import sys
import threading
from contextlib import suppress
from typing import TextIO

_MOST_WAITING = 1000
_EXIT_SECONDS = 2.0


def repair_streams() -> None:
    """A closed descriptor would be given to the next file or socket, which would then receive the log."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(descriptor)
    for number, name in enumerate(("stdout", "stderr"), 1):
        if getattr(sys, name) is None:
            setattr(sys, name, open(number, "w", closefd=False))  # noqa: SIM115
        # A terminal that lacks a character should show an escape, not a traceback.
        getattr(sys, name).reconfigure(errors="backslashreplace")


def abandon(stream: TextIO) -> None:
    """After a failed write. Python would try again as it exits, complain, and change the exit code."""
    with suppress(OSError, ValueError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


class Outlet(io.TextIOBase):
    """Stands in for a stream, and leaves the writing to a thread. What cannot be written is dropped."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._waiting: queue.Queue[bytes | threading.Event] = queue.Queue()
        self.error: OSError | None = None
        threading.Thread(target=self._pour, daemon=True).start()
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
        self._waiting.put(reached := threading.Event())
        reached.wait(timeout)

    def _pour(self) -> None:
        # Past Python's buffer, whose lock a blocked thread would hold while the process tries to exit.
        raw = getattr(self._stream.buffer, "raw", self._stream.buffer)
        while True:
            if isinstance(item := self._waiting.get(), threading.Event):
                item.set()
                continue
            try:
                while item:
                    if (written := raw.write(item)) is None:
                        threading.Event().wait(0.01)
                    item = item[written or 0 :]
            except OSError as error:
                self.error = error
