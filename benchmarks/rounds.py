"""Benchmarks of the time that one round takes, over agent processes on loopback."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import round_peers, workloads
from benchmarks.harness import Case, Contender, Setting, Target, Timing, isolated
from benchmarks.problems import paper_matrix, shards_for_ones
from benchmarks.workloads import Workload
from fedlsq.messages.events import Event, RoundEvent
from fedlsq.orchestrator.jobs.solve import SolveJob
from fedlsq.orchestrator.local.run import LocalSettings, run_local
from fedlsq.services.job import Tally
from fedlsq.shards.matrix_site import MatrixSite
from fedlsq.solvers.exchange import Array, Request, Slot, Steps
from fedlsq.solvers.journal import Journal
from fedlsq.solvers.options import Options
from fedlsq.solvers.sums.declaration import operation
from fedlsq.solvers.sums.rows import ArrayRows, Block

AGENTS, SIZE = 10, 420


def vector_case(setting: Setting) -> Case:
    """Time a round of gradient descent, in which a vector goes each way."""
    agents = setting.size(AGENTS, 2)
    shards = shards_for_ones(paper_matrix(setting), agents)
    work = workloads.gradient_descent(shards, setting.size(500, 10))
    return Case(
        f"one round of gradient descent, {agents} agent processes, a {SIZE}-vector each way",
        [
            _contender("fedlsq", fedlsq_descent, work, shards),
            _contender("bare pyzmq", round_peers.bare_pyzmq, work),
            _contender("Flower", round_peers.flower, work, is_peer=True),
            _contender("Dask Client.run", round_peers.dask_run, work, is_peer=True),
        ],
        [
            Target("fedlsq", "bare pyzmq", at_most=2.5),
            Target("Flower", "fedlsq", at_least=7),
            Target("Dask Client.run", "fedlsq", at_least=4),
        ],
        tolerance=1e-12,
    )


def matrix_case(setting: Setting) -> Case:
    """Time a round in which a dense matrix goes each way, and the agents compute nothing."""
    size = setting.size(SIZE, 100)
    agents = setting.size(AGENTS, 2)
    work = workloads.echo(size, agents, setting.size(30, 3))
    return Case(
        f"one round, {agents} agent processes, a dense {size} x {size} matrix each way, transport and sum",
        [
            _contender("fedlsq", fedlsq_echo, work),
            _contender("bare pyzmq", round_peers.bare_pyzmq, work),
            _contender("Flower", round_peers.flower, work, is_peer=True),
        ],
        [Target("fedlsq", "bare pyzmq", at_most=1.5), Target("Flower", "fedlsq", at_least=4)],
        tolerance=1e-12,
    )


def more_agents_case(setting: Setting) -> Case:
    """Time a round of gradient descent with a few agent processes, and with ten times as many."""
    few = setting.size(AGENTS, 2)
    matrix = paper_matrix(setting)
    contenders = []
    for agents in (few, 10 * few):
        shards = shards_for_ones(matrix, agents)
        work = workloads.gradient_descent(shards, setting.size(50, 5))
        contenders.append(_contender(f"{agents} agents", fedlsq_descent, work, shards))
        contenders.append(_contender(f"bare pyzmq, {agents} agents", round_peers.bare_pyzmq, work))
    target = Target(contenders[2].name, contenders[0].name, at_most=12)
    return Case(
        "one round of gradient descent, with ten times the agent processes", contenders, [target], 1e-12
    )


def _contender(
    name: str, function: Callable[..., Timing], *arguments: Any, is_peer: bool = False
) -> Contender:
    return Contender(name, isolated(_on_one_thread, function, *arguments), is_peer)


def _on_one_thread(function: Callable[..., Timing], *arguments: Any) -> Timing:
    """Call `function` with one BLAS thread. With more processes than cores, more would only slow it."""
    with threadpool_limits(1):
        return function(*arguments)


def fedlsq_descent(work: Workload, shards: list[Block]) -> Timing:
    """Time the rounds of fedlsq's own dgd, with its stopping rules and its events."""

    def count(event: Event) -> None:
        if isinstance(event, RoundEvent):
            work.end_round()

    options = Options(method="dgd", delta=work.step, truth=np.array(1.0), max_rounds=work.rounds)
    sites = {f"agent-{i}": partial(MatrixSite, ArrayRows(*shard)) for i, shard in enumerate(shards)}
    settings = LocalSettings(transport="tcp", may_fork=True, listeners=[count])
    return work.outcome(run_local(SolveJob(options), sites, settings).x)


def fedlsq_echo(work: Workload) -> Timing:
    """Time the rounds of fedlsq's server and agents, on an operation that returns what it is sent."""
    sites = {f"agent-{i}": _echoing_site for i in range(len(work.replies))}
    return work.outcome(
        run_local(_EchoJob(work), sites, LocalSettings(transport="tcp", may_fork=True)).matrix
    )


@operation(ArrayRows, is_guarded=False)
def echo(rows: ArrayRows, request: Request) -> dict[str, Array]:
    """Send the request's arrays back, so that a round costs nothing but its messages."""
    return dict(request.arrays)


def _echoing_site() -> MatrixSite:
    """Open a site in an agent's process, which learns the operation `echo` by importing this module."""
    return MatrixSite(ArrayRows(np.ones((1, 1)), np.ones(1)))


@dataclass(frozen=True)
class _Echoed:
    """The result of an `_EchoJob`, with just the fields that the server reads when a job ends."""

    matrix: Array

    def to_dict(self) -> dict[str, Any]:
        return {"converged": True, "method": "echo", "message": "has ended", "x": []}

    _stored = to_dict


@dataclass(frozen=True)
class _EchoJob:
    """A job that sends a matrix to the agents each round, and updates it from the sum of their echoes."""

    work: Workload

    def identity(self) -> dict[str, Any]:
        return {"job": "echo"}

    def steps(self, journal: Journal, tally: Tally) -> Steps[_Echoed]:
        matrix = self.work.start
        for _ in range(self.work.rounds):
            total = yield Request("echo", {"k": Slot(matrix.shape)}, {"k": matrix})
            matrix = self.work.advance(matrix, total["k"])
        return _Echoed(matrix)
