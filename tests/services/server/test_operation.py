"""A study's real processes when they are stopped, backed up, restored, damaged, or short of disk space."""

import re
import resource
import shutil
import signal
import sqlite3
import stat
import subprocess
import sys
import zlib
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fedlsq
from fedlsq.services.folder import AUDIT_FILE, SERVER_FILE, SITE_FILE
from support.processes import COMMAND, free_address
from support.regression import assert_same_fit, pooled
from support.studies import WARDS, Study, until_state

DOCS = Path(__file__).parents[3] / "docs"
# The second differs from the first by one patient, so only a site that has forgotten the first answers it.
FIRST, NEAR_TO_FIRST = "stay ~ I(age > 50)", "stay ~ I(age > 51)"
needs_prlimit = pytest.mark.skipif(sys.platform != "linux", reason="it changes a running process's limits")


@pytest.fixture
def study(launch, tmp_path):
    return Study(launch, tmp_path)


async def start(study, *agents_flags):
    return await study.server(sites="a"), await study.agent("a", *agents_flags)


async def assert_remembers_the_first_job(study):
    await start(study)
    async with study.connect() as analyst:
        assert_same_fit(await analyst.result(1), pooled(FIRST, [WARDS["a"]]))
        with pytest.raises(fedlsq.InputError, match="job 1"):
            await analyst.fit(NEAR_TO_FIRST)


@contextmanager
def full_disk(service, room=0):
    """While this lasts, the service can write to no file beyond its first `room` bytes."""
    before = resource.prlimit(service.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(service.pid, resource.RLIMIT_FSIZE, (room, before[1]))
    yield
    resource.prlimit(service.pid, resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("SIGTERM", 0),
        pytest.param("SIGHUP", 0, marks=pytest.mark.slow),
        pytest.param("SIGINT", 130, marks=pytest.mark.slow),
        pytest.param("SIGKILL", -signal.SIGKILL, marks=pytest.mark.slow),
    ],
)
async def test_after_a_stop_the_named_files_hold_everything(study, tmp_path, name, code):
    services = await study.server("--log", tmp_path / "run.jsonl", sites="a"), await study.agent("a")
    async with study.connect() as analyst:
        await analyst.fit(FIRST)
    for service in services:
        service.signal(getattr(signal, name))
        assert await service.exit_code() == code
    files = [*tmp_path.glob("*/*"), tmp_path / "run.jsonl"]
    assert {path.name for path in files} == {SERVER_FILE, SITE_FILE, AUDIT_FILE, "lock", "run.jsonl"}
    assert {stat.S_IMODE(path.stat().st_mode) for path in files} == {0o600}
    for path in files:
        if path.suffix != ".sqlite":
            path.unlink()
    await assert_remembers_the_first_job(study)


@pytest.mark.slow
async def test_under_nohup_a_hangup_is_ignored_and_a_relay_stops_like_an_agent(study, launch):
    await study.server(sites="a,b")
    below = free_address()
    site = [study.files["a"], "--study", study.folder / "a", "--name", "a"]
    links = ["--connect", study.address, "--bind", below, "--agents", 1]
    relay = await launch("relay", *site, *links, program=["nohup", *COMMAND])
    await study.agent("b", address=below)
    async with study.connect() as analyst:
        await analyst.fit("stay ~ age")
        relay.signal(signal.SIGHUP)
        assert (await analyst.fit("stay ~ sex")).nobs == 160
    relay.signal(signal.SIGTERM)
    assert await relay.exit_code() == 0


def run_from_the_manual(page, heading, folder):
    """Run the first block of commands under a heading."""
    section = (DOCS / page).read_text().partition(f"# {heading}\n")[2]
    commands = re.search(r"```sh\n(.*?)```", section, re.DOTALL)[1]
    subprocess.run(["sh", "-ec", commands.replace("records/", "a/")], cwd=folder, check=True)


@pytest.mark.slow
async def test_the_manuals_backup_of_running_services_restores_them(study, tmp_path):
    if not shutil.which("sqlite3"):
        pytest.fail("this test needs apt-get install sqlite3")
    services = await start(study)
    async with study.connect() as analyst:
        await analyst.fit(FIRST)
    for page, folder in (("running-a-server.md", "study"), ("running-a-site.md", "a")):
        run_from_the_manual(page, "Backing up and restoring", tmp_path)
        (tmp_path / "backup").rename(tmp_path / f"{folder}.backup")
    assert {stat.S_IMODE(path.stat().st_mode) for path in tmp_path.glob("*.backup/*")} == {0o600}
    for service, folder in zip(services, ("study", "a"), strict=True):
        await service.kill()
        shutil.rmtree(tmp_path / folder)
        shutil.copytree(tmp_path / f"{folder}.backup", tmp_path / folder)
    await assert_remembers_the_first_job(study)


@pytest.mark.slow
@pytest.mark.parametrize("fate", ["is gone", "is empty"])
async def test_a_folder_that_has_lost_its_store_is_refused(study, launch, tmp_path, fate):
    # With the audit log elsewhere, the folder still shows that it was in use.
    flags = ["--audit", tmp_path / "elsewhere.jsonl"]
    services = await start(study, *flags)
    async with study.connect() as analyst:
        await analyst.fit(FIRST)
    for service in services:
        await service.kill()
    for store in list(tmp_path.glob("*/*.sqlite")):
        store.unlink()
        if fate == "is empty":
            store.touch()
    for _ in range(2):
        server = await launch(
            "server", "--study", tmp_path / "study", "--sites", "a", "--bind", study.address
        )
        for service in (server, await study.agent("a", *flags)):
            assert await service.exit_code() == 2
            assert re.search(rf"\.sqlite {fate}.*Restore it from a backup", service.err.text)


DAMAGE = [
    "UPDATE results SET zlib_json = substr(zlib_json, 1, 50) WHERE job = :job",
    "UPDATE results SET zlib_json = 7 WHERE job = :job",
    f"UPDATE results SET zlib_json = x'{zlib.compress(b'{not JSON').hex()}' WHERE job = :job",
    f"UPDATE results SET zlib_json = x'{zlib.compress(b'[]').hex()}' WHERE job = :job",
    "DELETE FROM results WHERE job = :job",
    "UPDATE jobs SET asked = '{\"kind' WHERE id = :job",
    "UPDATE jobs SET asked = CAST(x'ff80' AS TEXT), submitted = 1e300 WHERE id = :job",
    "UPDATE jobs SET state = 'dome' WHERE id = :job",
    "UPDATE jobs SET state = 'queued', asked = '[]' WHERE id = :job",
    "UPDATE jobs SET state = 'running', spec = CAST(x'ff80' AS TEXT) WHERE id = :job",
]


@pytest.mark.slow
async def test_a_damaged_job_is_that_jobs_error_alone(study):
    server, _ = await start(study)
    async with study.connect() as analyst:
        for _ in range(len(DAMAGE) + 1):
            model = await analyst.fit("stay ~ age")
    await server.kill()
    with closing(sqlite3.connect(study.folder / "study" / SERVER_FILE)) as connection, connection:
        for job, statement in enumerate(DAMAGE, 1):
            connection.execute(statement, {"job": job})
    server = await study.server(sites="a")
    async with study.connect() as analyst:
        assert (await analyst.fit("stay ~ sex")).nobs == 80
        for job in range(1, len(DAMAGE) + 1):
            with pytest.raises(fedlsq.FedlsqError, match=f"job {job} is damaged.*submit the job again"):
                await analyst.result(job)
        assert (await analyst.result(len(DAMAGE) + 1)).summary() == model.summary()
        assert len(await analyst.jobs()) == len(DAMAGE) + 2
    listing = await study.ask("jobs")
    assert await listing.exit_code() == 0
    await server.err.wait_for("warning: the result of job 1 is damaged")


@pytest.mark.slow
async def test_a_result_with_a_damaged_page_is_that_jobs_error_alone(study):
    server, _ = await start(study)
    async with study.connect() as analyst:
        await analyst.fit("stay ~ age"), await analyst.fit("stay ~ sex")
    await server.kill()
    path, marker = study.folder / "study" / SERVER_FILE, b"\xee" * 4092
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute("UPDATE results SET zlib_json = ? WHERE job = 1", [marker * 5])
    # A long value lies in a chain of pages, each of which starts with the number of the next.
    content = bytearray(path.read_bytes())
    page = content.index(marker) // 4096 * 4096
    content[page : page + 4] = b"\x7f" * 4
    path.write_bytes(content)
    await study.server(sites="a")
    async with study.connect() as analyst:
        with pytest.raises(fedlsq.InputError, match="result of job 1 is damaged"):
            await analyst.result(1)
        assert (await analyst.result(2)).nobs == 80


@pytest.mark.slow
@needs_prlimit
async def test_on_a_full_disk_the_server_waits_and_says_why(study):
    server = await study.server(sites="a")
    kept = await study.ask("fit", "stay ~ age", "--json")
    await kept.err.wait_for("submitted as job 1")
    unwanted = await study.ask("fit", "stay ~ sex")
    await unwanted.err.wait_for("submitted as job 2")
    with full_disk(server):
        await study.agent("a")
        for follower in (server, kept):
            await follower.err.wait_for("job 1 .*can write to its --study folder, to start it: .*full")
        async with study.connect() as analyst:
            with pytest.raises(fedlsq.InputError, match=r"full.*submit the job again"):
                await analyst.fit("stay ~ bmi")
        cancel = await study.ask("jobs", 2, "--cancel")
        await cancel.err.wait_for("job 2 is stopped, and is waiting .* to record it as cancelled")
    assert (await kept.result())["x"] == pytest.approx(pooled("stay ~ age", [WARDS["a"]]).params.tolist())
    async with study.connect() as analyst:
        await until_state(analyst, 2, "cancelled")
        assert list((await analyst.jobs()).state) == ["done", "cancelled"]


@needs_prlimit
@pytest.mark.slow
async def test_a_result_for_which_there_is_no_room_is_held_until_there_is(study):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(400, 30))).add_prefix("x")
    table.to_csv(study.files["a"], index=False)
    server, agent = await start(study)
    path = study.folder / "study" / SERVER_FILE
    # Jobs still fit into the pages that the file has, and a large result does not.
    with full_disk(server, room=path.stat().st_size):
        fit = await study.ask("fit", "x0 ~ 0 + .", "--json")
        await fit.err.wait_for("to record it as done: .*full")
        # The result must come from the server's memory, and not from a second run.
        await agent.kill()
    assert (await fit.result())["x"] == pytest.approx(np.linalg.lstsq(table.iloc[:, 1:], table.x0)[0])


@needs_prlimit
@pytest.mark.slow
async def test_on_a_full_disk_a_site_answers_nothing_that_it_cannot_log_or_remember(study):
    _, agent = await start(study)
    log = study.folder / "a" / AUDIT_FILE
    await agent.err.wait_for("is connecting")
    async with study.connect() as analyst:
        with full_disk(agent), pytest.raises(fedlsq.InputError, match="it cannot write its audit log"):
            await analyst.fit(FIRST)
        assert log.read_text() == ""
        # This leaves room for one job's lines in the log, and none for the store's journal.
        with full_disk(agent, room=8000), pytest.raises(fedlsq.InputError, match="cannot keep its records"):
            await analyst.fit(FIRST)
        assert '"kind": "sum"' not in log.read_text()
        await agent.err.wait_for(rf"cannot use .*{SITE_FILE}: .*full")
        await analyst.fit(FIRST)
        with pytest.raises(fedlsq.InputError, match="job 3"):
            await analyst.fit(NEAR_TO_FIRST)
