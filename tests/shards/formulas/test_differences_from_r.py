"""Kinds of formula that the generator has found to matter, each with the value that R or fedlsq 0.2 gives."""

import numpy as np
import pytest

import fedlsq
from support.random_formulas import TABLES
from support.regression import cut, patients

FRAME = patients(240).assign(
    h=lambda rows: np.where(rows.w > 1, "F", "M"),
    gappy=lambda rows: rows.g.mask(rows.index % 10 == 0),
    m=lambda rows: rows.z.mask(rows.index % 4 == 0),
)


def fit(terms, **options):
    return fedlsq.fit(f"y ~ {terms}", cut(FRAME), **options)


@pytest.mark.parametrize(
    ("terms", "same_as"),
    [
        ("g %in% h", "h / g"),
        ("g %in% h + offset(z) - 1", "h / g + offset(z) - 1"),
        ("I(x > 0) %in% h", "h / I(x > 0)"),
        ("h + x %in% h", "h / x"),
        ("x %in% h", "h:x"),
        ("z * x %in% h", "z + h:x + z:h:x"),
    ],
)
def test_nesting_keeps_the_released_terms_only_where_they_fit_what_r_fits(terms, same_as):
    assert fit(terms).params.to_dict() == pytest.approx(fit(same_as).params.to_dict())


@pytest.mark.parametrize(("terms", "remedy"), [("z:w + z:h", "z"), ("0 + z:g + h:g", "g")])
def test_where_r_leaves_out_an_effect_the_warning_says_how_to_agree(terms, remedy):
    model, mended = fit(terms), fit(f"{terms} + {remedy}")
    (warning,) = model.warnings
    assert warning.startswith("R fits a smaller model") and f"add '{remedy}', and the two agree" in warning
    assert model.llf == pytest.approx(mended.llf)


@pytest.mark.parametrize("negation", ["", "!"])
def test_beside_is_na_a_missing_value_is_in_no_set(negation):
    model = fit(f"I(is.na(m) | {negation}(gappy %in% c('a', 'b')))")
    is_true = FRAME.m.isna() | (FRAME.gappy.isin(["a", "b"]) != bool(negation))
    assert (model.nobs, model.warnings) == (len(FRAME), [])
    assert model.x[0] == pytest.approx(FRAME.y[~is_true].mean())


def test_a_level_that_is_made_missing_is_not_taken_for_a_misspelt_one():
    model = fit("ifelse(g == 'c', NA, g)")
    assert (model.nobs, model.warnings) == ((FRAME.g != "c").sum(), [])
    with pytest.raises(fedlsq.InputError, match="did you mean 'c'"):
        fit("ifelse(g == 'C', NA, g)")


def test_a_category_with_one_level_is_left_out_with_a_warning():
    model = fit("x * h", subset="h == 'F'")
    assert model.terms == ["Intercept", "x"]
    assert model.warnings == ["'h' has only the level 'F' in the fitted rows, so its terms are left out"]


def test_a_random_intercept_that_leaves_no_residuals_is_refused():
    """It has 9 rows for 7 columns and 6 groups, so its likelihood has no maximum."""
    rows = TABLES[5].query("(m.isna() | q.isna()) & k != 2")
    formula = "y ~ (x + h) / I(sqrt(p)) + (log(p) + m):p + offset(log(p)) + (1 | ward)"
    with pytest.raises(fedlsq.InputError, match="fit the response exactly"):
        fedlsq.fit(formula, dict(list(rows.groupby("hospital"))), weights="times", ml=True)


def test_a_column_that_is_taken_out_drops_no_row():
    assert fit("x + m - m").nobs == len(FRAME)
    assert fit("x + m - m", subset="!is.na(m)").nobs == FRAME.m.count()


def test_a_subset_keeps_a_missing_value_outside_a_set_only_if_it_says_so():
    assert fit("x", subset="!(gappy %in% c('a', 'b'))").nobs == (FRAME.gappy == "c").sum()
    as_in_r = fit("x", subset="is.na(gappy) | !(gappy %in% c('a', 'b'))")
    assert as_in_r.nobs == (~FRAME.gappy.isin(["a", "b"])).sum()


def test_r_squared_is_about_the_mean_of_the_response_less_the_offset():
    assert fit("0 + g").rsquared == pytest.approx(fit("g").rsquared)
    assert fit("x + offset(z)").rsquared == pytest.approx(fedlsq.fit("I(y - z) ~ x", cut(FRAME)).rsquared)
