"""Public data sets against statsmodels on the pooled rows, and against NIST's certified values."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import fedlsq
from support import nist
from support.nist import digits
from support.regression import HEART_COLUMNS, HOSPITALS, assert_same_fit, cut, pooled

COVS = ("nonrobust", "HC0", "HC1", "HC3", "cluster")


def assert_same_test(model, expected, hypothesis, contrasts, targets):
    matrix = pd.DataFrame(contrasts).reindex(columns=expected.params.index).fillna(0).to_numpy()
    ours, theirs = model.wald_test(hypothesis), expected.wald_test((matrix, targets), scalar=True)
    assert ours.distribution == theirs.distribution
    assert_allclose([ours.statistic, ours.p_value], [theirs.statistic, theirs.pvalue], 1e-8)


@pytest.mark.parametrize("cov", COVS[:-1])
def test_wine(data, cov):
    paths = [data / "tables" / f"winequality-{colour}.csv" for colour in ("red", "white")]
    model = fedlsq.fit("quality ~ .", paths, cov=cov)
    expected = pooled("quality ~ . - Site", [pd.read_csv(path, sep=";") for path in paths], cov=cov)
    assert model.terms == list(expected.params.index)
    assert_same_fit(model, expected)
    contrasts = [{"pH": 1, "fixed acidity": -1}, {"alcohol": 2}]
    assert_same_test(model, expected, "pH = fixed acidity, 2*alcohol = 0.5", contrasts, [0, 0.5])


@pytest.mark.parametrize("cov", COVS)
def test_heart_disease(data, cov):
    frames = {
        name: pd.read_csv(
            data / "tables" / f"processed.{name}.data", names=HEART_COLUMNS.split(","), na_values="?"
        )
        for name in HOSPITALS
    }
    frames = {name: frame.astype({"cp": int}) for name, frame in frames.items()}
    formula = "thalach ~ age + sex + C(cp) + trestbps + chol + exang"
    model, expected = fedlsq.fit(formula, frames, cov=cov), pooled(formula, frames, cov=cov)
    assert_same_fit(model, expected, overall=cov != "cluster")
    assert_same_test(model, expected, "C(cp)[T.2] = C(cp)[T.3]", [{"C(cp)[T.2]": 1, "C(cp)[T.3]": -1}], [0])
    for name, frame in frames.items():
        complete = len(frame[["thalach", "age", "sex", "cp", "trestbps", "chol", "exang"]].dropna())
        assert (model.site_rows[name].used, model.site_rows[name].dropped) == (
            complete,
            len(frame) - complete,
        )
    if cov == "cluster":
        assert np.isnan(model.fvalue)
        assert "4 sites are too few clusters" in model.summary()


@pytest.fixture(scope="module")
def schools(data):
    return {
        str(name): rows for name, rows in pd.read_csv(data / "tables" / "exam_schools.csv").groupby("school")
    }


@pytest.mark.slow(lowest=True)
@pytest.mark.parametrize("cov", ["nonrobust", "HC3", "cluster"])
def test_exam_schools(schools, cov):
    formula = "normexam ~ standLRT * sex + schgend + vr + intake + schavg"
    model, expected = fedlsq.fit(formula, schools, cov=cov), pooled(formula, schools, cov=cov)
    assert len(model.agents) == 65
    assert model.terms == list(expected.params.index)
    assert_same_fit(model, expected)
    contrasts = [{"vr[T.mid 50%]": 1}, {"vr[T.top 25%]": 1}]
    assert_same_test(model, expected, "vr[T.mid 50%] = vr[T.top 25%] = 0", contrasts, [0, 0])


def test_exam_schools_with_an_effect_for_each(schools):
    model = fedlsq.fit("normexam ~ standLRT + sex", schools, site_effects=True, cov="HC1")
    assert_same_fit(model, pooled("normexam ~ standLRT + sex + Site", schools, cov="HC1"))


@pytest.mark.parametrize("name", nist.NAMES)
def test_nist(data, name, record_property):
    case = nist.read(data, name)
    model = fedlsq.fit(case.formula, cut(case.frame))
    q, r = np.linalg.qr(case.design)
    householder = scipy.linalg.solve_triangular(r, q.T @ case.frame.y.to_numpy())

    assert model.converged
    assert model.aliased == []
    record_property("digits", (digits(model.x, case.estimates), digits(householder, case.estimates)))
    assert digits(model.x, case.estimates) >= digits(householder, case.estimates) - 1
    if case.errors.all():
        record_property("error digits", digits(model.bse.to_numpy(), case.errors))
        assert digits(model.bse.to_numpy(), case.errors) >= 6
    assert model.rsquared == pytest.approx(case.r_squared, rel=1e-8)
