"""Two masked totals over different sites give away the difference, so each operator must accept a change."""

import pytest

from fedlsq import SitesError
from support.processes import run
from support.regression import assert_same_fit, pooled
from support.studies import WARDS, Sites, Study, ward

FRAMES = WARDS | {"d": ward(3), "e": ward(4)}
FORMULA = "stay ~ age"


def restarted(before, names, masked=True):
    """The study after every agent has been stopped, and those with these names have been started."""
    before.answers = {}
    sites = Sites(before.folder, {name: FRAMES[name] for name in names}, masked=masked)
    sites.jobs = before.jobs
    return sites


def after_one_job(folder, names, masked=True):
    sites = Sites(folder, {name: FRAMES[name] for name in names}, masked=masked)
    sites.fit(FORMULA)
    return sites


def refusing(sites, command=f"fit '{FORMULA}'"):
    with pytest.raises(SitesError) as caught:
        sites.command(command)
    assert set(caught.value.rules.values()) == {"sites"}
    return "".join(caught.value.sites)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "then", "change"),
    [("abc", "abcd", "d joined"), ("abcd", "abc", "d left"), ("abc", "abd", "d joined and c left")],
)
def test_every_operator_accepts_a_change_once_and_restarts_forget_nothing(tmp_path, first, then, change):
    sites = restarted(after_one_job(tmp_path, first), then)
    assert refusing(sites) == then
    for at, name in enumerate(then):
        sites = restarted(sites, then)
        assert refusing(sites, "describe") == then[at:]
        (request,) = sites.requests(name).all()
        assert (request.about, request.state) == ("sites", "pending")
        assert f"and then {change}. " in request.words
        assert ("would not hide this site's own sums" in request.words) == (name not in first)
        assert ("is not asked" in request.words) == ("left" in change)
        assert {line["job"] for line in sites.audit(name) if "sum" in line["sent"]["kind"]} <= {1}
        sites.requests(name).decide(request.id, "accepted")
    for _ in range(2):
        assert_same_fit(sites.fit(FORMULA), pooled(FORMULA, [FRAMES[name] for name in then]))
        sites = restarted(sites, then)
    assert [len(sites.requests(name).all()) for name in then] == [1] * len(then)


def test_a_denial_stands_and_the_old_group_goes_on(tmp_path):
    sites = restarted(after_one_job(tmp_path, "abc"), "abcd")
    refusing(sites)
    sites.accept_all()
    sites.requests("d").decide(2, "denied")
    assert refusing(sites) == "d"
    assert [request.state for request in sites.requests("d").all()] == ["denied"]
    assert restarted(sites, "abc").fit(FORMULA).nobs == 240


def test_an_acceptance_is_for_that_change_and_no_later_one(tmp_path):
    sites = restarted(after_one_job(tmp_path, "abc"), "abcd")
    refusing(sites)
    sites.accept_all()
    sites.fit(FORMULA)
    sites = restarted(sites, "abcde")
    assert refusing(sites) == "abcde"
    assert "a change of the study's sites" in run("requests", tmp_path / "e").stdout


def test_without_masks_there_is_nothing_to_accept(tmp_path):
    assert restarted(after_one_job(tmp_path, "abc", False), "abcd", False).fit(FORMULA).nobs == 320


@pytest.mark.slow
async def test_a_site_joins_a_real_study(launch, tmp_path):
    study = Study(launch, tmp_path)
    study.files["d"] = tmp_path / "d.csv"
    FRAMES["d"].to_csv(study.files["d"], index=False)

    async def start(names):
        await launch.close()
        await study.server("--secure-sum", sites=",".join(names))
        for name in names:
            await study.agent(name)

    await start("abc")
    async with study.connect() as analyst:
        await analyst.fit(FORMULA)
    await start("abcd")
    async with study.connect() as analyst:
        with pytest.raises(SitesError) as caught:
            await analyst.fit(FORMULA)
        assert caught.value.rules == dict.fromkeys("abcd", "sites")
        for name in "abcd":
            (request,) = await study.requests(name)
            await study.requests(name, "--accept", request["id"])
        assert_same_fit(await analyst.fit(FORMULA), pooled(FORMULA, [FRAMES[name] for name in "abcd"]))
