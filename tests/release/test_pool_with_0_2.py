"""A site of 0.2 adds no counts to a pool, and takes part in the job as it always has."""

import pytest

from support.small_sites import KeyedStudy, centres

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]


async def start(launch, tmp_path, pythons, sizes):
    study = KeyedStudy(launch, tmp_path, centres(sizes=sizes))
    await study.start_server()
    await study.start_agent("old", python=pythons["0.2"])
    for name in sizes.keys() - {"old"}:
        await study.start_agent(name, "--pool-limits")
    return study


async def test_the_other_sites_pool_their_limits(launch, tmp_path, pythons):
    study = await start(launch, tmp_path, pythons, {"old": 90, "big": 60, "few": 6, "two": 2})
    result = await (await study.start_fit()).result()
    study.assert_is_pooled_fit(result)
    assert result["site_rows"]["old"] == {"used": 90, "dropped": 0}
    described = await (await study.ask("describe", "--by", "sex", "--json", *study.as_party("ana"))).result()
    assert (described["rows"], described["site_rows"]["two"]) == (158, None)
    assert '"refusal"' not in (tmp_path / "old" / "audit.jsonl").read_text()


async def test_two_current_sites_are_too_few_for_a_pool(launch, tmp_path, pythons):
    study = await start(launch, tmp_path, pythons, {"old": 90, "big": 60, "two": 2})
    analyst = await study.start_fit()
    assert await analyst.exit_code() == 2
    assert "agent two: refused by the site's limit --min-rows" in analyst.err.text
