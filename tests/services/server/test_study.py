"""A study on real processes."""

import asyncio
import json
import shutil
import signal
import sqlite3

import numpy as np
import pytest

import fedlsq
from fedlsq.messages.jobs import MAX_JOB_BYTES
from fedlsq.services.analyst import Analyst, AnalystSettings
from fedlsq.services.monitor.board import Board
from fedlsq.services.monitor.feed import watch
from fedlsq.services.monitor.metrics import BoardCollector
from fedlsq.services.monitor.web import page_state
from fedlsq.services.network.address import Address
from fedlsq.services.network.keys import Credentials, generate, read_public
from fedlsq.services.server.job_queue import MOST_OPEN_EACH
from support.problems import conditioned, cut, write_shards
from support.processes import free_address, run
from support.regression import assert_same_fit, pooled
from support.studies import WARDS, Study, until_state


@pytest.fixture
def study(launch, tmp_path):
    return Study(launch, tmp_path)


async def test_one_start_serves_job_after_job_through_a_relay_and_under_masks(study, launch):
    server, below = await study.server("--secure-sum"), free_address()
    own = [study.files["a"], "--study", study.folder / "a"]
    await launch("relay", *own, "--name", "a", "--connect", study.address, "--bind", below, "--agents", 2)
    await study.agent("b", address=below), await study.agent("c", address=below)
    async with study.connect() as analyst:
        described = (await analyst.describe(by="sex", tests=True)).loc["bmi", "(all)"]
        assert (described.rows, described.test) == (237, "Welch's t")
        for formula, cause in (("stay ~ agee", "did you mean 'age'"), ("stay ~ exp(age)", "--grammar")):
            with pytest.raises(fedlsq.InputError, match=cause):
                await analyst.fit(formula)
        with pytest.raises(fedlsq.InputError, match="under masks a job uses all the sites"):
            await analyst.fit("stay ~ age", sites=["a", "b"])
        formulas = ["stay ~ age", "stay ~ age * sex", "stay ~ bmi"]
        models = await asyncio.gather(*(analyst.fit(text, weights="age", cov="HC3") for text in formulas))
        for formula, model in zip(formulas, models, strict=True):
            assert_same_fit(model, pooled(formula, WARDS.values(), "age", "HC3"))
        assert list(models[0].data_versions) == list("abc")
        assert "<td>" in models[0]._repr_html_()
        assert list((await analyst.jobs()).state) == ["done", "failed", "refused", *["done"] * 3]
    # The blocking form works inside a running loop, as in Jupyter.
    with study.connect() as analyst:
        assert analyst.fit("stay ~ age").summary() == analyst.result(7).summary()

    board = Board(study.address)
    async for update in watch(Address.parse(study.address), Credentials(), 60):
        board.apply(update)
        break
    state = page_state(board)
    assert (state["headline"]["title"], state["has_ended"], len(state["jobs"])) == ("Ready", False, 7)
    assert state["result"]["rows"][1][0] == "age"
    (jobs,) = (family for family in BoardCollector(board).collect() if family.name == "fedlsq_jobs")
    assert {each.labels["state"]: each.value for each in jobs.samples}["done"] == 5

    single = await launch("agent", study.files["b"], "--connect", study.address)
    second = await launch(
        "server", "--study", study.folder / "study", "--sites", "a", "--bind", free_address()
    )
    assert (await single.exit_code(), await second.exit_code()) == (4, 2)
    assert "a server is already running on it" in second.err.text
    server.signal(signal.SIGTERM)
    assert await server.exit_code() == 0


@pytest.mark.slow
async def test_waiting_jobs_hold_up_nobody_and_the_commands_print_what_local_ones_do(study, launch):
    await study.server("--join-timeout", 600)
    await study.agent("a"), await study.agent("b", "--approve")
    single = await launch("agent", study.files["c"], "--connect", study.address)
    assert await single.exit_code() == 4
    assert "c was started for a single run" in single.err.text
    absent = await study.ask("fit", "stay ~ age")
    await absent.err.wait_for(r"job 1 is waiting up to 600 s for (a, |b, )*c to connect")
    words = ["fit", "stay ~ age + sex", "--test", "age = 0"]
    pending = await study.ask(*words, "--sites", "a,b")
    await pending.err.wait_for("waiting for the operator at b")
    async with study.connect() as analyst:
        assert (await analyst.fit("stay ~ age", sites="a")).agents == ["a"]
    await pending.kill()
    absent.signal(signal.SIGINT)
    assert await absent.exit_code() == 130

    (request,) = await study.requests("b")
    assert [request[name] for name in ("analyst", "state", "formula")] == ["local", "pending", words[1]]
    await study.requests("b", "--accept", request["id"])
    async with study.connect() as analyst:
        await until_state(analyst, 2, "done")
    fetched, listed = await study.ask("jobs", 2), await study.ask("jobs", "--json")
    local = await launch(*words, study.files["a"], study.files["b"], "--transport", "inline")
    assert (await fetched.exit_code(), await local.exit_code()) == (0, 0)
    assert fetched.out.text == local.out.text
    assert [job["state"] for job in (await listed.result())["jobs"]] == ["cancelled", "done", "done"]


@pytest.mark.slow
async def test_a_killed_server_loses_no_job_and_resumes_the_running_one(study):
    shards = cut(*conditioned(60, 5, 30, noise=1e-7), 3)
    study.files = dict(zip("abc", write_shards(study.folder, shards), strict=True))
    server = await study.server("--checkpoint-every", 0)
    agents = [await study.agent(name) for name in "abc"]
    choices = {"method": "dgd", "max_rounds": 400, "x0": np.arange(5.0)}
    async with study.connect() as analyst:
        long = asyncio.create_task(analyst.solve(**choices))
        await until_state(analyst, 1, "running")
        agents[0].signal(signal.SIGSTOP)
        short = asyncio.create_task(analyst.solve())
        await until_state(analyst, 2, "queued")
        await server.kill(), await agents[0].kill()
        server = await study.server()
        await study.agent("a")
        expected = fedlsq.solve(dict(zip("abc", shards, strict=True)), **choices)
        assert ((await long).x.tobytes(), (await long).rounds) == (expected.x.tobytes(), 400)
        assert (await short).converged
    assert "it goes on from its checkpoint" in server.err.text
    assert not list((study.folder / "study").glob("*checkpoint*"))


async def test_each_analyst_sees_its_own_and_keys_come_and_go(study, keys, launch):
    await study.server(*keys.listening("server"))
    agent = await study.agent("a", *keys.connecting("a"))

    def connect(name):
        return study.connect(key=keys.folder / f"{name}.key", server_key=keys.folder / "server.pub")

    for name in ("ana", "ben"):
        generate(name, "analyst", keys.folder)
    (keys.folder / "half-copied.pub").write_text("{")
    ana, ben = await connect("ana"), await connect("ben")
    await ana.fit("stay ~ age", sites="a")
    assert (await ben.jobs()).empty
    with pytest.raises(fedlsq.InputError, match="you have no job 1"):
        await ben.result(1)

    for name in ("b", "watcher"):
        with (
            Analyst(
                AnalystSettings(address=Address.parse(study.address), credentials=keys.credentials(name))
            ) as other,
            pytest.raises(fedlsq.FederationError, match="may not ask for jobs"),
        ):
            await other.jobs()
    assert "the role here must be agent" in run("agent", study.files["b"], *keys.connecting("ana")).stderr

    waiting = asyncio.create_task(ben.fit("stay ~ age"))
    await until_state(ben, 2, "waiting")
    for name in ("ben", "a"):
        shutil.move(keys.folder / f"{name}.pub", study.folder / f"{name}.pub")
    with pytest.raises(fedlsq.FederationError, match="key was removed"):
        await waiting
    assert await agent.exit_code() == 4
    assert "its key was removed" in agent.err.text
    shutil.move(study.folder / "ben.pub", keys.folder)
    await until_state(ben, 2, "cancelled")


async def test_an_analyst_may_name_the_study_and_its_keys_in_the_environment(study, keys, launch):
    generate("ana", "analyst", keys.folder)
    await study.server(*keys.listening("server"))
    await study.agent("a", *keys.connecting("a"))
    variables = {
        "FEDLSQ_CONNECT": study.address,
        "FEDLSQ_KEY": str(keys.folder / "ana.key"),
        "FEDLSQ_SERVER_KEY": str(keys.folder / "server.pub"),
    }

    async def ask(*words, code=0):
        command = await launch(*words, **variables)
        assert await command.exit_code() == code, command.err.text
        return command.out.lines

    assert await ask("jobs") == ["you have no jobs yet"]
    await ask("fit", "stay ~ agee", "--sites", "a", code=2)
    # A command with a file runs on that file, and so adds no job.
    await ask("fit", "stay ~ age", study.files["a"], "--transport", "inline")
    heading, job, message = await ask("jobs")
    assert job.split()[:2] == ["1", "failed"]
    assert heading.index("job") == job.index("fit stay ~ agee")
    assert "did you mean 'age'" in message


def test_a_name_never_implies_the_role_of_analyst(tmp_path):
    run("keygen", "analyst", "--out", tmp_path)
    assert read_public(tmp_path / "analyst.pub").role == "agent"


@pytest.mark.slow
async def test_limits_and_bad_jobs_are_refused_at_once_and_a_wait_has_an_end(study):
    await study.server("--join-timeout", 2)
    with Analyst(AnalystSettings(address=Address.parse(study.address))) as analyst:
        for spec, cause in (
            ("import os", "not valid"),
            ('{"kind": "fit", "formula": "y ~ x", "code": "1"}', "code: extra_forbidden"),
            ('{"kind": "fit", "formula": "y ~ open(x)"}', "not allowed in a formula"),
            ('{"kind": "solve", "sites": ["d"]}', "no site 'd'"),
            ('{"kind": "solve", "tol": -1}', "tol must be"),
            (json.dumps({"kind": "describe", "by": "x" * 70_000}), "over the limit of 64 KiB"),
            (" " * (MAX_JOB_BYTES + 1), "over the limit of 8,192 KiB"),
        ):
            with pytest.raises(fedlsq.InputError, match=cause):
                await analyst._ask(action="submit", spec=spec, token="t")
        for token in [0, *range(MOST_OPEN_EACH)]:
            await analyst._ask(action="submit", spec='{"kind": "solve"}', token=str(token))
        with pytest.raises(fedlsq.InputError, match="the queue is at its limit"):
            await analyst._ask(action="submit", spec='{"kind": "solve"}', token="more")
        assert len(await analyst.jobs()) == MOST_OPEN_EACH
    assert await until_state(await study.connect(), 1, "failed") == "a, b, c did not connect within 2 s"


async def test_a_single_run_takes_no_jobs_and_a_newer_folder_is_left_alone(study, federation):
    await federation.server()
    with pytest.raises(fedlsq.FederationError, match="started with --study"):
        await fedlsq.connect(federation.address)
    (folder := study.folder / "newer").mkdir()
    sqlite3.connect(folder / "study.sqlite").execute("PRAGMA user_version = 2").connection.close()
    done = run("server", "--study", folder, "--sites", "a", "--bind", study.address)
    assert (done.returncode, "from a newer release" in done.stderr) == (2, True)
