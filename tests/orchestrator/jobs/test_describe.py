"""A description against pandas on the pooled rows, and what the sites' limits withhold of it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from fedlsq import InputError
from fedlsq.orchestrator.local.inline import run_inline
from fedlsq.orchestrator.local.table_sites import given_tables
from fedlsq.shards.description.layout import Layout
from fedlsq.shards.text.options import TableOptions
from fedlsq.solvers.exchange import Request, Slot
from support.jobs import describe_job
from support.processes import run, run_json
from support.studies import WARDS, Sites, write_wards

POOLED = pd.concat(WARDS.values())


def describe(frames, **choices):
    return run_inline(describe_job(**choices), given_tables(frames, TableOptions()))


def assert_describes(figures, values):
    assert (figures.rows, figures.missing) == (values.count(), values.isna().sum())
    assert (figures.mean, figures.std) == pytest.approx((values.mean(), values.std()), rel=1e-9)
    quartiles = values.quantile([0.25, 0.5, 0.75])
    assert list(figures.quantiles.values()) == pytest.approx(quartiles.tolist(), abs=1e-6 * values.std())
    assert figures.approximate == []


@pytest.mark.parametrize("masked", [False, True])
def test_the_figures_are_those_of_the_pooled_rows(tmp_path, masked):
    found = Sites(tmp_path, masked=masked).describe(by="sex")
    assert found.groups == POOLED.sex.value_counts().to_dict()
    assert found.columns["hospital"].levels == POOLED.hospital.value_counts().to_dict()
    for name in ("stay", "age", "bmi"):
        assert_describes(found.columns[name], POOLED[name])
        for group, part in POOLED.groupby("sex"):
            assert_describes(found.columns[name].groups[group], part[name])
    assert found.frame().loc[("age", "F"), "mean"] == pytest.approx(POOLED.age[POOLED.sex == "F"].mean())


@pytest.mark.parametrize("rows", [2, 3, 4, 5, 8, 1000])
def test_skewed_tied_and_far_off_values(rows):
    random = np.random.default_rng(rows)
    frame = pd.DataFrame(
        {
            "skewed": random.lognormal(0, 3, rows),
            "tied": random.integers(0, 2, rows),
            "far": 1e9 + random.normal(size=rows),
            "tiny": 1e-30 * random.normal(size=rows),
            "lone": [0.0] * (rows - 1) + [1.0],
            "same": 7.5,
        }
    )
    found = describe([frame[:1], frame[1:], frame[:0]])
    for name in frame.columns.drop("far"):
        assert_describes(found.columns[name], frame[name])
    assert found.columns["far"].std == pytest.approx((frame.far - 1e9).std(), rel=1e-6)


def test_disagreements_are_named():
    a, b, c = WARDS.values()
    frames = {
        "a": a,
        "b": b.rename(columns={"bmi": "bmi_"}),
        "c": c.assign(sex=c.sex.str.lower(), age="old", stay="x"),
    }
    frames["c"] = frames["c"].assign(stay=[*c.stay[1:], "12 days"])
    found = describe(frames)
    text = "\n".join(found.warnings)
    assert "there is no column 'bmi' at site 'b': if 'bmi_' there is the same, use --rename" in text
    assert "'age' is number at sites 'a', 'b', but text at site 'c'" in text
    assert "the levels of 'sex' differ: 'F', 'M' at sites 'a', 'b'; 'f', 'm' at site 'c'" in text
    assert "site 'c' cannot read 'stay'" in text
    assert (found.columns["age"].kind, found.columns["age"].mean, found.columns["bmi"].rows) == (
        "mixed",
        None,
        158,
    )
    with pytest.raises(InputError, match="did you mean 'sex'"):
        describe(WARDS, columns=("sexx",))


THIN = WARDS["a"].assign(
    name=[f"secret {at}" for at in range(80)],
    blood=["a secret"] + ["B"] * 9 + ["A"] * 70,
    few=[1.0, 2.0] + [np.nan] * 78,
    flag=[1] + [0] * 79,
    wild=[987654.0, *range(79)],
    typo=[*range(79), "7 secret"],
    split=[np.nan if sex == "F" and at > 1 else at for at, sex in enumerate(["F"] * 40 + ["M"] * 40)],
    sex=["F"] * 40 + ["M"] * 40,
)


def test_what_too_few_rows_are_behind_is_withheld_and_cannot_be_worked_out(tmp_path):
    other = WARDS["b"].assign(blood=["a secret", "A", "B", "A"] * 20)
    found = Sites(tmp_path, {"a": THIN, "b": other}).describe(by="sex")
    assert found.columns["blood"].levels == {"A": 110, "B": None, "a secret": None}
    assert found.columns["blood"].groups["M"].levels == {"A": 61, "B": None, "a secret": None}
    assert [found.columns[name].mean for name in ("few", "flag", "wild")] == [None] * 3
    assert found.columns["few"].rows is None
    assert found.columns["split"].mean is not None
    assert [group.mean for group in found.columns["split"].groups.values()] == [None, None]
    alone = Sites(tmp_path / "a", {"a": THIN}).describe().model_dump_json()
    assert "secret" not in alone
    assert "98765" not in alone


def test_a_server_gets_nothing_by_asking_for_it_all_the_same(tmp_path):
    sites = Sites(tmp_path, {"a": THIN})
    for described in ({"wild": None}, {"blood": ("a secret",)}, {"blood": ("B",)}):
        design = Layout(described=described).sent()
        with pytest.raises(InputError, match="too few rows are behind"):
            sites.describe(
                tamper=lambda query, design=design: (
                    replace(query, design=design) if isinstance(query, Request) else query
                )
            )


def test_no_threshold_finds_an_extreme(tmp_path):
    sites, queries = Sites(tmp_path, {"a": WARDS["a"]}), []
    sites.describe(columns=["age"], tamper=lambda query: queries.append(query) or query)
    queries.pop()
    thresholds = np.array([[19.5, 20.5, 21.5, 22.5, 96.5, 97.5, 98.5, 99.5]])
    probe = replace(queries[-1], arrays={"thresholds": thresholds}, slots={"ranks": Slot(thresholds.shape)})
    assert sites.answers["a"].share(probe)["ranks"].tolist() == [[0, 0, 0, 3, 77, 80, 80, 80]]


def test_masks_do_not_describe_what_one_site_alone_has(tmp_path):
    sites = Sites(tmp_path, WARDS | {"a": WARDS["a"].assign(own=range(80))}, masked=True)
    assert sites.describe().columns["own"].mean is None
    with pytest.raises(InputError, match="masks do not hide a: the term 'hospital'"):
        sites.describe(by="hospital")


def test_hidden_columns_stay_hidden(tmp_path):
    sites = Sites(tmp_path, limits={"allow_columns": "stay,age"})
    assert list(sites.describe().columns) == ["stay", "age"]
    for choices in ({"columns": ["bmi"]}, {"by": "sex"}):
        with pytest.raises(InputError, match="--allow-columns"):
            sites.describe(**choices)


def test_an_operator_tries_the_file_under_the_studys_names(tmp_path):
    file = write_wards(tmp_path)["a"]
    found = run_json("describe", file, "--rename", "AGE=years", "--missing", "years=20")
    assert (found["format_version"], found["sites"], found["rows"]) == (1, ["a"], 80)
    assert [found["columns"]["years"][field] for field in ("kind", "rows", "missing", "mean")] == [
        "number",
        79,
        1,
        60,
    ]
    assert "mean" not in found["columns"]["sex"]
    assert "two columns named 'sex'" in run("describe", file, "--rename", "age=sex").stderr
