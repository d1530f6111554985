"""Running a plan in a study of real processes: refusals, checks, changed data, and a kill of each party."""

import json
import signal
from collections import Counter

import numpy as np
import pytest

import fedlsq
from fedlsq.orchestrator.cli.plans.plan_file import read_plan
from fedlsq.orchestrator.plans.plan_run import PlanRun
from fedlsq.shards.jobs.describe import DescribeSpec
from support import problems
from support.studies import WARDS, Sites, Study, until_state, write_wards

FORMULAS = ["stay ~ age", "stay ~ age + sex", "stay ~ sex", "stay ~ age * sex", "stay ~ 1"]
FITS = "".join(f'fit "{formula}"\n' for formula in FORMULAS)
# Five patients at each site, which is under the limit.
TOO_FEW = 'fit "stay ~ 1" --subset "age < 25"\n'


@pytest.fixture
def study(launch, tmp_path):
    return Study(launch, tmp_path)


async def start(study, *server_flags):
    return await study.server(*server_flags), {name: await study.agent(name) for name in "abc"}


async def run_plan(study, text, *flags):
    (study.folder / "a.plan").write_text(text)
    return await study.ask("run", study.folder / "a.plan", "--out", study.folder / "out", "--json", *flags)


def states(printed):
    return [job["state"] for job in printed["jobs"]]


async def times_done(study):
    """How often the server has finished a fit of each formula. A check takes no sum, and does not count."""
    jobs = (await (await study.ask("jobs", "--json")).result())["jobs"]
    fits = [job for job in jobs if job["kind"] == "fit" and not job.get("check")]
    return Counter(job["formula"] for job in fits if job["state"] == "done")


async def number_of(analyst, formula):
    """Wait until the server has a fit of this formula, and return its number."""
    while True:
        for number, title in (await analyst.jobs()).job.items():
            if title == f"fit {formula}":
                return number


def assert_pooled(printed, tables=WARDS):
    for formula, job in zip(FORMULAS, printed["jobs"], strict=True):
        assert job["result"]["x"] == pytest.approx(fedlsq.fit(formula, tables).x, rel=1e-8)


@pytest.mark.slow
async def test_a_refused_job_is_asked_again_and_a_finished_one_is_not(study):
    await start(study)
    text = f'describe --by sex\n{TOO_FEW}fit "stay ~ age" --sites a,b'
    first = await (await run_plan(study, text)).result(2)
    assert states(first) == ["done", "refused", "done"]
    assert "--min-rows" in first["jobs"][1]["message"]
    assert "--min-rows" in (study.folder / "out" / "report.html").read_text()
    for name in "abc":
        for request in await study.requests(name):
            await study.requests(name, "--accept", request["id"])
    async with study.connect() as analyst:
        second = (await analyst.run(study.folder / "a.plan", out=study.folder / "out")).to_dict()
    assert states(second) == ["done"] * 3
    assert [second["jobs"][at] for at in (0, 2)] == [first["jobs"][at] for at in (0, 2)]
    assert await times_done(study) == {"stay ~ age": 1, "stay ~ 1": 1}


def test_the_check_of_a_description_lists_every_refusal_and_may_take_no_sum(tmp_path):
    sites = Sites(tmp_path, WARDS | {"b": WARDS["b"][:5], "c": WARDS["c"][:6]})
    check = sites.describe(by="sex", check=True)
    assert (list(check.refusals), check.site_rows) == (["b", "c"], {"a": 80})
    (tmp_path / "large").mkdir()
    sites = Sites(tmp_path / "large")
    with pytest.raises(fedlsq.InputError, match="no part of job"):
        sites.run(DescribeSpec.of({"check": True}), instead=DescribeSpec.of({}))


@pytest.mark.slow
async def test_a_check_says_what_would_be_refused_and_no_sum_leaves(study):
    await start(study, "--secure-sum")
    text = f"describe\ndescribe --by age\n{TOO_FEW}{FITS}"
    checked = await (await run_plan(study, text, "--check")).result(2)
    assert states(checked) == ["done", "refused", "refused", *["done"] * 5]
    assert list(checked["jobs"][2]["result"]["refusals"]) == ["a", "b", "c"]
    assert not (study.folder / "out").exists()

    def operations():
        lines = map(json.loads, (study.folder / "a" / "audit.jsonl").read_text().splitlines())
        return {line["asked"].get("operation") for line in lines if "asked" in line} - {None}

    assert operations() == set()
    assert states(await (await run_plan(study, text)).result(2)) == states(checked)
    assert "cell_totals" in operations()


@pytest.mark.slow
@pytest.mark.parametrize(
    "meanwhile", ["it ends", "it goes on waiting", "it is cancelled", "the data changes"]
)
async def test_the_job_of_an_analyst_who_was_killed_is_taken_up(study, meanwhile):
    _, agents = await start(study)
    await (await run_plan(study, f'fit "{FORMULAS[0]}"')).result()
    # The second fit cannot end while one site stands still, so the analyst dies in the middle of it.
    async with study.connect() as analyst:
        agents["b"].signal(signal.SIGSTOP)
        killed = await run_plan(study, f'fit "{FORMULAS[1]}"')
        number = await number_of(analyst, FORMULAS[1])
        await killed.kill()
        if meanwhile == "it is cancelled":
            await (await study.ask("jobs", number, "--cancel")).exit_code()
        if meanwhile == "it goes on waiting":
            again = await run_plan(study, FITS)
            while len(await analyst.jobs()) == number:
                pass
        agents["b"].signal(signal.SIGCONT)
        if meanwhile in ("it ends", "the data changes"):
            await until_state(analyst, number, "done")
    tables, expected = WARDS, dict.fromkeys(FORMULAS, 1)
    if meanwhile == "the data changes":
        tables = WARDS | {"b": WARDS["b"].assign(stay=WARDS["b"].stay * 2)}
        write_wards(study.folder, {"b": tables["b"]})
        expected |= dict.fromkeys(FORMULAS[:2], 2)
    if meanwhile != "it goes on waiting":
        again = await run_plan(study, FITS)
    if meanwhile == "the data changes":
        # The site holds back an update until its operator has seen it. Until then there is no result.
        if await again.exit_code() != 0:
            assert not any(job["result"] for job in json.loads(again.out.text)["jobs"][:2])
            for request in await study.requests("b"):
                await study.requests("b", "--accept", request["id"])
        again = await run_plan(study, FITS)
    assert_pooled(await again.result(), tables)
    assert await times_done(study) == expected


@pytest.mark.slow
@pytest.mark.parametrize("victim", ["server", "agent"])
async def test_a_run_outlasts_a_restart(study, victim):
    server, agents = await start(study, "--secure-sum")
    running = await run_plan(study, FITS)
    await running.err.wait_for(r"\[2/5\]")
    if victim == "server":
        await server.kill()
        await study.server("--secure-sum")
    else:
        await agents["b"].kill()
        await study.agent("b")
    assert_pooled(await running.result())
    assert await times_done(study) == dict.fromkeys(FORMULAS, 1)


@pytest.mark.slow
@pytest.mark.parametrize("victim", ["server", "agent"])
async def test_a_party_that_stays_away_is_waited_for_once_and_the_next_run_goes_on(study, victim):
    server, agents = await start(study)
    await (await run_plan(study, f'fit "{FORMULAS[0]}"')).result()
    await server.kill()
    server = await study.server("--join-timeout", 4, "--rejoin-timeout", 4)
    running = await run_plan(study, FITS, "--server-timeout", 3)
    await running.err.wait_for(r"\[2/5\]")
    await (server if victim == "server" else agents["b"]).kill()
    printed = await running.result(4)
    assert states(printed)[0] == "done"
    assert printed["jobs"][-1]["message"].startswith("it was not asked: ")
    report = (study.folder / "out" / "report.html").read_text()
    assert "Not answered" in report

    # While it is still away, nothing can be said of the data, and the folder stays as it is.
    assert await (await run_plan(study, FITS, "--server-timeout", 1)).exit_code() == 4
    assert (study.folder / "out" / "report.html").read_text() == report
    await (study.server() if victim == "server" else study.agent("b"))
    assert_pooled(await (await run_plan(study, FITS)).result())
    assert await times_done(study) == dict.fromkeys(FORMULAS, 1)


@pytest.mark.slow
async def test_an_interrupt_cancels_the_job_and_frees_the_folder(study):
    _, agents = await start(study)
    await (await run_plan(study, "describe")).result()
    agents["b"].signal(signal.SIGSTOP)
    running = await run_plan(study, FITS)
    async with study.connect() as analyst:
        number = await number_of(analyst, FORMULAS[0])
        running.signal(signal.SIGINT)
        assert await running.exit_code() == 130
        await until_state(analyst, number, "cancelled")
    agents["b"].signal(signal.SIGCONT)
    assert_pooled(await (await run_plan(study, FITS)).result())


@pytest.mark.slow
async def test_solves_are_kept_with_a_warning_as_they_have_no_check(study):
    matrices = problems.cut(*problems.conditioned(30, 4, 50, noise=0.1), 3)
    for name, (a, b) in zip("abc", matrices, strict=True):
        study.files[name] = study.folder / f"{name}.npz"
        np.savez(study.files[name], A=a, b=b)
    await start(study)
    first = await (await run_plan(study, "solve\nsolve --ridge 1")).result()
    assert first["jobs"][0]["result"]["x"] == pytest.approx(fedlsq.solve(matrices).x)
    again = await run_plan(study, "solve\nsolve --ridge 1")
    assert await again.result() == first
    assert "cannot tell whether the sites' data has changed" in again.err.text


def test_results_of_different_data_are_not_passed_off_as_one_analysis(tmp_path):
    (tmp_path / "a.plan").write_text(FITS)
    run = PlanRun(read_plan(tmp_path / "a.plan", tmp_path), tmp_path, False, lambda line: None)
    with run.opened():
        for at, spec in enumerate(run.jobs_to_ask({})):
            run.end(spec, fedlsq.fit(spec.formula, WARDS), {"a": "1", "b": "1" if at < 2 else "2"})
        result = run.finish()
    (warning,) = result.warnings
    assert warning.startswith("the data at b changed while the plan ran")
    assert warning in result.report.read_text()
