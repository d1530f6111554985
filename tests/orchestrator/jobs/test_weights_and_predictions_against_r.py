"""Propensity weights, validation and margins against R, on generated tables with hard cases."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.special

import fedlsq
from fedlsq.applying import spec_for_model
from fedlsq.orchestrator.cli.options.tables import LimitFlags
from fedlsq.orchestrator.jobs.catalogue import make_job
from fedlsq.orchestrator.jobs.setting import Setting
from fedlsq.shards.jobs.validate import ValidateSpec
from support.jobs import SteppedRun
from support.puppets import answers_for
from support.repository import call

TABLES = 30


def generated(seed):
    """A table of four sites. Some have tied predictions, extreme weights, or a site with no one treated."""
    random = np.random.default_rng(seed)
    rows = int(random.integers(500, 1500))
    site, g = random.integers(0, 4, rows), random.choice(list("abc"), rows)
    x = random.normal(site / 4, 1, rows).round(random.choice([0, 1, 6]))
    treated = random.random(rows) < scipy.special.expit(random.choice([0.5, 2, 4]) * x - (g == "b"))
    if seed % 3 == 0:
        treated[site == 3] = False
    risk = 0.8 * x - 0.5 * treated + 0.4 * (g == "c")
    entry = random.integers(0, 3, rows) * (seed % 2)
    columns = {
        "treated": 1 * treated,
        "ill": 1 * (random.random(rows) < scipy.special.expit(risk - random.choice([0, 1.5]))),
        "time": entry + np.ceil(10 * random.exponential(np.exp(-risk))),
        "status": 1 * (random.random(rows) < 0.7),
        "estimand": ("ate", "att", "overlap")[seed // 3 % 3],
    }
    return pd.DataFrame({"site": site, "x": x, "g": g, "entry": entry, **columns})


def under_limits(model, tables):
    sites = {name: answers_for(name, rows, limits=LimitFlags().limits()) for name, rows in tables.items()}
    return SteppedRun(make_job(spec_for_model(ValidateSpec, model, {}), Setting()), sites).finish()


@pytest.mark.slow
def test_generated_tables_give_rs_figures(tmp_path):
    frames = [generated(seed) for seed in range(TABLES)]
    for seed, frame in enumerate(frames):
        frame.to_csv(tmp_path / f"{seed:03}.csv", index=False)
    by_r = json.loads(call("Rscript", Path(__file__).with_name("weights_and_predictions.R"), tmp_path))
    assert max(each["weighted"]["largest_weight"] for each in by_r) > 100
    for seed, (frame, expected) in enumerate(zip(frames, by_r, strict=True)):
        tables = {str(site): rows for site, rows in frame.groupby("site")}
        weights = {"ipw": "treated ~ x + g", "estimand": frame.estimand[0]}
        for name, formula, family in [
            ("logistic", "ill ~ treated", "binomial"),
            ("cox", "Surv(entry, time, status) ~ treated", None),
        ]:
            model = fedlsq.fit(formula, tables, family=family, **weights)
            assert [*model.x, *model.bse] == pytest.approx(expected["weighted"][name], rel=1e-8, abs=1e-10), (
                seed
            )

        model = fedlsq.fit("ill ~ treated * x + g", {"0": tables.pop("0")}, family="binomial")
        margins = fedlsq.margins(model, tables, of="treated")
        found = [margins.difference, margins.difference_std_error]
        assert found == pytest.approx(expected["margins"], rel=1e-8), seed
        auc, auc_std_error = (expected["validation"].pop(name) for name in ("auc", "auc_std_error"))
        for found in (fedlsq.validate(model, tables), under_limits(model, tables)):
            assert found.auc == pytest.approx(auc, abs=0.002), seed
            assert found.auc_std_error == pytest.approx(auc_std_error, rel=0.05), seed
            for name, figure in expected["validation"].items():
                assert getattr(found, name) == pytest.approx(figure, rel=1e-8, abs=1e-10), (seed, name)
