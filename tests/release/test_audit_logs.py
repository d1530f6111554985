"""`fedlsq audit` reads the logs that the earlier releases write."""

import json
from collections import Counter

import pytest

from support import problems
from support.processes import free_address, run_json
from support.studies import Study, write_wards

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]


def assert_accounts_for_every_line(found, log):
    listed = Counter()
    for entry in found["jobs"]:
        listed.update({each["kind"]: each["count"] for each in entry["sent"]})
        listed["refusal"] += sum(each["count"] for each in entry["refusals"])
    assert listed == Counter(json.loads(line)["sent"]["kind"] for line in log.read_text().splitlines())
    assert found["damaged"]["count"] == 0


@pytest.mark.parametrize("release", ["0.1", "0.2"])
async def test_single_runs(launch, pythons, tmp_path, release):
    log, python, tables = tmp_path / "log", pythons[release], list(write_wards(tmp_path).values())
    shards = problems.write_shards(tmp_path, problems.cut(*problems.conditioned(90, 6, 3, noise=0.1), 3))
    for files, words in (
        (tables, ["--formula", "stay ~ age", "--secure-sum"]),
        (tables[:1], ["--formula", "stay ~ I(age < 22)"]),
        (shards[:1], []),
    ):
        address = free_address()
        server = await launch("server", "--bind", address, "--agents", len(files), *words, python=python)
        agent = await launch("agent", files[0], "--connect", address, "--audit", log, python=python)
        for file in files[1:]:
            await launch("agent", file, "--connect", address, python=python)
        await server.exit_code(), await agent.exit_code()
    found = run_json("audit", log)
    assert [(entry["asked"], entry["sent"][-1]["kind"], entry["refused"]) for entry in found["jobs"]] == [
        ({"kind": "fit", "formula": "stay ~ age"}, "masked sum", False),
        ({"kind": "fit", "formula": "stay ~ I(age < 22)"}, "report", True),
        ({"kind": "solve"}, "sum", False),
    ]
    assert found["jobs"][1]["refusals"][0]["rule"] == "min-level-rows"
    assert_accounts_for_every_line(found, log)


async def test_a_study_of_0_2(launch, pythons, tmp_path):
    study, old = Study(launch, tmp_path), pythons["0.2"]
    await study.server(sites="a", python=old)
    await study.agent("a", python=old)
    async with study.connect() as analyst:
        await analyst.describe(by="sex")
        with pytest.raises(ValueError, match="--grammar"):
            await analyst.fit("stay ~ exp(age / 100)")
        run_json("requests", tmp_path / "a", "--accept", 2, python=old)
        await analyst.fit("stay ~ exp(age / 100)")
    found = run_json("audit", tmp_path / "a")
    described, refused, waived = found["jobs"]
    assert (described["analyst"], described["asked"]) == ("local", {"kind": "describe", "by": "sex"})
    assert (refused["job"], refused["refused"], refused["refusals"][0]["rule"]) == (2, True, "grammar")
    assert waived["remarks"] == ["the limits are set aside, by request 2"]
    assert_accounts_for_every_line(found, tmp_path / "a/audit.jsonl")
