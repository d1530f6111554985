"""What a site must let through: real plans in any order, and the jobs after a refusal or an update."""

import numpy as np
import pandas as pd
import pytest

from fedlsq import InputError, SitesError
from support.plans import commands_of
from support.planted import hospital
from support.studies import Sites

# How many shuffled orders of each plan are tried.
ORDERS = 3


def is_refused(sites, command):
    try:
        sites.command(command)
    except SitesError:
        return True
    except InputError as error:
        # Some lines of a plan need several sites.
        assert "site" in str(error).lower() or "group" in str(error)
    return False


def one_site(folder, frame):
    folder.mkdir()
    return Sites(folder, {"a": frame})


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize("study", ["heart", "indomethacin"])
def test_no_order_of_a_plan_has_a_job_refused_that_a_fresh_site_would_answer(tmp_path, data, study):
    frame = pd.read_csv(data / "studies" / f"{study}.csv")
    commands = commands_of(data / "studies" / f"{study}.plan")
    fresh = {
        each
        for at, each in enumerate(commands)
        if is_refused(one_site(tmp_path / f"fresh {at}", frame), each)
    }
    assert fresh == set()
    random = np.random.default_rng(0)
    orders = [commands, commands[::-1], *(random.permutation(commands).tolist() for _ in range(ORDERS))]
    for at, order in enumerate(orders):
        sites = one_site(tmp_path / f"order {at}", frame)
        assert [each for each in order if each not in fresh and is_refused(sites, each)] == [], order


def test_a_subgroup_with_missing_values_does_not_lock_out_its_level(tmp_path):
    frame = hospital(0)
    frame.loc[frame.index[frame.sex == "M"][:2], "lab"] = np.nan
    frame.loc[frame.index[frame.sex == "F"][:9], "lab"] = np.nan
    commands = ["fit 'stay ~ lab' --subset 'sex == \"M\"'", "fit 'stay ~ sex'", "describe --by sex"]
    for name, order in (("forth", commands), ("back", commands[::-1])):
        sites = one_site(tmp_path / name, frame)
        assert [each for each in order if is_refused(sites, each)] == []


@pytest.mark.parametrize("is_strict", [False, True])
def test_few_events_outside_a_subgroup_are_chance_but_a_twin_of_the_outcome_is_not(tmp_path, is_strict):
    frame = hospital(0)
    frame.loc[frame.index[frame.unit == "east"], "died"] = (np.arange(100) < 2).astype(int)
    frame["twin"] = frame.died.mask(frame.index == frame.died.idxmax(), 0)
    sites = Sites(tmp_path, {"a": frame}, strict_missing=is_strict)
    sites.command("fit 'died ~ bmi' --family binomial")
    assert is_refused(sites, "fit 'died ~ bmi' --family binomial --subset 'unit == \"west\"'") == is_strict
    assert is_refused(sites, "fit 'twin ~ bmi' --family binomial")


def test_a_column_that_almost_only_one_group_has_locks_out_nothing(tmp_path):
    frame = hospital(0)
    is_tested = (frame.sex == "M") | (frame.index == frame.index[frame.sex == "F"][0])
    sites = one_site(tmp_path / "site", frame.assign(psa=frame.lab.where(is_tested)))
    assert sites.describe().columns["psa"].rows == 101
    assert sites.describe(by="sex").columns["psa"].groups["M"].mean is None
    sites.fit("stay ~ sex")
    # Beside the description, this would give the one woman's value.
    assert is_refused(sites, "fit 'psa ~ 1' --subset 'sex == \"M\"'")


@pytest.mark.parametrize("strata", [3, 40])
def test_a_stratum_of_one_patient_never_locks_out_the_cohort(tmp_path, strata):
    frame = hospital(0).assign(centre=[999, *np.resize(np.arange(strata), 199)])
    sites = one_site(tmp_path / "site", frame)
    cox = "fit 'Surv(stay, died) ~ bmi + strata(centre)'"
    assert is_refused(sites, cox) == (strata == 3)
    sites.accept_all()
    for command in (cox, "fit 'stay ~ bmi'", "describe", "fit 'Surv(stay, died) ~ age'"):
        assert not is_refused(sites, command)


def test_an_accepted_subset_that_leaves_one_out_never_locks_out_the_cohort(tmp_path):
    sites = one_site(tmp_path / "site", hospital(0, oddities=["age"]))
    subset = "fit 'stay ~ bmi' --subset 'age < 93'"
    assert is_refused(sites, subset)
    sites.accept_all()
    for command in (subset, "fit 'stay ~ bmi'", "describe --by sex", subset):
        assert not is_refused(sites, command)


def test_an_update_is_one_request_and_then_the_study_goes_on(tmp_path):
    frame = hospital(0)
    commands = ["describe --by ward", "fit 'stay ~ sex * unit'", "fit 'stay ~ age' --subset 'hiv == 1'"]
    sites = one_site(tmp_path / "site", frame)
    assert not any(is_refused(sites, each) for each in commands)
    for count in (5, 9):
        sites.replace_table("a", pd.concat([frame, hospital(1)[:count]]))
        assert sum(is_refused(sites, each) for each in commands) >= 2
        (request,) = [each for each in sites.requests().all() if each.state == "pending"]
        assert request.about == "update"
        assert f"now has {200 + count}, with {5 if count == 5 else 4} new" in request.words
        sites.accept_all()
        sites.restart()
        assert not any(is_refused(sites, each) for each in [*commands, "fit 'bmi ~ ward + hiv'"])
    # The acceptance lifts nothing else.
    sites.replace_table("a", pd.concat([frame, hospital(1)[:9]]).assign(id=range(209)))
    sites.fit("stay ~ I(id > 100)")
    assert is_refused(sites, "fit 'stay ~ I(id > 101)'")


def test_a_site_that_has_lost_rows_warns_its_operator_and_the_analyst_once(tmp_path, capsys):
    sites = one_site(tmp_path / "site", hospital(0))
    assert sites.fit("stay ~ age").warnings == []
    sites.replace_table("a", hospital(0)[:129])
    assert "the table at a has fewer rows" in sites.fit("stay ~ age").warnings[0]
    assert "the data has 129 rows, and had 200" in capsys.readouterr().err
    assert sites.fit("stay ~ bmi").warnings == []
