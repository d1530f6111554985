"""A model that one release saved gives the same predictions in another."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from release.models import KINDS_OF_0_2, MODELS, PARTS, Example

import fedlsq
from support import catalogued
from support.processes import run
from support.studies import write_wards

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]

MODELS_OF_0_1 = {"linear": MODELS["linear"], "site effects": Example("y ~ x + g", {"site_effects": True})}


def save(python, example, folder):
    """Fit with that interpreter's fedlsq, and return the model's file."""
    files, path = write_wards(folder, PARTS).values(), folder / "model.json"
    done = run("fit", *example.words(), *files, "--transport", "inline", "--out", path, python=python)
    assert done.returncode == 0, done.stderr
    return path


def predictions(python, path, *flags):
    """What that interpreter's fedlsq predicts for the rows of site a."""
    if "Site" in str(json.loads(path.read_text())["terms"]):
        flags = (*flags, "--site", "a")
    done = run("predict", path, path.with_name("a.csv"), *flags, python=python)
    assert done.returncode == 0, done.stderr
    table = pd.read_csv(io.StringIO(done.stdout))
    assert len(table) == len(PARTS["a"])
    assert np.isfinite(table).all(axis=None)
    return table


@pytest.mark.parametrize("kind", MODELS_OF_0_1)
def test_a_model_of_0_1_predicts_the_same_today(pythons, tmp_path, kind):
    path = save(pythons["0.1"], MODELS_OF_0_1[kind], tmp_path)
    assert_allclose(predictions(pythons["today"], path), predictions(pythons["0.1"], path), 1e-12)
    MODELS_OF_0_1[kind].assert_is_fitted_by(fedlsq.Model.load(path).to_dict())


@pytest.mark.parametrize("writer", ["0.2", "today"])
@pytest.mark.parametrize("kind", MODELS)
def test_0_2_and_today_predict_the_same_from_each_others_models(pythons, tmp_path, kind, writer):
    path = save(pythons[writer], MODELS[kind], tmp_path)
    old, new = (predictions(pythons[name], path, "--interval", "confidence") for name in ("0.2", "today"))
    pd.testing.assert_frame_equal(new, old, rtol=1e-12)
    loaded = fedlsq.Model.load(path)
    MODELS[kind].assert_is_fitted_by(loaded.to_dict())
    assert all(term in loaded.summary() for term in loaded.terms if "Site" not in term)


@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_a_release_predicts_nothing_from_a_kind_of_model_that_it_lacks(pythons, tmp_path, release):
    known = KINDS_OF_0_2 if release == "0.2" else {"LeastSquares"}
    table = write_wards(tmp_path, catalogued.TABLES)["a"]
    for example in catalogued.MODELS:
        catalogued.plain_run(example).runner.result.save(tmp_path / "model.json")
        done = run("predict", tmp_path / "model.json", table, python=pythons[release])
        if example in known:
            assert (done.returncode, len(done.stdout.splitlines())) == (0, 101), example
        else:
            assert (done.returncode, done.stdout) == (2, ""), example
