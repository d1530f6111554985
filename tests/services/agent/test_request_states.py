"""`fedlsq requests` shows the true state of a request, whatever becomes of its job at a real server."""

import asyncio
import signal

import pytest

from support.processes import PATIENCE, run
from support.studies import Study, until_state

pytestmark = pytest.mark.slow


@pytest.fixture
def study(launch, tmp_path):
    return Study(launch, tmp_path)


async def waiting_job(study, formula="stay ~ age"):
    analyst = await study.ask("fit", formula)
    await analyst.err.wait_for("waiting for the operator at")
    return analyst


async def until_states(study, name, *expected):
    """Wait until a site's requests are in these states."""
    states = None
    try:
        async with asyncio.timeout(PATIENCE / 3):
            while (states := tuple(each["state"] for each in await study.requests(name))) != expected:  # noqa: ASYNC110
                await asyncio.sleep(0.1)
    except TimeoutError:
        pytest.fail(f"the requests at {name} stay {states}")


async def test_an_approval_is_used_by_its_job_and_expires_with_one_that_is_given_up(study):
    await study.server(sites="a")
    await study.agent("a", "--approve")
    interrupted = await waiting_job(study)
    interrupted.signal(signal.SIGINT)
    await until_states(study, "a", "expired")

    # A job outlives an analyst's process that is killed, until it is cancelled.
    await (await waiting_job(study)).kill()
    await until_states(study, "a", "expired", "pending")
    assert await (await study.ask("jobs", 2, "--cancel")).exit_code() == 0
    await until_states(study, "a", "expired", "expired")
    late = run("requests", study.folder / "a", "--accept", 2)
    assert (late.returncode, "request 2 has expired" in late.stderr) == (2, True)

    answered = await waiting_job(study)
    await study.requests("a", "--accept", 3)
    assert await answered.exit_code() == 0
    await until_states(study, "a", "expired", "expired", "used")
    assert "--accept" not in run("requests", study.folder / "a").stdout


async def test_a_denial_at_one_site_ends_the_requests_at_the_others(study):
    await study.server()
    for name in "abc":
        await study.agent(name, "--approve")
    analyst = await waiting_job(study)
    await study.requests("a", "--accept", 1)
    await study.requests("b", "--deny", 1)
    assert await analyst.exit_code() == 2
    for name, state in zip("abc", ("expired", "denied", "expired"), strict=True):
        await until_states(study, name, state)


async def test_a_site_that_was_away_learns_that_the_job_was_cancelled(study):
    await study.server(sites="a")
    agent = await study.agent("a", "--approve")
    await (await waiting_job(study)).kill()
    agent.signal(signal.SIGTERM)
    await agent.exit_code()
    assert await (await study.ask("jobs", 1, "--cancel")).exit_code() == 0
    await study.agent("a", "--approve")
    await until_states(study, "a", "expired")


async def test_a_request_waits_through_a_restart_of_the_server_and_ends_with_its_job(study):
    server = await study.server(sites="a")
    await study.agent("a", "--approve")
    await (await waiting_job(study)).kill()
    await server.kill()
    await study.server(sites="a")
    await waiting_job(study, "stay ~ sex")
    await until_states(study, "a", "pending", "pending")
    async with study.connect() as analyst:
        await until_state(analyst, 1, "waiting")
    assert await (await study.ask("jobs", 1, "--cancel")).exit_code() == 0
    await until_states(study, "a", "expired", "pending")
