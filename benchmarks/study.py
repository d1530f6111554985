"""Benchmarks of a study of three masked sites: the time of a further fit, and a long run of jobs."""

import io
import socket
import statistics
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd

import fedlsq
from benchmarks.commands import FEDLSQ, command
from benchmarks.harness import (
    BenchmarkError,
    Case,
    Contender,
    Setting,
    Target,
    Timing,
    duration,
    memory_bytes,
    timed,
    verdict,
)
from fedlsq.connecting import Study

SITES, ROWS = ("north", "south", "west"), 1000
FORMULA = "stay ~ age + ward + log(weight)"
_PATIENCE_SECONDS = 120


def study_case(setting: Setting) -> Case:
    """Time a fit in a study that is already running, against a whole `fedlsq fit` command."""
    files = _write_tables(setting.scratch)

    runs = count()

    def further_fit() -> Timing:
        with _study(setting.scratch / f"study-{next(runs)}", files) as (study, _):
            # The warm-up is another model, so that no site has the timed one's rows cached.
            study.fit("stay ~ age")
            seconds, model = timed(lambda: study.fit(FORMULA))
        return Timing(seconds, np.concatenate([model.x, np.log(model.bse)]))

    return Case(
        f"{FORMULA} on {len(SITES)} masked sites of {ROWS:,} rows",
        [
            Contender("a further fit in a study", further_fit),
            command("a cold fedlsq fit", (*FEDLSQ, "fit", FORMULA, *files, "--secure-sum", "--json")),
        ],
        [Target("a further fit in a study", "a cold fedlsq fit", at_most=0.1)],
        tolerance=1e-12,
    )


def endurance(setting: Setting) -> None:
    """Run many different fits in one study, and print whether its memory or its time for a job has grown.

    Each time is the median of five jobs, as one alone is mostly noise.
    """
    jobs = setting.size(1000, 15)
    print(f"\nlong-study: {jobs:,} different fits on {len(SITES)} masked sites", flush=True)
    with _study(setting.scratch, _write_tables(setting.scratch)) as (study, processes):
        times = []
        early_memory = {}
        for job in range(1, jobs + 1):
            formula = f"stay ~ age + ward + log(weight + {job})"
            seconds, _ = timed(partial(study.fit, formula))
            times.append(seconds)
            if job == 10:
                early_memory = {name: memory_bytes("VmRSS", pid) for name, pid in processes.items()}
        for name, pid in processes.items():
            growth = memory_bytes("VmRSS", pid) / early_memory[name] - 1
            print(verdict(f"{name}: memory since job 10", f"{growth:+.1%}", "at most 10%", growth <= 0.1))
    tenth, last = statistics.median(times[7:12]), statistics.median(times[-5:])
    label = f"the last job / the tenth ({duration(tenth)})"
    print(verdict(label, f"{last / tenth:.2f}x", "at most 2x", last <= 2 * tenth), flush=True)


def _write_tables(folder: Path) -> list[Path]:
    random = np.random.default_rng(0)
    for site in SITES:
        age, ward = random.integers(20, 90, ROWS), random.choice(["a", "b", "c"], ROWS)
        columns = {"age": age, "ward": ward, "weight": random.uniform(50, 110, ROWS).round(1)}
        stay = 2 + 0.05 * age + (ward == "b") + random.normal(size=ROWS)
        pd.DataFrame(columns).assign(stay=stay.round(2)).to_csv(folder / f"{site}.csv", index=False)
    return [folder / f"{site}.csv" for site in SITES]


@contextmanager
def _study(folder: Path, files: list[Path]) -> Iterator[tuple[Study, dict[str, int]]]:
    """Start a study with an agent for each file. Give a connection to it, and its processes' ids."""
    with ExitStack() as stack:

        def start(name: str, *words: object) -> int:
            log = stack.enter_context((folder / f"{name}.log").open("w"))
            line = [*FEDLSQ, *map(str, words), "--study", str(folder / name)]
            process = stack.enter_context(subprocess.Popen(line, stderr=log))
            stack.callback(process.kill)
            return process.pid

        folder.mkdir(exist_ok=True)
        with socket.create_server(("127.0.0.1", 0)) as probe:
            address = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
        processes = {
            "server": start("server", "server", "--bind", address, "--sites", ",".join(SITES), "--secure-sum")
        }
        # On a busy machine, the server may take longer to start than an analyst waits for it.
        _wait_for_line(folder / "server.log", "listening on")
        processes |= {file.stem: start(file.stem, "agent", file, "--connect", address) for file in files}
        with redirect_stderr(io.StringIO()), fedlsq.connect(address) as study:
            yield study, processes


def _wait_for_line(log: Path, text: str) -> None:
    """Wait until a process has written this text to its log."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while text not in log.read_text():
        if time.monotonic() > deadline:
            raise BenchmarkError(f"the server did not start: {log.read_text()[-2000:]}")
        time.sleep(0.05)
