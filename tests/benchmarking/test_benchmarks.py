"""The benchmarks still run, and their verdicts follow the figures. Nothing here is timed."""

import importlib.util
import sys

import numpy as np
import pytest

from benchmarks.harness import BenchmarkError, Case, Contender, Target, Timing, check_answers, report
from support.processes import environment
from support.repository import ROOT, call


def test_a_target_is_judged_on_the_medians():
    runs = {"ours": [Timing(time, None) for time in (1, 2, 90)], "peer": [Timing(6, None)]}
    targets = [
        Target("peer", "ours", at_least=3),
        Target("peer", "ours", at_least=4),
        Target("ours", "peer", 0.3),
    ]
    lines = list(report(Case("", [Contender(name, None) for name in runs], targets, 0), runs))
    assert [line.split()[3:5] for line in lines[-3:]] == [
        ["3.00x", "met:"],
        ["3.00x", "MISSED:"],
        ["0.33x", "MISSED:"],
    ]


@pytest.mark.parametrize("wrong", [1.001, np.nan])
def test_a_contender_with_another_answer_fails_the_case(wrong):
    with pytest.raises(BenchmarkError, match="the answer of peer differs"):
        check_answers({"ours": [Timing(1, np.ones(2))], "peer": [Timing(1, np.array([1, wrong]))]}, 1e-6)


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks need Linux")
def test_every_case_runs_at_the_quick_sizes():
    peers = [] if importlib.util.find_spec("flwr") else ["--no-peers"]
    command = [sys.executable, "-m", "benchmarks", "--quick", "--repeats", 1, *peers]
    # Pools of threads would only fight the other tests for the cores.
    printed = call(*command, cwd=ROOT, env=environment(OMP_NUM_THREADS="1"))
    assert printed.count("the answers agree") == 19
    assert "cost-model" in printed
