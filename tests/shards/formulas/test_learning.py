"""Constants that come from the sites' sums, and how a site's limits meet the later functions."""

import re
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fedlsq
from fedlsq import InputError
from fedlsq.solvers.exchange import Request, Slot
from support.admissions import admissions
from support.regression import cut
from support.studies import Sites

FRAME = admissions().assign(id=np.arange(450))
FRAME.loc[FRAME.id % 150 == 3, "ward"] = "rare"
PARTS = dict(zip("abc", cut(FRAME), strict=True))


def printed_knots(model):
    inner, ends = re.search(r"knots .*: (.*); boundary (.*)", model.summary()).groups()
    return [[float(knot) for knot in text.split(",")] for text in (inner, ends)]


@pytest.mark.parametrize(("function", "shares"), [("ns", [0.25, 0.5, 0.75]), ("bs", [0.5])])
def test_knots_are_near_the_pooled_quantiles_and_give_the_same_fit_when_typed(function, shares):
    model = fedlsq.fit(f"y ~ {function}(bmi, df = 4)", PARTS)
    inner, ends = printed_knots(model)
    assert_allclose([*inner, *ends], FRAME.bmi.quantile([*shares, 0.05, 0.95]), atol=0.06)
    typed = fedlsq.fit(f"y ~ {function}(bmi, knots = {inner}, Boundary.knots = {ends})", PARTS)
    assert_allclose(model.x, typed.x, 1e-12)


def test_knots_lie_within_given_boundaries_and_boundaries_beyond_given_knots():
    inner, _ = printed_knots(fedlsq.fit("y ~ ns(bmi, 2, Boundary.knots = c(27, 40))", PARTS))
    assert inner[0] == pytest.approx(FRAME.bmi[FRAME.bmi >= 27].median(), abs=0.11)
    inner, ends = printed_knots(fedlsq.fit("y ~ ns(bmi, knots = c(19, 35))", PARTS))
    assert ends[0] < inner[0] == 19 and ends[1] > 35


@pytest.mark.parametrize("seed", range(5))
def test_a_boundary_shows_none_of_the_two_most_extreme_values_of_any_site(seed):
    random = np.random.default_rng(seed)
    frames = cut(FRAME[:30].assign(x=random.permutation(30) * 10.0))
    knots = np.concatenate(printed_knots(fedlsq.fit("y ~ bs(x, 4)", frames)))[1:]
    inner = np.concatenate([np.sort(frame.x)[2:-2] for frame in frames])
    assert inner.min() - 1 <= knots.min() and knots.max() <= inner.max() + 1


@pytest.mark.slow(lowest=True)
@pytest.mark.parametrize(
    "formula",
    [
        "scale(y) ~ ns(age.years, 3) * sex + poly(bmi, 3) + I(scale(center(visits))^2)",
        "y ~ ifelse(ward == 'rare', 'a', ifelse(ward == 'e', 'd', ward)) + I(!smokes & sex %in% c('F'))",
        "y ~ cut(age.years, c(0, 50, 80)) + relevel(factor(class), '2') + ifelse(smokes == TRUE, 1, -1)",
        "y ~ I(leave - admit) + factor(year(admit)) + I(admit >= '2020-06-01') + bs(bmi, 4)",
    ],
)
@pytest.mark.parametrize("is_listed", [False, True])
def test_a_masked_study_answers_them_as_plain_or_as_listed_models(tmp_path, formula, is_listed):
    sites = Sites(tmp_path, PARTS, masked=True, limits={"allow_formula": [formula]} if is_listed else {})
    expected = fedlsq.fit(formula, PARTS)
    assert sites.fit(formula, check=True).terms == expected.terms
    assert not any("sum" in line["sent"]["kind"] for line in sites.audit())
    assert_allclose(sites.fit(formula).x, expected.x, 1e-9)


@pytest.mark.slow(lowest=True)
@pytest.mark.parametrize(
    ("term", "rule"),
    [
        ("ward", "min-level-rows"),
        ("ifelse(id == 7, 'x', 'y')", "min-level-rows"),
        ("sex + ifelse(id == 7, ifelse(sex == 'F', 'x', 'y'), sex)", "grammar|min-level-rows"),
        ("cut(id, c(0, 70, Inf))", "min-level-rows"),
        ("cut(id, c(-1, 70, 71, Inf))", "min-level-rows"),
        ("ifelse(id > 7, bmi, 0)", "grammar"),
        ("ifelse(id > 7, 1, ifelse(id > 3, 1000, 0))", "grammar"),
        ("ifelse(id - 7, 1, 0)", "grammar"),
        ("poly(bmi, 4)", "grammar"),
        ("poly(bmi^2, 2, raw = TRUE)", "grammar"),
        ("scale(exp(bmi))", "grammar"),
        ("I(scale(bmi) + scale(y / (1e-9 + abs(id - 7))))", "min-level-rows"),
    ],
)
def test_what_a_study_refuses_before_any_sum(tmp_path, term, rule):
    sites = Sites(tmp_path, {"a": PARTS["a"]})
    with pytest.raises(InputError, match=f"limit --({rule})"):
        sites.fit(f"y ~ {term}")
    assert not any("sum" in line["sent"]["kind"] for line in sites.audit())


@pytest.mark.parametrize(
    "second",
    [
        "cut(id, c(-1, 71, Inf))",
        "ifelse(id > 71, 'a', 'b')",
        "cut(id, c(-1, 30, 71))",
        "scale(abs(id - 71.5) / (id - 71.5))",
    ],
)
def test_the_memory_knows_the_rows_that_they_pick_out(tmp_path, second):
    sites = Sites(tmp_path, {"a": PARTS["a"]})
    sites.fit("y ~ I(id > 70)")
    with pytest.raises(InputError, match="differ from those of job 1"):
        sites.fit(f"y ~ {second}")


def test_a_site_tells_no_more_than_a_function_needs(tmp_path):
    sites, seen = Sites(tmp_path, {"a": PARTS["a"]}), []

    def pry(query):
        if isinstance(query, Request) and not seen:
            share = sites.answers["a"].share
            ranks = {
                "operation": "cell_ranks",
                "slots": {"ranks": Slot((1, 1))},
                "arrays": {"thresholds": np.full((1, 1), 27.0)},
            }
            seen.append(share(replace(query, **ranks)))
            seen.append(share(replace(query, arrays=dict.fromkeys(("centres", "ratios"), np.zeros((1, 2))))))
            with pytest.raises(InputError):
                share(replace(query, operation="totals"))
        return query

    sites.fit("y ~ scale(bmi)", tamper=pry)
    assert [array.any() for share in seen for array in share.values()] == [False] * 3


def test_given_knots_are_part_of_an_allowed_model(tmp_path):
    sites = Sites(tmp_path, PARTS, limits={"allow_formula": ["y ~ ns(bmi, knots = c(25, 30))"]})
    assert sites.fit("y ~ ns(bmi, knots=[25.0, 30])").converged
    with pytest.raises(InputError, match="--allow-formula"):
        sites.fit("y ~ ns(bmi, knots = c(25, 31))")


def test_rows_that_are_lost_unlike_in_r_or_beyond_the_breaks_are_warned_of():
    assert "may keep them" in fedlsq.fit("y ~ ifelse(sex == 'F', bmi, 0)", PARTS).warnings[0]
    model = fedlsq.fit("y ~ cut(age.years, c(20, 50, 90))", PARTS)
    assert model.warnings[0].startswith(f"{(FRAME['age.years'] == 20).sum()} rows beyond the breaks")
    assert model.terms[1].endswith("[T.(50,90]]")
    assert model.predict(FRAME).isna().equals(FRAME["age.years"] == 20)


def test_a_column_named_true_wins():
    frame = FRAME.assign(true=FRAME.visits)
    assert_allclose(fedlsq.fit("y ~ I(2 * TRUE)", [frame]).x, fedlsq.fit("y ~ I(2 * visits)", [frame]).x)
    assert_allclose(fedlsq.fit("y ~ I(visits + TRUE)", [FRAME]).x, fedlsq.fit("y ~ I(visits + 1)", [FRAME]).x)
