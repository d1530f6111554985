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
from fedlsq.orchestrator.results.drawing.plots import check_plottable, plot_curves
from fedlsq.orchestrator.results.result import Result
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.methods.catalogue import NAMES, check_method
from fedlsq.solvers.options import DEFAULT_TOL, Options

FORMAT_VERSION = 1
_ROW = "{:<21}{:>8}{:>8}{:>11}{:>10}{:>11}  {}".format


@dataclass
class _Attempt:
    """One method's go at the problem: its result or why it refused, and its error after each round."""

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
    attempts: list[_Attempt] = []
    error_heading = "error" if truth else "est. error"
    unprinted = [_ROW("method", "rounds", "set-up", "bytes", "time", error_heading, "outcome")]
    for name in names:
        attempts.append(_run(replace(options, method=name), sites, local))
        unprinted.append(_row(attempts[-1]))
        # Rows are held back until one method has run. If all refuse, the user gets an error and no table.
        if not as_json and any(attempt.result for attempt in attempts):
            print("\n".join(unprinted), flush=True)
            unprinted.clear()
    if all(attempt.result is None for attempt in attempts):
        raise InputError(str(attempts[0].refusal))
    if as_json:
        results = [_as_dict(attempt) for attempt in attempts]
        print(json.dumps({"format_version": FORMAT_VERSION, "results": results}, allow_nan=False))
    _log_remarks(attempts)
    if plot is not None:
        curves = {attempt.method: (attempt.rounds, attempt.errors) for attempt in attempts if attempt.rounds}
        ylabel = "relative error" if truth else "estimated relative error"
        plot_curves(curves, plot, title=matrix.name, ylabel=ylabel, log_x=True)
        log(f"wrote {plot}")
    any_converged = any(attempt.result and attempt.result.converged for attempt in attempts)
    raise typer.Exit(0 if any_converged else NOT_CONVERGED)


def _method_names(text: str | None) -> list[str]:
    """Read the value of --methods. Without it, every method runs."""
    if text is None:
        return [name for name in NAMES if name != "auto"]
    names = list(dict.fromkeys(name.strip() for name in text.split(",")))
    for name in names:
        check_method(Options(method=name))
    return names


def _run(options: Options, sites: Sites, local: LocalFlags) -> _Attempt:
    """Run one method, and return its result or the reason why it could not take the problem."""
    attempt = _Attempt(options.method)
    with OutputFlags().listeners() as listeners:
        settings = local.settings([*listeners, attempt.listen])
        try:
            attempt.result = run_local(SolveJob(options), sites, settings)
        except InputError as error:
            # One method may be unable to take a problem that the others can.
            attempt.refusal = str(error)
    # The next run can fork its agents only if no other thread is left. The slower way to start them would
    # skew its time.
    for thread in threading.enumerate():
        if thread is not threading.current_thread():
            thread.join(1.0)
    return attempt


def _row(attempt: _Attempt) -> str:
    """Return an attempt's line of the table."""
    result = attempt.result
    if result is None:
        return _ROW(attempt.method, "-", "-", "-", "-", "-", "refused")
    error = result.error_estimate if result.relative_error is None else result.relative_error
    # An estimate of 1 or more says only that x may be anywhere.
    is_known = error is not None and (result.relative_error is not None or error < 1)
    traffic = result.bytes_sent + result.bytes_received
    return _ROW(
        attempt.method,
        f"{result.rounds:,}",
        f"{result.setup_rounds:,}",
        format_bytes(traffic) if traffic else "-",
        f"{result.seconds:.2f} s",
        f"{error:.1e}" if is_known else "unknown",
        result.stop_reason,
    )


def _log_remarks(attempts: list[_Attempt]) -> None:
    """Log each remark once, after the names of the methods that it applies to."""
    methods_by_remark: dict[str, list[str]] = {}
    for attempt in attempts:
        for remark in _remarks(attempt):
            methods_by_remark.setdefault(remark, []).append(attempt.method)
    for remark, names in methods_by_remark.items():
        log(printable(f"{', '.join(names)}: {remark}"))


def _remarks(attempt: _Attempt) -> list[str]:
    """Return what the table does not show: a refusal, the cause of a failure, and warnings."""
    if attempt.result is None:
        return [str(attempt.refusal)]
    if attempt.result.stop_reason in ("converged", "max_rounds"):
        return attempt.result.warnings
    return [attempt.result.message, *attempt.result.warnings]


def _as_dict(attempt: _Attempt) -> dict[str, Any]:
    if attempt.result is None:
        return {"method": attempt.method, "converged": False, "refused": attempt.refusal}
    return attempt.result.to_dict()
