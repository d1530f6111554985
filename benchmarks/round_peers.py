"""A workload's rounds on bare ZeroMQ sockets, on Flower and on Dask, to compare fedlsq's with.

Flower and Dask are imported only by the functions that use them, since they may not be installed.
"""

import multiprocessing
import socket
from collections.abc import Callable
from typing import Any

import numpy as np
import zmq

from benchmarks.harness import Timing, forked
from benchmarks.workloads import Workload
from fedlsq.solvers.exchange import Array

Reply = Callable[[Array], Array]
_PATIENCE_SECONDS = 120


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def bare_pyzmq(work: Workload) -> Timing:
    """Time the rounds on blocking sockets and raw buffers, which is about the least that they can cost.

    There is no header, no check and no deadline, and replies are added in the order in which they arrive.
    """
    address = f"tcp://127.0.0.1:{free_port()}"
    x = work.start
    # Avoiding a copy pays only for a large buffer.
    copy = x.nbytes < zmq.COPY_THRESHOLD
    agents = [(address, reply, x.shape, copy) for reply in work.replies]
    router: Any
    with forked(_bare_agent, agents), zmq.Context() as context, context.socket(zmq.ROUTER) as router:
        router.linger = 0
        router.rcvtimeo = 1000 * _PATIENCE_SECONDS
        router.bind(address)
        peers = [router.recv_multipart()[0] for _ in agents]
        for _ in range(work.rounds):
            for peer in peers:
                router.send(peer, zmq.SNDMORE)
                router.send(x, copy=copy)
            total = np.zeros(x.size)
            for _ in peers:
                router.recv()
                total += np.frombuffer(router.recv(copy=copy))
            x = work.advance(x, total.reshape(x.shape))
    return work.outcome(x)


def _bare_agent(address: str, reply: Reply, shape: tuple[int, ...], copy: bool) -> None:
    dealer: Any = zmq.Context().socket(zmq.DEALER)
    dealer.connect(address)
    dealer.send(b"")
    while True:
        dealer.send(reply(np.frombuffer(dealer.recv(copy=copy)).reshape(shape)), copy=copy)


def flower(work: Workload) -> Timing:
    """Time the rounds on Flower, with one gRPC stream for each client.

    It uses start_server and start_client although they are deprecated, because their successor, the
    SuperLink, polls.
    """
    from flwr.common import ndarrays_to_parameters, parameters_to_ndarrays
    from flwr.server import Server, ServerConfig, SimpleClientManager, start_server
    from flwr.server.strategy import FedAvg

    address = f"127.0.0.1:{free_port()}"
    agents = len(work.replies)
    is_listening = multiprocessing.get_context("fork").Event()

    class Summing(FedAvg):
        """A strategy that applies the workload's update to the sum of the replies."""

        x = work.start

        def initialize_parameters(self, client_manager: Any) -> Any:
            is_listening.set()
            return ndarrays_to_parameters([self.x])

        def aggregate_fit(self, server_round: int, results: Any, failures: Any) -> Any:
            assert len(results) == agents, failures
            self.x = work.update(self.x, (parameters_to_ndarrays(fit.parameters)[0] for _, fit in results))
            return ndarrays_to_parameters([self.x]), {}

    strategy = Summing(fraction_evaluate=0.0, min_fit_clients=agents, min_available_clients=agents)
    server = Server(client_manager=SimpleClientManager(), strategy=strategy)
    server.set_max_workers(agents)
    with forked(_flower_client, [(address, reply, is_listening) for reply in work.replies]):
        config = ServerConfig(num_rounds=work.rounds, round_timeout=_PATIENCE_SECONDS)
        start_server(server_address=address, server=server, config=config)
    return work.outcome(strategy.x)


def _flower_client(address: str, reply: Reply, is_listening: Any) -> None:
    from flwr.client import NumPyClient, start_client

    class Replying(NumPyClient):
        def fit(self, parameters: Any, config: Any) -> Any:
            return [reply(parameters[0])], 1, {}

    is_listening.wait()
    start_client(server_address=address, client=Replying().to_client(), insecure=True)


def dask_run(work: Workload) -> Timing:
    """Time the rounds on Dask's Client.run, which bypasses the task scheduler.

    Each shard is put on its worker beforehand.
    """
    import dask
    from distributed import Client, LocalCluster

    quiet = {
        "distributed.worker.profile.enabled": False,
        "distributed.admin.system-monitor.gil.enabled": False,
    }
    local: dict[str, Any] = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    local |= {"dashboard_address": None, "silence_logs": 50}
    x = work.start
    with (
        dask.config.set(quiet),
        LocalCluster(n_workers=len(work.replies), threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        for worker, reply in zip(client.nthreads(), work.replies, strict=True):
            client.run(_keep_on_worker, reply, workers=[worker])
        for _ in range(work.rounds):
            x = work.update(x, client.run(_reply_on_worker, x).values())
    return work.outcome(x)


def _keep_on_worker(reply: Reply, dask_worker: Any) -> None:
    dask_worker.benchmark_reply = reply


def _reply_on_worker(x: Array, dask_worker: Any) -> Any:
    return dask_worker.benchmark_reply(x)
