"""`margins`: adjusted means with their errors, the values of a column, and what a site lets out."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.stats

import fedlsq
from fedlsq import InputError
from fedlsq.applying import spec_for_model
from fedlsq.shards.jobs.margins import MarginsSpec
from support.outcomes import outcomes
from support.references import heart_hospitals, reference
from support.regression import cut
from support.small_sites import centres, pooling_sites
from support.studies import Sites, single_run_site

FRAME = outcomes(300).assign(smokes=lambda rows: rows.k > 1)
TABLES = cut(FRAME)


def by_prediction(model, frame, column, values):
    """The mean predictions and their covariance, from `predict` and a numerical gradient."""
    weights = None if model.design.weights is None else frame[model.design.weights]

    def means(x):
        moved = replace(model, x=x)
        return np.array(
            [np.average(moved.predict(frame.assign(**{column: each})), weights=weights) for each in values]
        )

    steps = 1e-4 * model.covariance_factor.T
    slopes = np.array([(means(model.x + step) - means(model.x - step)) / 2e-4 for step in steps])
    return means(model.x), slopes.T @ slopes


def test_the_heart_figures_are_rs(data):
    expected, tables = reference(data, "margins"), heart_hospitals(data)
    model = fedlsq.fit("I(num > 0) ~ age + sex + factor(cp) + thalach + exang", tables, family="binomial")
    found = fedlsq.margins(model, tables, of="exang").to_dict()
    for name in ("means", "difference", "difference_std_error"):
        assert found[name] == pytest.approx(expected[name], rel=1e-8)


@pytest.mark.parametrize(
    ("formula", "choices", "column", "given", "values"),
    [
        ("ill ~ g * x", {"family": "binomial", "cov": "HC0"}, "g", [], ["a", "b", "c"]),
        ("ill ~ relevel(g, 'b') + x", {"family": "binomial", "link": "probit"}, "g", [], ["b", "a", "c"]),
        ("ill ~ I(g == 'a') + x", {"family": "binomial"}, "g", ["c", "a"], ["c", "a"]),
        ("ill ~ smokes + x", {"family": "binomial", "weights": "k"}, "smokes", [], [False, True]),
        ("y ~ factor(k) + z", {}, "k", [], [1, 2, 3]),
        ("y ~ ns(x, df = 3) * ill", {}, "x", [1.5, -1], [1.5, -1]),
        ("score ~ ill + x + (1 | person)", {}, "ill", [], [0, 1]),
        ("rare ~ ill + x + (1 | person)", {"family": "binomial"}, "ill", [], [0, 1]),
        ("count ~ cut(z, c(0, 2, Inf)) + offset(log(z))", {"family": "poisson"}, "z", [1, 3], [1, 3]),
        ("cost ~ ill:x + z", {"family": "gamma"}, "ill", [], [0, 1]),
    ],
)
def test_means_and_errors_are_those_of_the_predictions(formula, choices, column, given, values):
    model = fedlsq.fit(formula, TABLES, **choices)
    found = fedlsq.margins(model, TABLES, of=column.upper(), values=given)
    means, covariance = by_prediction(model, FRAME, column, values)
    assert list(found.means) == list(map(str, values))
    assert found.frame()["mean"].tolist() == pytest.approx(means, rel=1e-12)
    assert found.frame()["std_error"].tolist() == pytest.approx(np.sqrt(covariance.diagonal()), rel=1e-6)

    contrast, pair = found.contrasts[str(values[1])], covariance[:2, :2]
    tails = scipy.stats.t(model.df_resid) if model.use_t else scipy.stats.norm()
    difference, error = means[1] - means[0], np.sqrt([-1, 1] @ pair @ [-1, 1])
    assert contrast.interval == pytest.approx(difference + error * tails.ppf([0.025, 0.975]), rel=1e-6)
    assert contrast.p_value == pytest.approx(2 * tails.sf(abs(difference / error)), rel=1e-4)
    if "family" in choices:
        slopes = np.array([-1 / means[0], 1 / means[1]])
        reach = np.sqrt(slopes @ pair @ slopes) * tails.ppf([0.025, 0.975])
        assert contrast.ratio_interval == pytest.approx(means[1] / means[0] * np.exp(reach), rel=1e-6)
    else:
        assert contrast.ratio is None
    assert (found.difference is None) == (len(values) > 2)


def test_after_propensity_weights_every_row_counts_once():
    model = fedlsq.fit("rare ~ ill + x", TABLES, family="binomial", ipw="ill ~ x + z", estimand="att")
    found = fedlsq.margins(model, TABLES, of="ill", subset="ill == 1")
    assert found.means["0"] == pytest.approx(model.predict(FRAME[FRAME.ill == 1].assign(ill=0)).mean())
    assert "count every row once" in found.warnings[0]


@pytest.mark.parametrize(
    ("formula", "choices", "message"),
    [
        ("y ~ x", {"of": "z"}, "does not use a column 'z', only 'x'"),
        ("y ~ x", {"of": "x"}, "other numbers than 0 and 1: .* --value"),
        ("y ~ x", {"of": "x", "values": ["high"]}, "holds numbers, and 'high' is none"),
        ("y ~ x", {"of": "x", "values": [1, "1.0"]}, "given twice"),
        ("y ~ x", {"of": "x", "values": range(101)}, "at most 100 values"),
        ("y ~ log(z)", {"of": "z", "values": [0, 1]}, r"'log\(z\)' is undefined at 0"),
        ("y ~ cut(z, c(0, 2, 5))", {"of": "z", "values": [9]}, "is undefined at 9"),
        ("y ~ g", {"of": "g", "values": ["d"]}, "no coefficient for 'd'"),
        ("y ~ I(g == 'a')", {"of": "g", "values": ["a", "bb"]}, "no site names a level 'bb'"),
        ("y ~ I(x / z)", {"of": "x", "values": [1]}, "together with another column"),
        ("y ~ k + smokes + I(k > 1)", {"of": "k", "values": [1, 2]}, "which is aliased"),
        ("Surv(time, status) ~ ill", {"of": "ill"}, "a Cox model has none"),
    ],
)
def test_what_cannot_be_set_is_named(formula, choices, message):
    with pytest.raises(InputError, match=message):
        fedlsq.margins(fedlsq.fit(formula, TABLES), TABLES, **choices)


def test_a_site_refuses_values_and_coefficients_that_show_a_row(tmp_path):
    def last_request(formula, column):
        model, asked = fedlsq.fit(formula, TABLES, family="poisson"), []
        spec = spec_for_model(MarginsSpec, model, {"column": column, "values": [1]})
        (tmp_path / column).mkdir()
        Sites(tmp_path / column, {"a": TABLES[0]}).run(
            spec, tamper=lambda query: asked.append(query) or query
        )
        return replace(asked[-1], scope=None)

    site, request = single_run_site(tmp_path, TABLES[0]), last_request("count ~ x + ill:x", "ill")
    assert site.share(request)["weight"] == 100
    far = -60 / request.arrays["x"][-1]
    for changed in (
        replace(request, arrays={"x": np.array([0.0, -60, 0])}),
        replace(request, options={"column": "ill", "value": far}),
    ):
        with pytest.raises(InputError, match="all the weight on single rows"):
            site.share(changed)
    request = last_request("count ~ k + I(x + z > 3)", "k")
    with pytest.raises(InputError, match="together with another column"):
        site.share(replace(request, options={"column": "z", "value": 0.1}))


@pytest.mark.slow
def test_small_sites_give_the_pooled_margins(tmp_path):
    frames = centres(FRAME, {"big": 260, "mid": 32, "few": 6, "two": 2})
    model = fedlsq.fit("rare ~ ill * x + g", frames, family="binomial")
    found = pooling_sites(tmp_path, frames).run(spec_for_model(MarginsSpec, model, {"column": "ill"}))
    expected = fedlsq.margins(model, frames, of="ill")
    assert found.site_rows["two"] is None
    assert found.frame().to_numpy() == pytest.approx(expected.frame().to_numpy(), rel=1e-9)
