"""`fit`, `predict`, `server --formula` and table agents, as real processes."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from support.processes import Launcher, run, run_json
from support.regression import HEART_COLUMNS, HOSPITALS, cut, patients, pooled

FORMULA = "y ~ x + g + log(z)"


@pytest.fixture
async def launch():
    launcher = Launcher()
    yield launcher
    await launcher.close()


def assert_same(printed, expected):
    assert printed["terms"] == list(expected.params.index)
    assert printed["rows"] == expected.nobs
    for field, name in (
        ("x", "params"),
        ("std_errors", "bse"),
        ("p_values", "pvalues"),
        ("r_squared", "rsquared"),
    ):
        assert_allclose(printed[field], getattr(expected, name), 1e-8)


def test_fit_tables_as_people_save_them_and_predict(tmp_path):
    frames = cut(patients(), 4)
    paths = [tmp_path / name for name in ("a.csv.gz", "b.txt", "c.xlsx", "d.parquet")]
    frames[0].to_csv(paths[0], index=False)
    text = frames[1].rename(columns=str.upper).to_csv(sep=";", decimal=",", index=False)
    paths[1].write_text("Ward report\n\n" + text, encoding="utf-16", newline="\r\n")
    frames[2].to_excel(paths[2], index=False)
    frames[3].to_parquet(paths[3])
    model = tmp_path / "model.json"
    printed = run_json(
        "fit", FORMULA, *paths, "--weights", "w", "--cov", "hc3", "--test", "x = 2", "--out", model
    )
    expected = pooled(FORMULA, frames, "w", "HC3")
    assert_same(printed, expected)
    assert printed["agents"] == list("abcd")
    assert printed["tests"][0]["p_value"] == pytest.approx(expected.wald_test("x = 2", scalar=True).pvalue)
    assert json.loads(model.read_text()) == printed

    new = patients().drop(columns="y").assign(note="=1+1")
    new.loc[2, "x"] = np.nan
    new.to_csv(tmp_path / "new.csv", index=False)
    done = run("predict", model, tmp_path / "new.csv")
    assert "=" not in done.stdout
    assert "no prediction for 1 row " in done.stderr
    assert_allclose(
        pd.read_csv(io.StringIO(done.stdout)).prediction, expected.fittedvalues.where(new.x.notna())
    )


@pytest.mark.parametrize(
    ("split", "sites"), [(["--split-by", "k"], 3), pytest.param(["--agents", "2"], 2, marks=pytest.mark.slow)]
)
def test_one_file_split_among_sites(tmp_path, split, sites):
    patients().assign(unused=["oops"] + [1] * 119).to_csv(tmp_path / "all.csv", index=False)
    printed = run_json("fit", FORMULA, tmp_path / "all.csv", *split)
    assert_same(printed, pooled(FORMULA, [patients()]))
    sizes = sorted(rows["used"] for rows in printed["site_rows"].values())
    assert sizes == (sorted(patients().k.value_counts()) if sites == 3 else [60, 60])


@pytest.mark.slow
def test_the_heart_disease_files_as_published(data):
    paths = [data / "tables" / f"processed.{name}.data" for name in HOSPITALS]
    formula = "thalach ~ age + C(cp) + chol + oldpeak"
    frames = [
        pd.read_csv(path, names=HEART_COLUMNS.split(","), na_values="?").astype({"cp": int}) for path in paths
    ]
    assert_same(run_json("fit", formula, *paths, "--columns", HEART_COLUMNS), pooled(formula, frames))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "y ~ x", "a.csv", "a.csv"], "given twice"),
        (["fit", "y ~ x", "a.csv", "nowhere.csv"], "nowhere.csv: no such file"),
        (["fit", "y ~ x", "a.csv", "--out", "a.csv"], "would overwrite"),
        (["fit", "y ~ x", "a.csv", "--agents", "2", "--split-by", "g"], "not both"),
        (["fit", "y ~ q", "a.csv"], "no column 'q' at site 'a'"),
        (["predict", "a.csv", "a.csv"], "not a valid model file"),
        (["server", "--agents", "1", "--cov", "HC1"], "--cov needs --formula"),
        (["agent", "a.csv", "--rhs", "a.csv", "--min-rows", "5"], "--min-rows is for tables"),
    ],
)
def test_bad_usage(tmp_path, arguments, message):
    patients().to_csv(tmp_path / "a.csv", index=False)
    done = run(*arguments, cwd=tmp_path)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert message in done.stderr


async def serve(launch, tmp_path, frames, *options):
    server = await launch(
        "server", "--bind", "tcp://127.0.0.1:0", "--agents", len(frames), "--json", *options
    )
    address, agents = await server.address(), []
    for name, frame in frames.items():
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
        agents.append(await launch("agent", "--connect", address, tmp_path / f"{name}.csv"))
    return server, agents


async def test_a_server_and_table_agents(launch, tmp_path):
    frames = dict(zip(["north", "south"], cut(patients(), 2), strict=True))
    server, agents = await serve(
        launch, tmp_path, frames, "--formula", FORMULA, "--site-effects", "--cov", "HC1"
    )
    assert_same(await server.result(), pooled(FORMULA + " + Site", frames, cov="HC1"))
    assert [await agent.exit_code() for agent in agents] == [0, 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("column", "at_server", "at_site"),
    [
        ("g", "refused by the site's limit --min-level-rows", "--min-level-rows"),
        ("x", "a cell of column 'x' is text", "line 9, column 'x': 'secret'"),
    ],
)
async def test_the_server_learns_the_cause_but_not_the_cell(launch, tmp_path, column, at_server, at_site):
    frame = patients().astype({column: object})
    frame.loc[7, column] = "secret"
    server, (agent,) = await serve(launch, tmp_path, {"north": frame}, "--formula", FORMULA)
    assert await server.exit_code() == 2
    await agent.exit_code()
    assert at_server in server.err.text
    assert "secret" not in server.err.text + server.out.text
    assert at_site in agent.err.text
