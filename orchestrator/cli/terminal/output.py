"""Log lines, which go to standard error, and exit codes."""

import sys

import typer

from fedlsq.messages.events import EndEvent, Event, Listener, NoticeEvent, RoundEvent
from fedlsq.messages.text import printable
from fedlsq.orchestrator.cli.terminal import records
from fedlsq.orchestrator.cli.terminal.streams import abandon
from fedlsq.orchestrator.results.result import Result
from fedlsq.services.job import Outcome
from fedlsq.services.monitor.lines import plain_line

BAD_INPUT = 2
NOT_CONVERGED = 3
FEDERATION_FAILED = 4


def log(message: str) -> None:
    """Write one line to standard error, with control characters escaped. A failure to write is ignored."""
    _write_line(records.record_of_line(message) if records.are_on() else printable(message))


def log_error(error: BaseException, lines: list[str]) -> None:
    """Report the error that ends the command, in these lines."""
    if records.are_on():
        _write_line(records.record_of_error(lines, error))
    else:
        for line in lines:
            log(f"fedlsq: error: {line}")


def log_result(result: object, **further: object) -> None:
    """Tell a program that runs the command how to show a result. A person is told nothing."""
    if records.are_on():
        # This loads pandas.
        from fedlsq.orchestrator.cli.terminal.presentation import presentation

        _write_line(records.record("result", **presentation(result), **further))


def _write_line(line: str) -> None:
    try:
        sys.stderr.write(f"{line}\n")
        sys.stderr.flush()
    except OSError:
        abandon(sys.stderr)


def exit_code(result: Outcome) -> int:
    """Return the exit code for a job's result: 0, unless it did not converge or it lists sites' refusals."""
    if isinstance(result, Result):
        return 0 if result.converged else NOT_CONVERGED
    return BAD_INPUT if getattr(result, "refusals", None) else 0


def exit_with(result: Outcome) -> None:
    raise typer.Exit(exit_code(result))


def log_event(event: Event) -> None:
    """Log a service's event, other than a round or the end, which the command reports in its own way."""
    if isinstance(event, EndEvent) and event.outcome == "paused":
        log("the checkpoint is saved: run the same command to resume")
    elif not isinstance(event, RoundEvent | EndEvent):
        log(plain_line(event))


def log_notice(event: Event) -> None:
    if isinstance(event, NoticeEvent):
        log(event.message)


def with_notices(listeners: list[Listener]) -> list[Listener]:
    """Add a listener that logs notices, unless a terminal's progress line shows them already."""
    return listeners if sys.stderr.isatty() else [*listeners, log_notice]
