"""`fedlsq reproduce`, cut short. The reference errors come from a separate numpy prototype."""

import json
import signal

import numpy as np
import psutil
import pytest

import fedlsq
from fedlsq.orchestrator.paper.runs import measure, plan, predict, read_paper_rows
from fedlsq.shards.matrix_site import split_rows
from support.processes import run


@pytest.fixture(scope="module")
def matrix(data):
    return data / "matrices/bcsstm07.mtx"


@pytest.fixture(scope="module")
def rows(matrix):
    return read_paper_rows(matrix)


def test_the_predictions_are_the_reference_figures(rows):
    found = predict(rows)
    assert (found.smallest, found.largest) == pytest.approx((0.1086735, 6_302_093.65), rel=1e-6)
    assert found.apc.parameters == pytest.approx({"gamma": 1.0848097, "eta": 12.0311521}, abs=1e-7)
    assert (found.apc.rate, found.bound.rate) == pytest.approx((0.967238, 0.958341), abs=1e-6)
    assert found.bound.sigma == pytest.approx(2.7e7, rel=0.02)


@pytest.mark.parametrize("name", ["ipg-random-x-k", "dgd-paper"])
def test_sites_side_by_side_give_the_bits_of_ten_separate_sites(rows, name):
    planned = plan(predict(rows), 15)[name]
    choices = {key: value for key, value in vars(planned.options).items() if value is not None}
    apart = fedlsq.solve([(part.a, part.b) for part in split_rows(rows, 10)], **choices)
    assert measure(rows, planned).errors[-1] == apart.relative_error


@pytest.mark.slow
def test_a_short_reproduction_writes_the_table_the_data_and_four_plots(matrix, tmp_path):
    done = run("reproduce", matrix, "--out", tmp_path / "new", "--max-rounds", 300)
    assert done.returncode == 0
    assert "[12/12]" in done.stderr
    assert done.stdout.strip() in (tmp_path / "new/report.md").read_text(encoding="utf-8")
    assert "The transport is inline" in done.stdout
    (apc,) = [line for line in done.stdout.splitlines() if "48,500" in line]
    assert " 274 " in apc
    runs = json.loads((tmp_path / "new/results.json").read_text())["runs"]
    assert np.take(runs["ipg-calm"]["errors"], [99, 299]) == pytest.approx([0.68363759, 0.63623854], abs=1e-8)
    assert runs["apc-rounded"]["stop_reason"] == "diverged"
    assert [path.read_bytes()[1:4] for path in (tmp_path / "new").glob("*.png")] == [b"PNG"] * 4


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
async def test_the_workers_end_with_the_command(matrix, tmp_path, launch, number):
    command = await launch("reproduce", matrix, "--out", tmp_path, "--max-rounds", 300)
    await command.err.wait_for(r"\[1/12\]")
    workers = psutil.Process(command.pid).children()
    assert workers
    command.signal(number)
    # Its outputs close only when every process that shares them has ended.
    assert await command.exit_code() != 0
    assert not list(tmp_path.iterdir())


def test_another_matrix_is_refused_with_the_place_to_get_the_right_one(data, tmp_path):
    done = run("reproduce", data / "matrices/ash608.mtx", "--out", tmp_path / "new")
    assert done.returncode == 2
    assert "is not bcsstm07, which is at https://sparse.tamu.edu" in done.stderr
    assert not (tmp_path / "new").exists()
