"""Benchmarks of whole commands, timed from the start of the interpreter to its exit."""

import json
import subprocess
import sys
from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import BenchmarkError, Case, Contender, Setting, Target, Timing, timed
from benchmarks.problems import cut, paper_matrix, tall

FEDLSQ = (sys.executable, "-m", "fedlsq")
IMPORTS = "import scipy.linalg, scipy.sparse, zmq, pydantic"
FILES, COLUMNS = 4, 20


def fit_case(setting: Setting) -> Case:
    """Time `fedlsq fit` on CSV files, against a script that pools them with pandas and statsmodels."""
    rows = setting.size(1_000_000, 4000)
    names = [f"x{i}" for i in range(1, COLUMNS)]
    files = [setting.scratch / f"site-{i}.csv" for i in range(FILES)]
    for file, (a, y) in zip(files, cut(*tall(rows, len(names)), FILES), strict=True):
        pd.DataFrame(a, columns=names).assign(y=y).round(6).to_csv(file, index=False)
    peer = (sys.executable, Path(__file__).with_name("pooled_fit.py"), *files)
    return Case(
        f"a regression on {rows:,} rows x {COLUMNS} columns in {FILES} CSV files, whole command",
        [
            command("fedlsq fit", (*FEDLSQ, "fit", f"y ~ {' + '.join(names)}", *files, "--json")),
            command("pandas and statsmodels", peer, is_peer=True),
        ],
        [Target("fedlsq fit", "pandas and statsmodels", at_most=1)],
        tolerance=1e-11,
    )


def start_up_case(setting: Setting) -> Case:
    """Time a small `fedlsq solve`, against an interpreter that only imports the same libraries."""
    matrix = paper_matrix(setting)
    return Case(
        f'{matrix.stem} with 10 agents, whole command, beside python -c "{IMPORTS}"',
        [
            command("fedlsq solve", _solve_command(matrix, 10)),
            command("the imports", (sys.executable, "-c", IMPORTS)),
        ],
        [Target("fedlsq solve", "the imports", at_most=3)],
        tolerance=0,
    )


def more_agents_case(setting: Setting) -> Case:
    """Time `fedlsq solve` with a few agent processes, and with ten times as many."""
    few, matrix = setting.size(10, 2), paper_matrix(setting)
    contenders = [command(f"{agents} agents", _solve_command(matrix, agents)) for agents in (few, 10 * few)]
    target = Target(contenders[1].name, contenders[0].name, at_most=12)
    return Case(
        f"{matrix.stem}, whole command, with ten times the agent processes", contenders, [target], 1e-9
    )


def _solve_command(matrix: Path, agents: int) -> tuple[object, ...]:
    """Return a command line that solves for x = 1, and exits with 0 only if it gets there."""
    return *FEDLSQ, "solve", matrix, "--truth", "ones", "--agents", agents, "--tol", 1e-10, "--json"


def command(name: str, words: Sequence[object], is_peer: bool = False) -> Contender:
    """Make a contender of a command line. What it prints, if anything, must be a result as JSON."""
    once = partial(_run, name, list(map(str, words)))
    # An untimed first run compiles the modules and reads the files into the system's cache.
    warm_up = cache(once)

    def run() -> Timing:
        warm_up()
        return once()

    return Contender(name, run, is_peer)


def _run(name: str, words: list[str]) -> Timing:
    """Time one run of a command, and read its answer from its output."""
    seconds, done = timed(lambda: subprocess.run(words, capture_output=True, text=True, check=False))
    if done.returncode:
        raise BenchmarkError(f"{name} ended with code {done.returncode}: {done.stderr.strip()[-2000:]}")
    if not done.stdout:
        return Timing(seconds, None)
    result = json.loads(done.stdout)
    # As logarithms, the standard errors count in the comparison however small they are.
    return Timing(seconds, np.concatenate([result["x"], np.log(result.get("std_errors", []))]))
