"""Whom a server or relay expects, how long it waits, and what it does about a loss."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum

from fedlsq.solvers.errors import InputError

# The defaults of the flags with the same names, in seconds.
# How long a child may leave a ping unanswered before it counts as lost.
ROUND_TIMEOUT = 30.0
# How long a lost site is waited for.
REJOIN_TIMEOUT = 300.0
# How long an agent that answers its pings may take over one round.
COMPUTE_TIMEOUT = 3600.0
# How long a parent waits for all of its children to join.
JOIN_TIMEOUT = 3600.0
# How long a child, a monitor or an analyst waits for a silent server.
SERVER_TIMEOUT = 600.0


class OnDrop(StrEnum):
    """What the server does when a site is lost: wait for it, fail at once, or continue without it."""

    WAIT = "wait"
    FAIL = "fail"
    CONTINUE = "continue"


@dataclass(frozen=True, kw_only=True)
class Policy:
    """The operator's settings for whom a server or relay admits, and how long it waits for them."""

    # How many direct children to wait for. A relay counts as one.
    children: int
    # None at a relay, which reports a loss upward and leaves the decision to the server.
    on_drop: OnDrop | None = OnDrop.WAIT
    # The fewest sites with which OnDrop.CONTINUE goes on.
    min_agents: int = 1
    round_timeout: float = ROUND_TIMEOUT
    rejoin_timeout: float = REJOIN_TIMEOUT
    compute_timeout: float = COMPUTE_TIMEOUT
    join_timeout: float = JOIN_TIMEOUT
    # In a local run, the only children to admit, each with the secret that it must give as its fingerprint.
    expected: Mapping[str, str] | None = None
    # The only sites that may take part, behind whatever relays. The federation is complete with them.
    sites: tuple[str, ...] = ()
    # The names on the keys of the children that may connect. They only serve to say who is missing.
    invited: tuple[str, ...] = ()
    # In a study the sites come and go, and each round names those that it is for.
    is_study: bool = False

    def __post_init__(self) -> None:
        if self.children < 1 or self.min_agents < 1:
            raise InputError("--agents and --min-agents must be at least 1")
        for name in ("round_timeout", "rejoin_timeout", "compute_timeout", "join_timeout"):
            check_seconds(name, getattr(self, name))


def check_seconds(name: str, value: float) -> None:
    """Raise InputError unless a timeout is finite and positive. The message names the flag for `name`."""
    if not (math.isfinite(value) and value > 0):
        raise InputError(f"--{name.replace('_', '-')} must be a number of seconds above 0, not {value:g}")


def ping_interval(round_timeout: float) -> float:
    """Return the seconds between a parent's pings."""
    return min(1.0, round_timeout / 5)
