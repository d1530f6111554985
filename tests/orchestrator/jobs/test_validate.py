"""`validate`: its figures, its word on training data, and what a site lets out for it."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

import fedlsq
from fedlsq import InputError, SitesError
from fedlsq.applying import spec_for_model
from fedlsq.shards.jobs.validate import ValidateSpec
from fedlsq.solvers.models.validation import risks
from fedlsq.solvers.sums.predictions.risk_groups import grouped_means, merged_bins
from support.outcomes import outcomes
from support.planted import hospital
from support.processes import run
from support.references import by_centre, heart_hospitals, reference
from support.regression import cut
from support.small_sites import centres, pooling_sites
from support.studies import Sites, Study, write_wards

TRAIN, TEST = outcomes(300), outcomes(300, seed=1)
MODEL = fedlsq.fit("ill ~ x + z + g", cut(TRAIN), family="binomial")
HEART = "I(num > 0) ~ age + sex + factor(cp) + thalach + exang"


def exact_auc(risks, outcome):
    events, others = risks[outcome == 1], risks[outcome == 0]
    return scipy.stats.mannwhitneyu(events, others).statistic / (len(events) * len(others))


def in_study(sites, model, **choices):
    return sites.run(spec_for_model(ValidateSpec, model, choices))


def test_the_heart_figures_are_rs_on_files_and_in_a_masked_study(data, tmp_path):
    expected, hospitals = reference(data, "validation"), heart_hospitals(data)
    model = fedlsq.fit(HEART, {"cleveland": hospitals.pop("cleveland")}, family="binomial")
    for found in (
        fedlsq.validate(model, hospitals),
        in_study(Sites(tmp_path, hospitals, masked=True), model),
    ):
        assert (found.rows, found.on_training_data, found.warnings) == (expected["rows"], "no", [])
        for name in ("brier", "calibration_intercept", "calibration_slope"):
            assert getattr(found, name) == pytest.approx(expected[name], rel=1e-8)
        assert found.auc == pytest.approx(expected["auc"], abs=0.002 if found.is_grouped else 3e-4)
        assert found.auc_std_error == pytest.approx(expected["auc_delong_std_error"], rel=0.01)


def test_harrells_c_is_rs(data):
    tables = by_centre(data, "colon_deaths")
    found = fedlsq.validate(fedlsq.fit("Surv(time, status) ~ rx + age + nodes", tables), tables)
    assert found.concordance == pytest.approx(reference(data, "concordance")["index"], rel=1e-8)
    assert (found.calibration_slope, found.on_training_data) == (pytest.approx(1), "yes")


def test_the_calibration_groups_hold_every_row_and_their_own_risks():
    found, risks = fedlsq.validate(MODEL, cut(TEST)), MODEL.predict(TEST)
    ordered = pd.DataFrame({"risk": risks, "ill": TEST.ill}).sort_values("risk")
    ends = np.cumsum([int(group.rows) for group in found.calibration])
    assert (len(ends), ends[-1]) == (10, len(TEST))
    for group, start, end in zip(found.calibration, [0, *ends], ends, strict=False):
        assert group.predicted == pytest.approx(ordered.risk[start:end].mean(), abs=0.002)
        assert group.observed == pytest.approx(ordered.ill[start:end].mean())
        wilson = sm.stats.proportion_confint(group.events, group.rows, method="wilson")
        assert group.interval == pytest.approx(wilson)


@pytest.mark.parametrize(
    ("formula", "choices"),
    [
        ("y ~ x + g", {}),
        ("y ~ ns(x, df = 3) + scale(z)", {"weights": "w"}),
        ("score ~ x + (1 | person)", {}),
        ("score ~ x + (x | person)", {}),
        ("count ~ x + (1 | person)", {"family": "poisson"}),
        ("count ~ x + offset(log(z))", {"family": "poisson"}),
        ("count ~ x + g", {"family": "negative-binomial"}),
        ("cost ~ x", {"family": "gamma", "cluster": "person"}),
    ],
)
def test_a_number_is_judged_by_its_errors(formula, choices):
    model = fedlsq.fit(formula, cut(TRAIN), **choices)
    found = fedlsq.validate(model, cut(TEST.drop(columns="person")))
    y, weights = TEST[formula.split()[0]], TEST.w if "weights" in choices else None
    errors = np.average((y - model.predict(TEST)) ** 2, weights=weights)
    about_mean = np.average((y - np.average(y, weights=weights)) ** 2, weights=weights)
    assert [found.rmse, found.r_squared] == pytest.approx([errors**0.5, 1 - errors / about_mean], rel=1e-10)
    assert found.predicted == pytest.approx(np.average(model.predict(TEST), weights=weights))
    assert "auc" not in found.to_dict()


def test_counts_of_trials_and_whole_weights_stand_for_their_rows():
    columns = ["ill", "g", "k"]
    model = fedlsq.fit("ill ~ g + k", cut(TRAIN), family="binomial")
    counted = [frame.groupby(columns).size().rename("n").reset_index() for frame in (TRAIN, TEST)]
    trials = [frame.groupby(["g", "k"]).ill.agg(yes="sum", n="size").reset_index() for frame in (TRAIN, TEST)]
    expected = fedlsq.validate(model, cut(TEST))
    assert expected.auc == pytest.approx(exact_auc(model.predict(TEST), TEST.ill), abs=1e-12)
    for formula, (train, test), weights in [
        ("ill ~ g + k", counted, "n"),
        ("cbind(yes, n - yes) ~ g + k", trials, None),
    ]:
        found = fedlsq.validate(fedlsq.fit(formula, [train], family="binomial", weights=weights), [test])
        for name in ("auc", "auc_std_error", "brier", "calibration_slope", "calibration_slope_std_error"):
            assert getattr(found, name) == pytest.approx(getattr(expected, name), rel=1e-7), name


@pytest.mark.parametrize(
    ("formula", "rows", "weights", "lacking", "cause"),
    [
        ("ill ~ x", TEST[TEST.ill == 0], None, "auc", "every row has no event"),
        ("ill ~ 1", TEST, None, "calibration_slope", "all the predictions are the same"),
        ("ill ~ x", TEST.assign(ill=1 * (TEST.x > 0)), None, "calibration_slope", "separate the outcomes"),
        ("ill ~ x", TEST, "w", "auc_interval", "weights are not numbers of patients"),
    ],
)
def test_what_cannot_be_computed_is_named(formula, rows, weights, lacking, cause):
    found = fedlsq.validate(fedlsq.fit(formula, [TRAIN], family="binomial", weights=weights), [rows])
    assert found.to_dict()[lacking] is None
    assert any(cause in warning for warning in found.warnings)
    assert "nan" not in found.summary()
    assert type(found)._from_stored(found._stored()).summary() == found.summary()


def test_training_data_is_recognised_under_any_names_and_other_data_is_not():
    named = dict(zip("abc", cut(TRAIN), strict=True))
    model = fedlsq.fit("ill ~ x", named, family="binomial")
    cases = [
        ([TRAIN[::-1]], {}, "yes"),
        ({"a": named["a"], "new": TEST}, {}, "maybe"),
        (named, {"subset": "z > 2"}, "maybe"),
        (dict(zip("abc", cut(TEST), strict=True)), {}, "no"),
        ({"a": TEST}, {}, "no"),
    ]
    for tables, choices, verdict in cases:
        found = fedlsq.validate(model, tables, **choices)
        assert found.on_training_data == verdict
        assert any("training data" in warning for warning in found.warnings) == (verdict != "no")


@pytest.mark.parametrize("subset", ["!is.na(z) & x^2 < 2", "g %in% c('a', 'b')", "`is old`"])
def test_the_models_subset_holds_unless_another_is_given(subset):
    frame = TRAIN.assign(**{"is old": TRAIN.z > 2})
    model = fedlsq.fit("ill ~ x", [frame], family="binomial", subset=subset)
    assert fedlsq.validate(model, [frame]).on_training_data == "yes"
    assert fedlsq.validate(model, [frame], subset="TRUE").rows == len(frame)
    assert fedlsq.validate(model, [frame], subset="k == 1").rows == (frame.k == 1).sum()


def test_a_dot_keeps_its_columns_where_a_site_has_more(tmp_path):
    model = fedlsq.fit("ill ~ . - k", [TRAIN[["ill", "x", "g", "k"]]], family="binomial")
    found = in_study(Sites(tmp_path, {"a": TEST}), model)
    assert found.brier == pytest.approx(np.mean((model.predict(TEST) - TEST.ill) ** 2))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (TEST.drop(columns="z"), "no column 'z'"),
        (TEST.assign(g=TEST.g.replace("c", "d")), "have 'd' in 'g', but the model knows only"),
        (TEST.assign(g=TEST.k), "held text in the model's fit, but holds numbers here"),
        (TEST.assign(z=TEST.g), "held numbers in the model's fit, but holds text here"),
        (TEST.assign(x=TEST.x * 1e6), "same units"),
    ],
)
def test_rows_that_do_not_suit_the_model_are_named(rows, message):
    with pytest.raises(InputError, match=message):
        fedlsq.validate(MODEL, [rows])


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_a_model_of_several_levels_is_refused(family):
    with pytest.raises(InputError, match=f"validate is not for the family {family}"):
        fedlsq.validate(fedlsq.fit("k ~ x", [TRAIN], family=family), [TEST])


def test_a_site_effect_cannot_be_taken_to_a_new_site():
    model = fedlsq.fit("y ~ x", dict(zip("abc", cut(TRAIN), strict=True)), site_effects=True)
    assert fedlsq.validate(model, {"b": TEST}).rmse == pytest.approx(
        (TEST.y - model.predict(TEST, "b")).pow(2).mean() ** 0.5
    )
    with pytest.raises(InputError, match="none for 'new'"):
        fedlsq.validate(model, {"new": TEST})


def test_the_command_prints_saves_and_draws(tmp_path):
    MODEL.save(tmp_path / "model.json")
    [table] = write_wards(tmp_path, {"all": TEST}).values()
    done = run(
        "validate", "model.json", table, "--split-by", "k", "--out", "v.json", "--plot", "v.svg", cwd=tmp_path
    )
    saved = json.loads((tmp_path / "v.json").read_text())
    assert (done.returncode, saved["format_version"], len(saved["site_rows"])) == (0, 1, 3)
    assert f"{saved['auc']:.4g}" in done.stdout
    assert f"AUC {saved['auc']:.2f}" in (tmp_path / "v.svg").read_text()


# ---- At a site with limits ----


@given(st.lists(st.integers(0, 12), max_size=40), st.integers(2, 5))
def test_no_group_is_small_and_enough_equal_values_stay(values, fewest):
    values = np.sort(np.array(values, float))
    means = grouped_means(values, fewest)
    assert means.sum() == pytest.approx(values.sum())
    assert (np.unique(means, return_counts=True)[1] >= min(fewest, len(values))).all()
    if (np.unique(values, return_counts=True)[1] >= fewest).all():
        assert (means == values).all()


@given(st.lists(st.sampled_from([0, 0, 1, 2, 3, 9]), min_size=1, max_size=30), st.integers(2, 4))
def test_no_merged_bin_is_small_and_all_members_merge_alike(counts, fewest):
    counts = np.array(counts)
    targets = merged_bins(counts, fewest)
    merged = np.bincount(targets, counts)
    assert (merged[merged > 0] >= min(fewest, counts.sum())).all()
    assert (merged_bins(np.where(counts >= fewest, 2**45, counts), fewest) == targets).all()
    assert (targets[counts >= fewest] == np.flatnonzero(counts >= fewest)).all()


def test_no_thresholds_or_coefficients_take_a_group_apart(tmp_path):
    sites, asked = Sites(tmp_path, {"a": TEST[:100]}), []
    sites.run(spec_for_model(ValidateSpec, MODEL, {}), tamper=lambda query: asked.append(query) or query)
    request, site = asked[-2], sites.answers["a"]
    log_odds = np.sort(MODEL.predict(TEST[:100], scale="link"))
    # A threshold just below each patient and one just above would count her alone.
    around_each = np.sort(np.r_[log_odds - 1e-9, log_odds + 1e-9])
    slots = {"weights": request.slots["weights"]._replace(shape=(2, 201))}
    counts = site.share(replace(request, slots=slots, arrays={"x": MODEL.x, "thresholds": around_each}))[
        "weights"
    ]
    assert (counts.sum(), counts[counts > 0].min()) == (100, 3)

    # Tiny coefficients would write each column into digits of its own.
    packed = {"x": np.array([0, 1e-6, 1e-9, 0, 0]), "thresholds": np.linspace(-3e-6, 3e-6, 200)}
    assert np.count_nonzero(site.share(replace(request, slots=slots, arrays=packed))["weights"]) == 2
    for arrays, message in [
        ({"thresholds": np.linspace(-5, 5, 5000)}, "at most 400 rising thresholds"),
        ({"thresholds": -request.arrays["thresholds"]}, "at most 400 rising thresholds"),
        ({"x": np.array([-60 * TEST.x[:100].min(), 60, 0, 0, 0])}, "all the weight on single rows"),
    ]:
        with pytest.raises(InputError, match=message):
            site.share(replace(request, arrays={**request.arrays, **arrays}))

    # The smoothed sum may not look at one patient, by a narrow step or from far out in a tail.
    smoothed = asked[-1]
    beyond = {"centres": log_odds[:1] - 1, "shares": np.ones((2, 1)), "width": np.array(0.02)}
    for arrays, message in [({"width": np.array(1e-3)}, "width of at least"), (beyond, "single rows")]:
        with pytest.raises(InputError, match=message):
            site.share(replace(smoothed, arrays={**smoothed.arrays, **arrays}))


def test_a_validation_meets_the_limits_and_the_memory(tmp_path):
    frame = hospital(0, oddities=["age"])
    model, sites = (
        fedlsq.fit("died ~ bmi + sex", [hospital(1)], family="binomial"),
        Sites(tmp_path, {"a": frame}),
    )
    assert in_study(sites, model, check=True).refusals == {}
    assert in_study(sites, model, subset="age > 60").is_grouped
    with pytest.raises(SitesError, match="min-level-rows"):
        in_study(sites, model, subset="age < 93")
    with pytest.raises(SitesError, match="give away the difference"):
        in_study(sites, model, subset="age > 60 & age < 93")
    assert '"x"' not in json.dumps([query.scope.job for query, _ in sites.exchanges])


@pytest.mark.slow
async def test_a_study_on_real_processes_gives_pythons_results(launch, tmp_path):
    study, tables = Study(launch, tmp_path), dict(zip("abc", cut(TEST), strict=True))
    study.files = write_wards(tmp_path, tables)
    await study.server("--secure-sum")
    for name in tables:
        await study.agent(name)
    async with study.connect() as analyst:
        model = await analyst.fit("rare ~ ill + x", family="binomial", ipw="ill ~ x + g")
        validation, margins = await analyst.validate(model), await analyst.margins(model, of="ill")
        assert (await analyst.result(2)).summary() == validation.summary()
        assert "validate rare ~ ill + x" in (await analyst.jobs()).job[2]
    assert validation.on_training_data == "maybe"
    assert validation.brier == pytest.approx(fedlsq.validate(model, tables).brier)
    assert margins.means == pytest.approx(fedlsq.margins(model, tables, of="ill").means)
    assert run("audit", tmp_path / "a").stdout.count("masked sums (") == 3


@pytest.mark.slow
def test_small_sites_are_counted_together_and_no_bin_shows_a_few(tmp_path):
    frames = centres(TEST, {"big": 230, "mid": 55, "ten": 9, "four": 4, "two": 2})
    sites, histograms = pooling_sites(tmp_path, frames), []
    with pytest.MonkeyPatch.context() as patch:
        real = risks.RiskHistogram
        patch.setattr(
            risks, "RiskHistogram", lambda *fields: histograms.append(real(*fields)) or histograms[-1]
        )
        found = in_study(sites, MODEL)
    expected = fedlsq.validate(MODEL, frames)
    assert (found.rows, found.site_rows["two"]) == (300, None)
    assert [found.brier, found.calibration_slope] == pytest.approx(
        [expected.brier, expected.calibration_slope]
    )
    assert found.auc == pytest.approx(exact_auc(MODEL.predict(TEST), TEST.ill), abs=0.002)
    counts = np.array([[each.events, each.non_events] for each in histograms])
    assert counts[counts > 0].min() >= 3
