"""--pool-limits through a relay and across crashes, on real processes and at every step of a job."""

import asyncio
import signal

import pytest

from support.processes import PATIENCE, free_address, run
from support.small_sites import KeyedStudy, centres, pooling_sites
from support.studies import write_wards


async def test_it_works_through_a_relay_and_no_output_has_a_small_sites_count(launch, tmp_path):
    study, below = KeyedStudy(launch, tmp_path, centres()), free_address()
    server = await study.start_server()
    words = ["--connect", study.address, "--bind", below, "--agents", 2, "--allow", study.keys]
    await launch("relay", *words, *study.as_party("east"))
    for name in ("big", "few"):
        await study.start_agent(name, "--pool-limits")
    for name in ("mid", "two"):
        await study.start_agent(name, "--pool-limits", parent="east", address=below)
    study.assert_is_pooled_fit(await (await study.start_fit()).result())
    assert "sealed counts" in run("audit", tmp_path / "two").stdout
    assert "two 2" not in server.err.text + server.out.text


@pytest.mark.slow
@pytest.mark.parametrize("victim", ["server", "big", "two"])
@pytest.mark.parametrize("sealed_so_far", [1, 5, 8])
async def test_a_job_goes_on_after_a_crash(launch, tmp_path, victim, sealed_so_far):
    study = KeyedStudy(launch, tmp_path, centres())
    parties = {"server": await study.start_server("--checkpoint-every", 0)}
    for name in study.frames:
        parties[name] = await study.start_agent(name, "--pool-limits")
    analyst, log = await study.start_fit(), tmp_path / "mid" / "audit.jsonl"
    async with asyncio.timeout(PATIENCE):
        while not log.exists() or log.read_text().count("sealed counts") < sealed_so_far:  # noqa: ASYNC110
            await asyncio.sleep(0.001)
    # This holds the job where it is.
    parties["mid"].signal(signal.SIGSTOP)
    await parties[victim].kill()
    if victim == "server":
        await study.start_server("--checkpoint-every", 0)
    else:
        await study.start_agent(victim, "--pool-limits")
    parties["mid"].signal(signal.SIGCONT)
    study.assert_is_pooled_fit(await analyst.result())


@pytest.mark.parametrize(
    "steps", [[17], pytest.param(range(1, 30), marks=pytest.mark.slow)], ids=["one", "all"]
)
def test_a_site_may_restart_before_any_exchange(tmp_path, steps):
    sites, command = pooling_sites(tmp_path), "fit 'died ~ age + ward' --family binomial"
    expected, length = sites.command(command), len(sites.exchanges)
    for step in (each for each in steps if each < length):

        def restart(query, step=step):
            if len(sites.exchanges) == step:
                sites.restart_site("few")
            return query

        assert sites.command(command, tamper=restart).x == pytest.approx(expected.x, rel=1e-9)
        assert len(sites.exchanges) > length


def test_the_option_needs_peers_and_a_study(tmp_path):
    file = write_wards(tmp_path)["a"]
    assert "needs --peers" in run("agent", file, "--study", tmp_path / "a", "--pool-limits").stderr
    assert "need --study" in run("agent", file, "--plans-only").stderr
