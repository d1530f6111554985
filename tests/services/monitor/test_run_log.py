"""--log, and plots of it."""

import json
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

from fedlsq.messages.events import StartEvent
from fedlsq.orchestrator.cli.experiments import plot as plot_command
from fedlsq.orchestrator.results.drawing.plots import check_plottable, plot_curves
from fedlsq.services.monitor.run_log import RunLog, read_events, read_rounds
from fedlsq.solvers.errors import InputError
from support.problems import conditioned
from support.processes import run, run_json
from support.watching import round_event, rounds


def record(path, events, resumed=False):
    with RunLog(path, pytest.fail) as log:
        for event in (StartEvent(job={}, resumed=resumed), *events):
            log(event)
    return path


def numbers(path):
    return [event.round for event in read_rounds(path)]


def texts(svg):
    return {"".join(node.itertext()) for node in ElementTree.parse(svg).iterfind(".//{*}text")}


def test_solve_logs_every_round_and_the_logs_are_overlaid(tmp_path):
    np.save(tmp_path / "a.npy", conditioned(30, 4, 3)[0])
    logs = {"ipg": tmp_path / "first.jsonl", "dgd": tmp_path / "second.jsonl"}
    for method, log in logs.items():
        options = ("--truth", "ones", "--transport", "inline", "--method", method, "--log", log)
        result = run_json("solve", tmp_path / "a.npy", *options)
        lines = [json.loads(line) for line in log.read_text().splitlines()]
        assert {line["format_version"] for line in lines} == {1}
        assert numbers(log) == list(range(1, result["rounds"] + 1))
        assert lines[-1]["result"]["x"] == result["x"]
    assert run("plot", *logs.values(), "--out", tmp_path / "plot.svg").returncode == 0
    assert {"first (ipg)", "second (dgd)"} <= texts(tmp_path / "plot.svg")


def test_a_log_cut_off_anywhere_in_its_last_line_is_read_and_resumed(tmp_path):
    path = record(tmp_path / "run.jsonl", rounds(3))
    whole = path.read_bytes()
    for missing in range(2, len(whole.splitlines()[-1]) + 1, 7):
        path.write_bytes(whole[:-missing])
        assert numbers(path) == [1, 2]
        assert numbers(record(path, rounds(4, first=3), resumed=True)) == [1, 2, 3, 4]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_log_that_a_windows_shell_saved_is_read(tmp_path, encoding):
    path = record(tmp_path / "run.jsonl", rounds(3))
    path.write_text(path.read_text(), encoding, newline="\r\n")
    assert numbers(path) == [1, 2, 3]


def test_a_new_run_replaces_the_log_but_only_once_it_starts(tmp_path):
    path = record(tmp_path / "run.jsonl", rounds(3))
    with RunLog(path, pytest.fail):
        pass
    assert numbers(path) == [1, 2, 3]
    assert numbers(record(path, rounds(1))) == [1]


@pytest.mark.parametrize("content", ["y,a\n1,2\n", '{"format_version": 1, "converged": true}\n'])
def test_log_overwrites_no_other_kind_of_file(tmp_path, content):
    (path := tmp_path / "precious").write_text(content)
    with pytest.raises(InputError, match="not a run log"):
        record(path, [])
    assert path.read_text() == content


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_costs_the_log_and_not_the_run():
    warnings = []
    with RunLog(Path("/dev/full"), warnings.append) as log:
        for event in (StartEvent(job={}), *rounds(3)):
            log(event)
    assert len(warnings) == 1 and "No space left" in warnings[0]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (b'{"format_version": 2, "event": "round"}\n', "format_version 2"),
        (b'{"format_version": 1, "event": "round"}\n', "line 3"),
        (b"[1]\n", "line 3"),
        (b"\xff\xfe\x00\n", "line 3"),
    ],
)
def test_a_newer_or_damaged_log_is_refused(tmp_path, line, message):
    path = record(tmp_path / "run.jsonl", rounds(1))
    path.write_bytes(path.read_bytes() + line)
    with pytest.raises(InputError, match=message):
        list(read_events(path))


def test_plot_draws_repeated_rounds_once_and_tells_namesakes_apart(tmp_path, monkeypatch):
    drawn = {}
    monkeypatch.setattr(plot_command, "plot_curves", lambda curves, *_, **__: drawn.update(curves))
    (tmp_path / "old").mkdir()
    first = record(tmp_path / "run.jsonl", [round_event(n, 0.5) for n in (1, 2, 3)])
    record(first, [round_event(2, 0.25)], resumed=True)
    second = record(tmp_path / "old/run.jsonl", [round_event(1, 0.1, error_is_true=False)])
    plot_command.plot([first, second], out=tmp_path / "plot.png")
    assert drawn == {f"{first} (ipg)": ([1, 2], [0.5, 0.25]), f"{second} (ipg, estimated)": ([1], [0.1])}


def test_a_log_without_rounds_is_no_empty_picture(tmp_path):
    with pytest.raises(InputError, match="nothing to plot"):
        plot_command.plot([record(tmp_path / "run.jsonl", [])], out=tmp_path / "plot.png")


@pytest.mark.filterwarnings("error")
def test_labels_stay_text_whatever_the_values(tmp_path):
    curves = {r"$\bad{$": ([0, 1, 2, 3], [1e16, 1e-16, 0.0, 1e308]), "_hidden": ([1], [np.nan])}
    plot_curves(curves, tmp_path / "plot.svg", title="$5 or $6", ylabel="$y$", log_x=True)
    assert {*curves, "$5 or $6", "$y$"} <= texts(tmp_path / "plot.svg")


@pytest.mark.parametrize(("name", "message"), [("plot.txt", ".png, .svg"), ("no/plot.png", "folder")])
def test_a_plot_that_cannot_be_written_is_refused_early(tmp_path, name, message):
    with pytest.raises(InputError, match=re.escape(message)):
        check_plottable(tmp_path / name)
