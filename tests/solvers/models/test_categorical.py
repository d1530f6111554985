"""Ordinal and multinomial models, against statsmodels and their definitions, and at their edges."""

import io

import numpy as np
import pandas as pd
import pytest
import scipy.special
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_fprime

import fedlsq
from fedlsq.orchestrator.cli.predict import _csv
from support.regression import cut

WORDS = ["none", "mild", "bad", "worst"]
both_families = pytest.mark.parametrize("family", ["ordinal", "multinomial"])


def grades(rows=240, seed=0):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": random.normal(size=rows), "z": random.normal(size=rows)})
    grade = np.digitize(frame.x + random.logistic(size=rows), [-1, 0, 1.5])
    return frame.assign(g=np.resize(list("abc"), rows), grade=grade, word=np.array(WORDS)[grade])


FRAME = grades()
A = np.column_stack([np.ones(len(FRAME)), FRAME.x, FRAME.z])


def fit(formula, family, frame=FRAME, **choices):
    return fedlsq.fit(formula, cut(frame), family=family, **choices)


def probabilities(family, x):
    """The definition of `grade ~ x + z`."""
    if family == "multinomial":
        return scipy.special.softmax(np.pad(A @ x.reshape(3, 3).T, ((0, 0), (1, 0))), axis=1)
    return np.diff(scipy.special.expit(x[2:] - (A[:, 1:] @ x[:2])[:, None]), prepend=0, append=1)


def test_the_multinomial_fit_is_statsmodels():
    model, expected = fit("grade ~ x + z", "multinomial"), sm.MNLogit(FRAME.grade, A).fit(disp=False)
    assert model.terms[:4] == ["1:Intercept", "1:x", "1:z", "2:Intercept"]
    assert_allclose(model.x, expected.params.T.to_numpy().ravel(), 1e-7)
    assert_allclose(model.cov_params(), expected.cov_params(), 1e-6, 1e-10)
    found = [model.llf, model.aic, model.bic, model.df_model, model.null_test.statistic]
    assert_allclose(found, [expected.llf, expected.aic, expected.bic, expected.df_model, expected.llr], 1e-7)
    assert list(model.ratios().index) == [f"{level}:{name}" for level in "123" for name in "xz"]


def test_the_ordinal_fit_with_an_offset_is_statsmodels():
    model = fit("grade ~ x + offset(z / 2)", "ordinal")
    expected = OrderedModel(FRAME.grade, FRAME[["x"]], offset=FRAME.z / 2, distr="logit")
    expected = expected.fit(method="bfgs", gtol=1e-7, disp=False)
    thresholds = expected.model.transform_threshold_params(expected.params.to_numpy())[1:-1]
    assert (model.terms, list(model.ratios().index)) == (["x", "0|1", "1|2", "2|3"], ["x"])
    assert_allclose([*model.x, model.llf], [expected.params["x"], *thresholds, expected.llf], 1e-5)
    assert model.null_deviance == pytest.approx(fit("grade ~ offset(z / 2)", "ordinal").deviance)


@both_families
def test_robust_errors_are_the_sandwich_of_the_rows_scores(family):
    classical, robust = fit("grade ~ x + z", family), fit("grade ~ x + z", family, cov="HC0")

    def log_likelihoods(x):
        return np.log(probabilities(family, x)[FRAME.index, FRAME.grade])

    scores, bread = (
        approx_fprime(classical.x, log_likelihoods, centered=True),
        classical.cov_params().to_numpy(),
    )
    assert_allclose(robust.cov_params(), bread @ scores.T @ scores @ bread, 1e-5, 1e-9)
    assert f"robust Wald         all terms: chi2({classical.df_model:g})" in robust.summary()


def test_the_test_of_proportional_odds_is_the_score_test_of_the_wider_model():
    model = fit("grade ~ x + z", "ordinal")

    def wider(coefficients):
        return np.diff(scipy.special.expit(A @ coefficients.reshape(3, 3).T), prepend=0, append=1).ravel()

    at_fit = np.column_stack([model.x[2:], np.tile(-model.x[:2], (3, 1))]).ravel()
    slopes = approx_fprime(at_fit, wider, centered=True)
    score = slopes.T @ (np.eye(4)[FRAME.grade].ravel() / wider(at_fit))
    information = slopes.T @ (slopes / wider(at_fit)[:, None])
    # Each column is a direction that the wider model may take: all, or all but those in which z differs.
    free = np.eye(9)
    with_common_z = np.column_stack([free[:, [0, 1, 3, 4, 6, 7]], free[:, [2, 5, 8]].sum(axis=1)])
    of_x, _, of_all = model.proportional_odds
    for test, directions, freedom in ((of_x, with_common_z, 2), (of_all, free, 4)):
        own = directions.T @ score
        expected = own @ np.linalg.solve(directions.T @ information @ directions, own)
        assert (test.statistic, test.df_num) == (pytest.approx(expected, rel=1e-6), freedom)
    assert "prop. odds          x: chi2(2)" in model.summary()


def test_the_test_of_proportional_odds_names_the_term_that_breaks_them():
    frame = FRAME.assign(grade=FRAME.grade.mask((FRAME.z > 0.3) & (FRAME.grade == 1), 0))
    frame["grade"] = frame.grade.mask((frame.z > 0.3) & (frame.grade == 2), 3)
    of_x, of_z, _ = fit("grade ~ x + z", "ordinal", frame).proportional_odds
    assert of_z.p_value < 1e-4 < 0.01 < of_x.p_value


@both_families
def test_predictions_are_each_levels_probability(family):
    model = fit("grade ~ x + z", family)
    found = model.predict(FRAME, interval="confidence")
    assert list(found.columns[:4]) == ["P(0)", "P(0) low", "P(0) high", "P(1)"]
    assert_allclose(model.predict(FRAME), probabilities(family, model.x), 1e-10)

    def log_odds(x):
        return scipy.special.logit(probabilities(family, x)[:, 2])

    slopes = approx_fprime(model.x, log_odds, centered=True)
    errors = np.linalg.norm(slopes @ model.covariance_factor, axis=1)
    assert_allclose(found["P(2) low"], scipy.special.expit(log_odds(model.x) - 1.959964 * errors), 1e-5)
    linear = model.predict(FRAME, scale="link")
    assert_allclose(linear, A[:, 1:] @ model.x[:2] if family == "ordinal" else A @ model.x.reshape(3, 3).T)
    with pytest.warns(fedlsq.FedlsqWarning, match="no prediction for 1 row"):
        extreme = model.predict(pd.DataFrame({"x": [np.nan, 1e4], "z": 0}))
    assert extreme.iloc[0].isna().all()
    assert_allclose(extreme.iloc[1], [0, 0, 0, 1], atol=1e-12)


def test_a_level_stays_text_in_the_header_of_a_csv():
    frame = FRAME.assign(word=np.array(["=1+1", 'a,"b"', "c\x1b", "d"])[FRAME.grade])
    model = fit("word ~ x", "multinomial", frame)
    text = "".join(_csv(model._prediction_names("response", None), model.predict(frame).to_numpy()))
    assert list(pd.read_csv(io.StringIO(text)).columns[:2]) == ["P(=1+1)", 'P(a,"b")']
    assert "\x1b" not in text


def test_the_order_comes_from_numbers_stored_categories_or_the_formula():
    expected = fit("grade ~ x", "ordinal", FRAME.assign(grade=np.array([2, 9, 10, 100])[FRAME.grade]))
    stored = FRAME.assign(word=pd.Categorical(FRAME.word, WORDS))
    named = fit("factor(word, levels = c('none', 'mild', 'bad', 'worst')) ~ x", "ordinal")
    assert expected.levels == ["2", "9", "10", "100"]
    for model in (fit("word ~ x", "ordinal", stored), named):
        assert (model.levels, model.warnings) == (WORDS, [])
        assert_allclose(model.x, expected.x, 1e-10)
    assert "the order is none < mild < bad < worst" in named.summary()


@pytest.mark.parametrize("values", [([0, 5, 10], [0, 15]), ([-2, -1, 0], [-2, 1]), ([9, 10], [2, 100])])
def test_numbers_keep_their_order_where_each_site_has_only_some(values):
    sites = [FRAME[at::2].assign(grade=np.resize(own, len(FRAME) // 2)) for at, own in enumerate(values)]
    model, pooled = (fedlsq.fit("grade ~ x", each, family="ordinal") for each in (sites, [pd.concat(sites)]))
    assert list(map(int, model.levels)) == sorted({*values[0], *values[1]})
    assert model.x == pytest.approx(pooled.x)


def test_the_order_comes_from_the_codes_of_value_labels(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    labels = {"grade": dict(enumerate(WORDS))}
    pyreadstat.write_sav(FRAME[["grade", "x"]], tmp_path / "a.sav", variable_value_labels=labels)
    model = fedlsq.fit("grade ~ x", [tmp_path / "a.sav"], family="ordinal")
    assert (model.levels, model.warnings) == (WORDS, [])


def test_plain_text_is_sorted_with_a_warning_only_if_the_order_matters():
    assert "'bad < mild < none < worst'" in fit("word ~ x", "ordinal").warnings[0]
    model = fit("relevel(word, ref = 'none') ~ x", "multinomial")
    assert (model.levels, model.warnings) == (["none", "bad", "mild", "worst"], [])
    assert "each level is compared with word = none" in model.summary()


@both_families
def test_a_site_may_lack_levels(family):
    expected = fit("grade ~ x + z", family)
    model = fit("grade ~ x + z", family, FRAME.sort_values("grade"))
    assert_allclose([*model.x, *model.bse], [*expected.x, *expected.bse], 1e-8)


@both_families
def test_two_levels_give_the_logistic_fit(family):
    model, logistic = fit("I(grade > 1) ~ x", family), fit("I(grade > 1) ~ x", "binomial")
    expected = logistic.x if family == "multinomial" else [logistic.x[1], -logistic.x[0]]
    assert_allclose([*model.x, model.llf], [*expected, logistic.llf], 1e-8)


@pytest.mark.parametrize(("family", "freedom"), [("ordinal", 2), ("multinomial", 6)])
def test_a_term_is_tested_in_all_its_coefficients(family, freedom):
    large = fit("grade ~ x + g + I(2 * x)", family, test_terms=True)
    ratio_test = large.lr_test(fit("grade ~ x", family))
    assert all(name.endswith("I(2 * x)") for name in large.aliased)
    assert [test.df_num for test in large.tests] == [freedom / 2, freedom]
    assert (ratio_test.df_num, ratio_test.statistic) == (
        freedom,
        pytest.approx(large.tests[1].statistic, 0.1),
    )
    assert large.wald_test("0|1 = 1|2" if family == "ordinal" else "1:x = 2:x").df_num == 1


@pytest.mark.parametrize(
    ("family", "replaced", "named"), [("ordinal", [0, 1, 2], ["g[T.c]"]), ("multinomial", [1], ["1:g[T.c]"])]
)
def test_separation_is_named(family, replaced, named):
    frame = FRAME.assign(grade=FRAME.grade.mask((FRAME.g == "c") & FRAME.grade.isin(replaced), 3))
    model = fit("grade ~ x + g", family, frame)
    assert (model.stop_reason, model.separated) == ("separated", named)
    assert model.bse.drop(named).notna().all()


@pytest.mark.parametrize(
    ("formula", "family", "cause"),
    [
        ("grade ~ 0 + x", "ordinal", "needs the intercept"),
        ("grade ~ x + offset(z)", "multinomial", "takes no offset"),
        ("I(0 * grade) ~ x", "ordinal", "needs 2 to 100 levels, but has 1"),
        ("round(8 * x) ~ z", "multinomial", "needs 2 to 20 levels"),
        ("relevel(word, ref = 'none') ~ x", "ordinal", "no reference level"),
        ("grade ~ x + (1 | g)", "ordinal", "a random intercept is for"),
    ],
)
def test_what_cannot_be_fitted(formula, family, cause):
    with pytest.raises(fedlsq.InputError, match=cause):
        fit(formula, family)
