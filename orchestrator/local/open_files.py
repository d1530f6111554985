"""Raise the process's limit on open files, which many agents or links soon reach."""

import os
import sys
from contextlib import suppress

from fedlsq.solvers.errors import InputError

# Each local agent takes a pipe to its parent, two descriptors to watch its process, and a connection.
_PER_AGENT = 4
# What the server and one agent need for themselves.
_FIXED = 40
_PLENTY = 10_240


def raise_file_limit(wanted: int = _PLENTY) -> float:
    """Raise the limit as far towards `wanted` as this user may, and return the new limit."""
    if sys.platform == "win32":
        return float("inf")
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    # A negative value means that there is no limit.
    if 0 <= soft < wanted:
        allowed = min(wanted, hard) if hard >= 0 else wanted
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
    soft = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return soft if soft >= 0 else float("inf")


def make_room_for(agents: int) -> None:
    """Raise the limit far enough for this many agent processes, or refuse to start them.

    This comes first because ZeroMQ stalls or aborts when it runs out of descriptors.
    """
    already_open = len(os.listdir("/dev/fd")) if os.path.isdir("/dev/fd") else 0
    needed = _PER_AGENT * agents + _FIXED + already_open
    limit = raise_file_limit(needed)
    if limit < needed:
        raise InputError(
            f"{agents:,} agent processes need {needed:,} open files, and the limit is {limit:,}: "
            f"raise it with ulimit -n {needed}, or use --transport inline"
        )
