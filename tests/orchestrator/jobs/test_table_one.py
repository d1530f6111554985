"""`describe` with tests, a subset and weights: its figures against R, SciPy and pandas, and its files."""

import csv
import itertools
import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import fedlsq
from fedlsq import InputError
from fedlsq.orchestrator.local.inline import run_inline
from fedlsq.orchestrator.local.table_sites import given_tables
from fedlsq.orchestrator.results.description import Description
from fedlsq.orchestrator.results.report import saved_text
from fedlsq.shards.text.options import TableOptions
from fedlsq.solvers.models.descriptive import fisher
from support.jobs import describe_job
from support.processes import run
from support.regression import cut
from support.repository import call
from support.studies import Sites

SUBSET = "age > 45 | flag == 1"


def describe(frames, **choices):
    return run_inline(describe_job(**choices), given_tables(frames, TableOptions()))


def patients(seed, rows=None):
    """Unequal groups and spreads, rare levels, gaps and very unequal weights. The first site lacks groups."""
    random = np.random.default_rng(seed)
    rows = rows or int(random.choice([45, 90, 300] if seed % 3 == 0 else [45, 70]))
    groups = 2 + seed % 3
    g = np.sort(np.r_[np.resize(np.arange(groups), 30), random.integers(0, 2, rows - 30)])
    frame = pd.DataFrame(
        {
            "age": random.normal(60 + 2 * g, 6 + 3 * g).round(),
            "far": 1e5 + random.lognormal(0, 1, rows).round(3),
            "flag": (random.random(rows) < random.choice([0.1, 0.5])).astype(float),
            "stage": random.choice(list("pqrs"), rows, p=random.dirichlet([4, 3, 1, 0.6])),
            "g": np.array(list("abcd"))[g],
        }
    )
    frame = frame.mask(random.random(frame.shape) < 0.04)
    return frame.assign(w=random.lognormal(0, random.choice([0.3, 3]), rows) * 10.0 ** random.integers(-9, 9))


@pytest.mark.slow
def test_the_tests_and_differences_are_rs(tmp_path, seeds=range(9)):
    for seed in seeds:
        patients(seed).to_csv(tmp_path / f"{seed:04}.csv", index=False)
    expected = json.loads(call("Rscript", Path(__file__).with_name("table_one.R"), tmp_path))
    tests, differences = set(), 0
    for seed, of_r in zip(seeds, expected, strict=True):
        sites = cut(patients(seed))
        plain = describe(sites, by="g", tests=True)
        weighted = describe(sites, by="g", tests=True, subset=SUBSET, weights="w")
        for name, own in of_r["plain"].items():
            column = plain.columns[name]
            assert column.p_value == (own and pytest.approx(own["p_value"], rel=1e-8)), (seed, name)
            assert own is None or own.get("test", column.test) == column.test
            tests.add(column.test)
        for found, figures in ((plain, of_r["plain"]), (weighted, of_r["weighted"])):
            for name, own in figures.items():
                column = found.columns[name]
                if own is not None and column.smd is not None:
                    assert column.smd == pytest.approx(own["smd"], rel=1e-8, abs=1e-10), (seed, name)
                    differences += 1
                for field in {"mean", "std"} & set(own or ()):
                    own_figures = {group: getattr(column.groups[group], field) for group in own[field]}
                    assert own_figures == pytest.approx(own[field], rel=1e-8)
    assert tests >= {"Welch's t", "analysis of variance", "chi-squared", "Fisher's exact"}
    assert differences > 0.95 * 8 * len(seeds)


def test_the_tests_are_scipys_and_leave_out_the_rows_without_a_group():
    frame = patients(0, rows=200)
    found = describe(cut(frame), by="g", tests=True).to_dict()["columns"]
    a, b = (own.dropna() for _, own in frame.groupby("g").age)
    assert found["age"]["p_value"] == pytest.approx(scipy.stats.ttest_ind(a, b, equal_var=False).pvalue)
    assert found["age"]["smd"] == pytest.approx(abs(a.mean() - b.mean()) / math.sqrt((a.var() + b.var()) / 2))
    counts = pd.crosstab(frame.g, frame.flag)
    assert found["flag"]["p_value"] == pytest.approx(scipy.stats.chi2_contingency(counts).pvalue)
    assert found["flag"]["groups"]["b"]["ones"] == counts.loc["b", 1]
    assert "p_value" not in describe(cut(frame), by="g").to_dict()["columns"]["age"]


def test_weighted_figures_of_a_subset_are_numpys():
    frame = patients(1, rows=120).assign(whole=np.arange(120))
    frame.loc[:3, "w"] = [0, np.nan, 0, np.nan]
    with pytest.warns(UserWarning) as warned:
        found = fedlsq.describe(cut(frame), by="g", subset=SUBSET, weights="w", tests=True)
    assert any("there are no p-values" in str(each.message) for each in warned)
    assert found.p_value.isna().all()
    chosen = frame[((frame.age > 45) | (frame.flag == 1)) & (frame.w > 0) & (frame.g == "b")]
    own, figures = chosen.dropna(subset="far"), found.loc["far", "b"]
    assert figures.rows == len(own)
    assert figures["mean"] == pytest.approx(np.average(own.far, weights=own.w), rel=1e-13)
    assert figures["std"] == pytest.approx(np.sqrt(np.cov(own.far, aweights=own.w)), rel=1e-9)
    # Beside a complete column's total weight, this one's would show that of the rows that lack it.
    assert (figures.missing > 0, math.isnan(figures.weight)) == (True, True)
    whole = found.loc["whole", "b"]
    assert whole.weight == pytest.approx(chosen.w.sum(), rel=1e-12)
    assert whole.effective_rows == pytest.approx(chosen.w.sum() ** 2 / (chosen.w**2).sum())
    totals = chosen.groupby("stage").w.sum()
    shares = {level: share for level, share in found.loc["stage", "b"].shares.items() if share}
    assert shares == pytest.approx((totals / totals.sum()).to_dict())


def test_only_a_column_of_zeros_and_ones_is_counted():
    columns = {
        "flag": [0, 1, 1, 0, 0, 0, 1, 0, 0, 0],
        "none": [0] * 10,
        "two": [0, 1, 1, 0, 0, 0, 1, 0, 0, 2],
        # Its sum and its sum of squares are those of a 0/1 column.
        "score": [0.5] * 8 + [2, 1],
    }
    found = describe([pd.DataFrame(columns)])
    assert {name: column.ones for name, column in found.columns.items()} == {
        "flag": 3,
        "none": 0,
        "two": None,
        "score": None,
    }
    assert "3 (30.0%)" in found.summary()


def test_what_cannot_be_computed_is_named():
    frame = pd.DataFrame(
        {
            "g": list("aaabbbb"),
            "same": 0.1,
            "apart": [3, 3, 3, 5, 5, 5, 5],
            "lone": [1.5, None, None, 2, 3, 4, 9],
            "half": [None, None, None, 2, 3, 4, 9],
            "word": "x",
        }
    )
    found = describe([frame], by="g", tests=True)
    assert [column.p_value for column in found.columns.values()] == [None] * 5
    assert [column.smd for column in found.columns.values()] == [0, None, None, None, 0]
    assert found.warnings == [
        "there is no p-value for 'same', 'apart', as the values do not vary within the groups",
        "there is no standardised difference for 'apart', 'lone', as there is no spread to divide by",
        "there is no p-value for 'lone', as a group has only one value",
        "there is no p-value or standardised difference for 'half', as fewer than two groups have values",
        "there is no p-value for 'word', as all the rows have the same value",
    ]
    assert "nan" not in found.summary()
    assert Description._from_stored(found._stored()).summary() == found.summary()


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"tests": True}, "add --by COLUMN"),
        ({"subset": "stage == 'P'"}, "did you mean 'p'"),
        ({"subset": "agee > 3"}, "did you mean 'age'"),
        ({"subset": "age > 300"}, "no site has a row in the subset$"),
        ({"subset": "age = 3"}, "compare with =="),
        ({"weights": "stage"}, "are text"),
        ({"weights": "debt"}, "is negative"),
        ({"weights": "tiny"}, "underflow"),
        ({"weights": "huge"}, "overflow"),
    ],
)
def test_a_wrong_choice_is_explained(choices, message):
    frame = patients(0).assign(debt=lambda own: -own.w, tiny=1e-200, huge=1e200)
    with pytest.raises(InputError, match=message):
        describe(cut(frame), columns=["age"], **choices)


def test_fishers_test_is_the_sum_over_all_tables():
    random = np.random.default_rng(0)
    for shape in [(2, 2), (2, 4), (3, 2), (3, 3)]:
        table = random.integers(1, 4, shape)
        law = scipy.stats.random_table(table.sum(axis=1), table.sum(axis=0))
        rows = [
            [row for row in itertools.product(range(total + 1), repeat=shape[1]) if sum(row) == total]
            for total in table.sum(axis=1)[:-1]
        ]
        starts = np.array(list(itertools.product(*rows)))
        tables = np.concatenate([starts, table.sum(axis=0) - starts.sum(axis=1, keepdims=True)], axis=1)
        chances = law.pmf(tables[(tables >= 0).all(axis=(1, 2))])
        expected = chances[chances <= law.pmf(table) * (1 + 1e-7)].sum()
        assert fisher.exact_p_value(table) == pytest.approx(expected, rel=1e-10)
    assert fisher.simulated_p_value(table) == pytest.approx(expected, abs=0.005)


@pytest.mark.slow
def test_a_table_too_large_for_the_exact_test_says_that_it_is_simulated():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"g": random.integers(0, 4, 400), "level": random.geometric(0.3, 400).clip(0, 9)})
    column = describe([frame.astype(str) + "x"], by="g", tests=True).columns["level"]
    assert column.test == "Fisher's, simulated"
    close_to = scipy.stats.chi2_contingency(pd.crosstab(frame.g, frame.level), lambda_="log-likelihood")
    assert column.p_value == pytest.approx(close_to.pvalue, abs=0.1)


def test_users_text_stays_text_in_a_spreadsheet_and_on_a_page():
    levels = ["=1+1", "@SUM(A1)", "a;=2", "<script>x</script>"]
    frame = pd.DataFrame({"=g": ["+a", "-b"] * 6, "-x": -np.arange(12.0), "t": levels * 3})
    found = describe([frame], by="=g", tests=True)
    cells = [cell for row in csv.reader(saved_text(found, "t.CSV")[1:].splitlines()) for cell in row]
    parts = [part.lstrip(' "') for cell in cells for part in cell.split(";")]
    assert not [part for part in parts if part.startswith(("=", "+", "-", "@"))]
    assert {"'=g", "'+a", "−5.5 (3.61)", "'  =1+1"} <= set(cells)
    page = saved_text(found, "t.html")
    assert "<script" not in page
    assert "&lt;script&gt;x" in page


@pytest.mark.slow
def test_the_command_and_a_plan_save_the_table_by_the_files_name(tmp_path):
    file = tmp_path / "site.csv"
    patients(0).to_csv(file, index=False)
    words = ["--by", "g", "--tests", "--column", "age"]
    run("describe", file, *words, "--out", tmp_path / "one.csv")
    table = pd.read_csv(tmp_path / "one.csv", index_col=0)
    assert list(table.columns) == ["all", "a", "b", "(missing)", "p", "SMD", "test"]
    assert table.loc["age, mean (std)", "test"] == "Welch's t"

    lines = [
        f"describe {' '.join(words)} --out one.csv",
        "describe --subset 'age > 60' --column age --out 2.html",
    ]
    (tmp_path / "plan").write_text("\n".join(lines[::-1]))
    fedlsq.run(tmp_path / "plan", [file], out=tmp_path / "out")
    assert (tmp_path / "out/one.csv").read_bytes() == (tmp_path / "one.csv").read_bytes()
    assert "with age &gt; 60</caption>" in (tmp_path / "out/2.html").read_text()
    report = (tmp_path / "out/report.html").read_text()
    assert f"<td>{table.loc['age, mean (std)', 'SMD']:.3f}</td>" in report


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("where", ["files", pytest.param("pool", marks=pytest.mark.slow)])
def test_propensity_weights_give_rs_means(data, tmp_path, where):
    expected = json.loads((data / "studies/r-reference.json").read_text())["propensity_weights"]
    frames = {str(name): own for name, own in pd.read_csv(data / "studies/rotterdam.csv").groupby("centre")}
    choices = {"by": "hormon", "tests": True, "ipw": "hormon ~ age + meno + grade + nodes + chemo"}
    if where == "files":
        found = fedlsq.describe(frames, ["nodes", "chemo"], **choices)
    else:
        found = (
            Sites(tmp_path, frames, pooling=frames).describe(columns=["nodes", "chemo"], **choices).frame()
        )
    means = {group: found.loc[("nodes", group), "mean"] for group in "01"}
    assert means == pytest.approx(expected["mean_nodes_after"], rel=1e-8)
    balance = found.attrs["propensity"].balance["nodes"]
    assert list(means.values()) == pytest.approx(balance.means_after)


@pytest.mark.parametrize("choice", [{"columns": ["(ipw)"]}, {"by": "(ipw)"}, {"subset": "`(ipw)` > 2"}])
def test_propensity_weights_are_no_column_to_describe(choice):
    with pytest.raises(InputError, match="there is no column"):
        describe(cut(patients(0)), ipw="flag ~ age", **choice)
