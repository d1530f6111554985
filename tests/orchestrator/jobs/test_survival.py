"""The job `survival`, `fit --every` and `predict --at`, as an analyst meets them."""

import io
import json
import re
import xml.etree.ElementTree as ET

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fedlsq
from fedlsq import InputError
from support.processes import run, run_json
from support.studies import Study, write_wards
from support.survival_cases import by_site, followed_up

pytestmark = pytest.mark.filterwarnings("ignore::fedlsq.FedlsqWarning")
FRAME = followed_up(0)
TABLES = by_site(FRAME)
FORMULA = "Surv(time, status) ~ arm"
HOSTILE = ["<script>alert(1)</script>", "_$\\frac{$\x1b[31m"]


def curves_of(rows, formula="Surv(time, status) ~ 1", **choices):
    return fedlsq.survival(formula, [pd.DataFrame(rows)], **choices)


def test_the_command_prints_saves_and_draws_what_python_returns(tmp_path):
    FRAME.to_csv(tmp_path / "all.csv", index=False)
    words = [
        "survival",
        FORMULA,
        tmp_path / "all.csv",
        "--split-by",
        "site",
        "--until",
        600,
        "--subset",
        "age > 45",
    ]
    printed = run_json(*words, "--out", tmp_path / "km.json", "--plot", tmp_path / "km.svg")
    result = fedlsq.survival(FORMULA, TABLES, until=600, subset="age > 45")
    assert printed == result.to_dict() == json.loads((tmp_path / "km.json").read_text())
    texts = [each.text for each in ET.parse(tmp_path / "km.svg").iterfind(".//{*}text")]
    kept = FRAME[(FRAME.age > 45) & (FRAME.arm == "drug")]
    at_risk = [str((kept.time > time).sum()) for time in range(0, 601, 100)]
    assert " ".join(["Number at risk", "drug", *at_risk]) in " ".join(texts)
    assert f"Log-rank p = {result.log_rank.p_value:#.2g}" in texts or "Log-rank p < 0.001" in texts


def test_a_plans_report_draws_the_curves_and_keeps_their_names_as_text(tmp_path):
    frame = FRAME.assign(arm=np.where(FRAME.arm == "drug", *HOSTILE))
    (tmp_path / "a.plan").write_text('survival "Surv(time, outcome) ~ arm" --censored alive --every 100\n')
    [job] = fedlsq.run(tmp_path / "a.plan", by_site(frame), out=tmp_path / "out").jobs
    page = (tmp_path / "out/report.html").read_text()
    assert "<script" not in page
    assert "\x1b" not in page + job.result.summary() + job.result._repr_html_()
    assert "<script" not in job.result._repr_html_()
    lines = re.findall(r'<polyline[^>]* points="([^"]*)"', page)
    assert len(lines) == 4
    heights = [float(point.split(",")[1]) for point in lines[0].split()]
    deaths = np.array(next(iter(job.result.curves.values())).incidence["death"].incidence)
    rises = heights[0] - np.array(heights[2::2])
    assert_allclose(rises / rises[-1], deaths / deaths[-1], atol=0.002)
    assert "No job was of all the rows" not in page


@pytest.mark.slow
def test_a_plot_keeps_names_as_text(tmp_path):
    frame = FRAME.assign(arm=np.where(FRAME.arm == "drug", *HOSTILE))
    fedlsq.survival("Surv(time, outcome) ~ arm", [frame], censored="alive").plot(tmp_path / "km.svg")
    texts = [each.text for each in ET.parse(tmp_path / "km.svg").iterfind(".//{*}text")]
    assert texts.count(HOSTILE[0]) == texts.count("_$\\frac{$\\x1b[31m") == 3


def test_groups_are_the_crossed_levels_of_numbers_conditions_and_text():
    frame = FRAME.assign(dose=np.resize([10, 2], len(FRAME)))
    found = fedlsq.survival(
        "Surv(time, status) ~ dose + I(age > 60) + strata(arm)", by_site(frame), every=100
    )
    assert list(found.curves) == [
        f"dose={dose}, I(age > 60)={old}" for dose in (2, 10) for old in (False, True)
    ]
    assert [curve.rows for curve in found.curves.values()] == frame.groupby(
        ["dose", frame.age > 60]
    ).size().tolist()
    as_sites = dict(list(frame.groupby(frame.site + frame.arm)))
    by_hand = fedlsq.survival("Surv(time, status) ~ dose * I(age > 60)", as_sites, every=100)
    assert found.log_rank.statistic == pytest.approx(by_hand.log_rank.statistic)
    ordered = fedlsq.survival("Surv(time) ~ factor(arm, levels = c('usual', 'drug'))", TABLES)
    assert list(ordered.curves) == ["usual", "drug"]


@pytest.mark.parametrize(
    ("unit", "until", "every"),
    [(1, None, 20), (1e-3, None, 0.01), (1e6, None, 2e7), (1, 365, 5), (1, 600, 10), (1, 7, 0.1)],
)
def test_the_step_that_is_chosen_is_round_and_divides_the_end(unit, until, every):
    found = fedlsq.survival(FORMULA, [FRAME.assign(time=FRAME.time * unit)], until=until)
    assert found.every == pytest.approx(every, 1e-12)
    assert until is None or found.curves["drug"].time[-1] == until


def test_a_time_on_the_grid_stays_there_in_spite_of_rounding():
    curve = curves_of({"time": [0.1 * 3, 0.6, 0.7, 2.1], "status": 1}, every=0.1, until=0.7).curves["all"]
    assert dict(zip(curve.time, curve.events, strict=True)) == {
        0.1: 0,
        0.2: 0,
        0.3: 1,
        0.4: 0,
        0.5: 0,
        0.6: 1,
        0.7: 1,
    }
    assert (curve.remaining, curve.median) == (1, pytest.approx(0.65))


def test_what_cannot_be_computed_is_null_and_is_named():
    rows = {"time": [1, 2, 3, 4, 9, 9], "status": [1, 1, 0, 0, 1, 0], "arm": list("aabbcc")}
    found = curves_of(rows, FORMULA, every=1, until=8)
    ended, censored, _ = found.curves.values()
    assert (ended.std_error[-1], ended.low[-1], ended.restricted_mean) == (None, None, 1.5)
    assert (censored.median, censored.restricted_mean) == (None, None)
    assert found.warnings == ["the restricted mean is not computed for 'b', whose follow-up ends before 8"]
    assert re.search(r"b +2 +0 +not reached +not computed", found.summary())

    apart = fedlsq.survival(FORMULA, dict(list(FRAME.groupby("arm"))))
    assert apart.log_rank is None
    assert "the log-rank test is not computed" in " ".join(apart.warnings)
    assert re.search("log-rank +not computed", apart.summary())

    late = fedlsq.survival("Surv(entry, time, status) ~ arm", TABLES, weights="w", every=50)
    assert set(late.curves["drug"].std_error) == {None}
    lost = FRAME[np.ceil(FRAME.entry / 50) == np.ceil(FRAME.time / 50)]
    assert (
        f"{len(lost)}, of which {lost.status.sum()} with an event, so survival is likely too high"
        in late.warnings[0]
    )
    assert f"in no curve   {len(lost)} of those" in late.summary()
    assert "not computed for weighted rows that enter late" in late.warnings[1]

    rows = {"entry": [0, 5, 5], "time": [2, 7, 8], "status": 1}
    gap, early_end = curves_of(rows, "Surv(entry, time, status) ~ 1", every=1).warnings
    assert "nobody is at risk" in gap
    assert "falls to zero" in early_end


@pytest.mark.parametrize(
    ("formula", "choices", "message"),
    [
        ("age ~ arm", {}, r"curves need a response such as Surv\("),
        ("Surv(time, outcome) ~ arm", {}, "say with --censored which level"),
        ("Surv(time, outcome) ~ arm", {"censored": "well"}, "the levels of 'outcome' are 'alive', 'death'"),
        ("Surv(time, status + (age > 60)) ~ arm", {}, "say with --censored"),
        ("Surv(time, status) ~ age", {}, "identifier|too wide|groups"),
        ("Surv(time, status) ~ ns(age, 2)", {}, "divide a number into ranges"),
        ("Surv(time, status) ~ Site", {}, "not taken apart for each site"),
        ("Surv(time, status) ~ arm + offset(age)", {}, "curves take no offset"),
        (FORMULA, {"every": 0}, "--every must be a length of time above zero"),
        (FORMULA, {"every": "soon"}, "--every must be a length of time above zero"),
        (FORMULA, {"until": float("nan")}, "--until must be a length of time above zero"),
        (FORMULA, {"every": 90, "until": 365}, "a multiple of --every, such as 360 or 450"),
        (FORMULA, {"every": 1e-6}, "more than 16,384 times"),
    ],
)
def test_a_mistake_in_curves_is_named(formula, choices, message):
    with pytest.raises(InputError, match=message):
        fedlsq.survival(formula, TABLES, **choices)


def test_a_mistake_in_a_model_with_one_baseline_is_named():
    for formula, message in (
        ("Surv(time, outcome) ~ arm", r"name the event, as in Surv\(time, outcome == 'yes'\)"),
        ("age ~ arm", "--every is for a Cox model"),
        (f"{FORMULA} + (1 | Site)", "cannot go with random effects"),
        (f"{FORMULA} + strata(outcome)", "cannot go with strata"),
    ):
        with pytest.raises(InputError, match=message):
            fedlsq.fit(formula, TABLES, every=50)
    stratified, shared = (fedlsq.fit(f"{FORMULA} + age", TABLES, every=every) for every in (None, 50))
    for model, choices, message in (
        (stratified, {"at": 100}, "fit it with --every"),
        (shared, {"at": [100, 200]}, "at must be one number"),
        (shared, {"at": 2000}, "from 0 to 1000, where the follow-up ends"),
        (shared, {"at": float("nan")}, "from 0 to 1000"),
        (shared, {"at": 100, "scale": "link"}, "cannot go with --scale link"),
    ):
        with pytest.raises(InputError, match=message):
            model.predict(FRAME, **choices)
    with pytest.warns(fedlsq.FedlsqWarning, match="so these are the risks by 100"):
        assert (shared.predict(FRAME, at=149) == shared.predict(FRAME, at=100)).all()
    with pytest.raises(InputError, match="do not have the same --every"):
        shared.lr_test(fedlsq.fit(FORMULA, TABLES))
    assert shared.lr_test(fedlsq.fit(FORMULA, TABLES, every=50)).df_num == 1


def test_late_entry_gets_a_grid_that_loses_no_row():
    found = fedlsq.survival("Surv(entry, time, status) ~ 1", TABLES)
    assert (found.every, found.curves["all"].rows) == (0.5, len(FRAME))


def test_a_step_beyond_the_follow_up_is_warned_of():
    for job in (fedlsq.survival, fedlsq.fit):
        assert "within the first interval" in job(FORMULA, TABLES, every=5000).warnings[0]
    assert not fedlsq.survival(FORMULA, TABLES, every=500, until=500).warnings


def test_a_separated_model_has_no_baseline():
    model = fedlsq.fit(FORMULA, [FRAME.assign(status=FRAME.status * (FRAME.arm == "drug"))], every=100)
    assert model.separated == ["arm[T.usual]"]
    with pytest.raises(InputError, match="no baseline"):
        model.predict(FRAME, at=100)


def test_one_baseline_does_not_depend_on_where_the_rows_are():
    formula = "Surv(entry, time, status) ~ arm + scale(age)"
    tables = TABLES | {"empty": TABLES["s0"].assign(time=np.nan), "calm": TABLES["s0"].assign(status=0)}
    model, whole = (
        fedlsq.fit(formula, each, every=50, cov="HC0") for each in (tables, [pd.concat(tables.values())])
    )
    assert_allclose([model.x, model.bse], [whole.x, whole.bse], 1e-8)


@pytest.mark.slow
def test_the_command_predicts_risks_from_a_saved_model(tmp_path):
    model = fedlsq.fit(f"{FORMULA} + age", TABLES, every=50)
    model.save(tmp_path / "model.json")
    FRAME[:5].to_csv(tmp_path / "new.csv", index=False)
    printed = run(
        "predict", tmp_path / "model.json", tmp_path / "new.csv", "--at", 500, "--interval", "confidence"
    )
    assert_allclose(
        pd.read_csv(io.StringIO(printed.stdout)), model.predict(FRAME[:5], at=500, interval="confidence")
    )
    saved = model.to_dict()
    del saved["baseline"]["hazard"][0]
    (tmp_path / "model.json").write_text(json.dumps(saved))
    with pytest.raises(InputError, match="is not a valid model"):
        fedlsq.Model.load(tmp_path / "model.json")


@pytest.mark.slow
def test_tables_on_dask_give_the_same_curves_and_model():
    dask = pytest.importorskip("dask.dataframe")
    spread = {name: dask.from_pandas(rows, npartitions=3) for name, rows in TABLES.items()}
    assert fedlsq.survival(FORMULA, spread).curves == fedlsq.survival(FORMULA, TABLES).curves
    assert_allclose(*(fedlsq.fit(f"{FORMULA} + age", each, every=50).x for each in (spread, TABLES)))


@pytest.mark.slow
async def test_a_studys_method_gives_the_curves(launch, tmp_path):
    study, tables = Study(launch, tmp_path), dict(zip("abc", TABLES.values(), strict=True))
    study.files = write_wards(tmp_path, tables)
    await study.server("--secure-sum")
    for name in tables:
        await study.agent(name)
    async with study.connect() as analyst:
        assert not (await analyst.survival(FORMULA, check=True)).refusals
        found = await analyst.survival(FORMULA, every=500)
        assert (await analyst.result(2)).curves == found.curves
    expected = fedlsq.survival(FORMULA, tables, every=500)
    assert found.log_rank.statistic == pytest.approx(expected.log_rank.statistic)
    assert [sum(each.events) for each in found.curves.values()] == FRAME.groupby("arm").status.sum().tolist()
