"""Saving, loading, predicting and printing."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import fedlsq
from fedlsq import InputError, Model
from support.regression import cut, patients, pooled

FORMULA = "y ~ x * g + log(z) + C(k)"


@pytest.fixture(scope="module")
def model():
    return fedlsq.fit(FORMULA + " + I(2 * x)", cut(patients()), cov="HC1", tests=["x = 2"])


def test_a_saved_model_is_the_same_model(model, tmp_path):
    model.save(tmp_path / "model.json")
    loaded = Model.load(tmp_path / "model.json")
    assert loaded.summary() == model.summary()
    assert loaded.predict(patients(seed=1)).equals(model.predict(patients(seed=1)))
    assert_allclose(loaded.cov_params(), model.cov_params(), 1e-10)
    assert loaded.wald_test("x = g[T.b]").statistic == pytest.approx(model.wald_test("x = g[T.b]").statistic)


def test_predictions_keep_the_index_and_need_no_response(model):
    new = patients().drop(columns="y").set_axis(range(1000, 1120))
    new.loc[1003, "z"] = np.nan
    expected = pooled(FORMULA, [patients()]).fittedvalues.set_axis(new.index).where(new.z.notna())
    pd.testing.assert_series_equal(model.predict(new), expected, rtol=1e-9)
    assert model.predict(new[:1]).iloc[0] == pytest.approx(expected.iloc[0])
    assert model.predict(new[:0]).empty


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (patients().assign(g="d"), "row 1: 'd' is not among the model's levels of 'g'"),
        (patients().drop(columns="z"), "no column 'z'"),
        (patients().assign(x="high"), "holds text"),
        ({"x": [1]}, "must be a pandas DataFrame"),
    ],
)
def test_rows_that_cannot_be_predicted(model, new, message):
    with pytest.raises(InputError, match=message):
        model.predict(new)


def test_site_effects_need_the_site_to_predict():
    frames = dict(zip(["north", "south"], cut(patients(), 2), strict=True))
    model = fedlsq.fit("y ~ x", frames, site_effects=True)
    assert_allclose(model.predict(frames["south"], "south"), pooled("y ~ x + Site", frames).fittedvalues[60:])
    for site, message in ((None, "say which site"), ("east", "no effect for 'east'")):
        with pytest.raises(InputError, match=message):
            model.predict(frames["south"], site)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text.replace('"format_version": 1', '"format_version": 4'), "format_version '4'"),
        (lambda text: text[:100], "truncated"),
        (lambda text: "[1]", "is not a model"),
        (lambda text: text.replace("log(z)", "open(z)"), "not allowed in a formula"),
        (lambda text: json.dumps(json.loads(text) | {"x": [1]}), "do not match"),
        (lambda text: json.dumps(json.loads(text) | {"df_resid": "many"}), "missing or wrong"),
        (lambda text: re.sub(r'"x": \[[^,]+', '"x": [null', text), "coefficient is missing"),
        (lambda text: re.sub(r'"x": \[[^,]+', '"x": [Infinity', text), "not finite"),
    ],
)
def test_a_damaged_or_newer_model_is_refused(model, tmp_path, edit, message):
    (tmp_path / "model.json").write_text(edit(json.dumps(model.to_dict())))
    with pytest.raises(InputError, match=message):
        Model.load(tmp_path / "model.json")


def test_the_summary_spells_out_control_characters():
    summary = fedlsq.fit("y ~ g", {"\x1b[2Jsite": patients().replace("b", "b\x1b[31m")}).summary()
    assert "\x1b" not in summary
    assert r"g[T.b\x1b[31m]" in summary


def test_a_prediction_interval_takes_the_weights_of_the_new_rows():
    rows, new = patients(), patients(5, seed=1)
    model = fedlsq.fit("y ~ x", cut(rows), weights="w")
    expected = smf.wls("y ~ x", rows, weights=rows.w).fit()

    def limits(weights):
        return expected.get_prediction(new, weights=weights).conf_int(obs=True)

    assert_allclose(model.predict(new, interval="prediction")[["low", "high"]], limits(new.w))
    with pytest.warns(UserWarning, match="no column 'w': the prediction intervals are for a row of weight 1"):
        unweighted = model.predict(new.drop(columns="w"), interval="prediction")
    assert_allclose(unweighted[["low", "high"]], limits(np.ones(5)))
    with pytest.warns(UserWarning, match="no prediction interval for 1 row with a missing weight"):
        odd = model.predict(new.assign(w=[0, np.nan, 1, 1, 1]), interval="prediction")
    assert_allclose(odd.prediction, expected.predict(new))
    assert_allclose(odd.high[:2], [np.inf, np.nan])
    for weight, cause in [(-1, "negative weight"), ("heavy", "are text")]:
        with pytest.raises(InputError, match=cause):
            model.predict(new.assign(w=weight), interval="prediction")


def test_a_weight_does_not_shrink_the_variance_between_groups():
    rows = patients().assign(y=lambda rows: rows.y + 3 * rows.k)
    model = fedlsq.fit("y ~ x + (1 | k)", cut(rows), weights="w")
    new = patients(5, seed=1)
    wide, narrow = (model.predict(new, interval=kind) for kind in ("prediction", "confidence"))
    added = ((wide.high - wide.prediction) ** 2 - (narrow.high - narrow.prediction) ** 2) / 1.959964**2
    assert model.group_variance > 1
    assert_allclose(added, model.residual_variance / new.w + model.group_variance, 1e-6)
