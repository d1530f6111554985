"""Mixed and categorical models against R: on public data, and on generated tables.

FEDLSQ_CASES multiplies the number of generated tables, for a longer run by hand.
"""

import json
import os

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fedlsq
from benchmarks.model_rounds import EXAMPLES, fitted
from support import grouped

MORE = int(os.environ.get("FEDLSQ_CASES", "1"))


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_the_public_examples_are_rs_and_take_few_rounds(data, example):
    expected = json.loads((data / "studies/r-reference.json").read_text())
    expected = expected[example.name.lower().replace(" ", "_")]
    model = fitted(example, data)
    estimates, errors = (np.array([*expected[name].values()]) for name in ("estimates", "std_errors"))
    assert np.abs((model.x - estimates) / errors).max() < 1e-6
    assert_allclose(model.bse, errors, 1e-6)
    saved = model.to_dict()
    for name in expected.keys() & {
        "log_likelihood",
        "group_variance",
        "group_covariance",
        "residual_variance",
    }:
        assert_allclose(
            saved[name], expected[name], 1e-4 if name == "group_covariance" else 1e-5, err_msg=name
        )
    assert model.rounds + model.setup_rounds <= example.most_rounds


def compared(make_case, count, folder):
    """Yield each seed whose fit has a maximum, with its case, our model and R's figures."""
    cases = [make_case(seed) for seed in range(count * MORE)]
    models = [case.fit() for case in cases]
    assert [seed for seed, model in enumerate(models) if not (model.converged or model.separated)] == []
    by_r = grouped.fits_in_r(cases, models, folder)
    usable = [seed for seed, model in enumerate(models) if model.converged and by_r[seed] is not None]
    assert len(usable) > 0.85 * len(cases)
    print(
        f"{len(usable)} of {len(cases)} compared, in at most {max(models[at].rounds for at in usable)} rounds"
    )
    return [(seed, cases[seed], models[seed], by_r[seed]) for seed in usable]


def assert_same_estimates(seed, case, model, expected, tolerance=1e-4):
    x, errors = case.in_r_units(model)
    assert np.abs((x - expected["x"]) / errors).max() < tolerance, seed
    # Except in lmer, R's errors are from finite differences.
    assert_allclose(errors, expected["errors"], 10 * tolerance, err_msg=str(seed))


@pytest.mark.slow
@pytest.mark.parametrize("make_case", [grouped.polr_case, grouped.multinom_case])
def test_generated_tables_give_the_fits_of_polr_and_multinom(make_case, tmp_path):
    for seed, case, model, expected in compared(make_case, 35, tmp_path):
        assert_same_estimates(seed, case, model, expected)
        assert -1e-9 < model.llf - expected["log_likelihood"] < 1e-7, seed


@pytest.mark.slow
def test_generated_tables_give_the_fit_of_lmer_or_a_better_one(tmp_path):
    cases, better = compared(grouped.lmer_case, 39, tmp_path), 0
    for seed, case, model, expected in cases:
        # REML's likelihood depends on the units of the columns.
        ours = model.llf + (np.log(case.scale) if model.reml else 0)
        assert ours == pytest.approx(expected["log_likelihood_of_ours"], abs=1e-4), seed
        assert ours > expected["log_likelihood"] - 1e-7, seed
        assert model.aic == pytest.approx(2 * expected["parameters"] - 2 * model.llf)
        assert model.rounds <= 20
        if ours > expected["log_likelihood"] + 1e-7:
            better += 1
            continue
        assert_same_estimates(seed, case, model, expected)
        size = np.abs(expected["covariance"]).max() + expected["residual_variance"]
        assert_allclose(case.covariance_in_r_units(model), expected["covariance"], atol=1e-3 * size)
        assert model.residual_variance == pytest.approx(expected["residual_variance"], rel=1e-4)
    print(f"better than lmer in {better}")
    assert better < len(cases) / 5


def on_fine_grid(frame, x, variance):
    """The log-likelihood of a logistic `y ~ x + z + g + (1 | id)`."""
    u, spacing = np.linspace(-9, 9, 3601, retstep=True)
    eta = np.column_stack([np.ones(len(frame)), frame.x, frame.z, frame.g == "b", frame.g == "c"]) @ x
    signed = (2 * frame[["y"]].to_numpy() - 1) * (eta[:, None] + np.sqrt(variance) * u)
    by_group = pd.DataFrame(frame[["w"]].to_numpy() * -np.logaddexp(0, -signed)).groupby(frame.id).sum()
    return np.log(np.exp(by_group - u**2 / 2).sum(axis=1) * spacing / np.sqrt(2 * np.pi)).sum()


@pytest.mark.slow
def test_generated_tables_give_the_fit_of_glmer(tmp_path):
    cases = compared(grouped.glmer_case, 20, tmp_path)
    for seed, case, model, expected in cases:
        if model.group_variance > 20 and case.formula.startswith("y") and model.link == "logit":
            # Even 100 nodes are too few for glmer here, so a very fine grid judges the two fits.
            ours = on_fine_grid(case.frame, case.in_r_units(model)[0], model.group_variance)
            assert ours == pytest.approx(model.llf, abs=1e-8), seed
            assert ours > on_fine_grid(case.frame, expected["x"], expected["variance"]), seed
            continue
        assert expected["deviance_of_ours"] < expected["deviance"] + 1e-7, seed
        assert_same_estimates(seed, case, model, expected)
        assert model.group_variance == pytest.approx(expected["variance"], rel=1e-3, abs=1e-6), seed
    print(f"25 nodes are too few for glmer in {sum(expected['needed_more_nodes'] for *_, expected in cases)}")


@pytest.mark.slow
def test_very_large_groups_with_rare_events_give_the_fit_of_glmer(tmp_path):
    """R is given the counts of each group and value of x, and we the 180,000 rows."""
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"id": np.arange(180_000) % 6, "x": random.integers(0, 4, 180_000)})
    eta = -7 + 0.4 * rows.x + random.normal(size=6)[rows.id]
    rows["y"] = (random.logistic(size=len(rows)) < eta) * 1
    model = fedlsq.fit("y ~ x + (1 | Site)", [each for _, each in rows.groupby("id")], family="binomial")
    counts = rows.groupby(["id", "x"]).y.agg(y="sum", trials="size").reset_index().assign(w=1)
    choices = {"family": "binomial", "link": "logit"}
    case = grouped.Case("glmer", "cbind(y, trials - y) ~ x + (1 | id)", choices, counts, 1.0, 0.0)
    (expected,) = grouped.fits_in_r([case], [model], tmp_path)
    assert_same_estimates(0, case, model, expected)
    assert model.group_variance == pytest.approx(expected["variance"], rel=1e-4)
    assert model.rounds <= 12
