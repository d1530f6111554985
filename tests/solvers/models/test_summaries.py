"""The figures that judge a whole model: its test against the null model, and a Cox model's concordance."""

import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import fedlsq
from support.outcomes import outcomes
from support.regression import cut
from support.repository import call

FRAME = outcomes()
GLMS = [
    ("ill", "binomial", "logit"),
    ("ill", "binomial", "probit"),
    ("cbind(hits, k + 2 - hits)", "binomial", "cloglog"),
    ("cbind(hits, k + 2 - hits)", "quasibinomial", "logit"),
    ("count", "poisson", "log"),
    ("count", "quasipoisson", "log"),
    ("cost", "gamma", "log"),
]


def generated_case(seed):
    """A table whose column `site` cuts it into sites, a formula, and the options to fit it with."""
    random = np.random.default_rng([seed, 2])
    frame = outcomes(int(random.choice([120, 360])), seed)
    frame["weight"] = [1, frame.k, frame.w][random.integers(3)]
    frame["site"] = frame.person % random.integers(1, 4)
    offset = random.choice(["", " + offset(z / 9)"])
    if seed % 2:
        response, family, link = GLMS[random.integers(len(GLMS))]
        terms = random.choice(["x", "x + g", "0 + x", "0 + g + x", "x * g", "0 + g:x"])
        return frame, f"{response} ~ {terms}{offset}", {"family": family, "link": link}
    times = random.choice(["time", "ceiling(time)", "entry, time"])
    terms = random.choice(["1", "x", "g", "x + g", "k + g"]) + random.choice(["", " + strata(ill)"])
    options = {"cluster": "person"} if random.uniform() < 0.3 else {}
    return frame, f"Surv({times}, status) ~ {terms}{offset}", options


@pytest.mark.slow
def test_generated_models_have_rs_figures(tmp_path):
    cases, listed = [generated_case(seed) for seed in range(120)], []
    for at, (frame, formula, options) in enumerate(cases):
        frame.to_csv(tmp_path / f"{at}.csv", index=False)
        listed.append({"table": f"{at}.csv", "formula": formula, **options})
    (tmp_path / "cases.json").write_text(json.dumps(listed))
    by_r = json.loads(call("Rscript", Path(__file__).with_name("summaries.R"), tmp_path))
    assert sum(map(bool, by_r)) > 0.9 * len(cases)
    for seed, ((frame, formula, options), expected) in enumerate(zip(cases, by_r, strict=True)):
        model = fedlsq.fit(formula, dict(iter(frame.groupby("site"))), weights="weight", **options)
        found = model.to_dict() | (model.to_dict()["null_test"] or {})
        found |= {"errors": sorted(model.bse), "is_robust": model.cov_type != "nonrobust"}
        if "wald" in expected:
            found["wald"] = model.wald_test(", ".join(f"{term} = 0" for term in model.terms)).statistic
        for name, value in dict(expected).items():
            assert_allclose(found[name], value, 1e-6, err_msg=f"{name} of {formula}, seed {seed}")


@pytest.mark.parametrize(("terms", "null_terms"), [("g + x", "1"), ("0 + g + x", None), ("0 + x", None)])
def test_the_null_model_has_an_intercept_only_if_the_formula_has(terms, null_terms):
    model = fedlsq.fit(f"count ~ {terms} + offset(z / 9)", cut(FRAME), family="poisson")
    poisson, offset = sm.families.Poisson(), FRAME.z / 9
    if null_terms is None:
        null_deviance = poisson.deviance(FRAME["count"], np.exp(offset))
    else:
        null_deviance = sm.GLM(FRAME["count"], np.ones(len(FRAME)), poisson, offset).fit().deviance
    assert model.null_deviance == pytest.approx(null_deviance, rel=1e-10)
    assert model.null_test.statistic == pytest.approx(null_deviance - model.deviance, rel=1e-9)
    assert model.null_test.df_num == len({*model.terms} - {"Intercept"})


def test_a_model_that_is_its_own_null_model_or_has_a_penalty_has_no_such_test():
    assert fedlsq.fit("ill ~ 1", cut(FRAME), family="binomial").null_test is None
    assert fedlsq.fit("ill ~ x", cut(FRAME), family="binomial", firth=True).null_test is None


def concordance_of_listed_pairs(frame, predictor, stratum):
    time, entry, status = (frame[name].round(1).to_numpy() for name in ("time", "entry", "status"))
    # The event is that of the matrix's row, and the one at risk that of its column.
    outlasts = (time > time[:, None]) | ((time == time[:, None]) & (status == 0))
    is_pair = (status[:, None] == 1) & outlasts & (entry < time[:, None]) & (stratum == stratum[:, None])
    weights = np.outer(frame.w, frame.w) * is_pair
    return (weights * (1 + np.sign(predictor[:, None] - predictor)) / 2).sum() / weights.sum()


@pytest.mark.parametrize("terms", ["x + z", "g", "offset(x)"])
def test_the_concordance_is_that_of_the_pairs_within_each_site_and_stratum(terms):
    model = fedlsq.fit(f"Surv(entry, time, status) ~ {terms} + strata(k)", cut(FRAME), weights="w")
    stratum = (FRAME.index // 100 * 10 + FRAME.k).to_numpy()
    expected = concordance_of_listed_pairs(FRAME, model.predict(FRAME, scale="link").to_numpy(), stratum)
    assert model.concordance == pytest.approx(expected, rel=1e-12)


def test_the_concordance_of_the_colon_trial_is_rs(data):
    expected = json.loads((data / "studies/r-reference.json").read_text())["concordance"]["index"]
    frame = pd.read_csv(data / "studies/colon_deaths.csv")
    model = fedlsq.fit("Surv(time, status) ~ rx + age + nodes", dict(iter(frame.groupby("centre"))))
    assert model.concordance == pytest.approx(expected, rel=1e-12)
    assert "concordance         0.6387, with a standard error of 0.01" in model.summary()
    assert "likelihood ratio    all terms: chi2(4) = " in model.summary()


@pytest.mark.parametrize("terms", ["1", "strata(g)"])
def test_a_cox_model_without_terms_is_the_null_model_of_a_larger_one(terms, tmp_path):
    empty, larger = (
        fedlsq.fit(f"Surv(time, status) ~ {terms}{more}", cut(FRAME)) for more in ("", " + x + z")
    )
    assert (empty.converged, empty.terms, empty.events, empty.concordance) == (True, [], larger.events, 0.5)
    assert empty.llf == pytest.approx(larger.null_log_likelihood, rel=1e-13)
    assert larger.lr_test(empty).statistic == pytest.approx(larger.null_test.statistic)
    assert empty.predict(FRAME).tolist() == [1] * len(FRAME)
    empty.save(tmp_path / "model.json")
    assert fedlsq.Model.load(tmp_path / "model.json").summary() == empty.summary()


def test_rows_that_make_no_pair_have_no_concordance():
    model = fedlsq.fit("Surv(time, status) ~ x", cut(FRAME.assign(time=1, status=1)))
    assert math.isnan(model.concordance)
    assert "concordance" not in model.summary()
