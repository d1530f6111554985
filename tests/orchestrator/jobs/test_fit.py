"""Fits on generated tables: the options, and the designs that break simpler tools."""

import asyncio
import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fedlsq
from fedlsq.shards.tables import parquet as parquet_table
from fedlsq.solvers import problem
from support.regression import assert_same_fit, cut, patients, pooled


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x * g + C(k)",
        "y ~ g:C(k)",
        "y ~ 0 + g:C(k) + x",
        "y ~ x:g + z",
        "y ~ g / x",
        "y ~ (x + z + g)**2 - x:z",
        "y ~ 0 + x + z",
        "y ~ 0 + x + g",
        "log(z) ~ sqrt(w) + I(x**2) + np.exp(-abs(x)) + {x / z}",
        "y ~ I(g == 'b') + I((x > 0) & (k != 2)) + C(z > 3)",
        "y ~ C(g, Treatment('b')) * C(k, contr.treatment(base=3))",
    ],
)
def test_terms_are_named_ordered_and_coded_as_formulaic_does(formula):
    frames = cut(patients())
    model, expected = fedlsq.fit(formula, frames), pooled(formula, frames)
    assert model.terms == list(expected.params.index)
    assert_same_fit(model, expected)
    assert_allclose(model.predict(patients()), expected.fittedvalues, 1e-9)


@pytest.mark.parametrize("cov", ["nonrobust", "HC0", "HC1", "HC3", "cluster"])
def test_weights(cov):
    frames = cut(patients(300), 8)
    model = fedlsq.fit("y ~ . - k", frames, weights="w", cov=cov)
    assert_same_fit(model, pooled("y ~ x + z + g", frames, "w", cov))


def test_truth_values_are_1_and_0_where_a_number_is_needed():
    frame = patients().eval("ill = y > -1").eval("old = z > 3")
    model = fedlsq.fit("ill ~ x + I(old * w)", cut(frame))
    assert_same_fit(model, pooled("ill ~ x + I(old * w)", [frame.astype({"ill": float, "old": float})]))


def test_t_values_do_not_depend_on_units():
    plain = fedlsq.fit("y ~ I(x**2)", cut(patients()), cov="HC0")
    scaled = fedlsq.fit("I(y * 1e-100) ~ I(x**2 * 1e100)", cut(patients()), cov="HC0")
    assert_allclose([*scaled.tvalues, scaled.fvalue], [*plain.tvalues, plain.fvalue], 1e-10)
    assert plain.wald_test("I(x**2) = 0").p_value == pytest.approx(plain.pvalues.iloc[1])


def test_a_row_of_weight_zero_is_dropped():
    frame = patients()
    frame.loc[:4, "w"] = 0
    model = fedlsq.fit("y ~ x", cut(frame), weights="w")
    assert model.site_rows["agent-0"].dropped == 5
    assert_same_fit(model, pooled("y ~ x", [frame[5:]], "w"))


def test_a_site_lacks_the_reference_level_and_has_another_column_order():
    first, second = cut(patients(), 2)
    first = first[first.g != "a"]
    disguised = second[second.columns[::-1]].rename(columns={"x": " X "}).astype({"k": float})
    model = fedlsq.fit("y ~ x + g + C(k)", [first, disguised])
    assert_same_fit(model, pooled("y ~ x + g + C(k)", [first, second]))


def test_the_order_of_a_pandas_category_sets_the_reference():
    frame = patients().astype({"g": pd.CategoricalDtype(["c", "a", "b"])})
    frames = [frame[frame.g != "c"], frame[frame.g != "b"]]
    assert_same_fit(fedlsq.fit("y ~ g", frames), pooled("y ~ g", frames))


@pytest.mark.parametrize("method", ["auto", "ipg", "cg"])
@pytest.mark.parametrize("extra", ["7 + 0 * x", "x", "0 * x", "0.1 * x - z / 3"])
def test_an_aliased_column_is_named_and_dropped(extra, method):
    frames = cut(patients().eval(f"extra = {extra}"))
    model = fedlsq.fit("y ~ x + z + extra + g", frames, method=method, tol=1e-12, tests="extra = 0")
    assert model.aliased == ["extra"]
    assert_same_fit(model, pooled("y ~ x + z + g", frames))
    saved = model.to_dict()
    assert saved["x"][3] is saved["std_errors"][3] is saved["p_values"][3] is None
    assert "left out: extra" in model.summary()
    assert "involves an aliased term" in model.summary()


def test_a_constant_column_stands_in_for_the_intercept():
    frames = cut(patients().assign(one=2.0))
    assert_same_fit(
        fedlsq.fit("y ~ 0 + x + one", frames, cov="HC1"), pooled("y ~ 0 + x + one", frames, cov="HC1")
    )


def test_x_near_4e9_with_a_spread_of_100():
    frame = patients(3000).eval("t = 4e9 + 100 * x")
    model = fedlsq.fit("y ~ t + z", cut(frame))
    expected = pooled("y ~ t + z", [frame.eval("t = t - 4e9")])
    assert_allclose(model.params[1:], expected.params[1:], 1e-8)
    assert_allclose(model.bse[1:], expected.bse[1:], 1e-8)
    assert_allclose([model.rsquared, model.fvalue], [expected.rsquared, expected.fvalue], 1e-8)
    assert not fedlsq.fit("y ~ 0 + t", cut(frame)).has_constant


def test_half_a_million_float32_rows():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(100, 1, (500_000, 2)), columns=["x", "z"])
    frame = frame.assign(y=frame.x - 2 * frame.z + random.normal(size=len(frame))).astype(np.float32)
    assert_same_fit(fedlsq.fit("y ~ x + z", cut(frame)), pooled("y ~ x + z", [frame.astype(float)]))


@pytest.mark.parametrize("lost", [{"x": np.nan}, {"g": None}])
def test_a_site_whose_rows_are_all_dropped(lost):
    *frames, last = cut(patients(400), 6)
    tables = [*frames, last.assign(g="only here").assign(**lost), last[:0]]
    model = fedlsq.fit("y ~ x + g", tables, cov="cluster")
    assert_same_fit(model, pooled("y ~ x + g", frames, cov="cluster"))
    assert model.site_rows["agent-5"].dropped == len(last)
    assert "no part in the fit: agent-5, agent-6" in model.summary()


@pytest.mark.parametrize("site_effects", [False, True])
def test_ridge_slopes_stay_the_same_when_1000_is_added_to_y(site_effects):
    first, second = (
        fedlsq.fit("y ~ x + z", cut(patients().eval(f"y = y + {shift}")), ridge=30, site_effects=site_effects)
        for shift in (0, 1000)
    )
    assert_allclose(second.params[1:], first.params[1:], 1e-9)
    assert second.params["Intercept"] == pytest.approx(first.params["Intercept"] + 1000)


def test_ridge_against_its_closed_form():
    frame = patients()
    a, y = np.column_stack([np.ones(len(frame)), frame.x, frame.z]), frame.y.to_numpy()
    smoother = np.linalg.solve(a.T @ a + np.diag([0, 30, 30]), a.T)
    residual, freedom = y - a @ smoother @ y, len(y) - np.trace(a @ smoother)
    model = fedlsq.fit("y ~ x + z", cut(frame), ridge=30)
    assert_allclose(model.params, smoother @ y, 1e-10)
    assert_allclose(model.cov_params(), residual @ residual / freedom * smoother @ smoother.T, 1e-9)
    robust = fedlsq.fit("y ~ x + z", cut(frame), ridge=30, cov="HC0")
    assert_allclose(robust.cov_params(), smoother * residual**2 @ smoother.T, 1e-9)


def test_many_levels_make_a_sparse_design():
    frames = cut(patients(1500).assign(shop=np.arange(1500) % 150))
    model = fedlsq.fit("y ~ x + C(shop)", frames, weights="w", cov="HC3")
    assert_same_fit(model, pooled("y ~ x + C(shop)", frames, "w", "HC3"))


def test_without_room_for_matrices_there_are_no_standard_errors(monkeypatch):
    monkeypatch.setattr(problem, "MATRIX_BUDGET", 8)
    frames = cut(patients())
    model, expected = fedlsq.fit("y ~ x + g", frames, method="dgd", tol=1e-10), pooled("y ~ x + g", frames)
    assert_allclose([*model.params, model.rsquared], [*expected.params, expected.rsquared], 1e-8)
    assert model.bse.isna().all()
    assert "cannot give standard errors" in model.summary()
    assert json.loads(json.dumps(model.to_dict(), allow_nan=False))["covariance"] is None


@pytest.mark.parametrize(
    ("frame", "formula", "cov", "warning"),
    [
        (patients(3), "y ~ x + z", "nonrobust", "as many parameters as rows"),
        (patients().assign(g=["rare"] + ["usual"] * 119), "y ~ g", "HC3", "leverage 1"),
    ],
)
def test_undefined_standard_errors_are_not_made_up(frame, formula, cov, warning):
    model = fedlsq.fit(formula, cut(frame), cov=cov)
    assert model.params.notna().all()
    assert model.bse.isna().all()
    assert warning in model.summary()


def test_the_mean_alone_and_a_constant_response():
    mean = fedlsq.fit("y ~ 1", cut(patients()))
    assert_allclose([mean.params.iloc[0], mean.bse.iloc[0]], [patients().y.mean(), patients().y.sem()])
    flat = fedlsq.fit("y ~ x", cut(patients().assign(y=0.1)))
    assert np.isnan([flat.rsquared, flat.fvalue]).all()
    assert "R-squared" in flat.summary()


@pytest.mark.slow
def test_a_large_parquet_file_is_streamed(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet_table, "STREAM_ABOVE_CELLS", 0)
    monkeypatch.setattr(parquet_table, "CHUNK_CELLS", 60_000)
    frame = patients(200_000).sort_values("g", ascending=False)
    frame.to_parquet(tmp_path / "rows.parquet")
    expected = pooled("y ~ x + z + g", [frame], "w", "HC1")
    frame[:50].to_parquet(tmp_path / "few.parquet")
    fedlsq.fit("y ~ x + g", [tmp_path / "few.parquet"])  # Imports are not the fit's memory.
    tracemalloc.start()
    try:
        model = fedlsq.fit("y ~ x + z + g", [tmp_path / "rows.parquet"], weights="w", cov="HC1")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_same_fit(model, expected)
    assert peak < len(frame) * 5 * 8 / 2


def test_memory_grows_linearly_to_a_million_rows_a_site():
    def peak(rows):
        frame = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, 4)), columns=list("yabc"))
        tracemalloc.start()
        try:
            model = fedlsq.fit("y ~ .", [frame], cov="HC3")
            return tracemalloc.get_traced_memory()[1], model.rounds + model.setup_rounds
        finally:
            tracemalloc.stop()

    (small, small_rounds), (large, large_rounds) = peak(100_000), peak(1_000_000)
    assert large <= min(11 * small, 3 * 32_000_000)
    assert large_rounds == small_rounds


async def test_fit_inside_an_event_loop_and_its_awaitable_twin():
    frames = cut(patients())
    awaited, _ = await asyncio.gather(fedlsq.fit_async("y ~ x + g", frames), asyncio.sleep(0))
    assert_same_fit(awaited, pooled("y ~ x + g", frames))
    assert fedlsq.fit("y ~ x + g", frames).params.equals(awaited.params)
