"""Benchmarks of the sparse method, on state estimation for Europe's power grid and for a generated one."""

import os
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import fedlsq
from benchmarks.distant import observe
from benchmarks.harness import (
    BenchmarkError,
    Case,
    Contender,
    Setting,
    Target,
    Timing,
    duration,
    isolated,
    timed,
    verdict,
)
from benchmarks.problems import paper_matrix, shards_for_ones
from examples.state_estimation import generated_grid, measure, read_grid
from fedlsq.solvers.sums.rows import Block

# How many right-hand sides are solved at once, to compare with one.
SIDES = 100
ROUND_TRIP = 0.05
# The target for all the rounds of a sparse solve.
MOST_ROUNDS = 10
# cg is cut short after this many.
CG_ROUNDS = 100


def _zones(setting: Setting, buses: int | None, quick_buses: int = 1200) -> list[Block]:
    """Return each zone's rows, for a generated grid with this many buses, or for Europe's if None."""
    random = np.random.default_rng(0)
    if buses is None and not setting.is_quick:
        if "FEDLSQ_DATA" not in os.environ:
            raise BenchmarkError("set FEDLSQ_DATA to the folder of public data")
        grid = read_grid(str(Path(os.environ["FEDLSQ_DATA"], "power", "pegase9241")))
    else:
        grid = generated_grid(random, setting.size(buses or 0, quick_buses))
    return [(h, z) for h, z in measure(*grid, random).values()]


def grid_case(buses: int | None, setting: Setting) -> Case:
    """Time an inline solve of a grid against SciPy on the pooled rows, and with many right-hand sides."""
    zones = _zones(setting, buses)
    many = f"fedlsq, {SIDES} right-hand sides"
    return Case(
        f"a grid with noise and {zones[0][0].shape[1]:,} unknowns at {len(zones)} sites, inline",
        [
            Contender("refined pooled solution", isolated(_pooled, zones, 3)),
            Contender("fedlsq", isolated(_inline, zones, 1)),
            Contender(many, isolated(_inline, zones, SIDES)),
            Contender("pooled spsolve", isolated(_pooled, zones, 0)),
        ],
        [Target("fedlsq", "pooled spsolve", at_most=1.5), Target(many, "fedlsq", at_most=10)],
        tolerance=1e-9,
    )


def _inline(zones: list[Block], sides: int) -> Timing:
    """Time fedlsq on the zones with this many right-hand sides. The answer is that for the first."""
    random = np.random.default_rng(1)
    given = zones
    if sides > 1:
        given = []
        for h, z in zones:
            # The first right-hand side is z itself, and the others add noise to it.
            noise = random.normal(size=(len(z), sides))
            noise[:, 0] = 0
            given.append((h, z[:, None] + noise))
    # As for the peer, imports are not timed.
    fedlsq.solve([(np.eye(2), np.ones(2))], "ipg-sparse")
    seconds, result = timed(partial(fedlsq.solve, given))
    if not result.converged or result.method != "ipg-sparse":
        raise BenchmarkError(f"{result.method} {result.message}")
    rounds = result.rounds + result.setup_rounds
    note = verdict("", f"{rounds} rounds in all", f"at most {MOST_ROUNDS}", rounds <= MOST_ROUNDS).strip()
    return Timing(seconds, result.x.reshape(len(result.x), -1)[:, 0], note=note)


def _pooled(zones: list[Block], refinements: int) -> Timing:
    """Time SciPy's sparse solver on the pooled normal equations.

    Its answer is too rough to compare with, so one is given only after `refinements` untimed steps in
    extended precision.
    """
    a = scipy.sparse.vstack([h for h, _ in zones], "csr")
    b = np.concatenate([z for _, z in zones])
    seconds, x = timed(lambda: scipy.sparse.linalg.spsolve((a.T @ a).tocsc(), a.T @ b))
    if not refinements:
        return Timing(seconds, None)
    wide = a.astype(np.longdouble)
    factor = scipy.sparse.linalg.splu((a.T @ a).tocsc())
    for _ in range(refinements):
        x = x - factor.solve((wide.T @ (wide @ x - b)).astype(np.float64))
    return Timing(seconds, x)


def distant_check(setting: Setting) -> None:
    """Print the time and the bytes of masked solves through the delaying proxy."""
    # On a grid that is small enough for dense matrices, cg would take hundreds of rounds to set up.
    zones = _zones(setting, None, quick_buses=6000)
    print(f"\ndistant-grid: {len(zones)} sites, masked, {ROUND_TRIP * 1000:g} ms a round trip", flush=True)
    _print_distant_solve(zones, ["--method=ipg-sparse"], must_converge=True)
    # With a truth, cg spends no rounds on a bound for its error.
    truth = setting.scratch / "x.npy"
    np.save(truth, fedlsq.solve(zones).x)
    cg_flags = ["--method=cg", f"--truth={truth}", f"--max-rounds={setting.size(CG_ROUNDS, 5)}"]
    _print_distant_solve(zones, cg_flags, must_converge=False)

    shards = shards_for_ones(paper_matrix(setting), 3)
    for method in ("ipg-sparse", "ipg-factored"):
        seen = isolated(observe, shards, 0.0, "--secure-sum", f"--method={method}")()
        megabytes = seen.wire_bytes / 1e6
        label = f"the paper's matrix, 3 sites, masked, {method}"
        if method == "ipg-sparse":
            print(verdict(label, f"{megabytes:.2f} MB", "under 2 MB", megabytes < 2))
        else:
            print(f"  {label:<48}{megabytes:>7.2f} MB")


def _print_distant_solve(zones: list[Block], flags: list[str], must_converge: bool) -> None:
    solve = partial(observe, must_converge=must_converge)
    seen = isolated(solve, zones, ROUND_TRIP, "--secure-sum", *flags)()
    result = seen.result
    print(
        f"  {result['method']:<12}{duration(seen.seconds):>10}{seen.wire_bytes / 1e6:>8.0f} MB  "
        f"{result['setup_rounds']} set-up rounds, and {result['message']}"
    )
