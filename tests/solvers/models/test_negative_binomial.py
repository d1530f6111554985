"""Negative binomial regression against R's glm.nb, statsmodels and SciPy's own distribution."""

import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import statsmodels.api as sm
from formulaic import model_matrix
from numpy.testing import assert_allclose

import fedlsq
from fedlsq.services.job_runner import end_event
from fedlsq.services.monitor.outcome import result_table
from support.regression import cut
from support.repository import call

FORMULA = "y ~ x + g + offset(log(exposure))"


def counts(seed, rows=None, theta=None, level=None):
    random = np.random.default_rng(seed)
    rows = rows or int(random.choice([40, 150, 1000]))
    theta = theta or 10 ** random.uniform(-1.2, 1.7)
    level = level or 10 ** random.uniform(-0.3, 4)
    frame = pd.DataFrame(
        {
            "x": random.normal(size=rows),
            "g": random.choice(list("abc"), rows),
            "exposure": random.uniform(0.5, 2, rows),
            "w": random.integers(1, 4, rows) if seed % 2 else 1,
        }
    )
    mean = level * frame.exposure * np.exp(0.4 * frame.x - 0.3 * (frame.g == "b"))
    return frame.assign(y=random.poisson(random.gamma(theta, mean / theta)))


def fit(frame, formula=FORMULA, **choices):
    return fedlsq.fit(formula, cut(frame), family="negative-binomial", **choices)


def log_likelihood(frame, mean, theta):
    return scipy.stats.nbinom.logpmf(frame.y, theta, theta / (theta + mean)).sum()


def test_the_school_absences_are_rs(data):
    expected = json.loads((data / "studies/r-reference.json").read_text())["negative_binomial"]
    model = fit(pd.read_csv(data / "studies/quine.csv"), "Days ~ Eth + Sex + Age + Lrn")
    estimates, errors = (np.array([*expected[name].values()]) for name in ("estimates", "std_errors"))
    assert np.abs((model.x - estimates) / errors).max() < 1e-6
    assert_allclose(model.bse, errors, 1e-6)
    assert abs(model.theta - expected["theta"]) < 1e-6 * model.theta_std_error
    assert_allclose([model.llf, model.aic], [expected["log_likelihood"], expected["aic"]], 1e-12)
    assert model.to_dict()["theta"] == model.theta
    assert "theta               1.27489, with a standard error of 0.161" in model.summary()
    assert "rate ratio" in model.summary()
    assert result_table(end_event(model).result).facts["theta"] == "1.27489"
    assert model.rounds <= 11


@pytest.mark.filterwarnings("ignore:.*does not respect the domain")
@pytest.mark.parametrize("link", ["log", "sqrt", "identity"])
@pytest.mark.parametrize("cov", ["nonrobust", "HC0"])
def test_at_its_theta_it_is_statsmodels_glm_and_no_other_theta_is_better(link, cov):
    frame = counts(2, rows=300, theta=3, level=20).assign(x=lambda rows: rows.x.abs())
    model = fit(frame, "y ~ x + g", link=link, cov=cov)
    y, a = (pd.DataFrame(part).astype(float) for part in model_matrix("y ~ x + g", frame))
    family = sm.families.NegativeBinomial(getattr(sm.families.links, link.title())(), 1 / model.theta, False)
    expected = sm.GLM(y, a, family).fit(tol=1e-14, tol_criterion="params")
    assert_allclose(model.params, expected.params, 1e-8)
    assert_allclose(
        [model.llf, model.deviance, model.null_deviance],
        [expected.llf, expected.deviance, expected.null_deviance],
        1e-9,
    )
    bread = expected.cov_params().to_numpy()
    scores = expected.model.score_obs(expected.params.to_numpy())
    assert_allclose(
        model.cov_params(), bread if cov == "nonrobust" else bread @ scores.T @ scores @ bread, 1e-6
    )
    mean = model.predict(frame)
    assert max(log_likelihood(frame, mean, model.theta * step) for step in (0.9999, 1.0001)) < model.llf


def test_counts_that_vary_no_more_than_poissons_give_the_poisson_fit(tmp_path):
    frame = counts(0, rows=200).assign(y=np.random.default_rng(0).binomial(6, 0.5, 200))
    model, poisson = fit(frame, "y ~ x"), fedlsq.fit("y ~ x", cut(frame), family="poisson")
    assert (model.converged, model.theta, model.to_dict()["theta"]) == (True, math.inf, None)
    assert_allclose([*model.x, *model.bse, model.llf], [*poisson.x, *poisson.bse, poisson.llf], 1e-8)
    assert "theta is infinite" in model.warnings[0]
    model.save(tmp_path / "model")
    assert fedlsq.Model.load(tmp_path / "model").summary() == model.summary()


def test_the_least_overdispersion_has_a_huge_theta_and_still_converges():
    # The weight of one pair of rows tips the variance just above the mean.
    frame = pd.DataFrame({"y": [8, 12] * 30 + [0, 20], "w": [1] * 60 + [2 + 1e-6] * 2})
    model = fedlsq.fit("y ~ 1", [frame], family="negative-binomial", weights="w")
    assert model.converged
    assert model.theta > 1e6
    assert model.params["Intercept"] == pytest.approx(math.log(10))


def test_a_level_with_no_events_is_separated_and_gets_no_poisson_errors():
    frame = counts(4, rows=150, theta=1, level=5)
    model = fit(frame.assign(y=frame.y * (frame.g != "c")))
    assert (model.stop_reason, model.separated) == ("separated", ["g[T.c]"])
    assert model.bse.isna().all()
    assert "theta was not estimated" in model.warnings[-1]


@pytest.mark.parametrize("theta", [0.2, 5, 1000])
def test_huge_counts_give_the_gamma_fit_that_they_tend_to(theta):
    frame = counts(2, rows=200, theta=theta, level=1e13).assign(y=lambda rows: rows.y + 10**10)
    model = fit(frame)
    gamma = fedlsq.fit(FORMULA, cut(frame), family="gamma", link="log")
    assert model.converged
    assert np.abs((model.x - gamma.x) / model.bse).max() < 1e-6
    ratios = frame.y / model.predict(frame)
    assert model.theta == pytest.approx(scipy.stats.gamma.fit(ratios, floc=0)[0], rel=1e-6)


def test_the_likelihood_ratio_test_gives_each_model_its_own_theta():
    frame = counts(6, rows=200, theta=2, level=8)
    small, large = fit(frame, "y ~ x"), fit(frame, "y ~ x + g")
    gain = log_likelihood(frame, large.predict(frame), large.theta)
    gain -= log_likelihood(frame, small.predict(frame), small.theta)
    test = large.lr_test(small)
    assert (test.statistic, test.df_num) == (pytest.approx(2 * gain), 2)


@pytest.mark.slow
def test_generated_tables_give_rs_fit(tmp_path):
    frames = [counts(seed) for seed in range(80)]
    for seed, frame in enumerate(frames):
        frame.to_csv(tmp_path / f"{seed:03}.csv", index=False)
    by_r = json.loads(call("Rscript", Path(__file__).with_name("negative_binomial.R"), tmp_path))
    assert sum(expected is not None for expected in by_r) > 60
    for seed, (frame, expected) in enumerate(zip(frames, by_r, strict=True)):
        model = fit(frame, weights="w")
        assert model.converged or model.separated, seed
        if expected is None or model.separated:
            continue
        assert np.abs((model.x - expected["x"]) / expected["errors"]).max() < 1e-6, seed
        assert abs(model.theta - expected["theta"]) < 1e-6 * expected["theta_error"], seed
        found = [*model.bse, model.theta_std_error, model.llf, model.aic, model.deviance, model.null_deviance]
        names = ("theta_error", "log_likelihood", "aic", "deviance", "null_deviance")
        assert_allclose(found, [*expected["errors"], *map(expected.get, names)], 1e-6, err_msg=str(seed))
