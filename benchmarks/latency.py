"""Compare a method of few large rounds with one of many small rounds, where each round trip takes time."""

import numpy as np

from benchmarks.distant import observe
from benchmarks.harness import Case, Contender, Setting, Target, Timing, isolated
from benchmarks.problems import paper_matrix, shards_for_ones
from fedlsq.solvers.sums.rows import Block

ROUND_TRIP, TOL, AGENTS = 0.05, 1e-4, 10


def latency_case(setting: Setting) -> Case:
    """Time `auto` against `cg` on the paper's matrix, through the delaying proxy."""
    matrix = paper_matrix(setting)
    shards = shards_for_ones(matrix, AGENTS)
    return Case(
        f"{matrix.stem} to {TOL:g}, {AGENTS} agents, {1000 * ROUND_TRIP:g} ms a round trip, "
        "from the first connection to the result",
        [Contender(method, isolated(solve_from_afar, shards, method)) for method in ("auto", "cg")],
        [Target("cg", "auto", at_least=30)],
        tolerance=2 * TOL,
    )


def solve_from_afar(shards: list[Block], method: str) -> Timing:
    seen = observe(shards, ROUND_TRIP, f"--method={method}", "--truth=ones", f"--tol={TOL}")
    note = f"rounds: {seen.result['rounds']:,}, and {seen.result['setup_rounds']} of set-up"
    return Timing(seen.seconds, np.array(seen.result["x"]), note=note)
