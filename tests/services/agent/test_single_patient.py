"""One patient of a site is unique. No door into a sum may show her, and ordinary uses of each door pass."""

import re

import numpy as np
import pandas as pd
import pytest

import fedlsq
from fedlsq import SitesError
from support.plans import spec_of
from support.planted import hospital
from support.studies import Sites

HER_SITE = hospital(0, oddities=["age", "ecmo", "visits", "ward"])
OTHERS = {"b": hospital(1), "c": hospital(2)}


def alone(tmp_path, frame=HER_SITE, **guards):
    return Sites(tmp_path, {"a": frame}, **guards)


def refusal(sites, command):
    with pytest.raises(SitesError) as caught:
        sites.command(command)
    return caught.value


@pytest.mark.parametrize(
    "command",
    [
        "describe --by ward",
        "describe --by ecmo",
        "fit 'stay ~ age + bmi + hiv' --cluster ecmo",
        "fit 'stay ~ age + (1 | ecmo)'",
        "fit 'Surv(stay, died) ~ bmi + strata(ecmo)'",
        "fit 'I(stay + pmax(age - 92, 0) * bmi) ~ 1'",
        "fit 'I(stay + ecmo * bmi) ~ 1'",
        "fit 'I(stay * visits) ~ 1'",
        "fit 'stay ~ offset(pmax(age - 92, 0) * bmi)'",
        "fit 'died ~ offset(log(visits))' --family poisson",
        "fit 'stay ~ I(bmi + ecmo * lab)'",
        "fit 'stay ~ pmin(age, 92)'",
        "fit 'stay ~ 1' --weights visits",
        "fit 'died ~ bmi' --weights visits --family binomial",
        "fit 'Surv(stay + ecmo * bmi, died) ~ sex'",
        "fit 'stay ~ 1' --subset 'age != 93 | hiv == 1'",
        "fit 'stay ~ 1' --subset 'bmi + 100 * ecmo > 26 & age > 92'",
        "fit 'stay ~ I(sex == \"F\" | age > 92)'",
        "fit 'stay ~ I(sex == \"F\" & !is.na(ward))'",
    ],
)
def test_she_enters_no_sum_apart_from_the_others(tmp_path, command):
    error = refusal(alone(tmp_path), command)
    assert (error.sites, error.rules) == (["a"], {"a": "min-level-rows"})


@pytest.mark.parametrize("formula", ["stay ~ 1", "stay ~ sex * ward"])
def test_one_wild_weight_cannot_make_a_fit_her_own(tmp_path, formula):
    weights = np.random.default_rng(0).uniform(1, 20, 200)
    sites = alone(
        tmp_path, OTHERS["b"].assign(usual=weights, large=[200, *weights[1:]], wild=[5e4, *weights[1:]])
    )
    assert "'wild' singles out a row" in str(refusal(sites, f"fit '{formula}' --weights wild"))
    for column in ("usual", "large"):
        assert sites.fit(formula, weights=column).converged


def test_masks_and_site_effects_change_nothing_about_that(tmp_path):
    sites = Sites(tmp_path, {"a": HER_SITE} | OTHERS, masked=True)
    for command in ("describe --by ward", "fit 'stay ~ age + bmi' --cluster ecmo --site-effects"):
        assert refusal(sites, command).sites == ["a"]
    assert not any("sum" in line["sent"]["kind"] for line in sites.audit("b"))


def test_ordinary_uses_of_the_same_doors_pass_in_one_study(tmp_path):
    random = np.random.default_rng(3)
    # Most patients have one visit, and some have two.
    patient = np.concatenate([np.arange(170), np.arange(30)])
    frame = hospital(0).assign(
        patient=patient, weight=random.uniform(0.5, 3, 200), days=random.integers(1, 9, 200)
    )
    sites = alone(tmp_path, frame)
    for command in [
        "fit 'stay ~ age + bmi' --cluster patient",
        "fit 'stay ~ age + bmi' --cluster ward",
        "fit 'stay ~ age + (1 | patient)'",
        "fit 'Surv(stay, died) ~ bmi + strata(ward)'",
        "fit 'I(stay + pmax(age - 65, 0) * bmi) ~ 1'",
        "fit 'died ~ age + offset(log(days))' --family poisson",
        "fit 'stay ~ age' --weights weight",
        "fit 'stay ~ age' --weights visits",
        "fit 'stay ~ ecmo + age' --subset 'age > 75 | hiv == 1'",
    ]:
        choices = spec_of(command).model_dump(exclude_defaults=True, exclude={"kind"})
        pooled = fedlsq.fit(choices.pop("formula"), [frame], **choices)
        assert sites.command(command).x == pytest.approx(pooled.x, nan_ok=True), command


def test_a_check_says_the_same_whatever_her_other_values_are(tmp_path):
    answers = []
    for hiv in (0, 1):
        (tmp_path / str(hiv)).mkdir()
        frame = HER_SITE.copy()
        frame.loc[0, "hiv"] = hiv
        sites = Sites(tmp_path / str(hiv), {"a": frame, "b": OTHERS["b"]})
        check = sites.command("fit 'stay ~ 1' --check --subset 'age != 93 | hiv == 1'")
        assert (list(check.refusals), list(check.site_rows)) == (["a"], ["b"])
        assert [request.note.spec.check for request in sites.requests().all()] == [True]
        answers.append(check.summary())
    assert answers[0] == answers[1]


def test_a_site_that_refuses_only_the_final_design_gives_no_count_either(tmp_path):
    wild = HER_SITE.assign(lab=[1e9, *HER_SITE.lab[1:]])
    check = Sites(tmp_path, {"a": wild, "b": OTHERS["b"]}).command("fit 'stay ~ lab' --check")
    assert (list(check.refusals), list(check.site_rows)) == (["a"], ["b"])


def test_two_checks_cannot_count_her_in_and_out(tmp_path):
    sites = alone(tmp_path, HER_SITE.assign(id=range(200)))
    assert sites.command("fit 'stay ~ 1' --check --subset 'id < 50 & hiv == 1'").refusals == {}
    assert list(sites.command("fit 'stay ~ 1' --check --subset 'id < 50 & id > 0 & hiv == 1'").refusals) == [
        "a"
    ]


@pytest.mark.parametrize(
    "pair",
    [
        ["fit 'stay ~ 1' --subset 'age > 80'", "fit 'stay ~ 1' --subset 'age > 80 & age < 93'"],
        ["fit 'stay ~ I(age < 50)'", "fit 'stay ~ I(age < 50 | age > 92)'"],
        ["describe --by sex --column stay", "fit 'stay ~ 1' --subset 'twin == \"F\"'"],
    ],
)
@pytest.mark.parametrize("is_reversed", [False, True])
def test_the_verdict_on_a_pair_does_not_depend_on_its_order(tmp_path, pair, is_reversed):
    first, second = reversed(pair) if is_reversed else pair
    twin = HER_SITE.sex.copy()
    twin[0] = "F" if twin[0] == "M" else "M"
    sites = alone(tmp_path, HER_SITE.assign(twin=twin))
    sites.command(first)
    assert refusal(sites, second).rules == {"a": "memory"}


@pytest.mark.parametrize("is_reversed", [False, True])
def test_a_difference_that_the_analyst_made_is_no_accident_of_missing_values(tmp_path, is_reversed):
    # Forty patients lack a value of lab. Of those, she alone is 93, and she alone is in the east unit.
    lab, unit = HER_SITE.lab.mask(np.arange(200) < 40), ["east"] + ["west"] * 39 + ["east", "west"] * 80
    sites = alone(tmp_path, HER_SITE.assign(lab=lab, unit=unit))
    # No clause of the second subset is rare. The sums with lab leave her out, and those without show her.
    for subset, cause in [
        ("!is.na(lab) | age == 93", "'age == 93' in the subset"),
        ("!is.na(lab) | unit == 'east'", "the subset must differ from the rows that have 'lab'"),
    ]:
        for formula in ["stay ~ 1", "stay ~ I(0 * lab)"][:: -1 if is_reversed else 1]:
            if "lab" in formula:
                assert sites.fit(formula, subset=subset).nobs == 160
            else:
                with pytest.raises(SitesError, match=cause):
                    sites.fit(formula, subset=subset)


def with_new_patients(frame, count):
    return pd.concat([frame, hospital(9)[:count]], ignore_index=True)


@pytest.mark.parametrize("is_hidden", [True, False])
def test_a_renumbered_column_does_not_hide_that_one_patient_was_added(tmp_path, is_hidden):
    frame = OTHERS["b"]
    limits = {"allow_columns": "age,sex,stay,bmi"} if is_hidden else {}
    sites = alone(tmp_path, frame.assign(number=range(200)), limits=limits)
    sites.describe()
    sites.replace_table("a", with_new_patients(frame, 1).assign(number=range(1000, 1201)))
    assert refusal(sites, "describe").rules == {"a": "update"}


def test_a_hidden_column_may_be_renumbered_freely(tmp_path):
    frame = OTHERS["b"]
    sites = alone(tmp_path, frame.assign(number=range(200)), limits={"allow_columns": "age,stay"})
    sites.fit("stay ~ I(age > 50)")
    sites.replace_table("a", frame.assign(number=range(1000, 1200))[::-1])
    sites.fit("stay ~ I(age > 50)")
    assert sites.requests().all() == []


@pytest.mark.parametrize("command", ["describe --column bmi", "fit 'bmi ~ 1'"])
def test_three_new_patients_do_not_show_the_one_who_has_a_value(tmp_path, command):
    sites = alone(tmp_path, OTHERS["b"])
    sites.command(command)
    updated = with_new_patients(OTHERS["b"], 3)
    updated.loc[201:, "bmi"] = np.nan
    sites.replace_table("a", updated)
    assert refusal(sites, command).rules == {"a": "update"}


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("fit 'stay ~ unit + sex' --subset 'age <= 92'", "the subset"),
        ("fit 'stay ~ factor(ecmo)'", "'ecmo'"),
        ("fit 'stay ~ cut(age, c(0, 60, 92, Inf))'", "'cut(age, c(0, 60, 92, Inf))'"),
        ("fit 'stay ~ I(!is.na(ward))'", "'I(!is.na(ward))'"),
        ("fit 'stay ~ I(age %in% c(93, 94))'", "'I(age %in% c(93, 94))'"),
        ("describe --by ward", "'ward'"),
    ],
)
def test_a_refusal_is_in_the_analysts_words_and_says_what_to_do(tmp_path, command, words):
    sites = Sites(tmp_path, {"a": HER_SITE, "b": HER_SITE})
    lines = str(refusal(sites, command)).splitlines()
    assert [line.split(":")[0] for line in lines] == ["agent a", "agent b"]
    assert words in lines[0]
    assert re.search(r"\. [A-Z].*, or ask the site's operator", lines[0])
    assert not re.search(r"`|1e309|is_na|\bfit\b|\b(1|199|200) (patient|row)", lines[0])


@pytest.mark.parametrize("model", ["died ~ {}' --family binomial", "died ~ {}'", "Surv(stay, died) ~ {}'"])
def test_an_interaction_with_a_number_needs_enough_of_each_outcome_in_each_level(tmp_path, model):
    frame = hospital(0)
    frame.loc[frame.index[(frame.ward == "c") & (frame.died == 1)][1:], "died"] = 0
    sites = alone(tmp_path, frame)
    assert "within 'ward:bmi'" in str(refusal(sites, "fit '" + model.format("ward * bmi")))
    for terms in ("ward + bmi", "sex * bmi"):
        assert sites.command("fit '" + model.format(terms)).converged
