"""Generalised linear models against statsmodels on the pooled rows, and where they cannot be fitted."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import statsmodels.api as sm
from formulaic import model_matrix
from numpy.testing import assert_allclose

import fedlsq
from fedlsq.solvers.models.catalogue import MODEL_KINDS
from fedlsq.solvers.sums.families import LINKS, derivatives
from support.outcomes import outcomes
from support.regression import cut, pooled

FRAME = outcomes()
FAMILIES = {kind.family: kind for kind in MODEL_KINDS if hasattr(kind, "distribution")}
KINDS = [(family, link) for family in ("binomial", "poisson", "gamma") for link in FAMILIES[family].links]
_LINKS = {"cloglog": "CLogLog", "inverse": "InversePower"}


def response_for(family, link):
    return {"binomial": "rare" if link == "log" else "ill", "poisson": "count", "gamma": "cost"}[family]


def statsmodels(formula, frame, family, link, fit=None, **options):
    y, a = (pd.DataFrame(part).astype(float) for part in model_matrix(formula, frame))
    with warnings.catch_warnings(action="ignore"):
        kind = getattr(sm.families, family.title())(
            getattr(sm.families.links, _LINKS.get(link, link.title()))()
        )
        return sm.GLM(y, a, kind, **options).fit(tol=1e-14, tol_criterion="params", maxiter=300, **fit or {})


def assert_same(model, expected):
    assert model.converged
    assert (abs(model.params - expected.params) / expected.bse).max(skipna=False) < 1e-8
    assert_allclose(model.bse, expected.bse[model.terms], 1e-8)


@pytest.mark.parametrize(("family", "link"), KINDS)
def test_each_familys_derivatives(family, link):
    y, step = np.array([1.0, 0.25, 0.0 if family != "gamma" else 3.0]), 1e-5
    eta = LINKS[link].link(np.array([0.2, 0.6, 0.9]))
    below, at, above = (
        derivatives(FAMILIES[family].distribution, link, y, eta + shift) for shift in (-step, 0, step)
    )
    assert_allclose(at.score, (below.half_deviance - above.half_deviance) / (2 * step), 1e-6)
    assert_allclose(at.observed_information, (below.score - above.score) / (2 * step), 1e-6, 1e-8)
    assert_allclose(
        at.expected_information,
        derivatives(FAMILIES[family].distribution, link, LINKS[link].mean(eta), eta).observed_information,
        1e-12,
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("family", "link"), KINDS)
def test_every_family_and_link(family, link, seed):
    frame, formula = outcomes(seed=seed), f"{response_for(family, link)} ~ x + z + g"
    model = fedlsq.fit(formula + " + offset(z / 100)", cut(frame), family=family, link=link, weights="k")
    expected = statsmodels(formula, frame, family, link, var_weights=frame.k, offset=frame.z / 100)
    assert_same(model, expected)
    null = statsmodels(
        formula.split("~")[0] + "~ 1", frame, family, link, var_weights=frame.k, offset=frame.z / 100
    )
    assert_allclose([model.deviance, model.null_deviance], [expected.deviance, null.deviance], 1e-10)
    assert_allclose(model.predict(frame), expected.fittedvalues, 1e-8)


@pytest.mark.parametrize(("family", "y"), [("poisson", "count"), ("binomial", "ill")])
def test_quasi_families_robust_errors_and_likelihoods(family, y):
    formula, link, parts = f"{y} ~ x * g", FAMILIES[family].links[0], cut(FRAME, 5)
    model, expected = fedlsq.fit(formula, parts, family=family), statsmodels(formula, FRAME, family, link)
    assert_allclose([model.llf, model.aic, model.bic], [expected.llf, expected.aic, expected.bic_llf], 1e-12)
    assert_allclose(model.pvalues, expected.pvalues[model.terms], 1e-7)
    assert_allclose(
        model.ratios(0.1), np.exp(pd.concat([expected.params, expected.conf_int(0.1)], axis=1))[1:], 1e-8
    )
    frame = expected.get_prediction().summary_frame()
    assert_allclose(
        model.predict(FRAME, interval="confidence"), frame[["mean", "mean_ci_lower", "mean_ci_upper"]], 1e-8
    )
    quasi = fedlsq.fit(formula, parts, family=f"quasi{family}")
    assert_same(quasi, statsmodels(formula, FRAME, family, link, {"scale": "X2"}))
    assert (quasi.use_t, model.use_t, np.isnan(quasi.aic)) == (True, False, True)
    for options, groups in (({"cov": "cluster"}, FRAME.index // 60), ({"cluster": "person"}, FRAME.person)):
        fit = {"cov_type": "cluster", "cov_kwds": {"groups": np.asarray(groups)}}
        assert_same(
            fedlsq.fit(formula, parts, family=family, **options),
            statsmodels(formula, FRAME, family, link, fit),
        )


def test_one_label_at_two_sites_is_two_clusters_and_least_squares_takes_offsets():
    parts = [part.assign(person=part.person % 25) for part in cut(FRAME)]
    model = fedlsq.fit("y ~ x + offset(2 * z)", parts, cluster="person", use_t=True)
    expected = pooled("I(y - 2 * z) ~ x", dict(iter(FRAME.groupby("person"))), cov="cluster")
    assert_same(model, expected)
    assert (model.clusters, model.df_robust) == (75, 74)
    assert_allclose(model.predict(FRAME), expected.fittedvalues + 2 * FRAME.z)


def test_each_way_to_write_a_binomial_response_and_which_is_the_event():
    frame = FRAME.assign(word=FRAME.ill.map({0: "no", 1: "yes"}), truth=FRAME.ill == 1, code=FRAME.ill + 1)
    parts, expected = [frame[frame.ill == 1][:20], *cut(frame)], None
    for response, event in [
        ("ill", "ill = 1"),
        ("word", "word = yes"),
        ("truth", "truth = True"),
        ("C(code)", "code = 2"),
    ]:
        model = fedlsq.fit(f"{response} ~ x", parts, family="binomial")
        assert_allclose(model.x, expected := model.x if expected is None else expected, 1e-12)
        assert f"the event is {event};" in model.summary()
    frame.loc[:4, ["hits", "k"]] = 0, -2
    counts = fedlsq.fit("cbind(hits, k + 2 - hits) ~ x", cut(frame), family="binomial")
    shares = fedlsq.fit("I(hits / n) ~ x", [frame[5:].assign(n=frame.k + 2)], family="binomial", weights="n")
    assert_same(counts, statsmodels("hits + I(k + 2 - hits) ~ x", frame[5:], "binomial", "logit"))
    assert (counts.nobs, counts.llf) == (295, pytest.approx(shares.llf))


def test_aliased_terms_a_wild_start_and_an_outlier_are_no_trouble():
    frame = FRAME.assign(twin=2 * FRAME.x, far=FRAME.x.mask(FRAME.index == FRAME.ill.idxmax(), 1e5))
    model = fedlsq.fit("ill ~ x + twin + z", cut(frame), family="binomial")
    assert model.aliased == ["twin"]
    assert_allclose(
        model.params.dropna(), statsmodels("ill ~ x + z", frame, "binomial", "logit").params, 1e-9
    )
    rest = statsmodels("ill ~ far", frame[frame.far < 100], "binomial", "logit")
    assert_same(fedlsq.fit("ill ~ far", cut(frame), family="binomial"), rest)


SEPARATED = FRAME.assign(
    sure=(FRAME.x > 0.1) * 1, never=FRAME.ill * (FRAME.g != "c"), none=FRAME["count"] * (FRAME.g != "c")
)


@pytest.mark.parametrize(
    ("formula", "family", "link", "named"),
    [
        *(("never ~ x + g", "binomial", link, "g[T.c]") for link in ("logit", "probit", "cloglog", "log")),
        *(("sure ~ x", "binomial", link, "x") for link in ("logit", "probit", "cloglog")),
        ("none ~ x + g", "poisson", None, "g[T.c]"),
        ("never ~ x + g", "quasibinomial", None, "g[T.c]"),
    ],
)
def test_separation_is_named_and_never_converged(formula, family, link, named):
    frame = SEPARATED.assign(never=FRAME.rare * (FRAME.g != "c")) if link == "log" else SEPARATED
    model = fedlsq.fit(formula, cut(frame), family=family, link=link)
    assert (model.converged, model.stop_reason) == (False, "separated")
    assert {*model.separated} - {"Intercept"} == {named}
    assert named in model.message
    assert "infinite" in next(line for line in model.summary().splitlines() if line.startswith(named))


@pytest.mark.parametrize("size", [1e3, 1e6, 1e9])
@pytest.mark.parametrize(
    ("response", "family"), [("count", "poisson"), ("cbind(count, 2 * top - count)", "binomial")]
)
def test_large_counts_do_not_hide_a_level_with_no_events(size, response, family):
    counts = np.round(size * np.exp(FRAME.x)) * (FRAME.g != "c")
    frame = FRAME.assign(count=counts, top=counts.max())
    assert fedlsq.fit(f"{response} ~ x + g", cut(frame), family=family).separated == ["g[T.c]"]
    assert fedlsq.fit(f"{response} ~ x + g", cut(frame[FRAME.g != "c"]), family=family).converged


@pytest.mark.parametrize("formula", ["never ~ x + g", "sure ~ x + z", "ill ~ x + g"])
@pytest.mark.parametrize("rows", [15, 300])
def test_firth_maximises_the_penalised_likelihood(formula, rows):
    y, a = (np.asarray(part, float) for part in model_matrix(formula, SEPARATED[:rows]))

    def information(x):
        return a.T * (1 / (2 + 2 * np.cosh(np.clip(a @ x, -700, 700)))) @ a

    def objective(x):
        return np.logaddexp(0, a @ x).sum() - y[:, 0] @ a @ x - np.linalg.slogdet(information(x))[1] / 2

    model = fedlsq.fit(formula, cut(SEPARATED[:rows]), family="binomial", firth=True)
    assert model.converged
    best = scipy.optimize.minimize(objective, np.zeros(a.shape[1]), method="BFGS", jac="3-point", tol=1e-10)
    assert objective(model.x) <= best.fun + 1e-10
    assert (abs(model.x - best.x) / model.bse).max() < 1e-4
    assert_allclose(model.cov_params(), np.linalg.inv(information(model.x)), 1e-6)


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("k ~ x", {"family": "binomial"}, "row 1.*must be from 0 to 1"),
        ("x ~ z", {"family": "poisson"}, "must be 0 or more"),
        ("ill ~ z", {"family": "gamma"}, "must be above 0"),
        ("g ~ z", {"family": "binomial"}, "must have two levels"),
        ("I(0 * ill) ~ z", {"family": "poisson"}, "no events"),
        ("I(z > 0) ~ x", {"family": "binomial"}, "no non-events"),
        ("cbind(hits, 1 - hits) ~ x", {"family": "binomial"}, "is negative"),
        ("cbind(hits, k) ~ x", {}, "needs --family binomial"),
        ("count ~ x + offset(1000 * z)", {"family": "poisson"}, "overflow"),
        ("count ~ x:offset(z)", {"family": "poisson"}, "cannot be in an interaction"),
        ("count ~ offset(g)", {"family": "poisson"}, "is text"),
        ("ill ~ x", {"family": "logistic"}, "no family"),
        ("ill ~ x", {"link": "logit"}, "has no link"),
        ("ill ~ x", {"family": "binomial", "ridge": 1}, "--ridge is for least squares"),
        ("count ~ x", {"family": "poisson", "firth": True}, "--firth is for"),
        ("ill ~ x", {"family": "binomial", "cluster": "person", "cov": "HC1"}, "cannot go with"),
    ],
)
def test_what_cannot_be_fitted(formula, options, cause):
    with pytest.raises(fedlsq.InputError, match=cause):
        fedlsq.fit(formula, cut(FRAME.assign(k=FRAME.k + 1)), **options)


def test_a_fit_on_the_edge_of_the_range_is_not_converged():
    model = fedlsq.fit("sure ~ x", cut(SEPARATED), family="binomial", link="log")
    assert not model.converged
    assert "end of its range" in model.message
