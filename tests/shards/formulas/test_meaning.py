"""What an analyst who knows R means is what is fitted. Where that is unclear, the fit stops or warns."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fedlsq
from fedlsq import InputError
from fedlsq.shards.formulas.formula import Formula
from fedlsq.shards.formulas.grammar.expressions import Expression
from support import nist
from support.regression import HEART_COLUMNS, HOSPITALS, cut, patients, pooled

FRAME = patients(200).assign(
    flag=lambda f: f.z > 3,
    dm=lambda f: f.k - 1,
    htn=lambda f: (f.w > 1).astype(int),
    died=lambda f: np.where(f.y > -1, "Yes", "No"),
    sex=lambda f: np.where(f.w > 1.2, "F", "M"),
)


def fit(formula, frame=FRAME, **choices):
    return fedlsq.fit(formula, frame if isinstance(frame, dict) else cut(frame), **choices)


def assert_fits(model, y, *columns):
    a = np.column_stack([np.ones(len(y)), *columns]).astype(float)
    assert_allclose(model.x, np.linalg.lstsq(a, np.asarray(y, float))[0], 1e-9, 1e-12)


@pytest.mark.parametrize(
    ("left", "meant"),
    [
        ("y - z", "y - z"),
        ("y + z", "y + z"),
        ("-y", "-y"),
        ("100 * y / z", "100 * y / z"),
        ("(y - z)", "y - z"),
        ("y^2", "y**2"),
        ("y - 1", "y - 1"),
        ("log(z) - log(w)", "log(z / w)"),
        ("y > 0", "y > 0"),
        ("died == 'Yes'", "y > -1"),
        ("`y` - `z`", "y - z"),
    ],
)
def test_the_left_side_is_arithmetic(left, meant):
    model = fit(f"{left} ~ x")
    assert_fits(model, FRAME.eval(meant), FRAME.x)
    assert model.warnings == []


@pytest.mark.parametrize(
    ("test", "is_negated"),
    [(f"flag == {true}", False) for true in ("1", "1.0", "True", "'TRUE'", "'true'", "'T'", "'1'")]
    + [("flag != 0", False), ("flag == 0", True), ("flag != 'TRUE'", True), ("flag == 'FALSE'", True)],
)
def test_truth_values_compare_however_the_constant_is_spelled(test, is_negated, tmp_path):
    truth = FRAME.flag != is_negated
    assert_fits(fit(f"I({test}) ~ x"), truth, FRAME.x)
    model = fit(f"y ~ I({test})")
    assert_fits(model, FRAME.y, truth)
    assert model.terms[1] == f"I({test})"
    model.save(tmp_path / "model")
    assert_allclose(fedlsq.Model.load(tmp_path / "model").predict(FRAME), model.x[0] + model.x[1] * truth)


@pytest.mark.parametrize(
    ("term", "meant"),
    [
        ("I(dm == 1 & htn)", "(dm == 1) & (htn == 1)"),
        ("{dm == 1 & htn}", "(dm == 1) & (htn == 1)"),
        ("I(htn & dm == 2)", "(dm == 2) & (htn == 1)"),
        ("I(z > 3 & sex == 'F' | x < -1)", "((z > 3) & (sex == 'F')) | (x < -1)"),
        ("C(dm == 0 | htn)", "(dm == 0) | (htn == 1)"),
        ("I(x * (`dm` == 1 | htn))", "x * ((dm == 1) | (htn == 1))"),
        ("I(dm == (1 & htn))", "dm == htn"),
        ("I(flag == 1 & htn)", "flag & (htn == 1)"),
    ],
)
def test_comparisons_bind_before_and_and_or(term, meant):
    assert_fits(fit(f"y ~ {term}"), FRAME.y, FRAME.eval(meant, engine="python"))


ATOMS = st.sampled_from(["a", "b", "a == 1", "b != 2", "a + b > 2", "(a | b)", "(a == 2 & b)", "-a < b - 3"])


@given(st.lists(st.tuples(ATOMS, st.sampled_from("&|")), min_size=2, max_size=5))
def test_what_is_sent_means_what_r_would_read(parts):
    typed = " ".join(word for part in parts for word in part)[:-2]
    (sent,) = Formula(f"y ~ I({typed})").factors
    # Python's `and` and `or` bind as R's & and | do.
    worded = typed.replace("&", "and").replace("|", "or")
    a, b = np.indices((3, 3)).reshape(2, -1).astype(float)
    expected = [bool(eval(worded, {"a": left, "b": right})) for left, right in zip(a, b, strict=True)]
    assert Expression(sent.text).evaluate({"a": a, "b": b}, None).tolist() == expected


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(died == 'yes') ~ x", "no site has: did you mean 'Yes'"),
        ("y ~ I(died != 'YES.')", "did you mean 'Yes'"),
        ("y ~ I(died == 1 & htn)", "did you mean 'Yes'"),
        ("y ~ I(sex == 'female' | htn)", "did you mean 'F'"),
        ("y ~ I(died == 'dead')", "no site has: its levels include 'No', 'Yes'"),
        ("y ~ I(died == 'dead' & htn)", "no site has"),
        ("y ~ I(flag == 2)", "no site has"),
    ],
)
def test_a_level_that_nobody_has_is_an_error_if_it_is_misspelt_or_decides_the_term(formula, message):
    with pytest.raises(InputError, match=message):
        fit(formula)


@pytest.mark.parametrize(
    ("recoded", "is_doubted"),
    [
        ({"F": "Female", "M": "Male"}, True),
        ({"F": "W"}, True),
        ({"F": "f", "M": "f"}, True),
        ({"F": "M"}, False),
    ],
)
def test_a_site_that_codes_a_compared_column_otherwise_is_named(recoded, is_doubted):
    north, south = cut(FRAME, 2)
    model = fit("y ~ I(sex == 'F')", {"north": north, "south": south.replace({"sex": recoded})})
    assert ["which site 'south' never has" in warning for warning in model.warnings] == [True] * is_doubted


@pytest.mark.parametrize(
    ("formula", "same_as", "warning"),
    [
        ("y ~ x + x^2", "y ~ x", "x^2 is no power in a formula: for one, write I(x**2)"),
        ("y ~ x + x ** 3", "y ~ x", "I(x**3)"),
        ("y ~ (x)^2", "y ~ x", "I(x**2)"),
        ("y ~ x*X", "y ~ x", "I(x**2)"),
        ("y ~ log(z)^2", "y ~ log(z)", "I(log(z)**2)"),
        ("y ~ x - w", "y ~ x", "- w removes nothing"),
        ("y ~ x + z - x:z + g", "y ~ x + z + g", "- x:z removes nothing"),
        ("y ~ x + y", "y ~ x", "the response 'y' is also on the right"),
        ("log(z) ~ x + log(z)", "log(z) ~ x", "is also on the right"),
        ("y ~ I(2 * y)", "y ~ I(2 * y)", "computed from the response"),
        ("y ~ I(died == 'dead' | htn)", "y ~ htn", "looks for 'dead' in column 'died', which no site has"),
        ("I(k == 7) ~ x", "I(0 * k) ~ x", "the same value in every row"),
    ],
)
def test_a_doubtful_formula_is_fitted_with_one_warning(formula, same_as, warning):
    with pytest.warns(fedlsq.FedlsqWarning) as issued:
        model = fedlsq.fit(formula, cut(FRAME))
    assert_allclose(model.x, pooled(same_as, [FRAME]).params, 1e-9, 1e-12)
    (found,) = model.warnings
    assert warning in found
    assert [(str(each.message), each.filename) for each in issued] == [(found, __file__)]
    assert found in model.summary()


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ (x + z)^2 - x:z",
        "y ~ . - y - dm",
        "y ~ -1 + x",
        "y ~ x + I(x**2) + I(x - z)",
        "y - z ~ z + x*g",
    ],
)
def test_a_sound_formula_gets_no_warning(formula):
    assert fit(formula).warnings == []


@pytest.mark.parametrize("formula", ["y ~ x-z", "y ~ w + x-z + g", "x-z ~ w", "y ~ . - x-z", "y ~ mg/dl"])
def test_a_name_with_an_operator_in_it_needs_backquotes(formula):
    frame = FRAME.assign(**{"x-z": FRAME.w**2, "mg/dl": FRAME.w**3})
    with pytest.raises(InputError, match=r"is a column, .* write `(x-z|mg/dl)`"):
        fit(formula, frame)
    assert fit("y ~ `x-z` + `x`/`z`", frame).terms == ["Intercept", "x-z", "x", "x:z"]


@pytest.mark.parametrize("cov", ["cluster", "HC1"])
def test_use_t_is_statsmodels_and_few_clusters_are_told_of_it(cov, tmp_path):
    groups = {"groups": np.arange(200) // 50} if cov == "cluster" else None
    expected = smf.ols("y ~ x + z", FRAME).fit(cov_type=cov, cov_kwds=groups, use_t=True)
    fedlsq.fit("y ~ x + z", cut(FRAME, 4), cov=cov, use_t=True).save(tmp_path / "model")
    model = fedlsq.Model.load(tmp_path / "model")
    assert_allclose(model.pvalues, expected.pvalues, 1e-8)
    assert_allclose(model.conf_int(), expected.conf_int(), 1e-8)
    assert model.wald_test("x = 2, z = -1").p_value == pytest.approx(expected.f_test("x = 2, z = -1").pvalue)
    assert model.warnings == []
    for sites in (4, 29, 30):
        warnings = fedlsq.fit("y ~ x", cut(FRAME, sites), cov=cov).warnings
        assert ["--use-t" in warning for warning in warnings] == [True] * (cov == "cluster" and sites < 30)


@pytest.mark.parametrize("offset", [0, 1000])
def test_a_sum_in_single_precision_is_nearly_dependent(offset):
    frame = (FRAME[["y", "x", "z", "w"]] + offset).astype(np.float32)
    model = fit("y ~ x + w + z + both", frame.assign(both=frame.x + frame.z))
    assert any("nearly dependent" in warning and ": x, z, both. " in warning for warning in model.warnings)


def test_large_offsets_and_filip_are_still_fitted(data):
    assert not any("dependent" in text for text in fit("y ~ I(4e9 + x) + I(1e8 + z)").warnings)
    case = nist.read(data, "Filip")
    assert nist.digits(fit(case.formula, case.frame).x, case.estimates) > 7


def test_a_response_too_small_to_square_is_refused():
    with pytest.raises(InputError, match="too small to square"):
        fit("I(y * 1e-170) ~ x")


def test_predict_warns_of_rows_that_it_cannot_do():
    with pytest.warns(fedlsq.FedlsqWarning, match="no prediction for 1 row "):
        assert np.isnan(fit("y ~ x").predict(pd.DataFrame({"x": [1, None]}))[1])


def test_new_rows_must_be_coded_as_the_fits_were():
    by_number = fit("y ~ I(htn == 1)")
    assert by_number.predict(FRAME.astype({"htn": bool})).equals(by_number.predict(FRAME))
    for formula, new in (("I(flag == 1)", {"flag": 1}), ("I(died == 'Yes')", {"died": "yes"})):
        with pytest.raises(InputError, match="where the model looks for"):
            fit(f"y ~ {formula}").predict(FRAME.assign(**new))


def test_a_version_1_model_keeps_the_meaning_that_it_was_fitted_with(tmp_path):
    saved = fit("y ~ I(dm == (1 & htn))").to_dict()
    saved["design"]["factors"] = [{"expression": "I(dm == 1 & htn)", "levels": None, "reference": 0}]
    (tmp_path / "model").write_text(json.dumps(saved | {"format_version": 1}))
    model = fedlsq.Model.load(tmp_path / "model")
    assert_allclose(model.predict(FRAME), model.x[0] + model.x[1] * FRAME.eval("dm == htn"))


@pytest.mark.slow(lowest=True)
def test_the_public_tables_raise_no_warning(data):
    def path(name):
        return data / "tables" / name

    heart = [path(f"processed.{name}.data") for name in HOSPITALS]
    exam = dict(list(pd.read_csv(path("exam_schools.csv")).groupby("school")))
    cgd = dict(list(pd.read_csv(path("cgd_first_infection.csv")).groupby("center")))
    models = [
        fedlsq.fit("thalach ~ age + C(sex) + C(cp) + chol", heart, columns=HEART_COLUMNS),
        fedlsq.fit("quality ~ .", [path("winequality-red.csv"), path("winequality-white.csv")]),
        fedlsq.fit("normexam ~ standLRT + sex + schgend + vr + intake + I(type == 'Mxd'):standLRT", exam),
        fedlsq.fit("tstop ~ age + treat + inherit + I(sex == 'female')", cgd),
    ]
    for file in path("").glob("*.csv"):
        frame = pd.read_csv(file, sep=None, engine="python")
        terms = " + ".join(f"`{name}`" for name in frame.select_dtypes(exclude="number").columns[:3]) or "1"
        models.append(fedlsq.fit(f"`{frame.select_dtypes('number').columns[-1]}` ~ {terms}", [file]))
    assert [text for model in models for text in model.warnings if "aliased" not in text] == []
