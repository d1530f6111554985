"""The experiments of Chakrabarti, Gupta and Chopra on bcsstm07: what is run, and what theory predicts."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from fedlsq.messages.events import Event, RoundEvent
from fedlsq.orchestrator.jobs.solve import SolveJob
from fedlsq.orchestrator.local.run import LocalSettings, run_local
from fedlsq.orchestrator.paper.side_by_side import SideBySide
from fedlsq.shards.matrices.files import read_matrix
from fedlsq.shards.matrix_site import MatrixSite, split_rows
from fedlsq.solvers import theory
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.options import Options
from fedlsq.solvers.sums.rows import ArrayRows, Rows

AGENTS, SIZE, TOL, MAX_ROUNDS = 10, 420, 1e-4, 100_000
SOURCE = "https://sparse.tamu.edu/HB/bcsstm07"
PAPER_BETA = 5.0
_TOP_EIGENVALUE = 6_302_093.65


@dataclass(frozen=True)
class Run:
    label: str
    options: Options


@dataclass(frozen=True)
class Measured:
    label: str
    method: str
    parameters: dict[str, float]
    stop_reason: str
    rounds: int
    setup_rounds: int
    seconds: float
    cpu_seconds: float
    # The relative error after round 1, 2, ...; None where it is not finite.
    errors: list[float | None]


@dataclass(frozen=True)
class Predictions:
    """From the exact eigenvalues of the pooled matrix, as the paper takes them."""

    smallest: float
    largest: float
    dgd: theory.Tuning
    apc: theory.Tuning
    ipg: theory.Tuning
    bound: theory.IpgBound


def read_paper_rows(path: Path) -> ArrayRows:
    """bcsstm07, with b = A·1. The paper's parameters suit no other matrix."""
    a = read_matrix(path)
    if a.shape == (SIZE, SIZE) and a.dtype.kind == "f":
        a = scipy.sparse.csr_array(a, dtype=np.float64)
        if np.isclose(np.linalg.norm(a.toarray(), 2), _TOP_EIGENVALUE**0.5, rtol=1e-6):
            return ArrayRows(a, a @ np.ones(SIZE))
    raise InputError(
        f"{path} is not bcsstm07, which is at {SOURCE}; for other matrices, use `fedlsq compare`"
    )


def predict(rows: ArrayRows) -> Predictions:
    eigenvalues = np.linalg.svd(rows.a.toarray(), compute_uv=False) ** 2
    smallest, largest = float(eigenvalues[-1]), float(eigenvalues[0])
    bases = [np.linalg.qr(part.a.toarray().T)[0] for part in split_rows(rows, AGENTS)]
    projections = np.linalg.svd(np.hstack(bases), compute_uv=False) ** 2 / AGENTS
    # K(−1) = 0, so its distance from K* is the norm of K*.
    k_distance = float(np.linalg.norm(1 / (eigenvalues + PAPER_BETA)))
    return Predictions(
        smallest,
        largest,
        theory.best_dgd(smallest, largest),
        theory.best_apc(float(projections[-1]), float(projections[0])),
        theory.best_ipg(smallest, largest, PAPER_BETA),
        theory.ipg_bound(smallest, largest, PAPER_BETA, k_distance),
    )


def plan(predictions: Predictions, max_rounds: int) -> dict[str, Run]:
    """The runs by name, longest first, so that the cores finish together."""
    base = Options(tol=TOL, max_rounds=max_rounds, truth=np.ones(SIZE))
    random = np.random.default_rng(2020)
    x0, k0 = 5 * random.standard_normal(SIZE), 1e-8 * random.standard_normal((SIZE, SIZE))

    def run(method: str, remark: str = "", **values: Any) -> Run:
        shown = [f"{_LETTERS[name]} = {_short(value)}" for name, value in values.items() if name in _LETTERS]
        label = ", ".join([method, *shown, *([remark] if remark else [])])
        return Run(label, replace(base, method=method, **values))

    arbitrary: dict[str, Any] = {"beta": 100.0, "alpha": 2e-7, "delta": 1.0}
    best_apc: dict[str, Any] = predictions.apc.parameters
    return {
        "ipg-random-x": run("ipg", "random x(0)", x0=x0, **arbitrary),
        "ipg-random-x-k": run("ipg", "random x(0) and K(−1)", x0=x0, k0=k0, **arbitrary),
        "ipg-arbitrary": run("ipg", **arbitrary),
        "apc-arbitrary": run("apc", gamma=1.0, eta=1.0),
        "ipg-default": run("ipg", "default parameters"),
        "ipg-paper": run("ipg", beta=PAPER_BETA, alpha=3.17e-7, delta=1.95),
        "ipg-calm": run("ipg", beta=PAPER_BETA, alpha=3.1e-7, delta=1.95),
        "dgd-paper": run("dgd", delta=3.17e-7),
        "dgd-arbitrary": run("dgd", delta=1e-7),
        "apc-rounded": run("apc", gamma=1.08, eta=12.03),
        "apc-best": run("apc", **best_apc),
        "ipg-factored": run("ipg-factored"),
    }


_LETTERS = {"alpha": "α", "beta": "β", "delta": "δ", "gamma": "γ", "eta": "η"}


def _short(value: float) -> str:
    return f"{value:.7g}".replace("e-0", "e-")


def measure(rows: ArrayRows, run: Run, on_round: Callable[[int], None] = lambda number: None) -> Measured:
    errors: list[float | None] = []

    def listen(event: Event) -> None:
        if isinstance(event, RoundEvent):
            errors.append(event.error)
            on_round(event.round)

    split = split_rows(rows, AGENTS)
    parts: list[Rows] = [SideBySide(split)] if run.options.method in ("ipg", "dgd") else [*split]
    sites = {f"agent-{i}": partial(MatrixSite, part) for i, part in enumerate(parts)}
    started = time.process_time()
    result = run_local(SolveJob(run.options), sites, LocalSettings(listeners=[listen]))
    return Measured(
        run.label,
        result.method,
        result.parameters,
        result.stop_reason,
        result.rounds,
        result.setup_rounds,
        result.seconds,
        time.process_time() - started,
        errors,
    )
