"""The likelihood-ratio test between two models: its value, and the pairs that it refuses."""

import re

import numpy as np
import pytest
import scipy.stats
import statsmodels.api as sm
import statsmodels.formula.api as smf

import fedlsq
from fedlsq.orchestrator.results.anova import Anova
from fedlsq.orchestrator.results.comparison import compare_models, f_test
from support.outcomes import outcomes
from support.regression import cut, pooled

FRAME = outcomes().rename(columns={"count": "n"})
FRAME["lab"] = FRAME.w.mask(FRAME.index % 7 == 0)
FRAME["body mass"] = FRAME.y.mask(FRAME.index % 11 == 0)
FRAME["side"] = FRAME.index % 2


def poisson(formula, frame=FRAME, **options):
    return fedlsq.fit(formula, cut(frame), family="poisson", **options)


def cox(terms, **options):
    return fedlsq.fit(f"Surv(time, status) ~ {terms}", cut(FRAME), **options)


def deviance(formula, frame=FRAME, offset=None):
    return smf.glm(formula, frame, family=sm.families.Poisson(), offset=offset).fit().deviance


def test_the_statistic_is_that_of_statsmodels():
    test = poisson("n ~ x + g").lr_test(poisson("n ~ x"))
    assert (test.hypothesis, test.df_num) == ("g[T.b], g[T.c]", 2)
    assert test.p_value == pytest.approx(scipy.stats.chi2.sf(deviance("n ~ x") - deviance("n ~ x + g"), 2))
    one, other = (pooled(formula, [FRAME]) for formula in ("y ~ x", "y ~ x + z"))
    linear = fedlsq.fit("y ~ x", cut(FRAME)).lr_test(fedlsq.fit("y ~ x + z", cut(FRAME)))
    assert linear.statistic == pytest.approx(other.compare_lr_test(one)[0])


def test_models_of_other_rows_or_of_another_kind_are_refused():
    large = poisson("n ~ x + g")
    for model, cause in (
        (poisson("n ~ x", subset="z > 2"), r"different rows \(\d+ and 300\): fit both"),
        (fedlsq.fit("n ~ x", cut(FRAME, 2), family="poisson"), "both have 300, but not at the same sites"),
        (poisson("n ~ x", FRAME.assign(n=FRAME.hits)), "different data"),
        (poisson("n ~ cut(z, c(2, 3, 5))"), r"different rows \(231 and 300\): fit both"),
        (poisson("n ~ lab"), "fit 'n ~ x . g' again with --subset '!is.na.lab.'"),
        (poisson("hits ~ x"), "different responses"),
        (poisson("n ~ x", weights="k"), "different weights"),
        (poisson("n ~ x", link="sqrt"), "different families or links"),
        (fedlsq.fit("n ~ x", cut(FRAME), family="quasipoisson"), "different families"),
        (fedlsq.fit("n ~ x", cut(FRAME)), "different families"),
        (large, "as many parameters"),
    ):
        with pytest.raises(fedlsq.InputError, match=cause):
            large.lr_test(model)
    with pytest.raises(fedlsq.InputError, match="fit both with --ml"):
        fedlsq.fit("y ~ x + (1 | Site)", cut(FRAME)).lr_test(fedlsq.fit("y ~ (1 | Site)", cut(FRAME)))
    with pytest.raises(fedlsq.InputError, match="different strata"):
        cox("x").lr_test(cox("x + z + strata(g)"))
    with pytest.raises(fedlsq.InputError, match="different responses"):
        cox("x").lr_test(fedlsq.fit("Surv(entry, time, status) ~ x + z", cut(FRAME)))


@pytest.mark.parametrize(
    ("small", "large"),
    [
        ("x", "x + g + offset(log(z))"),
        ("x + offset(log(z))", "x + g"),
        ("x + offset(log(z))", "x + g + offset(log(w))"),
        ("x + offset(log(z))", "x + g + offset(2 * log(z))"),
        ("x + offset(log(z))", "x + g + offset(log(z)) + offset(log(w))"),
        ("x + offset(log(z))", "x + g + z"),
        ("x + offset(z / 9)", "x + g + z:x"),
        ("x + offset(z / 9)", "x + g + I(z + w)"),
        ("0 + x + offset(z / 9)", "0 + x + scale(z)"),
        ("0 + x + offset(z / 9 + 1)", "0 + x + z"),
    ],
)
def test_an_offset_that_the_larger_model_cannot_make_up_for_is_refused(small, large):
    with pytest.raises(fedlsq.InputError, match="different offsets, and so are not nested"):
        poisson(f"n ~ {small}").lr_test(poisson(f"n ~ {large}"))


@pytest.mark.parametrize(
    "large",
    [
        "g + offset(z / 9 + log(w))",
        "g + offset(log(W)) + offset(Z / 9)",
        "g + offset(log(w) + z / 9 - log(2))",
        "g + offset(0.1 * z / 0.9 + log(w))",
        "z + log(w)",
        "z + offset(log(w))",
        "I(z + 9 * log(w))",
        "poly(z, 2) + scale(log(w))",
        "ns(z, 3) + log(w) + offset(x)",
    ],
)
def test_an_offset_that_it_can_make_up_for_is_tested(large):
    small, larger = poisson("n ~ x + offset(z / 9) + offset(log(w))"), poisson(f"n ~ x + {large}")
    expected = deviance("n ~ x", offset=FRAME.z / 9 + np.log(FRAME.w)) - larger.deviance
    test, warnings = compare_models(small, larger)
    assert (test.statistic, warnings) == (pytest.approx(expected), [])
    # The larger model can give the smaller one's predictions exactly.
    predictor = small.predict(FRAME, scale="link") - larger.predict(FRAME, scale="link")
    columns = []
    for step in np.eye(len(larger.x)):
        moved = fedlsq.Model._from_stored(larger._stored() | {"x": (larger.x + step).tolist()})
        columns.append(moved.predict(FRAME, scale="link") - larger.predict(FRAME, scale="link"))
    assert sm.OLS(predictor, np.column_stack(columns)).fit().ssr < 1e-20


def test_a_cox_model_and_a_linear_one_have_their_offsets_judged_too():
    assert cox("offset(z)").lr_test(cox("scale(z)")).df_num == 1
    with pytest.raises(fedlsq.InputError, match="different offsets"):
        cox("x").lr_test(cox("x + g + offset(-z / 5)"))
    with pytest.raises(fedlsq.InputError, match="different offsets"):
        fedlsq.fit("y ~ x", cut(FRAME)).lr_test(fedlsq.fit("y ~ x + g + offset(-z)", cut(FRAME)))


def test_the_advice_on_different_rows_leads_to_the_test():
    large = poisson("n ~ x + g + lab + `body mass`")
    with pytest.raises(fedlsq.InputError, match=r"different rows \(300 and 233\)") as refusal:
        large.lr_test(poisson("n ~ x"))
    advice = re.search("fit 'n ~ x' again with --subset '(.*)'$", str(refusal.value))
    assert advice[1] == "!is.na(lab) & !is.na(`body mass`)"
    test, warnings = compare_models(large, poisson("n ~ x", subset=advice[1]))
    assert (test.statistic, warnings) == (
        pytest.approx(deviance("n ~ x", FRAME.dropna()) - large.deviance),
        [],
    )


@pytest.mark.parametrize(
    ("of_small", "of_large"),
    [
        ("lab > 0", None),
        ("is.na(LAB) == FALSE", None),
        ("!(is.na(lab) | is.na(x))", None),
        ("!is.na(lab) & k > 1", "k > 1"),
        ("k > 1 & !is.na(lab)", "!is.na(lab) & k > 1"),
    ],
)
def test_other_subsets_that_must_leave_the_same_rows(of_small, of_large):
    test, warnings = compare_models(
        poisson("n ~ x", subset=of_small), poisson("n ~ x + lab", subset=of_large)
    )
    rows = FRAME.dropna(subset="lab").query("k > 1" if of_large else "k > 0")
    expected = deviance("n ~ x", rows) - deviance("n ~ x + lab", rows)
    assert (test.statistic, warnings) == (pytest.approx(expected), [])


def test_as_many_rows_are_not_taken_for_the_same_rows():
    large = poisson("n ~ x + g", subset="side == 1")
    with pytest.raises(fedlsq.InputError, match="different rows, though as many"):
        large.lr_test(poisson("n ~ x", subset="side == 0"))
    [warning] = compare_models(large, poisson("n ~ x", subset="side > 0")).warnings
    assert warning.endswith("the test holds only if those are the same rows")


def test_only_classical_linear_models_get_an_f_test_too():
    def anova(extra="", **options):
        formulas = f"n ~ x + g{extra}", f"n ~ x{extra}"
        return Anova.of(*(fedlsq.fit(formula, cut(FRAME), **options) for formula in formulas))

    linear = anova(weights="w")
    large, small = (smf.wls(formula, FRAME, weights=FRAME.w).fit() for formula in ("n ~ x + g", "n ~ x"))
    test = f_test(*linear.models, linear.test)
    assert (test.statistic, test.p_value, test.df_num) == pytest.approx(large.compare_f_test(small))
    assert f"F test of g[T.b], g[T.c]: F(2, {large.df_resid:.0f}) = " in linear.summary()
    assert linear.to_dict()["distribution"] == "chi2"
    for other in (anova(cov="HC1"), anova(family="poisson"), anova(" + (1 | side)", ml=True)):
        assert other.tests() == [other.message]
