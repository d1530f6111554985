"""Events, boards and small federations for the monitor's tests."""

import json

from fedlsq.messages.events import RoundEvent, SiteStatus, StartEvent, Status
from fedlsq.services.monitor.board import Board
from fedlsq.services.monitor.feed import Update
from support.problems import conditioned, cut, write_shards

MARKUP_NAME = "<img src=x onerror=alert(1)>"
# Gradient descent needs millions of rounds on `slow_shards`, so the test decides when the run ends.
ENDLESS = ("--method", "dgd", "--truth", "ones", "--max-rounds", 10**9)


def round_event(number, error=None, **fields):
    """Make the event of a round. By default a hundred rounds take a second, and win one digit."""
    defaults = {
        "method": "ipg",
        "tol": 1e-8,
        "error_is_true": True,
        "gradient_norm": 2.0,
        "residual_norm": 3.0,
        "preconditioner_residual": None,
        "seconds": number / 100,
        "bytes_sent": 0,
        "bytes_received": 0,
    }
    error = 10 ** (-number / 100) if error is None else error
    return RoundEvent(round=number, error=error, **defaults | fields)


def rounds(last, first=1):
    return [round_event(number) for number in range(first, last + 1)]


def site(name, state="idle", **fields):
    return SiteStatus(name=name, state=state, **{"rows": 10, "reply_seconds": 0.002} | fields)


def status(sites=(), **fields):
    counts = {"expected": len(sites), "joined": len(sites), "exchanges": 5}
    traffic = {"seconds": 1.0, "bytes_sent": 1500, "bytes_received": 2500}
    return Status(sites=list(sites), **counts | traffic | fields)


def board_of(events=(), sites=(), **job):
    """Make a monitor's board that has seen the start of a job, and then these events."""
    board = Board("tcp://127.0.0.1:5555")
    board.apply(Update([StartEvent(job={"agents": len(sites)} | job), *events], status(sites)))
    return board


def slow_shards(folder, count):
    """Write an ill-conditioned problem for `count` sites. Returns the parts and their files."""
    shards = cut(*conditioned(60, 6, 1e4), count)
    return shards, write_shards(folder, shards)


def logged_rounds(lines):
    return [event["round"] for event in map(json.loads, lines) if event["event"] == "round"]


async def page_address(monitor):
    return (await monitor.err.wait_for(r"the page is at (\S+)"))[1]
