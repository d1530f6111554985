"""Random slopes, against the likelihood written out with a dense covariance, and at their edges."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import fedlsq
from support.regression import cut


def visits(patients=24, seed=0, slope_sd=0.7):
    random = np.random.default_rng(seed)
    patient = np.repeat(np.arange(patients), 5)
    week = np.tile(np.arange(5.0), patients) + random.uniform(0, 0.5, len(patient))
    own = random.normal(size=(2, patients))[:, patient]
    exact = 2 * own[0] + week * (1 + slope_sd * own[1])
    frame = pd.DataFrame({"patient": patient, "week": week, "exact": exact, "arm": patient % 2})
    return frame.assign(
        w=random.integers(1, 4, len(frame)),
        z=random.normal(size=len(frame)),
        g=np.resize(list("abc"), len(frame)),
        y=exact + random.normal(size=len(frame)),
    )


FRAME = visits()


def fit(formula, frame=FRAME, **choices):
    return fedlsq.fit(formula, cut(frame), **choices)


def test_the_fit_is_at_the_top_of_the_normal_likelihood():
    model = fit("y ~ week + offset(z) + (week | patient)", ml=True, weights="w")
    a = np.column_stack([np.ones(len(FRAME)), FRAME.week])
    is_same_patient = FRAME.patient.to_numpy()[:, None] == FRAME.patient.to_numpy()

    def covariance(of_groups):
        return a @ of_groups @ a.T * is_same_patient + np.diag(model.residual_variance / FRAME.w)

    def log_likelihood(of_groups):
        return scipy.stats.multivariate_normal.logpdf(FRAME.y - FRAME.z, a @ model.x, covariance(of_groups))

    best = np.array(model.group_covariance)
    assert model.llf == pytest.approx(log_likelihood(best), abs=1e-9)
    for step in 1e-4 * np.array([[[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]]):
        assert max(log_likelihood(best + step), log_likelihood(best - step)) < model.llf
    assert_allclose(model.cov_params(), np.linalg.inv(a.T @ np.linalg.solve(covariance(best), a)), 1e-7)
    assert model.aic == pytest.approx(2 * 6 - 2 * model.llf)


def test_two_bars_are_two_terms_with_no_correlation():
    double = fit("y ~ week + (week || patient)")
    apart = fit("y ~ week + (1 | patient) + (0 + week | patient)")
    assert double.group_covariance == apart.group_covariance
    assert (double.group_covariance[0][1], double.random_terms) == (0, ["Intercept", "week"])
    assert "correlations" not in double.summary()
    assert "correlations        Intercept and week: " in fit("y ~ week + (week | patient)").summary()


def test_each_way_to_write_an_intercept_alone_is_the_random_intercept():
    expected = fit("y ~ week + (1 | patient)").group_variance
    assert fit("y ~ week + (1 || patient)").group_variance == expected
    assert fit("y ~ week + (1 + week - week | patient)").group_variance == expected


def test_a_column_far_from_zero_loses_no_digits():
    near = fit("y ~ week + (week | patient)")
    far = fit("y ~ week + (week | patient)", FRAME.assign(week=FRAME.week + 1e7))
    found, expected = (
        [each.x[1], each.bse.iloc[1], each.group_covariance[1][1], each.llf] for each in (far, near)
    )
    assert_allclose(found, expected, 1e-6)


def test_a_singular_covariance_is_an_answer_with_a_warning():
    # Each patient's own slope is exactly 1.
    frame = FRAME.assign(week=np.resize(np.arange(5.0), 120))
    frame["y"] = frame.week + frame.patient % 7 + np.resize([1, -2, 0, 2, -1], 120) * (frame.patient % 3 - 1)
    model, simpler = fit("y ~ week + (week || patient)", frame), fit("y ~ week + (1 | patient)", frame)
    assert (model.converged, model.singular, model.group_covariance[1][1]) == (True, True, 0)
    assert "singular" in model.warnings[0]
    assert_allclose([model.llf, model.group_covariance[0][0]], [simpler.llf, simpler.group_variance], 1e-7)
    ordinary = fit("y ~ week + (week | patient)")
    assert (ordinary.singular, ordinary.warnings) == (False, [])


@pytest.mark.parametrize(
    "formula", ["y ~ week + arm + (arm | patient)", "y ~ week * Site + (0 + week | Site)"]
)
def test_a_covariance_that_the_rows_do_not_determine_is_named(formula):
    assert "do not determine" in fit(formula).warnings[0]


def test_an_exact_fit_and_too_few_rounds_are_named():
    exact = fit("exact ~ week + (week | patient)")
    assert exact.stop_reason == "diverged"
    assert "fit the response exactly" in exact.message
    for rounds in (1, 3):
        model = fit("y ~ week + (week | patient)", max_rounds=rounds)
        assert (model.stop_reason, model.covariance_factor) == ("max_rounds", None)
        assert "did not converge" in model.summary()


def test_a_prediction_interval_is_for_a_new_patient(tmp_path):
    fit("y ~ z + week + (week | patient)").save(tmp_path / "model.json")
    model = fedlsq.Model.load(tmp_path / "model.json")
    found = model.predict(pd.DataFrame({"z": [2.0], "week": [9.0]}), interval="prediction")
    row, own = np.array([1, 2, 9]), np.array([1, 9])
    variance = row @ model.cov_params() @ row + own @ model.group_covariance @ own + model.residual_variance
    assert_allclose(found.high - found.prediction, scipy.stats.norm.ppf(0.975) * np.sqrt(variance))

    saved = model.to_dict() | {"group_covariance": [[1.0]]}
    (tmp_path / "model.json").write_text(json.dumps(saved))
    with pytest.raises(fedlsq.InputError, match="random effects do not match"):
        fedlsq.Model.load(tmp_path / "model.json")


def test_nested_random_effects_are_compared_and_others_are_not():
    effects = ("1 | patient", "week || patient", "week | patient", "z | patient")
    intercept, apart, together, other = (fit(f"y ~ week + z + ({each})", ml=True) for each in effects)
    test = together.lr_test(apart)
    assert (test.hypothesis, test.df_num) == ("the correlation of Intercept and week", 1)
    assert test.statistic == pytest.approx(2 * (together.llf - apart.llf))
    with pytest.warns(fedlsq.FedlsqWarning, match="somewhat too large"):
        assert together.lr_test(intercept).df_num == 2
    with pytest.raises(fedlsq.InputError, match="random effect or a correlation that the larger lacks"):
        other.lr_test(apart)


def test_a_dot_and_a_category_have_random_slopes_too():
    model = fit("y ~ . + (g | patient)", FRAME[["y", "week", "g", "patient"]])
    assert model.random_terms == ["Intercept", "g[T.b]", "g[T.c]"]
    assert model.converged


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("y ~ z + (week | patient)", "make 'week' a term"),
        ("y ~ 0 + week + (week | patient)", "a random intercept needs a fixed one"),
        ("y ~ g + (g || patient)", "'g' is a category"),
        ("y ~ I(z > 0) + (0 + I(z > 0) | patient)", "is a category"),
        ("y ~ week + g:week + (g:week | patient)", "'g' is a category"),
        ("y ~ week + (1 | patient) + (week | patient)", "stands twice"),
        ("y ~ week + (week | patient) + (0 + week | g)", "stands twice|only one grouping"),
        ("y ~ week + (0 | patient)", "leaves no random effect"),
        ("y ~ Site + (Site | patient)", "can have no random slope"),
        ("y ~ week + I(2 * week) + (I(2 * week) | patient)", "aliased"),
        ("y ~ week + (week | z)", "120 groups with 2 effects each need more than 120 rows"),
        ("y ~ poly(week, 8) + (poly(week, 8) | patient)", "at most 8 random effects"),
    ],
)
def test_what_cannot_be_fitted(formula, cause):
    with pytest.raises(fedlsq.InputError, match=cause):
        fit(formula)
