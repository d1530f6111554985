import re
import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.stats

from support.processes import environment
from support.regression import assert_same_fit, pooled

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_the_regression_example_finds_the_true_effect(tmp_path):
    command = [sys.executable, EXAMPLES / "multi_site_regression.py"]
    done = subprocess.run(
        command, capture_output=True, text=True, cwd=tmp_path, env=environment(), check=True
    )
    low, high = map(float, re.search(r"between (\S+) and (\S+);", done.stdout).groups())
    assert -5 < low < -4 < high < -3


def test_the_grid_example_detects_and_finds_the_bad_meter(capsys):
    runpy.run_path(str(EXAMPLES / "state_estimation.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.findall("accepted|BAD DATA", printed) == ["accepted", "BAD DATA", "accepted"]
    assert re.search(r"area-2 finds its measurement (\d+); the faulty one is \1\n", printed)


def test_state_estimation_on_ieee_118(data):
    example = SimpleNamespace(**runpy.run_path(str(EXAMPLES / "state_estimation.py")))
    buses, branches = (pd.read_csv(data / "power" / f"ieee118_{part}.csv") for part in ("buses", "branches"))
    # The case puts every bus in one area.
    buses["area"] = np.digitize(buses["bus"], [33, 68])
    areas = example.measure(buses, branches, np.random.default_rng(0))
    model, expected = example.estimate(areas), pooled("z ~ 0 + . - weight - Site", areas, "weight")
    assert (len(areas), model.nobs, model.rank) == (3, 186 + 118, 117)
    assert_same_fit(model, expected)
    assert np.degrees((model.params - example.true_angles(buses)).abs().max()) < 0.3
    assert example.chi_square_p_value(model) == pytest.approx(scipy.stats.chi2.sf(expected.ssr, 304 - 117))
    assert example.chi_square_p_value(model) > 0.01

    faulty = areas["area-1"].index[10]
    areas["area-1"].loc[faulty, "z"] += 25 * example.FLOW_SIGMA
    model = example.estimate(areas)
    assert example.chi_square_p_value(model) < 1e-6
    assert example.worst_measurement(model, areas) == ("area-1", faulty)
