"""Survival curves, and Cox's model with one baseline, against R on the same rounded times."""

import json
import math
import os
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fedlsq
from support.repository import call
from support.survival_cases import by_site, followed_up, hard_case

pytestmark = pytest.mark.filterwarnings("ignore::fedlsq.FedlsqWarning")
BAND = ("survival", "std_error", "low", "high")


@pytest.fixture(scope="module")
def reference(data):
    return json.loads((data / "studies/r-reference.json").read_text())


def centres(data, name):
    return dict(list(pd.read_csv(data / "studies" / name).groupby("centre")))


def test_the_colon_trials_curves_are_rs(data, reference):
    expected, tables = reference["kaplan_meier"], centres(data, "colon_deaths.csv")
    found = fedlsq.survival("Surv(time, status) ~ rx", tables, every=180)
    table = found.frame()
    for row in expected["curves"]:
        own = table.loc[row["group"].removeprefix("rx="), row["time"]]
        names = ["at_risk", "events", *BAND]
        assert_allclose(own[names], [row[name] for name in names], 1e-12)
    assert found.log_rank.statistic == pytest.approx(expected["log_rank_exact_times_within_centres"], 1e-12)
    cut_off = fedlsq.survival("Surv(time, status) ~ rx", tables, every=180, until=1800)
    means = {f"rx={group}": curve.restricted_mean for group, curve in cut_off.curves.items()}
    assert means == pytest.approx(expected["restricted_mean_to_1800"], 1e-12)
    assert cut_off.log_rank == found.log_rank


def test_the_incidence_of_progression_is_rs(data, reference):
    frame = pd.read_csv(data / "studies/mgus2.csv")
    found = fedlsq.survival(
        "Surv(months, outcome) ~ 1", [frame[::2], frame[1::2]], every=24, censored="censored"
    )
    table = found.frame().loc["all"]
    for row in reference["cumulative_incidence"]["curves"]:
        own = table.loc[row["time"], ["progression: incidence", "death: incidence", "progression: std_error"]]
        assert_allclose(own, [row["progression"], row["death"], row["progression_std_error"]], 1e-11)


def test_the_colon_trials_cox_model_and_its_risk_are_rs(data, reference):
    expected = reference["cox_shared_baseline"]
    model = fedlsq.fit("Surv(time, status) ~ rx + age + nodes", centres(data, "colon_deaths.csv"), every=180)
    assert_allclose(model.x, [*expected["estimates"].values()], 1e-9)
    assert_allclose(model.bse, [*expected["std_errors"].values()], 1e-9)
    assert model.llf == pytest.approx(expected["log_likelihood"], 1e-13)
    risk = model.predict(pd.DataFrame(expected["survival_at_1800"]["of"]), at=1800)
    assert 1 - risk[0] == pytest.approx(expected["survival_at_1800"]["is"], 1e-9)


def test_a_far_column_an_offset_and_aliased_columns_change_no_risk():
    frame = followed_up(0).assign(far=lambda rows: rows.age + 1e7, twice=lambda rows: 2 * rows.age, same=0.1)
    plain = fedlsq.fit("Surv(time, status) ~ arm + age", by_site(frame), every=50)
    odd = "Surv(time, status) ~ arm + far + twice + same + offset(far / 100)"
    model = fedlsq.fit(odd, by_site(frame), every=50)
    assert model.aliased == ["twice", "same"]
    assert_allclose(model.x[:2], plain.x - [0, 0.01], 1e-7)
    assert_allclose(*(each.predict(frame, at=300, interval="confidence") for each in (model, plain)), 1e-7)


def test_a_model_without_terms_gives_the_risk_of_its_baseline():
    frame = pd.DataFrame({"time": [1, 2, 2, 3], "status": [1, 1, 1, 0]})
    model = fedlsq.fit("Surv(time, status) ~ 1", [frame], every=1)
    risk = model.predict(frame, at=2, interval="confidence")
    assert risk.prediction[0] == pytest.approx(1 - math.exp(-(1 / 4 + 1 / 3 + 1 / 2)))
    assert (model.predict(frame, at=0) == 0).all()


def test_the_incidence_with_late_entry_has_the_errors_of_the_delta_method():
    """R's are a jackknife, which needs each row's entry and exit together."""
    found = fedlsq.survival(
        "Surv(entry, time, outcome) ~ 1", by_site(followed_up(1)), every=100, censored="alive"
    )
    curve = found.curves["all"]
    at_risk = np.array(curve.at_risk)
    hazards = (
        np.column_stack([curve.incidence[each].events for each in ("death", "relapse")]) / at_risk[:, None]
    )

    def incidence(hazards):
        return np.cumsum(np.r_[1, np.cumprod(1 - hazards.sum(axis=1))[:-1]] * hazards[:, 0])

    variance = 0
    for time, own in enumerate(hazards):
        steps = np.zeros((2, *hazards.shape), complex)
        steps[:, time] = 1e-20j * np.eye(2)
        slopes = np.column_stack([incidence(hazards + step).imag * 1e20 for step in steps])
        variance += ((slopes @ (np.diag(own) - np.outer(own, own))) * slopes).sum(axis=1) / at_risk[time]
    assert_allclose(curve.incidence["death"].std_error, np.sqrt(variance), 1e-10)


def in_r(folder, cases):
    for at, (frame, _) in enumerate(cases):
        frame.to_csv(folder / f"{at}.csv", index=False, float_format="%.17g")
    listed = [asked | {"file": str(folder / f"{at}.csv")} for at, (_, asked) in enumerate(cases)]
    (folder / "cases.json").write_text(json.dumps(listed))
    return json.loads(call("Rscript", Path(__file__).with_name("on_grid.R"), folder / "cases.json"))


def assert_same(found, expected):
    assert_allclose(np.array(found, float), np.array(expected, float), rtol=1e-8, atol=1e-8)


def compare_curve(curve, expected, asked):
    """R lists only the times at which a row leaves, and goes on after the cut-off."""
    shared = [at for at, time in enumerate(expected["time"]) if time <= (asked["until"] or math.inf)]
    own = [curve.time.index(expected["time"][at]) for at in shared]
    assert sum(curve.events) == sum(curve.events[at] for at in own)

    def compare(found, wanted):
        assert_same([found[at] for at in own], [wanted[at] for at in shared])

    has_errors = not (asked["late"] and asked["weighted"])
    for name in ("at_risk", "events", "survival"):
        compare(getattr(curve, name), expected[name])
    for name in BAND[1:] if has_errors else ():
        # Where the curve is at zero, R gives either 0 or NaN.
        wanted = [
            each if value > 1e-13 else None
            for each, value in zip(expected[name], expected["survival"], strict=True)
        ]
        compare(getattr(curve, name), wanted)
    if asked["until"] is None:
        count = 3 if has_errors else 1
        assert_same([curve.median, curve.median_low, curve.median_high][:count], expected["median"][:count])
    if curve.restricted_mean is not None:
        assert_same(curve.restricted_mean, expected["mean"])
        if has_errors and "mean_error" in expected:
            assert_same(curve.restricted_mean_std_error, expected["mean_error"])
    for event, wanted in expected.get("incidence", {}).items() if curve.incidence else ():
        compare(curve.incidence[event].incidence, wanted["incidence"])
        if not asked["late"]:
            compare(curve.incidence[event].std_error, wanted["std_error"])


def compare_case(frame, asked, expected):
    """Yield the name of each part that R could compute, once it has been found to agree."""
    times = "entry, time" if asked["late"] else "time"
    choices = {"every": asked["every"], "weights": "w" if asked["weighted"] else None}
    status, censored = ("outcome", "alive") if asked["competing"] else ("status", None)
    formula = f"Surv({times}, {status}) ~ arm"
    found = fedlsq.survival(formula, by_site(frame), until=asked["until"], censored=censored, **choices)
    assert list(found.curves) == list(expected["curves"])
    for group, curve in found.curves.items():
        compare_curve(curve, expected["curves"][group], asked)
    yield "curves"
    for test, name in ((found.log_rank, "log_rank"), (found.log_rank_by_event.get("death"), "of_deaths")):
        if test is not None and expected[name] is not None:
            assert_same(test.statistic, expected[name])
            yield name
    if expected["cox"] is not None and None not in expected["cox"]["x"]:
        model, wanted = (
            fedlsq.fit(f"Surv({times}, status) ~ arm + age", by_site(frame), **choices),
            expected["cox"],
        )
        if model.separated:
            assert np.abs(wanted["x"]).max() > 10
            return
        assert_same(model.x / model.bse, wanted["x"] / model.bse)
        assert_same(
            [*model.bse, model.null_log_likelihood, model.llf], wanted["errors"] + wanted["likelihoods"]
        )
        risk = model.predict(pd.DataFrame({"arm": ["b"], "age": [70]}), at=200, interval="confidence")
        # R has no interval for a survival that underflows.
        known = 1 if wanted["risk"][0] == 1 else 3
        assert_same(risk.iloc[0, :known], wanted["risk"][:known])
        # If only one time tells anything, there is no trend to test, and R prints its rounding errors.
        if wanted["trend"] is not None and np.abs(wanted["trend"]).max() > 1e-10:
            assert_same([test.statistic for test in model.proportional_hazards], wanted["trend"])
        yield "cox"


@pytest.mark.slow
def test_generated_hard_cases_agree_with_r(tmp_path):
    cases = [hard_case(seed) for seed in range(int(os.environ.get("CASES_ON_GRID", "48")))]
    compared = Counter()
    for seed, (case, expected) in enumerate(zip(cases, in_r(tmp_path, cases), strict=True)):
        try:
            compared.update(compare_case(*case, expected))
        except AssertionError as error:
            raise AssertionError(f"seed {seed}, {case[1]}") from error
    assert compared["curves"] == len(cases)
    assert min(compared["log_rank"], compared["cox"], 2 * compared["of_deaths"]) > len(cases) / 2


@pytest.mark.slow
def test_propensity_weighted_curves_are_rs(data, tmp_path):
    frame = pd.read_csv(data / "studies/rotterdam.csv")
    model = "hormon ~ age + meno + grade + nodes + chemo"
    fit = f"glm({model}, binomial, read.csv(commandArgs(TRUE)), epsilon = 1e-14)"
    script = f"cat(format(fitted({fit}), digits = 17))"
    propensity = np.array(call("Rscript", "-e", script, data / "studies/rotterdam.csv").split(), float)
    table = frame.rename(columns={"centre": "site", "dtime": "time", "death": "status"})
    table = table.assign(w=1 / np.where(frame.hormon, propensity, 1 - propensity), entry=0, outcome="alive")
    asked = {"every": 180, "until": 3600, "late": False, "weighted": True, "competing": False}
    [expected] = in_r(tmp_path, [(table.assign(arm=table.hormon), asked)])
    found = fedlsq.survival("Surv(time, status) ~ hormon", by_site(table), every=180, until=3600, ipw=model)
    for group in "01":
        compare_curve(found.curves[group], expected["curves"][group], asked)
    assert_same(found.log_rank.statistic, expected["log_rank"])
    assert "weighted by the propensity" in found.summary()
