"""A study that ran on 0.2 goes on today, and each decision of an operator means what it meant then."""

import sqlite3
from contextlib import closing

import pytest

import fedlsq
from support.processes import run_json
from support.regression import assert_same_fit, pooled
from support.studies import WARDS, Study, until_state

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]

SPENT, PENDING, DENIED = (f"stay ~ exp(age / {divisor})" for divisor in (100, 200, 300))
# It breaks two rules, of which a request of 0.2 named only the first.
UNSPENT = "stay ~ exp(age / 400) + I(age < 22)"


async def start(study, python):
    server = await study.server(sites="a,b", python=python)
    await study.agent("a", python=python)
    await study.agent("b", "--approve", python=python)
    return server


async def refusal(analyst, formula):
    with pytest.raises(fedlsq.InputError) as caught:
        await analyst.fit(formula, sites="a")
    return str(caught.value)


async def run_on_0_2(study, old):
    """Leave requests in every state, and kill the services. Return the result of job 1."""

    def decide(site, *words):
        run_json("requests", study.folder / site, *words, python=old)

    server = await start(study, old)
    async with study.connect() as analyst:
        first = await analyst.fit("stay ~ I(age > 50)", sites="a")
        for formula in (SPENT, UNSPENT, PENDING, DENIED):
            await refusal(analyst, formula)
        decide("a", "--accept", 2)
        decide("a", "--accept", 3)
        decide("a", "--deny", 5)
        await analyst.fit(SPENT, sites="a")
    for formula in ("stay ~ age", "stay ~ sex"):
        waiting = await study.ask("fit", formula)
        await waiting.err.wait_for("waiting for the operator at b")
    await server.kill()
    decide("b", "--accept", 7)
    await study.launch.close()
    return first


@pytest.mark.parametrize("has_wal", [True, False], ids=["with -wal", "without -wal"])
async def test_jobs_memory_and_requests_in_every_state_outlast_the_upgrade(
    launch, pythons, tmp_path, has_wal
):
    study = Study(launch, tmp_path)
    first = await run_on_0_2(study, pythons["0.2"])
    for store in ("study/study.sqlite", "a/site.sqlite", "b/site.sqlite"):
        wal = tmp_path / f"{store}-wal"
        assert wal.stat().st_size > (tmp_path / store).stat().st_size
        if not has_wal:
            with closing(sqlite3.connect(tmp_path / store)) as connection:
                connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
            assert not wal.exists()

    await start(study, pythons["today"])
    assert [(each["formula"], each["about"], each["state"]) for each in await study.requests("a")] == [
        (SPENT, "all limits", "used"),
        (UNSPENT, "all limits", "accepted"),
        (PENDING, "all limits", "pending"),
        (DENIED, "all limits", "denied"),
    ]
    async with study.connect() as analyst:
        await until_state(analyst, 7, "done")
        await until_state(analyst, 8, "waiting")
        assert (await analyst.jobs()).state.tolist() == ["done", *["refused"] * 4, "done", "done", "waiting"]
        assert (await analyst.result(1)).to_dict() == first.to_dict()
        assert_same_fit(await analyst.result(7), pooled("stay ~ age", [WARDS["a"], WARDS["b"]]))
        assert [(each["about"], each["state"]) for each in await study.requests("b")] == [
            ("approval", "used"),
            ("approval", "pending"),
        ]
        await study.requests("b", "--accept", 8)
        await until_state(analyst, 8, "done")

        assert "differ from those of job 1" in await refusal(analyst, "stay ~ I(age > 51)")
        await study.requests("a", "--accept", 2)
        for formula in (SPENT, DENIED):
            assert "--grammar" in await refusal(analyst, formula)
        # An acceptance of 0.2 sets all limits aside, for one job.
        await study.requests("a", "--accept", 4)
        for formula in (UNSPENT, PENDING):
            assert (await analyst.fit(formula, sites="a")).nobs == 80
            assert "refused by" in await refusal(analyst, formula)
    assert list(tmp_path.rglob("*-wal")) == []
