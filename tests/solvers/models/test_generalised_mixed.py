"""A random intercept in binomial and Poisson models, against integrals by SciPy, and at its edges."""

import math

import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.stats
from numpy.testing import assert_allclose

import fedlsq
from fedlsq.solvers.sums.mixed import glm_groups
from support.outcomes import outcomes
from support.regression import cut

MEANS = {
    "logit": scipy.special.expit,
    "probit": scipy.special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(np.minimum(eta, 700))),
    "log": np.exp,
}


def wards(groups=30, size=6, sigma=1.0, seed=0):
    random = np.random.default_rng(seed)
    ward = np.repeat(np.arange(groups), size)
    frame = pd.DataFrame({"ward": ward, "x": random.normal(size=len(ward))})
    eta = frame.x + sigma * random.normal(size=groups)[ward]
    return frame.assign(
        g=np.resize(list("abc"), len(ward)),
        eta=eta,
        y=(random.logistic(size=len(ward)) < eta) * 1,
        n=random.poisson(np.exp(eta)),
    )


def fit(frame, formula="y ~ x + (1 | ward)", family="binomial", **choices):
    return fedlsq.fit(formula, cut(frame), family=family, **choices)


def log_likelihood(frame, link, intercept, slope, variance):
    """Integrate each ward's likelihood on a fixed and very fine grid."""
    u = np.linspace(-9, 9, 1801)
    mean = MEANS[link]((intercept + slope * frame.x.to_numpy())[:, None] + math.sqrt(variance) * u)
    if link == "log":
        by_row = scipy.stats.poisson.pmf(frame.n.to_numpy()[:, None], mean)
    else:
        by_row = np.where(frame.y.to_numpy()[:, None], mean, 1 - mean)
    by_ward = by_row.reshape(frame.ward.nunique(), -1, len(u)).prod(axis=1)
    return np.log(scipy.integrate.simpson(by_ward * scipy.stats.norm.pdf(u), x=u)).sum()


@pytest.mark.parametrize(
    ("link", "sigma"),
    [
        ("logit", 5),
        *(
            pytest.param(*each, marks=pytest.mark.slow)
            for each in [("probit", 2), ("cloglog", 3), ("log", 1.5)]
        ),
    ],
)
def test_the_fit_is_at_the_top_of_the_integral_and_its_errors_are_its_curvature(link, sigma):
    frame = wards(size=4, sigma=sigma)
    response, family = ("n", "poisson") if link == "log" else ("y", "binomial")
    model = fit(frame, f"{response} ~ x + (1 | ward)", family, link=link)
    best = np.array([*model.x, model.group_variance])
    errors = np.array([*model.bse, model.group_variance_std_error])
    steps = 1e-3 * np.diag(errors)

    def at(step):
        return log_likelihood(frame, link, *(best + step))

    assert model.llf == pytest.approx(at(0), abs=1e-8)
    assert max(abs(at(step) - at(-step)) for step in steps) < 2e-8
    bends = np.zeros((3, 3))
    for one, other in zip(*np.triu_indices(3), strict=True):
        plus, minus = steps[one] + steps[other], steps[one] - steps[other]
        bends[one, other] = bends[other, one] = (at(minus) + at(-minus) - at(plus) - at(-plus)) / 4e-6
    assert_allclose(np.linalg.inv(bends).diagonal(), 1, 1e-3)


def test_the_figures_about_the_groups():
    model = fit(wards())
    variance = model.group_variance
    assert model.icc == pytest.approx(variance / (variance + math.pi**2 / 3))
    pairs = np.random.default_rng(0).normal(0, math.sqrt(variance), (2, 200_000))
    assert model.median_ratio == pytest.approx(np.median(np.exp(np.abs(pairs[0] - pairs[1]))), rel=0.01)
    assert (model.groups, model.aic) == (30, pytest.approx(6 - 2 * model.llf))
    assert "a random intercept for each ward within a site" in model.summary()
    assert f"median odds ratio   {model.median_ratio:.4g}" in model.summary()
    assert_allclose(model.predict(pd.DataFrame({"x": [0.0]})), MEANS["logit"](model.x[0]))
    assert "median" not in fit(wards(), link="probit").summary()


def test_a_variance_of_zero_is_the_fit_without_groups():
    frame = wards(sigma=0, seed=1).assign(y=np.resize([0, 1], 180))
    model, plain = fit(frame), fit(frame, "y ~ x")
    assert (model.converged, model.group_variance, model.icc, model.median_ratio) == (True, 0, 0, 1)
    assert_allclose([*model.x, *model.bse, model.llf], [*plain.x, *plain.bse, plain.llf], 1e-8, 1e-10)
    assert "their variance is 0" in model.warnings[0]


def test_the_random_intercept_is_tested_against_the_model_without_it():
    frame = wards(sigma=2)
    large, small = fit(frame), fit(frame, "y ~ x")
    with pytest.warns(fedlsq.FedlsqWarning, match="too large: by half"):
        test = large.lr_test(small)
    gain = log_likelihood(frame, "logit", *large.x, large.group_variance)
    gain -= log_likelihood(frame, "logit", *small.x, 0)
    assert (test.hypothesis, test.df_num, test.statistic) == (
        "the random intercept",
        1,
        pytest.approx(2 * gain),
    )


@pytest.mark.parametrize("level", [1e6, 1e11])
def test_huge_counts_give_each_groups_intercept_exactly(level):
    """The model is then a normal one for those intercepts, with a closed form."""
    frame = wards(groups=6, size=5)
    frame["n"] = np.random.default_rng(0).poisson(level * np.exp(frame.eta))
    model = fit(frame, "n ~ x + (1 | ward)", "poisson")
    intercepts = (frame.eta - frame.x)[::5]
    expected = [intercepts.mean() + math.log(level), intercepts.var(ddof=0), intercepts.std(ddof=0) / 6**0.5]
    assert model.converged
    assert_allclose([model.x[0], model.group_variance, model.bse.iloc[0]], expected, 3e-3)


def test_neither_the_order_of_the_rows_nor_the_batches_of_nodes_matter(monkeypatch):
    frame = wards(groups=21, size=60)
    expected = fit(frame)
    monkeypatch.setattr(glm_groups, "_MOST_HELD", 1000)
    model = fedlsq.fit("y ~ x + (1 | ward)", [frame.sample(frac=1, random_state=0)], family="binomial")
    assert_allclose([*model.x, *model.bse, model.llf], [*expected.x, *expected.bse, expected.llf], 1e-8)


@pytest.mark.parametrize(("response", "family"), [("y", "binomial"), ("n", "poisson")])
def test_a_level_with_no_events_is_separated_and_the_rest_is_fitted(response, family):
    frame = wards()
    frame.loc[frame.g == "c", response] = 0
    model = fit(frame, f"{response} ~ x + g + (1 | ward)", family)
    rest = fit(frame, f"{response} ~ x + g + (1 | ward)", family, subset="g != 'c'")
    assert (model.stop_reason, model.separated) == ("separated", ["g[T.c]"])
    assert_allclose([*model.x[:3], *model.bse[:3]], [*rest.x, *rest.bse], 1e-4)
    assert model.group_variance == pytest.approx(rest.group_variance, rel=1e-4)


def test_groups_that_each_have_one_outcome_have_no_finite_variance():
    frame = wards(groups=12)
    model = fit(frame.assign(y=frame.ward % 2))
    assert (model.stop_reason, model.to_dict()["group_variance"]) == ("diverged", None)
    assert "grows without bound" in model.message
    assert model.bse.isna().all()


def test_a_fit_that_runs_out_of_rounds_says_so():
    model = fit(wards(), max_rounds=2)
    assert (model.stop_reason, model.covariance_factor) == ("max_rounds", None)
    assert "did not converge" in model.summary()


def test_an_intercept_for_each_count_is_a_model():
    assert fit(wards(groups=90, size=1), "n ~ x + (1 | ward)", "poisson").group_variance > 0.3


@pytest.mark.parametrize(
    ("formula", "choices", "cause"),
    [
        ("y ~ x + (1 | eta)", {}, "each group has only one yes or no"),
        ("y ~ x + (x | ward)", {}, "random slopes are for a linear model only"),
        ("y ~ x + (1 | ward)", {"link": "log"}, "the link must be one of logit, probit, cloglog"),
        ("y ~ x + (1 | ward)", {"firth": True}, "--firth is for .* no random intercept"),
        ("y ~ x + (1 | ward)", {"ml": True}, "--ml is for a linear model"),
        ("y ~ x + (1 | ward)", {"cov": "HC0"}, "classical standard errors only"),
        ("y ~ x + (1 | Site)", {"subset": "ward < 10"}, "only one group"),
        ("I(0 * y) ~ x + (1 | ward)", {}, "there are no events"),
    ],
)
def test_what_cannot_be_fitted(formula, choices, cause):
    with pytest.raises(fedlsq.InputError, match=cause):
        fit(wards(), formula, **choices)


def test_weights_that_are_not_whole_get_a_warning():
    frame = outcomes(120)
    for weights, is_warned in (("w", True), ("k", False)):
        model = fedlsq.fit("ill ~ x + (1 | person)", [frame], family="binomial", weights=weights)
        assert any("far too small" in warning for warning in model.warnings) == is_warned
