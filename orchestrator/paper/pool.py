"""Run the paper's experiments on every core, and show how far they are."""

import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from threadpoolctl import threadpool_limits

from fedlsq.orchestrator.paper.runs import Experiment, Measured, measure
from fedlsq.solvers.errors import FederationError
from fedlsq.solvers.sums.rows import ArrayRows

_TICK_SECONDS = 0.25
# Where there is no terminal to redraw, a line is written this often.
_LINE_SECONDS = 30.0

# Set in each worker: an array in shared memory, with the round that each experiment has reached.
_reached: Any = None


def measure_all(rows: ArrayRows, experiments: Mapping[str, Experiment], workers: int) -> dict[str, Measured]:
    """Carry out the experiments in `workers` processes, and return what each showed, in the given order."""
    context = multiprocessing.get_context("spawn")
    reached = context.RawArray("q", len(experiments))
    theirs, lifeline = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(workers, context, _start_worker, (reached, theirs))
    display = _Display(list(experiments), lambda: list(reached))
    try:
        names = {}
        for index, (name, experiment) in enumerate(experiments.items()):
            names[pool.submit(_work, rows, experiment, index)] = name
        pending = set(names)
        measured = {}
        with display.progress:
            while pending:
                done, pending = wait(pending, _TICK_SECONDS, FIRST_COMPLETED)
                for future in done:
                    name = names[future]
                    measured[name] = future.result()
                    display.finish(name, measured[name])
                display.update()
        pool.shutdown()
    except BrokenProcessPool as error:
        raise FederationError("a process that ran the experiments was lost") from error
    finally:
        lifeline.close()
        pool.shutdown(cancel_futures=True)
    return {name: measured[name] for name in experiments}


class _Display:
    """Shows on standard error which experiments have ended, and the round that the others have reached."""

    def __init__(self, names: list[str], reached: Callable[[], list[int]]) -> None:
        self._names = names
        self._reached = reached
        self._finished: set[str] = set()
        self._last_line = time.monotonic()
        self._console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
        columns = BarColumn(20), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
        self.progress = Progress(
            *columns, console=self._console, transient=True, disable=not sys.stderr.isatty()
        )
        self._task = self.progress.add_task("starting", total=len(names))

    def finish(self, name: str, measured: Measured) -> None:
        self._finished.add(name)
        ending = f"{measured.stop_reason} at round {measured.rounds:,}"
        self._console.print(f"[{len(self._finished)}/{len(self._names)}] {measured.label}: {ending}")

    def update(self) -> None:
        rounds = zip(self._names, self._reached(), strict=True)
        text = "; ".join(
            f"{name} at round {at:,}" for name, at in rounds if at and name not in self._finished
        )
        self.progress.update(self._task, completed=len(self._finished), description=text)
        if self.progress.disable and text and time.monotonic() - self._last_line > _LINE_SECONDS:
            self._last_line = time.monotonic()
            self._console.print(text)


def _start_worker(reached: Any, lifeline: Any) -> None:
    """Prepare a worker process. It exits when the parent's end of the `lifeline` pipe closes."""
    global _reached
    _reached = reached
    # Ctrl-C reaches every process, and only the parent should act on it.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threadpool_limits(1)
    # Once glibc has freed a large block it keeps smaller ones for reuse, which halves the cost of a round.
    np.empty(24 * 2**20, np.uint8)

    def end_with_parent() -> None:
        lifeline.poll(None)
        os._exit(0)

    threading.Thread(target=end_with_parent, daemon=True).start()


def _work(rows: ArrayRows, experiment: Experiment, index: int) -> Measured:
    def note_round(number: int) -> None:
        _reached[index] = number

    return measure(rows, experiment, note_round)
