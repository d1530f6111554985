"""A plan is one request at a site, and with --plans-only the site answers nothing else."""

import pandas as pd
import pytest

from fedlsq import InputError, SitesError
from fedlsq.services.server.offer import PendingError
from support.plans import commands_of, spec_of
from support.planted import hospital
from support.processes import run, run_json
from support.small_sites import centres, real_centres
from support.studies import Sites, Study, write_wards

WITHIN = ["describe --by sex", "fit 'stay ~ age'"]
OVER = ["fit 'stay ~ unit'", "fit 'stay ~ I(bmi > 26)'", "fit 'stay ~ I(twin > 26)'"]
PLAN = list(map(spec_of, WITHIN + OVER))


def table():
    """One patient is in a unit of her own, and she alone is on different sides of 26 in `bmi` and `twin`."""
    frame = hospital(0, oddities=["unit"])
    return frame.assign(bmi=[20.0, *frame.bmi[1:]], twin=[30.0, *frame.bmi[1:]])


def site(tmp_path, **guards):
    return Sites(tmp_path, {"a": table()}, **guards)


def outcome(sites, command, plan=PLAN, **how):
    try:
        sites.command(command, plan=plan, **how)
    except PendingError:
        return "waits"
    except SitesError:
        return "refused"
    return "answered"


def test_jobs_on_a_model_that_the_plan_fits_are_accepted_with_it(tmp_path):
    fit = 'fit "died ~ age + hiv" --family binomial --out m.json'
    (tmp_path / "a.plan").write_text(f"{fit}\nvalidate m.json\nmargins m.json --of hiv")
    sites = site(tmp_path, plans_only=True)
    with pytest.raises(PendingError):
        sites.run_plan(tmp_path / "a.plan")
    [request] = sites.requests().all()
    assert "in groups of at least" in request.jobs[1].words
    sites.accept_all()
    assert [job.state for job in sites.run_plan(tmp_path / "a.plan").jobs] == ["done"] * 3
    assert len(sites.requests().all()) == 1


def test_the_list_of_a_plans_jobs_says_what_masks_do_not_hide(tmp_path):
    sites = Sites(tmp_path, masked=True)
    commands = ["fit 'stay ~ age'", "fit 'stay ~ sex' --heterogeneity"]
    sites.command(commands[0], plan=list(map(spec_of, commands)))
    lines = run("requests", tmp_path / "a").stdout.splitlines()
    [at] = [at for at, line in enumerate(lines) if "In spite of the masks" in line]
    assert ("heterogeneity" in lines[at - 1], "own estimates" in lines[at]) == (True, True)


def test_the_operator_is_told_how_many_patients_a_subset_has(tmp_path):
    sites = Sites(tmp_path, {"a": hospital(0)[:5].assign(age=[70, 50, 50, 50, 50])})
    assert outcome(sites, "fit 'stay ~ 1' --subset 'age > 60'", plan=()) == "refused"
    facts = [each.facts for each in sites.requests().all()[0].refusals if "over only" in each.facts]
    assert facts == ["its sums would be over only 1 patient"]


def test_what_is_within_the_limits_runs_at_once_and_the_rest_after_one_acceptance(tmp_path):
    sites = site(tmp_path)
    assert [outcome(sites, each) for each in WITHIN + OVER] == ["answered"] * 2 + [
        "refused",
        "answered",
        "refused",
    ]
    (request,) = sites.requests().all()
    text = run("requests", tmp_path / "a").stdout
    assert "ana sent on" in text
    assert (
        "3. fit stay ~ unit   REFUSED\n       - limit --min-level-rows: 'unit' sets apart 1 patient" in text
    )
    assert "another job of the plan (fit stay ~ I(bmi > 26)) differ by 1 patient" in text
    (entry,) = run_json("requests", tmp_path / "a")["requests"]
    assert [bool(job["refusals"]) for job in entry["jobs"]] == [False, False, True, False, True]

    sites.decide("accepted", request.id)
    for commands in (OVER, OVER[::-1]):
        sites.restart()
        assert {outcome(sites, each) for each in commands} == {"answered"}
    assert len(sites.requests().all()) == 1
    assert (
        outcome(sites, "fit 'bmi ~ unit'", plan=())
        == outcome(sites, OVER[0], plan=(), analyst="ben")
        == "refused"
    )
    sites.decide("denied", request.id)
    assert (outcome(sites, OVER[0]), outcome(sites, WITHIN[1])) == ("refused", "answered")


@pytest.mark.parametrize("option", ["approve", "plans_only"])
def test_the_plan_waits_and_nothing_leaves_before_it_is_accepted(tmp_path, option):
    sites = site(tmp_path, **{option: True})
    assert {outcome(sites, each) for each in WITHIN + OVER} == {"waits"}
    assert {line["sent"]["kind"] for line in sites.audit()} == {"nothing"}
    (request,) = sites.requests().all()
    sites.decide("accepted", request.id)
    assert {outcome(sites, each) for each in (*OVER[::-1], *WITHIN, f"{OVER[0]} --check")} == {"answered"}
    assert len(sites.requests().all()) == 1
    sites.decide("denied", request.id)
    with pytest.raises(SitesError, match="denied the plan"):
        sites.command(WITHIN[1], plan=PLAN)


def accepted_site(tmp_path):
    sites = site(tmp_path, plans_only=True)
    outcome(sites, WITHIN[0])
    sites.accept_all()
    return sites


def sums_and_reports_since(sites, start):
    return [line for line in sites.audit()[start:] if line["sent"]["kind"] not in ("refusal", "nothing")]


@pytest.mark.parametrize(
    "command",
    [
        "describe",
        "describe --by sex --column age",
        "describe --by ward --check",
        "fit 'stay ~ bmi'",
        "fit 'stay ~ age' --subset 'hiv == 1'",
        "fit 'stay ~ age' --weights bmi",
        "fit 'stay ~ age' --cov HC3",
        "fit 'stay ~ age' --family gamma",
        "fit 'stay ~ age' --subset 'hiv == 1' --check",
    ],
)
def test_plans_only_answers_no_other_job_whatever_the_server_says(tmp_path, command):
    sites, other = accepted_site(tmp_path), spec_of(command)
    start = len(sites.audit())
    # The server sends it by itself, says that it is of the accepted plan, or adds it to that plan.
    assert [outcome(sites, command, plan) for plan in ((), PLAN)] == ["refused", "refused"]
    assert outcome(sites, command, [*PLAN, spec_of(command.removesuffix(" --check"))]) == "waits"
    assert sums_and_reports_since(sites, start) == []
    # Or it announces an accepted job, and then asks the other one's questions.
    announced = PLAN[0] if command.startswith("describe") else PLAN[1]
    with pytest.raises(InputError, match="no part of job"):
        sites.run(announced, instead=other.model_copy(update={"check": False}), plan=PLAN)


def test_plans_only_is_for_that_analyst_and_holds_without_an_offer(tmp_path):
    sites = accepted_site(tmp_path)
    assert outcome(sites, WITHIN[1], plan=()) == "answered"
    assert outcome(sites, WITHIN[1], plan=(), analyst="ben") == "refused"
    sites.command(WITHIN[1])
    query = sites.exchanges[-1][0]
    forged = query.scope._replace(
        job=query.scope.job.replace('"id":', '"id":9').replace("stay ~ age", "stay ~ age + 1")
    )
    with pytest.raises(InputError, match="--plans-only"):
        sites.answers["a"].share(type(query)(**vars(query) | {"scope": forged}))


def test_after_an_update_the_jobs_run_but_a_refusal_needs_a_new_request(tmp_path):
    sites = accepted_site(tmp_path)
    sites.replace_table("a", table().assign(unit=["icu", *table().unit[1:]]))
    assert (outcome(sites, WITHIN[1]), outcome(sites, OVER[0])) == ("answered", "refused")
    assert [(each.about, each.state) for each in sites.requests().all()] == [
        ("plan", "accepted"),
        ("plan", "pending"),
    ]
    assert "'icu'" in run("requests", tmp_path / "a").stdout


def test_a_description_of_a_table_that_has_gained_a_column_is_another_job(tmp_path):
    sites = accepted_site(tmp_path)
    sites.replace_table("a", table().assign(diagnosis="secret"))
    assert (outcome(sites, WITHIN[0], plan=()), outcome(sites, WITHIN[0])) == ("refused", "waits")


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.parametrize(
    ("study", "is_pooled"),
    [("indomethacin", False), ("heart at small sites", False), ("heart at small sites", True)],
)
def test_no_job_of_an_accepted_plan_is_refused(tmp_path, data, study, is_pooled):
    frames = real_centres(data, study.split()[0])
    if "small" in study:
        sizes = {f"s{size}": size for size in (2, 3, 5, 9, 12, 17, 24, 36)}
        frames = centres(pd.concat(frames.values()).sample(sum(sizes.values()), random_state=0), sizes)
    sites = Sites(tmp_path, frames, masked=True, pooling=frames if is_pooled else (), plans_only=True)
    commands = commands_of(data / "studies" / f"{study.split()[0]}.plan")
    plan = list(map(spec_of, commands))
    assert outcome(sites, commands[0], plan) == "waits"
    sites.accept_all()
    assert [each for each in commands if outcome(sites, each, plan) != "answered"] == []
    assert {len(sites.requests(name).all()) for name in frames} == {1}


@pytest.mark.slow
async def test_fedlsq_run_makes_one_request_and_goes_on_once_it_is_accepted(launch, tmp_path):
    study = Study(launch, tmp_path)
    study.files = write_wards(tmp_path, {"a": table(), "b": table()[1:].sample(frac=1, random_state=0)})
    (tmp_path / "a.plan").write_text("\n".join([*WITHIN, OVER[0]]))
    await study.server(sites="a,b")
    await study.agent("a")
    await study.agent("b", "--plans-only")
    words = ["run", tmp_path / "a.plan", "--out", tmp_path / "out", "--json"]
    analyst = await study.ask(*words)
    await analyst.err.wait_for("waiting for the operator at b")
    await study.requests("b", "--accept", 1)
    assert [job["state"] for job in (await analyst.result(2))["jobs"]] == ["done", "done", "refused"]
    await study.requests("a", "--accept", 1)
    assert {job["state"] for job in (await (await study.ask(*words)).result())["jobs"]} == {"done"}
    assert [len(await study.requests(name)) for name in "ab"] == [1, 1]
