"""With --pool-limits, small sites do ordinary work, and a total of one or two patients is refused."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import fedlsq
from fedlsq import InputError, SitesError
from fedlsq.services.server.pool_carrier import PoolCarrier
from support import catalogued
from support.plans import commands_of, spec_of
from support.planted import hospital
from support.regression import cut
from support.small_sites import SIZES, centres, pooling_sites, real_centres
from support.studies import Sites

ROWS = sum(SIZES.values())


def assert_equals_the_pooled_fit(model, command, frames):
    choices = spec_of(command).model_dump(exclude_defaults=True, exclude={"kind"})
    pooled = fedlsq.fit(choices.pop("formula"), frames, **choices)
    assert (model.terms, model.nobs, model.dropped_by_column) == (
        pooled.terms,
        pooled.nobs,
        pooled.dropped_by_column,
    )
    assert model.x == pytest.approx(pooled.x, rel=1e-7, abs=1e-9, nan_ok=True)
    assert model.bse.to_numpy() == pytest.approx(pooled.bse.to_numpy(), rel=1e-6, nan_ok=True)


def refusal(sites, command):
    with pytest.raises(SitesError) as caught:
        sites.command(command)
    return caught.value


def test_ordinary_work_passes_and_equals_the_pooled_fits(tmp_path):
    frame = hospital(0, ROWS).assign(patient=np.arange(ROWS) // 2, weight=np.linspace(0.5, 2, ROWS))
    frame["days"] = frame.stay.round()
    frame.loc[::9, "lab"] = np.nan
    sites = pooling_sites(tmp_path, frames := centres(frame))
    for command in [
        "fit 'stay ~ age * sex + lab' --cov HC3",
        "fit 'died ~ ward + hiv * sex' --family binomial --subset 'age >= 60'",
        "fit 'died ~ cut(age, c(0, 55, 70, Inf)) + scale(bmi)' --family poisson --weights weight",
        "fit 'days ~ age' --family negative-binomial",
        "fit 'Surv(stay, died) ~ bmi + strata(sex)'",
        "fit 'stay ~ age' --cluster patient",
        "fit 'stay ~ age + (1 | patient)'",
    ]:
        assert_equals_the_pooled_fit(sites.command(command), command, frames)
    assert all(sites.requests(name).all() == [] for name in frames)


@pytest.mark.slow
@pytest.mark.parametrize("example", [name for name in catalogued.KINDS if catalogued.needs_table(name)])
def test_each_kind_takes_at_most_twice_the_exchanges_plus_three(tmp_path, example):
    spec, counts = catalogued.EXAMPLES[example], {}
    for pooling in ("", "abc"):
        (folder := tmp_path / f"pool of {pooling}").mkdir()
        sites = Sites(folder, catalogued.TABLES, masked=True, pooling=pooling)
        for is_check in (True, False):
            result = sites.run(spec.model_copy(update={"check": is_check}))
            counts[pooling, is_check] = len(sites.exchanges)
    if example == "survival":
        # A pool moves fewer rows along the grid than separate sites: as many as one site with all the rows.
        (folder := tmp_path / "one site").mkdir()
        expected = Sites(folder, {"a": catalogued.FRAME}).run(spec)
        pd.testing.assert_frame_equal(result.frame(), expected.frame())
    else:
        catalogued.assert_close_to_plain_run(example, result, but_for=("quantiles", "approximate"))
    # The manual allows a grid of times six more, in which the pool agrees on the rows that move.
    extra = 3 + (6 if example == "survival" else 0)
    assert counts["", False] < counts["abc", False] <= 2 * counts["", False] + extra
    assert counts["abc", True] <= 2 * counts["", True] + (6 if example == "describe" else extra)


@pytest.mark.slow
def test_a_description_of_tiny_sites_is_that_of_the_pooled_rows(tmp_path):
    frame = hospital(1, 72)
    frame.loc[::7, "bmi"] = np.nan
    frame.loc[3::12, "ward"] = None
    # No site has enough rows to name any level or group by itself.
    sites = pooling_sites(tmp_path, centres(frame, {f"s{at}": 9 for at in range(8)}))
    found, pooled = sites.describe(by="sex"), fedlsq.describe([frame], by="sex")
    assert (found.rows, set(found.site_rows.values())) == (72, {None})
    pd.testing.assert_frame_equal(found.frame(), pooled, check_like=True)
    assert sites.describe(by="ward").groups == frame.ward.fillna("(missing)").value_counts().to_dict()
    assert_equals_the_pooled_fit(sites.command(command := "fit 'stay ~ ward * sex'"), command, [frame])


@pytest.mark.slow
def test_a_job_that_is_too_large_for_the_pool_is_judged_more_strictly_or_says_so(tmp_path, monkeypatch):
    frames = centres(hospital(0, 160), dict.fromkeys("abcd", 40))
    sites = pooling_sites(tmp_path, frames)
    expected = fedlsq.describe(frames, by="ward")
    monkeypatch.setattr("fedlsq.services.agent.site_pool._MOST_NUMBERS", 4 * 8_500)
    found = sites.describe(by="ward")
    assert found.columns["bmi"].groups["a"].mean == pytest.approx(expected.loc["bmi", "a"]["mean"])
    assert not any(query.options.get("pool") for query, _ in sites.exchanges if hasattr(query, "options"))
    monkeypatch.setattr("fedlsq.services.agent.site_pool._MOST_NUMBERS", 100)
    with pytest.raises(SitesError, match="too many columns or levels"):
        sites.fit("stay ~ age")


def with_unique_patient(at_site, oddities=("age", "ecmo", "visits", "ward", "unit")):
    sizes = {name: size for name, size in SIZES.items() if name != at_site} | {at_site: SIZES[at_site]}
    return centres(hospital(0, ROWS, oddities), sizes)


@pytest.mark.parametrize("her_site", ["two", pytest.param("big", marks=pytest.mark.slow)])
def test_one_patient_is_refused_by_all_sites_alike_and_only_her_operator_is_asked(tmp_path, her_site):
    frames = with_unique_patient(her_site)
    frames[her_site] = frames[her_site].assign(wild=[2e5, *frames[her_site].bmi[1:]])
    frames = {
        name: frame if "wild" in frame else frame.assign(wild=frame.bmi) for name, frame in frames.items()
    }
    sites = pooling_sites(tmp_path, frames)
    commands = [
        "describe --by ward",
        "describe --by unit",
        "fit 'stay ~ unit'",
        "fit 'stay ~ ecmo'",
        "fit 'ecmo ~ age' --family binomial",
        "fit 'stay ~ wild'",
        "fit 'stay ~ sex' --weights wild",
        "fit 'stay ~ age + bmi' --cluster ecmo",
        "fit 'Surv(stay, died) ~ bmi + strata(ecmo)'",
        "fit 'I(stay + pmax(age - 92, 0) * bmi) ~ 1'",
        "fit 'stay ~ 1' --weights visits",
        "fit 'stay ~ 1' --subset 'age < 93'",
        "fit 'stay ~ 1' --subset 'age > 92'",
        "fit 'stay ~ 1' --subset 'age != 93 | hiv == 1'",
    ]
    for command in commands:
        error = refusal(sites, command)
        assert (sorted(error.sites), len(set(error.reasons.values()))) == (sorted(frames), 1), command
        assert "burns" not in json.dumps(
            [answer for _, answer in sites.exchanges if isinstance(answer, dict)]
        )
    asked = {name: len(sites.requests(name).all()) for name in frames}
    assert asked[her_site] == len(commands)
    # Where she is the only one left out, or makes the clusters few, the others' patients are concerned too.
    assert all(count <= 1 for name, count in asked.items() if name != her_site)
    described = sites.describe(columns=["ecmo", "wild", "unit", "bmi"]).columns
    assert (described["ecmo"].mean, described["wild"].mean) == (None, None)
    assert "burns" not in described["unit"].levels
    assert sum(filter(None, described["unit"].levels.values())) <= ROWS - 3
    assert described["bmi"].mean == pytest.approx(pd.concat(frames.values()).bmi.mean())


@pytest.mark.slow
@pytest.mark.parametrize(("patients", "is_refused"), [(2, True), (3, False)])
@pytest.mark.parametrize("value", [1, "yes", 4.5])
def test_the_limit_is_on_the_total_however_the_patients_are_spread(tmp_path, patients, is_refused, value):
    usual = {1: 0, "yes": "no", 4.5: 2.25}[value]
    frames = {name: frame.assign(rare=usual) for name, frame in centres().items()}
    for name in ["two", "big", "few"][:patients]:
        frames[name].loc[frames[name].index[0], "rare"] = value
    sites, command = pooling_sites(tmp_path, frames), "fit 'stay ~ rare'"
    if is_refused:
        assert "at least 3 rows over all the sites" in str(refusal(sites, command))
        sites.accept_all()
    assert_equals_the_pooled_fit(sites.command(command), command, frames)


def test_a_term_that_is_undefined_for_one_patient_does_not_name_her_site(tmp_path, capsys):
    error = refusal(pooling_sites(tmp_path, with_unique_patient("two")), "fit 'stay ~ log(93 - age)'")
    assert (len(error.sites), len(set(error.reasons.values()))) == (4, 1)
    assert "at one of the sites, 'log(93 - age)' is infinite or undefined" in str(error)
    assert "two.csv, row" in capsys.readouterr().err


def test_a_count_is_withheld_if_the_opposite_subset_would_be(tmp_path):
    sites = pooling_sites(tmp_path, centres(sizes={"big": 120, "mid": 60, "less": 18, "few": 6}))
    for subset in ("sex == 'F'", "sex == 'M'", "hiv == 0"):
        assert sites.fit("stay ~ age", subset=subset).site_rows["less"] is None


def test_a_level_that_the_pool_names_is_put_at_no_site(tmp_path):
    frames = {name: frame.assign(unit=name) for name, frame in centres().items()}
    found = pooling_sites(tmp_path, frames).describe(columns=["unit"])
    assert "'big' at site 'big'; 'mid' at site 'mid'" in found.warnings[0]
    assert "too few rows are behind them over all the sites" in found.warnings[-1]


def test_an_update_of_a_tiny_site_is_one_request_even_under_an_accepted_plan(tmp_path):
    frames, plan = centres(), list(map(spec_of, ["fit 'stay ~ age'", "describe --column age"]))
    sites = pooling_sites(tmp_path, frames)
    sites.run(plan[0], plan=plan)
    sites.accept_all()
    sites.replace_table("two", pd.concat([frames["two"], hospital(5)[:1]]))
    for spec in plan:
        with pytest.raises(SitesError, match=r"agent two: .*its data has been updated"):
            sites.run(spec, plan=plan)
    assert [each.about for each in sites.requests("two").all() if each.state == "pending"] == ["update"]
    sites.accept_all()
    assert sites.run(plan[0], plan=plan).nobs == ROWS + 1


def test_both_patients_of_a_tiny_site_are_no_crowd(tmp_path):
    frames = {name: frame.assign(dose=7.5 if name == "two" else 2.5) for name, frame in centres().items()}
    sites = pooling_sites(tmp_path, frames)
    refusal(sites, "fit 'stay ~ dose'")
    assert sites.describe(columns=["dose"]).columns["dose"].mean is None


@pytest.mark.parametrize(
    ("command", "rule"),
    [
        ("fit 'stay ~ 1' --subset 'sex == \"F\"'", "min-rows"),
        ("fit 'stay ~ poly(bmi, 3) + poly(lab, 3)'", "min-rows-per-parameter"),
    ],
)
def test_too_few_rows_in_all_are_refused(tmp_path, command, rule):
    sites = pooling_sites(tmp_path, centres(sizes={"a": 7, "b": 6, "c": 5}))
    assert sites.command("fit 'stay ~ bmi + lab'").nobs == 18
    assert set(refusal(sites, command).rules.values()) == {rule}


@pytest.mark.slow
@pytest.mark.parametrize(("differing", "is_refused"), [(1, True), (2, True), (5, False)])
def test_the_memory_counts_the_difference_over_all_sites_and_across_restarts(tmp_path, differing, is_refused):
    frames = {name: frame.assign(twin=frame.hiv) for name, frame in centres().items()}
    for name, row in [("two", 0), ("big", 0), ("few", 0), ("mid", 0), ("big", 1)][:differing]:
        frames[name].loc[frames[name].index[row], "twin"] = 1 - frames[name].hiv.iloc[row]
    sites = pooling_sites(tmp_path, frames)
    sites.command("fit 'stay ~ hiv'")
    sites.restart()
    if is_refused:
        assert refusal(sites, "fit 'stay ~ twin'").rules == dict.fromkeys(frames, "memory")
    else:
        sites.command("fit 'stay ~ twin'")


@pytest.mark.parametrize(("slope", "is_refused"), [(0.1, False), (40.0, True)])
def test_a_round_is_judged_by_the_total_weight(tmp_path, monkeypatch, slope, is_refused):
    frames = centres(sizes=SIZES | {"two": 1})
    frames["two"] = frames["two"].assign(bmi=45.0)
    sites, passed_on = pooling_sites(tmp_path, frames), PoolCarrier.ask

    class Steep(PoolCarrier):
        """A server that asks for one round at a slope of its own, in which the largest bmi weighs most."""

        def ask(self, query):
            if np.shape(getattr(query, "arrays", {}).get("x")) == (2,):
                arrays = dict(query.arrays) | {"x": np.array([-45 * slope, slope])}
                yield from passed_on(self, replace(query, arrays=arrays))
                raise InputError("the round was answered")
            return (yield from passed_on(self, query))

    monkeypatch.setattr("fedlsq.services.server.offer.PoolCarrier", Steep)
    monkeypatch.setattr("fedlsq.solvers.models.newton.TOO_FAR", "no shorter step is tried")
    with pytest.raises(InputError, match="nearly all the weight" if is_refused else "the round was answered"):
        sites.command("fit 'died ~ bmi' --family poisson")


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        "fit 'stay ~ age' --site-effects",
        "fit 'stay ~ age' --cov cluster",
        "fit 'stay ~ age + (1 | Site)'",
        "fit 'stay ~ age + (1 | hospital)'",
        "fit 'stay ~ age' --cluster hospital",
        "fit 'stay ~ age' --method apc",
        "fit 'stay ~ age + hospital'",
        "fit 'stay ~ I(hospital == \"few\")'",
        'fit \'stay ~ I(hospital %in% c("few", "two"))\'',
        "fit 'stay ~ age' --subset 'hospital != \"few\"'",
        "fit 'stay ~ age' --subset 'hospital != \"mid\"'",
        "fit 'stay ~ age * I(hospital == \"mid\")'",
        "describe --by hospital",
    ],
)
def test_no_total_excuses_a_sum_that_is_one_sites_own(tmp_path, command):
    sizes = SIZES | {"two": 4}
    frames = {name: frame.assign(hospital=name) for name, frame in centres(sizes=sizes).items()}
    sites = pooling_sites(tmp_path, frames)
    refusal(sites, command)
    assert not any("sum" in line["sent"]["kind"] for name in frames for line in sites.audit(name))


def test_sites_that_each_pass_may_have_effects_of_their_own(tmp_path):
    frames = dict(zip("abc", cut(hospital(0, 300)), strict=True))
    command = "fit 'stay ~ age' --site-effects"
    assert_equals_the_pooled_fit(pooling_sites(tmp_path, frames).command(command), command, frames)


def test_three_sites_must_have_rows(tmp_path):
    frames = centres()
    frames["few"], frames["two"] = frames["few"].assign(lab=np.nan), frames["two"].assign(lab=np.nan)
    with pytest.raises(InputError, match="3 sites must add rows"):
        pooling_sites(tmp_path, frames).command("fit 'stay ~ lab'")


def test_a_site_without_the_option_adds_its_counts_and_judges_its_own_rows(tmp_path):
    frames = centres(sizes={"big": 120, "mid": 60, "two": 2})
    sites = Sites(tmp_path, frames, pooling=["two"])
    assert_equals_the_pooled_fit(sites.command(command := "fit 'stay ~ ward'"), command, frames)
    error = refusal(sites, "fit 'stay ~ age' --subset 'age > 83'")
    assert error.rules == {"mid": "min-rows"}
    assert "With --pool-limits" in str(error)
    check = sites.command("fit 'stay ~ age' --subset 'age > 83' --check")
    assert list(check.refusals) == ["mid"]


@pytest.mark.slow
def test_another_sites_group_of_the_same_name_does_not_hide_a_group_of_one(tmp_path):
    frames = centres(sizes={"big": 80, "mid": 40, "less": 30})
    sites = pooling_sites(tmp_path / "sound", frames)
    assert sites.command("fit 'stay ~ 1' --cluster unit").clusters == 6
    frames["less"] = frames["less"].assign(unit=["east", *["west"] * 29])
    sites = pooling_sites(tmp_path / "lone", frames)
    assert "makes few clusters" in str(refusal(sites, "fit 'stay ~ 1' --cluster unit"))


def test_what_two_small_sites_have_between_them_is_hidden_too(tmp_path):
    frame = hospital(0, 160)
    frame.loc[:9, "age"] = [80, *[50] * 9]
    sites = pooling_sites(tmp_path, centres(frame, {"big": 100, "mid": 50, "seven": 7, "three": 3}))
    model = sites.command("fit 'stay ~ 1' --subset 'age >= 60'")
    assert [site for site, rows in model.site_rows.items() if rows is not None] == ["big"]
    assert model.withheld_rows.used == (frame.age[:60] >= 60).sum()


def test_a_small_sites_counts_are_withheld_and_the_totals_are_right(tmp_path):
    frame = hospital(0, 128)
    frame.loc[[0, 5, 50], "bmi"] = np.nan
    frames = centres(frame, {"big": 80, "mid": 30, "less": 15, "tiny": 3})
    sites = pooling_sites(tmp_path, frames)
    model = sites.command("fit 'stay ~ bmi + ward'")
    # The next smallest site withholds too, or the count would follow from the total.
    assert model.to_dict()["site_rows"] == {
        "big": {"used": 79, "dropped": 1},
        "mid": {"used": 30, "dropped": 0},
        "less": None,
        "tiny": None,
    }
    assert (model.nobs, model.withheld_rows.dropped, model.dropped_by_column) == (125, 2, {"bmi": 3})
    model.save(tmp_path / "model.json")
    again = fedlsq.Model.load(tmp_path / "model.json")
    assert (again.summary(), again.to_dict()["format_version"]) == (model.summary(), 3)
    assert sites.describe().site_rows == {"big": 80, "mid": 30, "less": None, "tiny": None}


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        "fit 'died ~ ward + bmi' --family binomial --subset 'sex == \"F\"'",
        "describe --by sex",
    ],
)
def test_what_a_tiny_site_says_in_the_clear_does_not_depend_on_its_patients(tmp_path, command):
    said = []
    for at, (sex, ward, size) in enumerate([("F", "a", 2), ("M", "b", 2), ("F", "c", 7)]):
        frames = centres(sizes={"big": 120, "mid": 40, "few": 6, "two": 7})
        frames["two"] = frames["two"][:size].assign(sex=sex, ward=ward)
        sites = pooling_sites(tmp_path / str(at), frames)
        sites.command(command)
        reports = [answer["two"] for _, answer in sites.exchanges[1:] if "two" in answer]
        # Keys and sealed shares are random, and the pool's totals are the same at every site.
        ignored = ("pool", "fresh", "lasting", "pool_totals")
        plain = [{name: value for name, value in each.items() if name not in ignored} for each in reports]
        said.append([each for each in plain if each and list(each) != ["pool_prepares"]])
    assert said[0] == said[1] == said[2]


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.parametrize(("study", "answered"), [("indomethacin", 24), ("heart", 35)])
def test_real_plans_are_answered_backwards_and_once_accepted_none_is_refused(tmp_path, data, study, answered):
    frames, commands = real_centres(data, study), commands_of(data / "studies" / f"{study}.plan")[::-1]
    sites, plan, refused = pooling_sites(tmp_path, frames), list(map(spec_of, commands)), []
    for command in commands:
        try:
            result = sites.command(command, plan=plan)
        except SitesError:
            refused.append(command)
        else:
            if command.startswith("fit"):
                assert_equals_the_pooled_fit(result, command, frames)
    assert len(commands) - len(refused) == answered
    assert all([request.about for request in sites.requests(name).all()] == ["plan"] for name in frames)
    sites.accept_all()
    for command in refused:
        assert_equals_the_pooled_fit(sites.command(command, plan=plan), command, frames)
