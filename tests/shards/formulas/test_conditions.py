"""A condition is a category wherever that changes the fit, and elsewhere keeps the name it had in 0.2."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import fedlsq
from support.regression import cut, patients
from support.studies import Sites

FRAME = patients(240).assign(flag=lambda rows: rows.w > 1)


@pytest.mark.parametrize(
    "terms",
    [
        "z:I(x > 0)",
        "I(x > 0) / z",
        "0 + I(x > 0)",
        "0 + z + I(x > 0)",
        "g:I(x > 0)",
        "I(x > 0):I(z > 3)",
        "w + z:I(x > 0):flag",
        "z:I((x > 0) & (k == 1))",
        "g + z:I(g == 'a')",
    ],
)
def test_a_condition_gets_every_column_that_it_has_in_statsmodels(terms, tmp_path):
    expected = smf.ols(f"y ~ {terms}", FRAME).fit()
    fedlsq.fit(f"y ~ {terms}", cut(FRAME)).save(tmp_path / "model.json")
    model = fedlsq.Model.load(tmp_path / "model.json")
    assert model.df_resid == expected.df_resid
    assert_allclose(model.predict(FRAME), expected.fittedvalues, atol=1e-9)
    # In one row alone, the condition has only one of its levels.
    assert_allclose(model.predict(FRAME[:1]), expected.fittedvalues[:1], atol=1e-9)


def test_each_side_of_a_threshold_has_its_own_slope():
    rows = FRAME.assign(y=np.where(FRAME.x > 0, 2, -1) * FRAME.z)
    model = fedlsq.fit("y ~ z:I(x > 0)", cut(rows))
    assert_allclose(model.params[["z:I(x > 0)[False]", "z:I(x > 0)[True]"]], [-1, 2])


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("I(x > 0)", ["I(x > 0)"]),
        ("z * I(x > 0)", ["z", "I(x > 0)", "z:I(x > 0)"]),
        ("z + z:I(x > 0)", ["z", "z:I(x > 0)"]),
        ("z:I(x > 0) + z:I(x <= 0)", ["z:I(x > 0)", "z:I(x <= 0)"]),
        ("z:as.numeric(x > 0)", ["z:as.numeric(x > 0)"]),
        ("I(z * (x > 0))", ["I(z * (x > 0))"]),
    ],
)
def test_where_a_number_fits_the_same_the_released_names_stay(terms, names):
    assert fedlsq.fit(f"y ~ {terms}", cut(FRAME)).terms == ["Intercept", *names]


def test_a_model_saved_with_a_condition_as_a_number_predicts_as_it_was_fitted(tmp_path):
    """0.2 saved for z:I(x > 0) the design that today needs as.numeric()."""
    path = tmp_path / "model.json"
    fedlsq.fit("y ~ z:as.numeric(x > 0)", cut(FRAME)).save(path)
    path.write_text(path.read_text().replace("as.numeric(", "I("))
    expected = smf.ols("y ~ I(z * (x > 0))", FRAME).fit().fittedvalues
    assert_allclose(fedlsq.Model.load(path).predict(FRAME), expected, atol=1e-9)


@pytest.mark.slow(lowest=True)
@pytest.mark.parametrize(
    "formula", ["y ~ z:I(x > 0)", "y ~ g * Site", "y ~ 1 | g", "Surv(z) ~ x * strata(g)", "y ~ z %in% g"]
)
def test_the_sites_of_a_study_recognise_the_design_of_a_formula(formula, tmp_path):
    frames = dict(zip("abc", cut(FRAME), strict=True))
    assert_allclose(Sites(tmp_path, frames).fit(formula).x, fedlsq.fit(formula, frames).x, 1e-7)
