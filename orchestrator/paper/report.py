"""The paper's table and plots, with its figures beside the measured ones."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fedlsq.orchestrator.paper.runs import MAX_ROUNDS, Measured, Predictions
from fedlsq.orchestrator.results.drawing.plots import plot_curves
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.theory import switch_round


class Plot(NamedTuple):
    """One figure of the report: its title, and the names of the experiments whose errors it draws."""

    title: str
    runs: tuple[str, ...]
    log_x: bool = False


PLOTS = {
    "parameter-choices.png": Plot(
        "IPG on bcsstm07: parameter choices", ("ipg-paper", "ipg-calm", "ipg-arbitrary", "ipg-default")
    ),
    "starting-points.png": Plot(
        "IPG on bcsstm07: starting points", ("ipg-arbitrary", "ipg-random-x", "ipg-random-x-k")
    ),
    "arbitrary-parameters.png": Plot(
        "bcsstm07: arbitrary parameters", ("ipg-arbitrary", "dgd-arbitrary", "apc-arbitrary", "ipg-factored")
    ),
    "best-parameters.png": Plot(
        "bcsstm07: best parameters", ("ipg-paper", "dgd-paper", "apc-best", "ipg-factored"), log_x=True
    ),
}

# The rounds to a relative error of 1e-4 in the paper's Table I. Its APC is the one with the best rate.
_PAPER_ROUNDS = {"dgd-paper": f"over {MAX_ROUNDS:,}", "apc-best": "48,500", "ipg-paper": "21,100"}
# These experiments lead the table. The others follow by name.
_ORDER = (*_PAPER_ROUNDS, "ipg-factored")


def draw_plots(measured: Mapping[str, Measured], folder: Path) -> None:
    """Write each figure of PLOTS into the folder."""
    for name, plot in PLOTS.items():
        runs = [measured[key] for key in plot.runs]
        curves = {run.label: (range(1, run.rounds + 1), _errors(run).tolist()) for run in runs}
        plot_curves(curves, folder / name, title=plot.title, log_x=plot.log_x)


def _rounds_needed(run: Measured) -> str:
    if run.stop_reason == "converged":
        return f"{run.rounds:,}"
    if run.stop_reason == "max_rounds":
        return f"over {run.rounds:,}"
    return f"{run.stop_reason} at round {run.rounds:,}"


def tables(measured: Mapping[str, Measured], predictions: Predictions) -> str:
    """Return two Markdown tables: the rounds of each experiment, and the paper's other claims."""
    rows = []
    for name in [*_ORDER, *sorted(measured.keys() - set(_ORDER))]:
        run = measured[name]
        errors = _errors(run)
        rows.append(
            [
                run.label,
                _PAPER_ROUNDS.get(name, ""),
                _rounds_needed(run),
                f"{errors[-1]:.4g}",
                f"{np.nanmax(errors):.2g}",
                f"{run.cpu_seconds:.1f}",
            ]
        )
    heads = ["rounds to a relative error of 1e-4", "paper", "measured", "last error", "top error", "CPU s"]
    claims = _table(["", "paper", "measured"], _claims(measured, predictions))
    return f"{_table(heads, rows)}\n\n{claims}"


def _claims(measured: Mapping[str, Measured], predictions: Predictions) -> list[list[str]]:
    """Return a row for each claim: what it is about, the paper's figure, and ours."""
    bound = predictions.bound
    apc = predictions.apc.parameters
    ipg = predictions.ipg.parameters
    paper_ipg = measured["ipg-paper"]
    return [
        ["condition number of AᵀA", "5.8e7", f"{predictions.largest / predictions.smallest:.4g}"],
        ["dgd: best δ", "3.17e-7", f"{predictions.dgd.parameters['delta']:.6g}"],
        ["dgd: rate", "0.9999", f"{predictions.dgd.rate:.9f}"],
        ["apc: best γ, η", "1.08, 12.03", f"{apc['gamma']:.7f}, {apc['eta']:.7f}"],
        ["apc: rate", "0.9672", f"{predictions.apc.rate:.6f}"],
        ["ipg, β = 5: best α, δ", "3.17e-7, 1.95", f"{ipg['alpha']:.6g}, {ipg['delta']:.6g}"],
        ["ipg: ρ_β", "0.9583", f"{bound.rate:.6f}"],
        ["ipg: σ₀", "4.3e8", f"{bound.sigma:.3g}"],
        ["ipg: ρ_K", "0.9999", f"{bound.k_rate:.7f}"],
        ["ipg's error is under dgd's", "from round 300 or so", _lead(paper_ipg, measured["dgd-paper"])],
        ["the same, with α = 3.1e-7", "", _lead(measured["ipg-calm"], measured["dgd-paper"])],
        ["ipg's error is under apc's", "after round 1,114", _lead(paper_ipg, measured["apc-best"])],
        [
            "ipg's bound is under dgd's",
            "in the end",
            f"after round {switch_round(bound, predictions.dgd.rate):,}",
        ],
    ]


def _lead(run: Measured, rival: Measured) -> str:
    """Say from which round one run's error stays under its rival's, over the rounds that both have."""
    both = min(run.rounds, rival.rounds)
    behind = np.flatnonzero(~(_errors(run)[:both] < _errors(rival)[:both]))
    # Rounds count from 1, and the lead begins one round after the last in which the run was behind.
    first = behind[-1] + 2 if behind.size else 1
    return f"from round {first:,}" if first <= both else f"not by round {both:,}"


def _errors(run: Measured) -> Array:
    """Return a run's error after each round, with NaN where it was not finite."""
    return np.array(run.errors, dtype=float)


def _table(heads: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Lay out a Markdown table. The cells are padded, so that it also reads well in a terminal."""
    widths = [max(map(len, column)) for column in zip(heads, *rows, strict=True)]
    rule = ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])]

    def line(cells: Sequence[str]) -> str:
        padded = [cells[0].ljust(widths[0])]
        padded += [cell.rjust(width) for cell, width in zip(cells[1:], widths[1:], strict=True)]
        return f"| {' | '.join(padded)} |"

    return "\n".join(map(line, [heads, rule, *rows]))
