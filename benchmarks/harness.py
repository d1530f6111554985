"""Run a case's contenders in turn, check their answers against each other, and print the comparison."""

import multiprocessing
import os
import platform
import re
import statistics
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from threadpoolctl import threadpool_info

from fedlsq.orchestrator.local.cores import core_count
from fedlsq.solvers.exchange import Array

T = TypeVar("T")


class BenchmarkError(Exception):
    """A contender failed, or gave another answer than the rest."""


@dataclass(frozen=True)
class Setting:
    """What the command line chose for a case, and a temporary folder for its files."""

    scratch: Path
    is_quick: bool
    with_peers: bool

    def size(self, full: T, quick: T) -> T:
        """Return `full`, or `quick` under --quick."""
        return quick if self.is_quick else full


class Timing(NamedTuple):
    """The outcome of one timed run of a contender."""

    seconds: float
    # None for a baseline that solves nothing.
    answer: Array | None
    # The growth of the process's peak memory, as a share of the data.
    extra_memory: float | None = None
    note: str = ""


class Contender(NamedTuple):
    """One of the things that a case times. A peer needs another library, and --no-peers leaves it out."""

    name: str
    run: Callable[[], Timing]
    is_peer: bool = False


class Target(NamedTuple):
    """Bounds on the ratio of two contenders' median times."""

    numerator: str
    denominator: str
    at_most: float | None = None
    at_least: float | None = None


@dataclass(frozen=True)
class Case:
    """One benchmark: contenders that solve the same problem, and the targets for their times."""

    title: str
    contenders: Sequence[Contender]
    targets: Sequence[Target]
    # How far each answer may be from the first contender's, relative to its norm.
    tolerance: float
    # The target for the first contender's extra memory, as a share of the data.
    most_extra_memory: float | None = None


def run_case(name: str, case: Case, setting: Setting, repeats: int) -> None:
    """Time each contender `repeats` times, check that their answers agree, and print the comparison."""
    print(f"\n{name}: {case.title}", flush=True)
    contenders = [contender for contender in case.contenders if setting.with_peers or not contender.is_peer]
    runs: dict[str, list[Timing]] = {contender.name: [] for contender in contenders}
    # The contenders take turns, so that a slow spell of the machine falls on all of them.
    for _ in range(repeats):
        for contender in contenders:
            runs[contender.name].append(contender.run())
    difference = check_answers(runs, case.tolerance)
    print("\n".join(report(case, runs)))
    if difference is not None:
        print(f"  the answers agree to {difference:.0e} (allowed: {case.tolerance:.0e})", flush=True)


def check_answers(runs: dict[str, list[Timing]], tolerance: float) -> float | None:
    """Raise an error if any answer is too far from the first one.

    Return the largest relative difference, or None if only one contender gives answers.
    """
    answers = [(name, run.answer) for name in runs for run in runs[name] if run.answer is not None]
    first, reference = answers[0]
    largest = 0.0
    for name, answer in answers:
        difference = float(np.linalg.norm(answer - reference) / np.linalg.norm(reference))
        if not difference <= tolerance:
            raise BenchmarkError(f"the answer of {name} differs from that of {first} by {difference:.1e}")
        largest = max(largest, difference)
    return largest if any(name != first for name, _ in answers) else None


def report(case: Case, runs: dict[str, list[Timing]]) -> Iterator[str]:
    """Yield the lines that show each contender's times, and whether each target was met."""
    medians = {name: statistics.median(run.seconds for run in runs[name]) for name in runs}
    yield f"  {'':<28}{'median':>10}{'fastest':>10}{'slowest':>10}"
    for name, median in medians.items():
        times = [run.seconds for run in runs[name]]
        cells = "".join(f"{duration(seconds):>10}" for seconds in (median, min(times), max(times)))
        yield f"  {name:<28}{cells}  {runs[name][-1].note}".rstrip()
    for top, bottom, at_most, at_least in case.targets:
        if top in medians and bottom in medians:
            ratio = medians[top] / medians[bottom]
            goal = f"at least {at_least:g}x" if at_most is None else f"at most {at_most:g}x"
            is_met = (at_least or 0) <= ratio <= (at_most or np.inf)
            yield verdict(f"{top} / {bottom}", f"{ratio:.2f}x", goal, is_met)
    limit = case.most_extra_memory
    if limit is not None:
        name = case.contenders[0].name
        share = max(run.extra_memory for run in runs[name] if run.extra_memory is not None)
        yield verdict(f"{name}: extra memory / data", f"{share:.1%}", f"under {limit:.0%}", share < limit)


def verdict(label: str, value: str, goal: str, is_met: bool) -> str:
    """Return the line that sets a measured value beside its target."""
    return f"  {label:<48}{value:>10}  {'met' if is_met else 'MISSED'}: {goal}"


def duration(seconds: float) -> str:
    """Write a time to three digits, in milliseconds or seconds."""
    return f"{seconds * 1000:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def hardware() -> str:
    """Describe the processor, the memory, the load and the libraries' versions."""
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    pools = {
        f"{pool['internal_api']} {pool['version']} on {pool['num_threads']} threads"
        for pool in threadpool_info()
    }
    packages = []
    for name in ("fedlsq", "numpy", "scipy", "pyzmq", "pandas", "flwr", "dask", "statsmodels"):
        with suppress(PackageNotFoundError):
            packages.append(f"{name} {version(name)}")
    return (
        f"{model[1] if model else platform.machine()}, {core_count()} cores, "
        f"{memory:.0f} GiB, load {os.getloadavg()[0]:.1f} at the start\n"
        f"Python {platform.python_version()}, {', '.join(packages)}\n{', '.join(sorted(pools))}"
    )


def choose_isolation(is_quick: bool) -> None:
    """Have `isolated` start a new interpreter each time, or for quick runs fork one that has the imports."""
    multiprocessing.set_start_method("forkserver" if is_quick else "spawn")
    multiprocessing.set_forkserver_preload(["benchmarks.__main__", "fedlsq.fitting"])


def isolated(function: Callable[..., T], *arguments: Any) -> Callable[[], T]:
    """Return a callable that runs `function` in a new process, as `choose_isolation` has set.

    That way it inherits no other contender's threads or memory.
    """

    def run() -> T:
        with ProcessPoolExecutor(1) as pool:
            try:
                return pool.submit(function, *arguments).result()
            except Exception as error:
                raise BenchmarkError(
                    f"{getattr(function, '__name__', 'a run')}: {error.__cause__ or error}"
                ) from error

    return run


@contextmanager
def forked(function: Callable[..., None], arguments: Iterable[tuple[Any, ...]]) -> Iterator[None]:
    """Run `function` in one forked process for each tuple of arguments, for as long as the block lasts."""
    context = multiprocessing.get_context("fork")
    processes = [context.Process(target=function, args=each, daemon=True) for each in arguments]
    for process in processes:
        process.start()
    try:
        yield
    finally:
        for process in processes:
            process.kill()
        for process in processes:
            process.join()


def timed(work: Callable[[], T]) -> tuple[float, T]:
    """Call `work`, and return the seconds that it took and its result."""
    started = time.perf_counter()
    outcome = work()
    return time.perf_counter() - started, outcome


def memory_bytes(field: str, pid: int | str = "self") -> int:
    """Read a process's memory from /proc. The field VmRSS is what it holds now, and VmHWM its peak."""
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition(f"{field}:")[2].split()[0]) * 1024
