"""Seeded schedules of drops, duplicates, reordering and restarts.

Replay one with: FEDLSQ_SEED=123 uv run pytest tests/services/rounds/test_simulated_faults.py
"""

import os
from functools import cache, partial

import pytest

from fedlsq.orchestrator.jobs.solve import SolveJob
from fedlsq.orchestrator.local.inline import run_inline
from fedlsq.services.masking.server import SecureSum
from fedlsq.services.rounds.policy import OnDrop, Policy
from fedlsq.shards.matrix_site import MatrixSite, checked_rows
from fedlsq.solvers.errors import FederationError
from fedlsq.solvers.methods.catalogue import NAMES
from fedlsq.solvers.options import Options
from support.problems import conditioned, cut, distance, pooled
from support.simulation import World

SHARDS = dict(zip("abcd", cut(*conditioned(24, 3, 1e2, noise=0.1), 4), strict=True))
SITES = {name: partial(MatrixSite, checked_rows(*shard, name)) for name, shard in SHARDS.items()}
MODES = ["wait", "wait", "masked", "continue", "continue", "fail"]


def job_for(method, mode):
    job = SolveJob(Options(method=method, max_rounds=8))
    return SecureSum(job) if mode == "masked" else job


@cache
def undisturbed(method, mode, names):
    if mode != "masked":
        return run_inline(job_for(method, mode), {name: SITES[name] for name in names})
    world = World(0, job_for(method, mode), Policy(children=len(SITES)), SITES)
    world.loss, world.repeats, world.strike = 0, 0, lambda: None
    return world.run()


def check(seed):
    """Run one schedule, and say how it ended."""
    mode, method = MODES[seed % len(MODES)], NAMES[seed // len(MODES) % len(NAMES)]
    policy = Policy(
        children=len(SITES),
        on_drop=OnDrop("wait" if mode == "masked" else mode),
        min_agents=2,
        round_timeout=3,
        rejoin_timeout=60,
        join_timeout=100,
    )
    world = World(seed, job_for(method, mode), policy, SITES)
    try:
        outcome = world.run()
        if isinstance(outcome, FederationError):
            assert world.gone_for_good or policy.on_drop is not OnDrop.WAIT, outcome
            assert "was lost" in str(outcome) or "agents joined" in str(outcome)
            return f"{mode}: failed"
        assert sorted(outcome.agents + outcome.dropped) == list(SITES)
        assert not outcome.dropped or (mode == "continue" and len(outcome.agents) >= 2)
        expected = undisturbed(method, mode, tuple(outcome.agents))
        assert (outcome.x.tobytes(), outcome.rounds) == (expected.x.tobytes(), expected.rounds)
        if outcome.converged:
            assert distance(outcome.x, pooled([SHARDS[name] for name in outcome.agents])) < 1e-8
    except Exception as error:
        print(*world.trace, sep="\n")
        raise AssertionError(f"replay with FEDLSQ_SEED={seed} ({mode}, {method})") from error
    was_lost = any(getattr(entry[-1], "state", "") == "lost" for entry in world.trace if type(entry) is tuple)
    return f"{mode}: {'dropped' if outcome.dropped else 'recovered' if was_lost else 'finished'}"


@pytest.mark.parametrize(
    "seeds",
    [range(120), pytest.param(range(120, 2000), marks=[pytest.mark.slow, pytest.mark.timeout(900)])],
    ids=str,
)
def test_no_schedule_gives_a_wrong_answer_or_hangs(seeds):
    if replay := os.environ.get("FEDLSQ_SEED"):
        print(check(int(replay)))
        return
    endings = {check(seed) for seed in seeds}
    assert endings >= {
        "wait: recovered",
        "wait: failed",
        "masked: recovered",
        "continue: dropped",
        "fail: failed",
    }
