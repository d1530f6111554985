"""Predict the rounds, bytes, memory and time of a solve by `auto`, and check that against real runs.

Rounds and bytes follow from the method. Memory and time each have constants, which two runs with no
delay measure. Every site, the proxy and the server share this machine, so the time for each site and
byte includes work that real sites would do side by side.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from benchmarks.distant import Observed, observe
from benchmarks.harness import BenchmarkError, Setting, duration, isolated
from benchmarks.problems import conditioned, cut
from fedlsq.messages.text import format_bytes
from fedlsq.services.rounds.barrier import IN_FLIGHT_BYTES

ROUND_TRIP = 0.05
TOL = 1e-8
# The size of one message's header, with its framing.
HEADER_BYTES = 170
# What it takes to make one connection, with the hello and the welcome.
JOIN_BYTES = 500
# The round trips before the first request: TCP's handshake, ZeroMQ's two steps, and the hello.
JOIN_TRIPS = 3
# The most n-by-n arrays that the server holds at once.
WORKING_MATRICES = 8
# The memory that the server keeps for each connection, as measured with 1,000 of them.
CONNECTION_BYTES = 80_000


class Federation(NamedTuple):
    """The size of a problem and its network. The properties predict what solving it costs."""

    sites: int
    columns: int
    # The condition number of A. One matrix round is enough up to 1e4, and two up to about 1e7.
    condition: float = 10.0
    round_trip: float = ROUND_TRIP

    @property
    def matrix_rounds(self) -> int:
        return 1 if self.condition <= 1e4 else 2

    @property
    def rounds(self) -> int:
        """All the rounds: the sites' shapes, the matrix rounds, one to refine x, and the residual."""
        return self.matrix_rounds + 3

    @property
    def reply_bytes(self) -> int:
        """The size of one site's reply in a matrix round: a triangle, a vector and a number."""
        n = self.columns
        return 8 * (n * (n + 1) // 2 + n + 1)

    @property
    def window(self) -> int:
        """The most matrix replies that the server asks for at once."""
        return min(self.sites, max(2, IN_FLIGHT_BYTES // self.reply_bytes))

    @property
    def wire_bytes(self) -> int:
        """All the bytes between the server and the sites, in both directions."""
        n = self.columns
        matrices = self.matrix_rounds * self.reply_bytes + (self.matrix_rounds - 1) * 8 * (n * n + n)
        vectors = 8 * 2 * (2 * n + 1)
        if self.condition > 100:
            # On ill-conditioned columns the gradient comes with a remainder.
            vectors += 8 * n
        return self.sites * (matrices + vectors + 2 * self.rounds * HEADER_BYTES + JOIN_BYTES)

    @property
    def trips(self) -> int:
        """The round trips that are waited for. A matrix round takes one for each window of sites."""
        return JOIN_TRIPS + self.rounds + self.matrix_rounds * (math.ceil(self.sites / self.window) - 1)

    @property
    def extra_memory(self) -> int:
        """The memory that the server needs beyond an idle one's, if the replies come in the worst order."""
        held = self.window * self.reply_bytes + self.sites * CONNECTION_BYTES
        return held + WORKING_MATRICES * 8 * self.columns**2


class Constants(NamedTuple):
    """The figures of the model that depend on the machine, which `calibrate` measures."""

    idle_memory: int
    seconds_per_reply: float
    seconds_per_byte: float

    def seconds(self, federation: Federation) -> float:
        """Predict the time of a solve."""
        work = self.seconds_per_reply * federation.sites * federation.rounds
        return federation.trips * federation.round_trip + work + self.seconds_per_byte * federation.wire_bytes


def check(setting: Setting) -> None:
    """Print predicted and measured costs for several federations, and predictions for two more."""
    print(f"\ncost-model: auto to {TOL:g} at {1000 * ROUND_TRIP:g} ms a round trip, predicted / measured")
    constants = calibrate(setting)
    print(
        f"  constants: an idle server of {format_bytes(constants.idle_memory)}, "
        f"{duration(constants.seconds_per_reply)} a reply, {duration(1e6 * constants.seconds_per_byte)} a MB"
    )
    row = "  {:>6}{:>9}{:>9}{:>9}{:>22}{:>26}{:>20}".format
    print(row("sites", "columns", "cond(A)", "rounds", "bytes", "server memory", "time"), flush=True)
    full = [
        Federation(10, 420, 1e6),
        Federation(100, 100),
        Federation(100, 420, 1e6),
        Federation(1000, 100, 1e6),
    ]
    for federation in setting.size(full, [Federation(3, 100, 1e6), Federation(20, 30)]):
        print(row(*_cells(federation, constants, isolated(measure, federation)())), flush=True)
    for federation in (Federation(1000, 20), Federation(1000, 420, 1e6)):
        print(row(*_cells(federation, constants, None)))


def calibrate(setting: Setting) -> Constants:
    """Measure the machine's constants with two runs, neither of which is among those checked.

    One run's time goes nearly all to handling messages, and the other's to moving bytes.
    """
    federations = [
        Federation(setting.size(200, 10), 2, round_trip=0),
        Federation(setting.size(30, 4), setting.size(300, 200), 1e6, round_trip=0),
    ]
    seen = [isolated(measure, federation)() for federation in federations]
    work = [[federation.sites * federation.rounds, federation.wire_bytes] for federation in federations]
    per_reply, per_byte = np.linalg.solve(work, [each.seconds for each in seen]).clip(0)
    return Constants(seen[0].server_memory - federations[0].extra_memory, per_reply, per_byte)


def measure(federation: Federation) -> Observed:
    """Solve a generated problem of this size through the delaying proxy, and check the answer."""
    sites, columns, condition, round_trip = federation
    a, b = conditioned(max(20 * sites, 4 * columns), columns, condition)
    seen = observe(cut(a, b, sites), round_trip, f"--tol={TOL}")
    error = np.linalg.norm(np.subtract(seen.result["x"], 1)) / math.sqrt(columns)
    if not error <= TOL:
        raise BenchmarkError(f"{federation} ended {error:.1e} from the truth")
    return seen


def _cells(federation: Federation, constants: Constants, seen: Observed | None) -> list[str]:
    """Return one row of the table, with each cost as "predicted / measured"."""
    memory = constants.idle_memory + federation.extra_memory
    predicted = federation.rounds, federation.wire_bytes, memory, constants.seconds(federation)
    formats: list[Callable[[Any], str]] = [str, format_bytes, format_bytes, duration]
    measured = ["-"] * len(formats)
    if seen is not None:
        rounds = seen.result["rounds"] + seen.result["setup_rounds"]
        values = rounds, seen.wire_bytes, seen.server_memory, seen.seconds
        measured = [show(value) for show, value in zip(formats, values, strict=True)]
    pairs = [f"{show(ours)} / {text}" for show, ours, text in zip(formats, predicted, measured, strict=True)]
    return [f"{federation.sites:,}", str(federation.columns), f"{federation.condition:.0e}", *pairs]
