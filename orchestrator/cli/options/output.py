"""The options for where a run's result and its log go."""

import json
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Option

from fedlsq.messages.events import Listener
from fedlsq.orchestrator.cli.terminal.output import exit_code, log, log_result
from fedlsq.orchestrator.results.drawing.plots import check_plottable
from fedlsq.orchestrator.results.report import Report, saved_text
from fedlsq.orchestrator.results.result import Result
from fedlsq.services.monitor.run_log import RunLog
from fedlsq.shards.atomic import write_atomically
from fedlsq.solvers.errors import InputError


@dataclass(frozen=True)
class OutputFlags:
    """The options that say how a result is printed and saved, and where the run is logged."""

    out: Annotated[
        Path | None,
        Option(metavar="FILE", help="Save the result as JSON. A description can also be a .csv or an .html."),
    ] = None
    as_json: Annotated[bool, Option("--json", help="Print the result as one JSON object.")] = False
    log_file: Annotated[
        Path | None, Option("--log", metavar="FILE", help="Record the run as JSON lines, for `fedlsq plot`.")
    ] = None

    @contextmanager
    def listeners(self) -> Iterator[list[Listener]]:
        """Open the log file and, on a terminal, the progress line, for as long as the block lasts."""
        listeners: list[Listener] = []
        with ExitStack() as stack:
            if self.log_file is not None:
                listeners.append(stack.enter_context(RunLog(self.log_file, log)))
            if sys.stderr.isatty():
                from fedlsq.orchestrator.cli.terminal.progress import ProgressLine

                listeners.append(stack.enter_context(ProgressLine()))
            yield listeners

    def deliver(self, result: Result | Report) -> None:
        """Save the result and print it. It is printed even if saving fails, so that it is not lost."""
        text = json.dumps(result.to_dict(), allow_nan=False) if self.as_json else ""
        try:
            if self.out is not None:
                saved = saved_text(result, self.out.name)
                write_atomically(self.out, lambda stream: stream.writelines([saved.encode(), b"\n"]))
        finally:
            sys.stdout.write(f"{text if self.as_json else result.summary()}\n")
            sys.stdout.flush()
        log_result(result)
        if self.as_json:
            # The summary would have shown these, and they are easily missed inside the JSON.
            if exit_code(result) != 0:
                log(f"warning: {result.message}")
            for warning in result.warnings:
                log(f"warning: {warning}")


def check_plot(path: Path, is_check: bool) -> None:
    """Raise an error if --plot could not draw into this file, before the job is run for nothing."""
    if is_check:
        raise InputError("--check takes no sums, so there is nothing for --plot to draw")
    check_plottable(path)
