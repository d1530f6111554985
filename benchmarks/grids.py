"""State estimation on a sparse factor: Europe's grid, and a generated one of 100,000 buses."""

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
    Run,
    Setting,
    Target,
    duration,
    isolated,
    timed,
    verdict,
)
from benchmarks.problems import paper_matrix, shards_for_ones
from examples.state_estimation import generated_grid, measure, read_grid
from fedlsq.solvers.sums.rows import Block

SIDES, ROUND_TRIP, MOST_ROUNDS, CG_ROUNDS = 100, 0.05, 10, 100


def _zones(setting: Setting, buses: int | None) -> list[Block]:
    random = np.random.default_rng(0)
    if buses is None and not setting.is_quick:
        if "FEDLSQ_DATA" not in os.environ:
            raise BenchmarkError("set FEDLSQ_DATA to the folder of public data")
        grid = read_grid(str(Path(os.environ["FEDLSQ_DATA"], "power", "pegase9241")))
    else:
        grid = generated_grid(random, setting.size(buses or 0, 1200))
    return [(h, z) for h, z in measure(*grid, random).values()]


def grid_case(buses: int | None, setting: Setting) -> Case:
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


def _inline(zones: list[Block], sides: int) -> Run:
    random = np.random.default_rng(1)
    given = [
        (h, z if sides == 1 else z[:, None] + random.normal(size=(len(z), sides)) * np.sign(range(sides)))
        for h, z in zones
    ]
    # As for the peer, imports are not timed.
    fedlsq.solve([(np.eye(2), np.ones(2))], "ipg-sparse")
    seconds, result = timed(partial(fedlsq.solve, given))
    if not result.converged or result.method != "ipg-sparse":
        raise BenchmarkError(f"{result.method} {result.message}")
    rounds = result.rounds + result.setup_rounds
    note = verdict("", f"{rounds} rounds in all", f"at most {MOST_ROUNDS}", rounds <= MOST_ROUNDS).strip()
    return Run(seconds, result.x.reshape(len(result.x), -1)[:, 0], note=note)


def _pooled(zones: list[Block], refinements: int) -> Run:
    """The normal equations, whose answer counts only once it is refined in extended precision."""
    a, b = scipy.sparse.vstack([h for h, _ in zones], "csr"), np.concatenate([z for _, z in zones])
    seconds, x = timed(lambda: scipy.sparse.linalg.spsolve((a.T @ a).tocsc(), a.T @ b))
    if not refinements:
        return Run(seconds, None)
    wide, factor = a.astype(np.longdouble), scipy.sparse.linalg.splu((a.T @ a).tocsc())
    for _ in range(refinements):
        x = x - factor.solve((wide.T @ (wide @ x - b)).astype(np.float64))
    return Run(seconds, x)


def distant_check(setting: Setting) -> None:
    """Masked, through the proxy that delays and counts."""
    zones, masked = _zones(setting, None), "--secure-sum"
    print(f"\ndistant-grid: {len(zones)} sites, masked, {ROUND_TRIP * 1000:g} ms a round trip", flush=True)
    cg_rounds = setting.size(CG_ROUNDS, 5)
    # With a truth, cg spends no rounds on a bound for its error.
    np.save(truth := setting.scratch / "x.npy", fedlsq.solve(zones).x)
    for flags in (["--method=ipg-sparse"], ["--method=cg", f"--truth={truth}", f"--max-rounds={cg_rounds}"]):
        seen = isolated(partial(observe, must_converge=len(flags) == 1), zones, ROUND_TRIP, masked, *flags)()
        result = seen.result
        print(
            f"  {result['method']:<12}{duration(seen.seconds):>10}{seen.wire_bytes / 1e6:>8.0f} MB  "
            f"{result['setup_rounds']} set-up rounds, and {result['message']}"
        )
    shards = shards_for_ones(paper_matrix(setting), 3)
    for method in ("ipg-sparse", "ipg-factored"):
        size = isolated(observe, shards, 0.0, masked, f"--method={method}")().wire_bytes / 1e6
        label = f"the paper's matrix, 3 sites, masked, {method}"
        print(
            verdict(label, f"{size:.2f} MB", "under 2 MB", size < 2)
            if method == "ipg-sparse"
            else f"  {label:<48}{size:>7.2f} MB"
        )
