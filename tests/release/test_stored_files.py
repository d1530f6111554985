"""Files as each release wrote them. They must keep opening: add a folder for a new format, and edit none."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import fedlsq
from fedlsq.orchestrator.jobs.catalogue import outcome_of
from fedlsq.services.folder import SERVER_FILE, SITE_FILE
from fedlsq.services.monitor.run_log import read_events, read_rounds
from fedlsq.services.network.keys import read_public, read_secret
from fedlsq.services.server.job_store import JobStore
from fedlsq.shards.matrix_site import read_rows
from support.admissions import admissions
from support.processes import free_address
from support.studies import Sites

V1 = Path(__file__).with_name("v1")
# dense.npz holds the first two rows, and sparse.npz the others.
A, X = np.array([[1.0, 0, 2], [0, 3, 1], [4, 1, 0], [1, 1, 1], [0, 2, 5], [3, 0, 1]]), [1.0, 2, 3]
TABLE = pd.read_csv(V1 / "table.csv")
POOLED = smf.ols("y ~ 1 + np.log(x) + g", TABLE).fit(cov_type="HC1")
TERMS = ["Intercept", "np.log(x)", "g[T.b]", "g[T.c]"]


def test_shards():
    dense, sparse = (read_rows(V1 / f"{name}.npz", None) for name in ("dense", "sparse"))
    assert np.vstack([dense.a, sparse.a.toarray()]).tolist() == A.tolist()
    assert [*dense.b, *sparse.b] == (A @ X).tolist()


def test_a_result_keeps_its_fields():
    stored, new = json.loads((V1 / "result.json").read_text()), fedlsq.solve([(A, A @ X)]).to_dict()
    assert {name: type(new.get(name, ...)) for name in stored} == {
        name: type(stored[name]) for name in stored
    }


def test_a_model():
    model = fedlsq.Model.load(V1 / "model.json")
    assert_allclose(model.predict(TABLE), POOLED.fittedvalues, 1e-12)
    assert_allclose(model.bse, POOLED.bse[TERMS], 1e-10)
    assert model.to_dict().keys() >= json.loads((V1 / "model.json").read_text()).keys()
    assert model.tests[0].p_value == pytest.approx(model.wald_test("log(x) = 2").p_value)


def test_a_run_log():
    events = list(read_events(V1 / "run.jsonl"))
    assert [event.event for event in events] == ["start", "site", "site", "round", "round", "end"]
    assert events[-1].result["x"] == pytest.approx(X)


def test_keys(tmp_path):
    """The pair is a published example from ZeroMQ's manual, and guards nothing."""
    (path := Path(shutil.copy(V1 / "example.key", tmp_path))).chmod(0o600)
    assert read_secret(path, "agent").public_key == read_public(V1 / "example.pub").public_key


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(path.stem, marks=() if path.stem in ("ipg", "fit") else pytest.mark.slow)
        for path in sorted(V1.glob("*.ckpt"))
    ],
)
async def test_a_checkpoint_from_after_round_1_resumes_at_round_2(launch, tmp_path, name):
    files, job, x = ["dense.npz", "sparse.npz"], ["--method", name], X
    if name == "fit":
        files, job, x = ["table.csv"], ["--formula", "y ~ log(x) + g"], POOLED.params[TERMS]
    address, log = free_address(), tmp_path / "log"
    flags = ["--checkpoint", shutil.copy(V1 / f"{name}.ckpt", tmp_path), "--log", log, "--json"]
    server = await launch("server", "--bind", address, "--agents", len(files), *job, *flags)
    for file in files:
        await launch("agent", V1 / file, "--connect", address)
    assert_allclose((await server.result())["x"], x, 1e-7)
    assert next(read_rounds(log)).round == 2


def test_a_model_of_format_2():
    model = fedlsq.Model.load(V1.with_name("v2") / "model.json")
    frame = admissions().dropna()
    # At its maximum, a logistic model's probabilities add up to the events in each level.
    assert_allclose(
        (frame.died - model.predict(frame)).groupby(frame.ward.replace("a", "b")).sum(), 0, atol=1e-9
    )
    assert "43.3, 67; boundary 23, 87" in model.summary()


def restore(name, folder, samples=V1):
    folder.mkdir(exist_ok=True)
    with closing(sqlite3.connect(folder / name)) as connection:
        connection.executescript((samples / f"{name}.sql").read_text())


def test_a_studys_jobs(tmp_path):
    restore(SERVER_FILE, tmp_path)
    with closing(JobStore(tmp_path)) as store:
        done, queued = store.of_analyst("ana")
        assert outcome_of(done, json.loads(store.result(done.id))).terms == ["Intercept", "I(id > 50)"]
        assert (queued.state, store.spec(queued.id).kind) == ("queued", "describe")


def test_a_sites_memory(tmp_path):
    """Its secret was made for this sample, and guards nothing."""
    restore(SITE_FILE, tmp_path / "a")
    sites = Sites(tmp_path, {"a": admissions().assign(id=range(450))[["y", "id"]]})
    with pytest.raises(fedlsq.InputError, match="differ from those of job 1"):
        sites.fit("y ~ I(id > 51)")


def test_a_sites_store_of_format_2(tmp_path):
    """It has masked with b and c, and its secret guards nothing. Job 1 was `y ~ I(id > 11)`."""
    restore(SITE_FILE, tmp_path / "a", V1.with_name("v2"))
    table = pd.DataFrame({"id": range(24), "y": [at * 7 % 24 for at in range(24)]})
    sites = Sites(tmp_path, {"a": table})
    sites.jobs = 4
    assert [(each.id, each.about, each.state) for each in sites.requests().all()] == [
        (2, "refusals", "accepted"),
        (3, "refusals", "denied"),
        (4, "refusals", "pending"),
    ]
    assert sites.requests().all()[2].refusals[0].facts.endswith("2 patients for whom it is true")
    assert sites.fit("y ~ exp(id / 10)").nobs == 24
    for formula, cause in (
        ("y ~ I(id > 12)", "differ from those of job 1"),
        ("y ~ exp(id / 20)", "--grammar"),
    ):
        with pytest.raises(fedlsq.InputError, match=cause):
            sites.fit(formula)
    sites.answers = {}
    sites = Sites(tmp_path, dict.fromkeys("abd", table), masked=True)
    with pytest.raises(fedlsq.InputError, match="d joined and c left"):
        sites.fit("y ~ id")
