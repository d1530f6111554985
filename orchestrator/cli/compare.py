"""`fedlsq compare`: several methods on one problem, each run just as `fedlsq solve` would run it."""

import json
import threading
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from fedlsq.messages.events import Event, RoundEvent
from fedlsq.messages.text import format_bytes, printable
from fedlsq.orchestrator.cli.options.local import LocalFlags
from fedlsq.orchestrator.cli.options.matrices import (
    AgentCount,
    MatrixFile,
    Rhs,
    Truth,
    read_problem,
    read_truth,
)
from fedlsq.orchestrator.cli.options.output import OutputFlags
from fedlsq.orchestrator.cli.terminal.output import NOT_CONVERGED, log
from fedlsq.orchestrator.jobs.solve import SolveJob
from fedlsq.orchestrator.local.matrix_sites import matrix_sites
from fedlsq.orchestrator.local.processes import Sites
from fedlsq.orchestrator.local.run import run_local
from fedlsq.orchestrator.results.plots import check_plottable, plot_curves
from fedlsq.orchestrator.results.result import Result
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.methods.catalogue import NAMES, check_method
from fedlsq.solvers.options import DEFAULT_TOL, Options

FORMAT_VERSION = 1
_ROW = "{:<21}{:>8}{:>8}{:>11}{:>10}{:>11}  {}".format


@dataclass
class _Entry:
    method: str
    result: Result | None = None
    refusal: str | None = None
    rounds: list[int] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)

    def listen(self, event: Event) -> None:
        if isinstance(event, RoundEvent) and event.error:
            self.rounds.append(event.round)
            self.errors.append(event.error)


def compare(
    matrix: MatrixFile,
    *,
    rhs: Rhs = None,
    truth: Truth = None,
    agents: AgentCount = 10,
    methods: Annotated[
        str | None, Option(metavar="NAME,NAME", help="The methods to run. [default: all]")
    ] = None,
    tol: Annotated[float, Option(help="The relative error to reach.")] = DEFAULT_TOL,
    max_rounds: Annotated[int, Option(help="The most rounds that each method may take.")] = 2000,
    ridge: Annotated[float, Option(help="The weight of a penalty on the squared norm of x.")] = 0.0,
    local: LocalFlags,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw the errors by round: .png, .svg or .pdf.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print the results as one JSON object.")] = False,
) -> None:
    """Run several methods on one problem, and tabulate their rounds, bytes, time and error."""
    options = Options(tol=tol, max_rounds=max_rounds, ridge=ridge, truth=read_truth(truth))
    names = _method_names(methods)
    if plot is not None:
        check_plottable(plot)
    sites = matrix_sites(read_problem(matrix, rhs, options.truth), agents)
    entries: list[_Entry] = []
    error = "error" if truth else "est. error"
    unprinted = [_ROW("method", "rounds", "set-up", "bytes", "time", error, "outcome")]
    for name in names:
        entries.append(_run(replace(options, method=name), sites, local))
        unprinted.append(_row(entries[-1]))
        # Until one method has run, the fault may lie in the problem, which is an error and not a table.
        if not as_json and any(entry.result for entry in entries):
            print("\n".join(unprinted), flush=True)
            unprinted.clear()
    _conclude(entries, as_json)
    if plot is not None:
        curves = {entry.method: (entry.rounds, entry.errors) for entry in entries if entry.rounds}
        ylabel = "relative error" if truth else "estimated relative error"
        plot_curves(curves, plot, title=matrix.name, ylabel=ylabel, log_x=True)
        log(f"wrote {plot}")
    raise typer.Exit(
        0 if any(entry.result and entry.result.converged for entry in entries) else NOT_CONVERGED
    )


def _method_names(text: str | None) -> list[str]:
    if text is None:
        return [name for name in NAMES if name != "auto"]
    names = list(dict.fromkeys(name.strip() for name in text.split(",")))
    for name in names:
        check_method(Options(method=name))
    return names


def _run(options: Options, sites: Sites, local: LocalFlags) -> _Entry:
    entry = _Entry(options.method)
    with OutputFlags().listeners() as listeners:
        settings = local.settings([*listeners, entry.listen])
        try:
            entry.result = run_local(SolveJob(options), sites, settings)
        except InputError as error:
            # One method may be unable to take a problem that the others can.
            entry.refusal = str(error)
    # Agents are forked only once this run's threads have ended. Otherwise a slow start would skew the times.
    for thread in threading.enumerate():
        if thread is not threading.current_thread():
            thread.join(1.0)
    return entry


def _row(entry: _Entry) -> str:
    result = entry.result
    if result is None:
        return _ROW(entry.method, *"-----", "refused")
    error = result.error_estimate if result.relative_error is None else result.relative_error
    is_known = error is not None and (result.relative_error is not None or error < 1)
    traffic = result.bytes_sent + result.bytes_received
    return _ROW(
        entry.method,
        f"{result.rounds:,}",
        f"{result.setup_rounds:,}",
        format_bytes(traffic) if traffic else "-",
        f"{result.seconds:.2f} s",
        f"{error:.1e}" if is_known else "unknown",
        result.stop_reason,
    )


def _conclude(entries: list[_Entry], as_json: bool) -> None:
    if all(entry.result is None for entry in entries):
        raise InputError(str(entries[0].refusal))
    if as_json:
        results = [_as_dict(entry) for entry in entries]
        print(json.dumps({"format_version": FORMAT_VERSION, "results": results}, allow_nan=False))
    remarks: dict[str, list[str]] = {}
    for entry in entries:
        for remark in _remarks(entry):
            remarks.setdefault(remark, []).append(entry.method)
    for remark, names in remarks.items():
        log(printable(f"{', '.join(names)}: {remark}"))


def _remarks(entry: _Entry) -> list[str]:
    if entry.result is None:
        return [str(entry.refusal)]
    is_plain = entry.result.stop_reason in ("converged", "max_rounds")
    return [*([] if is_plain else [entry.result.message]), *entry.result.warnings]


def _as_dict(entry: _Entry) -> dict[str, Any]:
    if entry.result is None:
        return {"method": entry.method, "converged": False, "refused": entry.refusal}
    return entry.result.to_dict()
