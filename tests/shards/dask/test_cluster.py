"""Rows on a real Dask cluster, whose workers are processes."""

import asyncio
import os
import signal

import dask.array as da
import pytest

import fedlsq
from fedlsq.shards.dask import rows as dask_rows
from fedlsq.shards.dask import tasks
from fedlsq.shards.dask.arrays import dask_site
from support.clusters import kill_a_worker, local_cluster
from support.problems import conditioned, cut, distance, pooled, write_shards
from support.processes import environment, free_address, run

A, B = conditioned(600, 5, 4, noise=0.1)


@pytest.mark.slow(lowest=True)
def test_blocks_stay_on_the_workers_and_are_made_once(client, tmp_path, monkeypatch):
    scheduler, fetched = client.cluster.scheduler, []

    async def gather(keys):
        fetched.extend(scheduler.tasks[key].nbytes for key in keys)
        return await scheduler.gather(keys)

    def counted(block):
        with (tmp_path / "made").open("a") as record:
            record.write("x")
        return block

    monkeypatch.setitem(scheduler.handlers, "gather", gather)
    whole = conditioned(12_000, 5, 4, noise=0.1)
    a = da.from_array(whole[0], chunks=(2000, 5)).map_blocks(counted, meta=A[:0])
    b = da.from_array(whole[1], chunks=3000)
    assert distance(fedlsq.solve([(a, b)]).x, pooled([whole])) < 1e-12
    assert (tmp_path / "made").read_text() == "x" * 6
    dask_site(a, b, "site").digest()
    # Everything that the client fetched is far smaller than one block of b.
    assert 0 < max(fetched) < 2000


@pytest.mark.slow(lowest=True)
def test_a_worker_killed_in_the_middle_of_a_round_changes_no_bit(client, tmp_path, monkeypatch):
    shards = [(da.from_array(A, chunks=(50, 5)), B)]
    options = {"method": "dgd", "delta": 1.0, "truth": 1, "max_rounds": 5}
    undisturbed = fedlsq.solve(shards, **options)
    fuse, total, calls = tmp_path / "fuse", dask_rows.DaskRows.total, []

    def total_with_a_fuse(rows, kernel):
        calls.append(kernel)
        if len(calls) == undisturbed.setup_rounds + 3:
            fuse.touch()

        def deadly(a, b):
            try:
                fuse.unlink()
            except FileNotFoundError:
                return kernel(a, b)
            return os.kill(os.getpid(), signal.SIGKILL)

        return total(rows, deadly)

    monkeypatch.setattr(dask_rows.DaskRows, "total", total_with_a_fuse)
    before = set(client.nthreads())
    assert fedlsq.solve(shards, **options).x.tobytes() == undisturbed.x.tobytes()
    assert len(before - set(client.nthreads())) == 1


@pytest.mark.slow
async def test_an_agent_serves_its_cluster_through_the_loss_of_a_worker(client, launch, tmp_path):
    (folder := tmp_path / "site").mkdir()
    write_shards(folder, cut(A[:400], B[:400], 4))
    (plain,) = write_shards(tmp_path, [(A[400:], B[400:])])
    address = free_address()
    monitor = await launch("monitor", "--connect", address)
    server = await launch("server", "--bind", address, "--agents", 2, "--method", "dgd", "--json")
    agent = await launch("agent", folder, "--dask", client.scheduler.address, "--connect", address)
    other = await launch("agent", plain, "--connect", address)
    await monitor.out.wait_for(r"round \d")
    other.signal(signal.SIGSTOP)
    assert server.process.returncode is None
    victim = await asyncio.to_thread(kill_a_worker, client)
    other.signal(signal.SIGCONT)
    result = await server.result()
    assert result["agents"] == ["site", "site-0"]
    assert distance(result["x"], pooled([(A, B)])) < 1e-7
    assert await agent.exit_code() == 0
    assert victim not in await asyncio.to_thread(client.nthreads)


@pytest.mark.slow
def test_an_agent_explains_a_missing_file_or_scheduler(client, tmp_path):
    impatient = environment(DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT="2s")
    for scheduler, code, message in [
        (client.scheduler.address, 2, "absent.npy"),
        (free_address(), 4, "no Dask scheduler answers at"),
        ("nonsense://127.0.0.1:1", 2, "as the address of a Dask scheduler"),
    ]:
        done = run("agent", tmp_path / "absent.npy", "--dask", scheduler, env=impatient)
        assert (done.returncode, done.stderr.count("\n")) == (code, 1), done.stderr
        assert message in done.stderr


@pytest.mark.slow
def test_a_cluster_with_no_worker_is_not_waited_for_without_end(monkeypatch):
    monkeypatch.setattr(tasks, "NO_WORKER_SECONDS", 0.5)
    with local_cluster(workers=0), pytest.raises(fedlsq.FederationError, match="no worker"):
        fedlsq.solve([(da.from_array(A), B)])


@pytest.mark.slow
def test_the_loss_of_the_scheduler_ends_the_run():
    with local_cluster(workers=1) as client:
        rows = dask_site(da.from_array(A), B, "site").rows(None)
        client.cluster.close()
        with pytest.raises(fedlsq.FederationError, match="Dask cluster is gone"):
            rows.total(lambda a, b: {"sum": b.sum()})
