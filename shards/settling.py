"""Waits for files that are still being written, so that half of an export is never taken for all of it.

Nothing in a text file says that it is complete. So a file counts as settled once it has stayed the same for
a moment, and it is read again if it changes while it is being read.
"""

import os
import signal
import stat
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

from fedlsq.solvers.errors import InputError, PrivateInputError

T = TypeVar("T")

# How long a file must have stayed the same. A person who has just saved a file should notice no delay, but
# an agent may open its file at any moment of an export that pauses between batches of rows.
QUIET_SECONDS = 0.2
QUIET_SECONDS_AT_AN_AGENT = 2.0
# An agent waits this long instead while a program has the file open for writing. An editor may keep a
# finished file open for ever, so that is no reason to refuse it.
QUIET_SECONDS_IF_OPEN = 10.0
PATIENCE_SECONDS = 60.0
_POLL_SECONDS = 0.05


class _State(NamedTuple):
    """What changes when a file is written to or replaced."""

    inode: int
    size: int
    modified_ns: int


def read_settled(
    paths: Sequence[Path],
    read: Callable[[], T],
    at_an_agent: bool = False,
    log: Callable[[str], None] | None = None,
) -> T:
    """Call `read` once the files have settled, and again if they change meanwhile.

    An error from `read` counts only if the files have not changed. `log` is told if there is a wait.
    """
    deadline = time.monotonic() + PATIENCE_SECONDS
    while True:
        before = _wait_until_settled(paths, at_an_agent, deadline, log)
        try:
            result = read()
        except InputError:
            if _states(paths) == before:
                raise
        else:
            if _states(paths) == before:
                return result
            # The next read would otherwise hold the rows twice.
            del result
        if time.monotonic() > deadline:
            raise _still_changing(paths[0])


def _wait_until_settled(
    paths: Sequence[Path], at_an_agent: bool, deadline: float, log: Callable[[str], None] | None
) -> list[_State | None]:
    """Return the files' states once none of them has changed for long enough."""
    states = _states(paths)
    watched_since = time.monotonic()
    while True:
        watched = time.monotonic() - watched_since
        fresh = [
            path
            for path, state in zip(paths, states, strict=True)
            if _is_fresh(path, state, watched, at_an_agent)
        ]
        if not fresh:
            return states
        time.sleep(_POLL_SECONDS)
        latest = _states(paths)
        if latest == states:
            continue
        if time.monotonic() > deadline:
            raise _still_changing(fresh[0])
        if log is not None:
            log(f"{fresh[0]} is still being written: waiting for it")
            log = None
        states = latest
        watched_since = time.monotonic()


def _is_fresh(path: Path, state: _State | None, watched: float, at_an_agent: bool) -> bool:
    """Whether a file, which has been seen unchanged for `watched` seconds, may yet be added to."""
    if state is None:
        return False
    # A file server's clock may be ahead of this one, and then only watching tells the file's age.
    age = max(time.time() - state.modified_ns / 1e9, watched)
    if not at_an_agent:
        return age < QUIET_SECONDS
    return age < QUIET_SECONDS_AT_AN_AGENT or (age < QUIET_SECONDS_IF_OPEN and _is_open_for_writing(path))


def _states(paths: Sequence[Path]) -> list[_State | None]:
    """Each file's state, or None if it cannot be seen or is a pipe. The reader then reports why."""
    states: list[_State | None] = []
    for path in paths:
        try:
            status = path.stat()
        except (OSError, ValueError):
            states.append(None)
            continue
        is_stored = stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)
        states.append(_State(status.st_ino, status.st_size, status.st_mtime_ns) if is_stored else None)
    return states


def _is_open_for_writing(path: Path) -> bool:
    """Whether a program is known to have the file open for writing.

    Linux tells the file's owner, by refusing a lease on it. Anywhere else the answer is False.
    """
    if sys.platform != "linux" or not path.is_file():
        return False
    import fcntl

    try:
        descriptor = os.open(path, os.O_RDONLY)
    except OSError:
        return False
    try:
        # A writer that arrives during the lease causes a signal. This one is ignored, but SIGIO would kill.
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    finally:
        os.close(descriptor)
    return False


def _still_changing(path: Path) -> PrivateInputError:
    return PrivateInputError(
        f"{path} is still being written after {PATIENCE_SECONDS:g} s: try again when it is complete. "
        "To avoid this, write it under another name and then rename it",
        "its file is still being written: ask again later",
    )
