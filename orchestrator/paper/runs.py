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

# The paper's setting: 10 agents share the rows of a 420-by-420 matrix.
AGENTS = 10
SIZE = 420
TOL = 1e-4
MAX_ROUNDS = 100_000
SOURCE = "https://sparse.tamu.edu/HB/bcsstm07"
PAPER_BETA = 5.0
# The largest eigenvalue of AᵀA, by which bcsstm07 is recognised.
_TOP_EIGENVALUE = 6_302_093.65
_LETTERS = {"alpha": "α", "beta": "β", "delta": "δ", "gamma": "γ", "eta": "η"}


@dataclass(frozen=True)
class Experiment:
    """One solve to carry out, with its label in tables and plots."""

    label: str
    options: Options


@dataclass(frozen=True)
class Measured:
    """What one experiment showed. Its fields are written to results.json under these names."""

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
    """What theory says of each method, from the exact eigenvalues of the pooled matrix as in the paper."""

    # The extreme eigenvalues of AᵀA.
    smallest: float
    largest: float
    dgd: theory.Tuning
    apc: theory.Tuning
    ipg: theory.Tuning
    bound: theory.IpgBound


def read_paper_rows(path: Path) -> ArrayRows:
    """Read bcsstm07, and set b = A·1. Other matrices are refused: the paper's parameters suit none."""
    a = read_matrix(path)
    if a.shape == (SIZE, SIZE) and a.dtype.kind == "f":
        a = scipy.sparse.csr_array(a, dtype=np.float64)
        if np.isclose(np.linalg.norm(a.toarray(), 2), _TOP_EIGENVALUE**0.5, rtol=1e-6):
            return ArrayRows(a, a @ np.ones(SIZE))
    raise InputError(
        f"{path} is not bcsstm07, which is at {SOURCE}; for other matrices, use `fedlsq compare`"
    )


def predict(rows: ArrayRows) -> Predictions:
    """Work out each method's best parameters and rate, and the bound on IPG's error."""
    eigenvalues = np.linalg.svd(rows.a.toarray(), compute_uv=False) ** 2
    smallest, largest = float(eigenvalues[-1]), float(eigenvalues[0])
    # APC depends on the eigenvalues of the mean of the projections onto the sites' row spaces.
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


def plan(predictions: Predictions, max_rounds: int) -> dict[str, Experiment]:
    """Return the experiments by name. The longest come first, so that the cores finish together."""
    base = Options(tol=TOL, max_rounds=max_rounds, truth=np.ones(SIZE))
    random = np.random.default_rng(2020)
    x0 = 5 * random.standard_normal(SIZE)
    k0 = 1e-8 * random.standard_normal((SIZE, SIZE))

    def experiment(method: str, remark: str = "", **values: Any) -> Experiment:
        shown = [f"{_LETTERS[name]} = {_short(value)}" for name, value in values.items() if name in _LETTERS]
        if remark:
            shown.append(remark)
        label = ", ".join([method, *shown])
        return Experiment(label, replace(base, method=method, **values))

    arbitrary: dict[str, Any] = {"beta": 100.0, "alpha": 2e-7, "delta": 1.0}
    best_apc: dict[str, Any] = predictions.apc.parameters
    return {
        "ipg-random-x": experiment("ipg", "random x(0)", x0=x0, **arbitrary),
        "ipg-random-x-k": experiment("ipg", "random x(0) and K(−1)", x0=x0, k0=k0, **arbitrary),
        "ipg-arbitrary": experiment("ipg", **arbitrary),
        "apc-arbitrary": experiment("apc", gamma=1.0, eta=1.0),
        "ipg-default": experiment("ipg", "default parameters"),
        "ipg-paper": experiment("ipg", beta=PAPER_BETA, alpha=3.17e-7, delta=1.95),
        "ipg-calm": experiment("ipg", beta=PAPER_BETA, alpha=3.1e-7, delta=1.95),
        "dgd-paper": experiment("dgd", delta=3.17e-7),
        "dgd-arbitrary": experiment("dgd", delta=1e-7),
        "apc-rounded": experiment("apc", gamma=1.08, eta=12.03),
        "apc-best": experiment("apc", **best_apc),
        "ipg-factored": experiment("ipg-factored"),
    }


def _short(value: float) -> str:
    """Write a number as the paper does, such as 3.17e-7."""
    return f"{value:.7g}".replace("e-0", "e-")


def measure(
    rows: ArrayRows, experiment: Experiment, on_round: Callable[[int], None] = lambda number: None
) -> Measured:
    """Carry out one experiment in this process. `on_round` is called with the number of each round."""
    errors: list[float | None] = []

    def listen(event: Event) -> None:
        if isinstance(event, RoundEvent):
            errors.append(event.error)
            on_round(event.round)

    split = split_rows(rows, AGENTS)
    parts: list[Rows] = list(split)
    if experiment.options.method in ("ipg", "dgd"):
        # These take many rounds, and this gives the same sums much faster.
        parts = [SideBySide(split)]
    sites = {f"agent-{i}": partial(MatrixSite, part) for i, part in enumerate(parts)}
    started = time.process_time()
    result = run_local(SolveJob(experiment.options), sites, LocalSettings(listeners=[listen]))
    return Measured(
        experiment.label,
        result.method,
        result.parameters,
        result.stop_reason,
        result.rounds,
        result.setup_rounds,
        result.seconds,
        time.process_time() - started,
        errors,
    )
