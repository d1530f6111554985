"""How figures are rounded for people."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import fedlsq
from fedlsq.solvers.models.number_format import interval_end, number
from support.outcomes import outcomes
from support.processes import run


@pytest.mark.parametrize(
    ("value", "digits", "text"),
    [
        (1402.7, 3, "1400"),
        (-999.9, 3, "-1000"),
        (12345678.0, 6, "12345700"),
        (0.012345, 3, "0.0123"),
        (2.5e-9, 3, "2.5e-09"),
        (3.14159e40, 3, "3.14e+40"),
        (np.inf, 3, "inf"),
        (np.nan, 3, "-"),
    ],
)
def test_a_figure_has_an_exponent_only_if_it_is_tiny_or_vast(value, digits, text):
    assert number(value, digits) == text


def test_an_end_of_an_interval_stays_on_its_side_of_one():
    for gap in 10 ** np.random.default_rng(0).uniform(-15, 0, 200):
        assert float(interval_end(1 - gap, 3)) < 1 < float(interval_end(1 + gap, 3))
    assert [interval_end(end, 3) for end in (1.0, 1.0004, 0.99961, 1.2345)] == [
        "1",
        "1.0004",
        "0.9996",
        "1.23",
    ]


def test_a_description_writes_large_figures_in_full(tmp_path):
    days = 20980 + 1400 * scipy.stats.zscore(np.arange(40.0), ddof=1)
    pd.DataFrame({"days": days, "arm": ["a", "b"] * 20}).to_csv(tmp_path / "a.csv", index=False)
    assert "20980 (1400)" in run("describe", tmp_path / "a.csv", "--by", "arm").stdout


def test_a_ratio_per_small_unit_does_not_seem_to_touch_one(tmp_path):
    model = fedlsq.fit("ill ~ I(x * 1e7)", [outcomes()], family="binomial")
    ratio_line = [line for line in model.summary().splitlines() if line.startswith("I(x")][1]
    assert all(float(end) > 1 for end in ratio_line.split()[-2:])
    model.save(tmp_path / "model.json")
    assert run("plot", tmp_path / "model.json", "--out", tmp_path / "forest.svg").returncode == 0
    assert "[1.0000000" in (tmp_path / "forest.svg").read_text()


@pytest.mark.parametrize("family", [None, "poisson"])
def test_a_p_value_too_small_to_write_is_stated_as_a_bound(family):
    rows = pd.DataFrame({"x": np.arange(1000), "y": np.arange(1000) + np.arange(1000) % 3})
    assert ", p < 1e-300\n" in fedlsq.fit("y ~ x", [rows], family=family).summary()
