"""Which standard errors a weighted model has, where the analyst does not say."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fedlsq
from support.outcomes import outcomes
from support.processes import run_json
from support.regression import cut

FRAME = outcomes()
COX = "Surv(time, status) ~ x + g"


def test_propensity_weights_give_the_errors_of_coxph(data):
    expected = json.loads((data / "studies/r-reference.json").read_text())["propensity_weights"]["cox"]
    frame = pd.read_csv(data / "studies/rotterdam.csv")
    propensity = fedlsq.fit("hormon ~ age + meno + grade + nodes + chemo", [frame], family="binomial")
    treated = propensity.predict(frame)
    frame["weight"] = 1 / np.where(frame.hormon, treated, 1 - treated)
    model = fedlsq.fit("Surv(dtime, death) ~ hormon", dict(iter(frame.groupby("centre"))), weights="weight")
    assert_allclose(model.x, expected["estimates"]["hormon"], 1e-7)
    assert_allclose(model.bse, expected["std_errors"]["hormon"], 1e-7)
    assert "which ignores the robust errors\nrobust Wald         all terms: chi2(1) = 1.58" in model.summary()


def test_one_weight_at_one_site_that_is_not_whole_makes_a_cox_model_robust():
    frame = FRAME.assign(uneven=FRAME.k + 0.5 * (FRAME.index == 250))
    model = fedlsq.fit(COX, cut(frame), weights="uneven")
    assert (model.cov_type, model.warnings) == ("HC0", [])
    assert model.bse.equals(fedlsq.fit(COX, cut(frame), weights="uneven", cov="HC0").bse)
    assert fedlsq.fit(COX, cut(frame), weights="k").cov_type == "nonrobust"
    assert fedlsq.fit(COX, cut(frame), weights="uneven", cov="nonrobust").cov_type == "nonrobust"
    assert fedlsq.fit(COX, cut(frame), weights="uneven", cluster="person").cov_type == "cluster"


def test_the_command_tells_a_flag_that_is_left_out_from_its_usual_value(tmp_path):
    FRAME.to_csv(tmp_path / "a.csv", index=False)
    command = ["fit", COX, tmp_path / "a.csv", "--weights", "w", "--transport", "inline"]
    assert run_json(*command)["cov_type"] == "HC0"
    assert run_json(*command, "--cov", "nonrobust")["cov_type"] == "nonrobust"


@pytest.mark.parametrize(
    ("response", "family"), [("ill", "binomial"), ("count", "quasipoisson"), ("cost", "gamma")]
)
def test_a_glm_keeps_its_classical_errors_and_warns(response, family):
    def fit(**options):
        return fedlsq.fit(f"{response} ~ x", cut(FRAME), family=family, **options)

    warned, chosen = fit(weights="w"), fit(weights="w", cov="nonrobust")
    assert warned.bse.equals(chosen.bse)
    [warning] = warned.warnings
    assert warning.startswith("some weights are not whole numbers")
    assert "--cov HC0" in warning
    assert chosen.warnings == fit(weights="k").warnings == fit(weights="w", cov="HC0").warnings == []
