"""A random intercept against the likelihood written out in full, and against statsmodels."""

import warnings

import numpy as np
import pytest
import scipy.optimize
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import fedlsq
from support.outcomes import outcomes
from support.regression import cut


def written_out(frame, ratio, is_reml):
    """The log-likelihood, the coefficients and their covariance."""
    a, y = np.column_stack([np.ones(len(frame)), frame.x, frame.z]), frame.score.to_numpy()
    v = np.diag(1 / frame.w) + ratio * (frame.person.to_numpy() == frame.person.to_numpy()[:, None])
    solved, freedom = np.linalg.solve(v, a), len(y) - 3 * is_reml
    x = np.linalg.solve(a.T @ solved, solved.T @ y)
    variance = (y - a @ x) @ np.linalg.solve(v, y - a @ x) / freedom
    log_det = np.linalg.slogdet(v)[1] + is_reml * np.linalg.slogdet(a.T @ solved)[1]
    return (
        -(log_det + freedom * (1 + np.log(2 * np.pi * variance))) / 2,
        x,
        variance * np.linalg.inv(a.T @ solved),
    )


@pytest.mark.slow(lowest=True)
@pytest.mark.parametrize("ml", [False, True])
@pytest.mark.parametrize("spread", [0, 0.1, 1, 30, 3000])
@pytest.mark.parametrize("seed", range(3))
def test_unbalanced_weighted_groups_of_any_variance(seed, spread, ml):
    random, frame = np.random.default_rng(seed), outcomes(90, seed)
    frame["person"] = frame.index // 30 * 100 + random.geometric(0.3, 90)
    frame["score"] = frame.y + spread * random.normal(size=400)[frame.person]
    model = fedlsq.fit("score ~ x + z + (1 | person)", cut(frame), weights="w", ml=ml)
    assert (model.converged, model.groups) == (True, frame.person.nunique())
    assert model.rounds <= 12
    likelihood, x, covariance = written_out(frame, model.group_variance / model.residual_variance, not ml)
    assert model.llf == pytest.approx(likelihood, rel=1e-8)
    assert_allclose(model.cov_params(), covariance, 1e-6)
    assert (abs(model.x - x) / model.bse).max() < 1e-6
    best = scipy.optimize.minimize_scalar(
        lambda t: -written_out(frame, np.exp(t), not ml)[0], bounds=(-25, 20)
    )
    assert model.llf >= -best.fun - 1e-6


def test_statsmodels_agrees_and_a_label_at_two_sites_is_two_groups():
    frame = outcomes()
    model = fedlsq.fit(
        "score ~ x + (1 | person)", [part.assign(person=part.person % 25) for part in cut(frame)]
    )
    with warnings.catch_warnings(action="ignore"):
        expected = smf.mixedlm("score ~ x", frame, groups="person").fit(
            method="powell", xtol=1e-10, ftol=1e-14
        )
    assert_allclose([model.llf, *model.x], [expected.llf, *expected.fe_params], 1e-6)
    assert model.icc == pytest.approx(1 / (1 + expected.scale / expected.cov_re.iloc[0, 0]), rel=1e-4)
    assert "for each person within a site" in model.summary()


def test_a_variance_of_zero_is_an_answer():
    part = outcomes(50)
    model = fedlsq.fit("y ~ x + (1 | Site)", [part, part[::-1], part.sample(frac=1, random_state=0)])
    plain = fedlsq.fit("y ~ x", [part] * 3)
    assert (model.converged, model.group_variance, model.icc) == (True, 0, 0)
    assert_allclose([model.x, model.bse], [plain.x, plain.bse], 1e-10)


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("y ~ (1 | x)", {}, "each group has only one row"),
        ("y ~ (x | g)", {}, "make 'x' a term of the formula too"),
        ("y ~ (1 | g / k)", {}, "for one grouping"),
        ("y ~ (1 | g) + (1 | k)", {}, "only one grouping"),
        ("y ~ (1 | Site)", {"rename": {"g": "site"}}, r"write \(1 \| `Site`\)"),
        ("y ~ (1 | Site)", {"cov": "HC1"}, "classical standard errors only"),
        ("cost ~ (1 | Site)", {"family": "gamma"}, "a linear, a binomial or a Poisson model only"),
        ("y ~ x", {"ml": True}, "--ml is for"),
    ],
)
def test_what_cannot_be_fitted(formula, options, cause):
    with pytest.raises(fedlsq.InputError, match=cause):
        fedlsq.fit(formula, cut(outcomes()), **options)


def test_backquotes_mean_the_column():
    assert fedlsq.fit("y ~ (1 | `Site`)", cut(outcomes()), rename={"g": "Site"}).groups == 9
