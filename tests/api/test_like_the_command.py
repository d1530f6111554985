"""Python's functions take the command's options, and give the command's answers."""

import runpy
from pathlib import Path

import pandas as pd
import pytest

import fedlsq
from support.processes import run, run_json
from support.studies import WARDS, write_wards


@pytest.fixture
def files(tmp_path):
    return list(write_wards(tmp_path).values())


def test_the_keywords_are_up_to_date():
    script = runpy.run_path(Path(__file__).with_name("write_keywords.py"))
    assert script["TARGET"].read_text() == script["source"](), (
        "run `uv run python tests/api/write_keywords.py`"
    )


@pytest.mark.slow
def test_a_check_is_the_commands(files):
    words = ["fit", "stay ~ bmi + sex", *files, "--subset", "age > 19", "--check"]
    check = fedlsq.fit("stay ~ bmi + sex", files, subset="age > 19", check=True)
    assert check.to_dict() == run_json(*words)
    assert check.summary() == run(*words).stdout.rstrip("\n")
    assert (check.terms, check.refusals) == (["Intercept", "bmi", "sex[T.M]"], {})
    assert [(rows.used, rows.dropped) for rows in check.site_rows.values()] == [(79, 1)] * 3


def test_a_check_lists_the_refusals_that_the_command_does(files):
    WARDS["b"].assign(bmi=-WARDS["b"].bmi).to_csv(files[1], index=False)
    check = fedlsq.fit("stay ~ age", files, weights="bmi", check=True)
    assert list(check.refusals) == ["b"]
    assert check.to_dict() == run_json("fit", "stay ~ age", *files, "--weights", "bmi", "--check", code=2)


@pytest.mark.parametrize("given", ["files", "frames"])
def test_a_description_is_the_commands(files, given):
    tables = files if given == "files" else WARDS
    frame = fedlsq.describe(tables, ["bmi", "hospital"], by="sex")
    printed = run_json("describe", *files, "--column", "bmi", "--column", "hospital", "--by", "sex")[
        "columns"
    ]
    assert frame.index.tolist() == [(name, group) for name in printed for group in ("(all)", "F", "M")]
    for (name, group), row in frame.iterrows():
        figures = printed[name] if group == "(all)" else printed[name]["groups"][group]
        assert (row["kind"], row["rows"], row["missing"]) == (
            figures["kind"],
            figures["rows"],
            figures["missing"],
        )
        if name == "hospital":
            assert row["levels"] == figures["levels"]
        else:
            expected = [figures["mean"], figures["std"], *figures["quantiles"].values()]
            assert row[["mean", "std", "25%", "50%", "75%"]].tolist() == pytest.approx(expected, rel=1e-12)
    pooled = pd.concat(WARDS.values())
    assert frame.loc["bmi"]["mean"].tolist() == pytest.approx(
        [pooled.bmi.mean(), *pooled.groupby("sex").bmi.mean()]
    )
