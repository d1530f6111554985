"""The models beyond least squares against R's own figures, over the public tables."""

import json
import re

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fedlsq
from support.regression import HEART_COLUMNS, HOSPITALS

LOGISTIC = "I(num > 0) ~ age + sex + C(cp) + thalach + exang"
MIXED = "normexam ~ standLRT + sex + (1 | {})"
# The table, the column that makes its sites, the formula, the options, and the most rounds.
MODELS = {
    "logistic": ("heart", "hospital", LOGISTIC, {"family": "binomial"}, 8),
    "logistic_spline": (
        "heart",
        "hospital",
        "I(num > 0) ~ ns(age, knots = c(47, 60), Boundary.knots = c(28, 77)) + sex",
        {"family": "binomial"},
        8,
    ),
    "binomial_counts": (
        "cbpp",
        "herd",
        "cbind(incidence, size - incidence) ~ C(period)",
        {"family": "binomial"},
        8,
    ),
    "poisson_offset": (
        "insurance",
        "District",
        "Claims ~ Group + Age + offset(log(Holders))",
        {"family": "poisson"},
        8,
    ),
    "gamma_log": (
        "heart",
        "hospital",
        "trestbps ~ age + sex",
        {"family": "gamma", "link": "log", "subset": "trestbps > 0"},
        8,
    ),
    "cox": ("cgd_first_infection", "center", "Surv(tstop, status) ~ treat + sex + age + inherit", {}, 8),
    "cox_start_stop_clustered": (
        "cgd_recurrent",
        "center",
        "Surv(tstart, tstop, status) ~ treat + age",
        {"cluster": "id"},
        8,
    ),
    "random_intercept_reml": ("exam_schools", "school", MIXED.format("Site"), {}, 12),
    "random_intercept_ml": ("exam_schools", "type", MIXED.format("school"), {"ml": True}, 12),
}


def sites(data, table, by):
    if table != "heart":
        frame = pd.read_csv(data / f"tables/{table}.csv")
        # R's locale sorts these first.
        for name, first in {"Group": "<1l", "Age": "<25", "inherit": "autosomal"}.items():
            if name in frame:
                frame[name] = pd.Categorical(frame[name], [first, *sorted({*frame[name]} - {first})])
        return dict(iter(frame.groupby(by)))
    names = HEART_COLUMNS.split(",")
    return {
        name: pd.read_csv(data / f"tables/processed.{name}.data", names=names, na_values="?")
        for name in HOSPITALS
    }


def in_r_names(values):
    return values.rename(
        lambda term: (
            re.sub(r"\[(?:T\.)?(.*)\]", r"\1", term)
            .replace("C(", "factor(")
            .replace("Intercept", "(Intercept)")
        )
    )


@pytest.mark.parametrize("name", MODELS)
def test_estimates_errors_and_likelihoods(data, name):
    table, by, formula, options, most_rounds = MODELS[name]
    r, frames = json.loads((data / "r-reference.json").read_text())[name], sites(data, table, by)
    model, tol = fedlsq.fit(formula, frames, **options), 1e-5 if "random" in name else 1e-8
    assert (model.converged, model.nobs, model.warnings) == (True, r["rows"], [])
    assert model.rounds <= most_rounds
    errors = pd.Series(r["std_errors"])
    assert (abs(in_r_names(model.params) - pd.Series(r["estimates"])) / errors).max(skipna=False) < tol
    assert_allclose(in_r_names(model.bse)[errors.index], errors, tol)
    saved = model.to_dict()
    for figure in r.keys() & {
        "log_likelihood",
        "deviance",
        "null_deviance",
        "aic",
        "group_variance",
        "residual_variance",
    }:
        assert saved[figure] == pytest.approx(r[figure], rel=tol if "variance" in figure else 1e-10), figure
    if robust := r.get("hc0_std_errors"):
        assert_allclose(
            in_r_names(fedlsq.fit(formula, frames, cov="HC0", **options).bse)[list(robust)],
            [*robust.values()],
            tol,
        )


def test_a_column_far_from_zero_costs_no_accuracy(data):
    frames = sites(data, "heart", "")
    near = fedlsq.fit(LOGISTIC, frames, family="binomial")
    far = fedlsq.fit(
        LOGISTIC, [frame.assign(age=frame.age + 1e7) for frame in frames.values()], family="binomial"
    )
    assert far.converged
    assert (abs(far.params - near.params) / near.bse)[1:].max() < 1e-8
    assert_allclose(far.bse[1:], near.bse[1:], 1e-8)


@pytest.mark.parametrize(
    ("table", "formula", "expected"),
    [
        (
            "cgd_first_infection",
            "Surv(tstop, status) ~ treat + age + strata(sex)",
            [0.01475223302, 0.8382596695, 0.8415858115],
        ),
        (
            "cgd_recurrent",
            "Surv(tstart, tstop, status) ~ treat + age",
            [0.4244331754, 0.004440665236, 0.4342357204],
        ),
    ],
)
def test_at_one_site_the_test_of_proportional_hazards_is_rs(data, table, formula, expected):
    """From cox.zph of survival 3.5."""
    model = fedlsq.fit(formula, [data / f"tables/{table}.csv"])
    assert_allclose([test.statistic for test in model.proportional_hazards], expected, 1e-7)
