"""`fedlsq compare`, as a user runs it."""

import numpy as np
import pytest

from fedlsq.solvers.methods.catalogue import NAMES
from support.problems import conditioned, distance, pooled, write_shards
from support.processes import run, run_json


@pytest.fixture
def noisy(tmp_path):
    shard = conditioned(30, 4, 3, noise=0.1)
    return write_shards(tmp_path, [shard])[0], shard


def test_the_table_has_every_method_and_the_plot_its_curve(noisy, tmp_path):
    plot = tmp_path / "race.svg"
    flags = ["--transport", "inline", "--agents", 2, "--ridge", 0.01, "--max-rounds", 60, "--plot", plot]
    done = run("compare", noisy[0], *flags)
    assert done.returncode == 0
    rows = {line.split()[0]: line.split() for line in done.stdout.splitlines()[1:]}
    assert list(rows) == [name for name in NAMES if name != "auto"]
    assert rows["apc"][-1] == "refused"
    assert "apc takes no ridge" in done.stderr
    assert (rows["dgd"][1], rows["dgd"][-1]) == ("60", "max_rounds")
    assert rows["cg"][-1] == "converged"
    assert float(rows["cg"][-2]) <= 1e-8
    assert ">heavy-ball<" in plot.read_text()


def test_json_holds_each_methods_result(noisy):
    found = run_json("compare", noisy[0], "--methods", "cg, apc", "--agents", 2)
    cg, apc = found["results"]
    assert found["format_version"] == 1
    assert distance(cg["x"], pooled([noisy[1]])) < 1e-8
    assert cg["bytes_received"] > 2 * cg["rounds"] * 2 * 4 * 8
    assert apc["stop_reason"] == "inconsistent"


def test_the_exit_code_is_3_where_no_method_converges(noisy):
    assert run("compare", noisy[0], "--methods", "apc", "--transport", "inline").returncode == 3


def test_a_fault_that_stops_every_method_is_an_error_and_no_table(tmp_path):
    (path,) = write_shards(tmp_path, [(np.full((2, 2), 1e200), np.ones(2))])
    done = run("compare", path, "--methods", "cg,dgd", "--transport", "inline")
    assert (done.returncode, done.stdout) == (2, "")
    assert "rescale the data" in done.stderr


def test_an_unknown_method_is_refused_before_any_run(noisy):
    done = run("compare", noisy[0], "--methods", "cg,newton")
    assert (done.returncode, done.stdout) == (2, "")
    assert "no method 'newton'" in done.stderr
