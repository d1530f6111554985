"""The limit on open files, which many agents or links soon reach."""

import os
import sys
from contextlib import suppress

from fedlsq.solvers.errors import InputError

# A lifeline, a sentinel pair and a connection for each agent; and the server's and an agent's own.
_PER_AGENT, _FIXED = 4, 40
_PLENTY = 10_240


def raise_file_limit(wanted: int = _PLENTY) -> float:
    """As far towards `wanted` as this user may. Returns the limit."""
    if sys.platform == "win32":
        return float("inf")
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (min(wanted, hard) if hard >= 0 else wanted, hard))
    soft = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return soft if soft >= 0 else float("inf")


def make_room_for(agents: int) -> None:
    """ZeroMQ stalls or aborts where it runs out of descriptors, so that is found out first."""
    needed = _PER_AGENT * agents + _FIXED + (len(os.listdir("/dev/fd")) if os.path.isdir("/dev/fd") else 0)
    if (limit := raise_file_limit(needed)) < needed:
        raise InputError(
            f"{agents:,} agent processes need {needed:,} open files, and the limit is {limit:,}: "
            f"raise it with ulimit -n {needed}, or use --transport inline"
        )
