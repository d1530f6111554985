"""Whom a server or relay expects, how long it waits, and what it does about a loss."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum

from fedlsq.solvers.errors import InputError

ROUND_TIMEOUT = 30.0
REJOIN_TIMEOUT = 300.0
COMPUTE_TIMEOUT = 3600.0
JOIN_TIMEOUT = 3600.0
SERVER_TIMEOUT = 600.0


class OnDrop(StrEnum):
    WAIT = "wait"
    FAIL = "fail"
    CONTINUE = "continue"


@dataclass(frozen=True, kw_only=True)
class Policy:
    children: int
    # None at a relay, which reports a loss upward and leaves the decision to the server.
    on_drop: OnDrop | None = OnDrop.WAIT
    min_agents: int = 1
    round_timeout: float = ROUND_TIMEOUT
    rejoin_timeout: float = REJOIN_TIMEOUT
    compute_timeout: float = COMPUTE_TIMEOUT
    join_timeout: float = JOIN_TIMEOUT
    # Where the children are known beforehand: the fingerprint of each.
    expected: Mapping[str, str] | None = None
    # The only sites that may take part, behind whatever relays. The federation is complete with them.
    sites: tuple[str, ...] = ()
    # The children that may come, by their keys. This only serves to say who is missing.
    invited: tuple[str, ...] = ()
    # In a study the sites come and go, and each round names those that it is for.
    is_study: bool = False

    def __post_init__(self) -> None:
        if self.children < 1 or self.min_agents < 1:
            raise InputError("--agents and --min-agents must be at least 1")
        for name in ("round_timeout", "rejoin_timeout", "compute_timeout", "join_timeout"):
            check_seconds(name, getattr(self, name))


def check_seconds(name: str, value: float) -> None:
    if not (math.isfinite(value) and value > 0):
        raise InputError(f"--{name.replace('_', '-')} must be a number of seconds above 0, not {value:g}")


def ping_interval(round_timeout: float) -> float:
    return min(1.0, round_timeout / 5)
