"""What a solve by `auto` should cost, beside what it does cost.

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

ROUND_TRIP, TOL = 0.05, 1e-8
# Of one message, with its framing; and of one connection, with the hello and the welcome.
HEADER_BYTES, JOIN_BYTES = 170, 500
# TCP's handshake, ZeroMQ's two steps, and the hello.
JOIN_TRIPS = 3
# The server's n-by-n arrays at their most; and what it keeps for a connection, fitted at 1,000 of them.
WORKING_MATRICES, CONNECTION_BYTES = 8, 80_000


class Federation(NamedTuple):
    sites: int
    columns: int
    # Of A. Up to 1e4 one matrix round is enough, and a second takes it to about 1e7.
    condition: float = 10.0
    round_trip: float = ROUND_TRIP

    @property
    def matrix_rounds(self) -> int:
        return 1 if self.condition <= 1e4 else 2

    @property
    def rounds(self) -> int:
        """One for the shapes, the matrix rounds, one to refine, and one for the residual."""
        return self.matrix_rounds + 3

    @property
    def reply_bytes(self) -> int:
        n = self.columns
        return 8 * (n * (n + 1) // 2 + n + 1)

    @property
    def window(self) -> int:
        """The most matrix replies that the server asks for at once."""
        return min(self.sites, max(2, IN_FLIGHT_BYTES // self.reply_bytes))

    @property
    def wire_bytes(self) -> int:
        n = self.columns
        matrices = self.matrix_rounds * self.reply_bytes + (self.matrix_rounds - 1) * 8 * (n * n + n)
        # On ill-conditioned columns the gradient comes with a remainder.
        vectors = 8 * (2 * (2 * n + 1) + (n if self.condition > 100 else 0))
        return self.sites * (matrices + vectors + 2 * self.rounds * HEADER_BYTES + JOIN_BYTES)

    @property
    def trips(self) -> int:
        return JOIN_TRIPS + self.rounds + self.matrix_rounds * (math.ceil(self.sites / self.window) - 1)

    @property
    def extra_memory(self) -> int:
        """Beyond an idle server's, if the replies come in the worst order."""
        held = self.window * self.reply_bytes + self.sites * CONNECTION_BYTES
        return held + WORKING_MATRICES * 8 * self.columns**2


class Constants(NamedTuple):
    idle_memory: int
    seconds_a_reply: float
    seconds_a_byte: float

    def seconds(self, federation: Federation) -> float:
        work = self.seconds_a_reply * federation.sites * federation.rounds
        return federation.trips * federation.round_trip + work + self.seconds_a_byte * federation.wire_bytes


def check(setting: Setting) -> None:
    print(f"\ncost-model: auto to {TOL:g} at {1000 * ROUND_TRIP:g} ms a round trip, predicted / measured")
    constants = calibrate(setting)
    print(
        f"  constants: an idle server of {format_bytes(constants.idle_memory)}, "
        f"{duration(constants.seconds_a_reply)} a reply, {duration(1e6 * constants.seconds_a_byte)} a MB"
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
    """One run is nearly all messages, and the other nearly all bytes. Neither is among those checked."""
    federations = [
        Federation(setting.size(200, 10), 2, round_trip=0),
        Federation(setting.size(30, 4), setting.size(300, 200), 1e6, round_trip=0),
    ]
    seen = [isolated(measure, federation)() for federation in federations]
    work = [[federation.sites * federation.rounds, federation.wire_bytes] for federation in federations]
    a_reply, a_byte = np.linalg.solve(work, [each.seconds for each in seen]).clip(0)
    return Constants(seen[0].server_memory - federations[0].extra_memory, a_reply, a_byte)


def measure(federation: Federation) -> Observed:
    sites, columns, condition, round_trip = federation
    a, b = conditioned(max(20 * sites, 4 * columns), columns, condition)
    seen = observe(cut(a, b, sites), round_trip, f"--tol={TOL}")
    if not (error := np.linalg.norm(np.subtract(seen.result["x"], 1)) / math.sqrt(columns)) <= TOL:
        raise BenchmarkError(f"{federation} ended {error:.1e} from the truth")
    return seen


def _cells(federation: Federation, constants: Constants, seen: Observed | None) -> list[str]:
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
