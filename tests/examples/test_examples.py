"""The programs in `examples/` run, and find what they claim to."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import fedlsq
from examples.state_estimation import degrees_of_freedom, measure, read_grid, true_angles, worst_measurement
from support.processes import environment
from support.regression import assert_same_fit, pooled

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.slow(lowest=True)
def test_the_regression_example_finds_the_true_effect(tmp_path):
    command = [sys.executable, EXAMPLES / "multi_site_regression.py"]
    done = subprocess.run(
        command, capture_output=True, text=True, cwd=tmp_path, env=environment(), check=True
    )
    low, high = map(float, re.search(r"between (\S+) and (\S+);", done.stdout).groups())
    assert -5 < low < -4 < high < -3


@pytest.mark.parametrize("grid", [None, "pegase9241"])
def test_the_grid_example_detects_and_finds_the_bad_meter(capsys, monkeypatch, request, grid):
    flags = ["--grid", str(request.getfixturevalue("data") / "power" / grid)] if grid else []
    monkeypatch.setattr("sys.argv", ["example", *flags])
    runpy.run_path(str(EXAMPLES / "state_estimation.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.findall("accepted|BAD DATA", printed) == ["accepted", "BAD DATA", "accepted"]
    assert re.search(r"zone-2 finds its measurement (\d+); the faulty one is \1 of", printed)
    assert printed.count("ipg-sparse in") == 3


def test_state_estimation_on_ieee_118(data):
    buses, branches = read_grid(data / "power" / "ieee118")
    # The case puts every bus in one area.
    buses["zone"] = np.digitize(buses["bus"], [33, 68])
    zones = measure(buses, branches, random := np.random.default_rng(0))
    tables = [pd.DataFrame(h.toarray()).add_prefix("bus").assign(z=z) for h, z in zones.values()]
    model, expected = fedlsq.fit("z ~ 0 + .", tables), pooled("z ~ 0 + . - Site", tables)
    assert (len(zones), model.nobs, model.rank) == (3, 186 + 118, 117)
    assert_same_fit(model, expected)
    assert np.degrees(abs(model.x - true_angles(buses)).max()) < 0.3
    assert degrees_of_freedom(zones) == 304 - 117
    assert scipy.stats.chi2.sf(expected.ssr, degrees_of_freedom(zones)) > 0.01

    zones["zone-1"].z[10] += 25
    result = fedlsq.solve(zones)
    assert scipy.stats.chi2.sf(result.residual_norm**2, degrees_of_freedom(zones)) < 1e-6
    assert worst_measurement(zones, result.x, random) == ("zone-1", 10)
