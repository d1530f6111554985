"""Log lines, which go to standard error, and exit codes."""

import sys

import typer

from fedlsq.messages.events import EndEvent, Event, NoticeEvent, RoundEvent
from fedlsq.messages.text import printable
from fedlsq.orchestrator.cli.terminal.streams import abandon
from fedlsq.orchestrator.results.result import Result
from fedlsq.services.monitor.lines import plain_line

BAD_INPUT, NOT_CONVERGED, FEDERATION_FAILED = 2, 3, 4


def log(message: str) -> None:
    try:
        sys.stderr.write(f"{printable(message)}\n")
        sys.stderr.flush()
    except OSError:
        abandon(sys.stderr)


def exit_with(result: Result) -> None:
    raise typer.Exit(0 if result.converged else NOT_CONVERGED)


def log_event(event: Event) -> None:
    if isinstance(event, EndEvent) and event.outcome == "paused":
        log("the checkpoint is saved: run the same command to resume")
    elif not isinstance(event, RoundEvent | EndEvent):
        log(plain_line(event))


def log_notice(event: Event) -> None:
    if isinstance(event, NoticeEvent):
        log(event.message)
