"""The `fedlsq` command: its subcommands, and how errors become exit codes."""

import sys
from typing import Annotated

import typer

from fedlsq.messages.text import printable
from fedlsq.orchestrator.cli import (
    agent,
    compare,
    demo,
    fit,
    keygen,
    monitor,
    plot,
    predict,
    relay,
    reproduce,
    server,
    solve,
    split,
)
from fedlsq.orchestrator.cli.options.flatten import flattened
from fedlsq.orchestrator.cli.terminal.output import BAD_INPUT, FEDERATION_FAILED
from fedlsq.solvers.errors import FederationError, InputError

app = typer.Typer(
    help="Least squares and regression over rows that cannot be pooled.",
    epilog="Exit codes: 0 converged, 2 bad usage or input, 3 did not converge, 4 the federation failed.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)

for command in (
    demo.demo,
    fit.fit,
    predict.predict,
    solve.solve,
    split.split,
    compare.compare,
    reproduce.reproduce,
    plot.plot,
    keygen.keygen,
):
    app.command()(flattened(command))
for service in (server.server, agent.agent, relay.relay, monitor.monitor):
    app.command(
        epilog="Each option can also be set in the environment: --some-option is FEDLSQ_SOME_OPTION."
    )(flattened(service, reads_environment=True))


def _print_version(is_wanted: bool) -> None:
    if is_wanted:
        from importlib.metadata import version

        print(f"fedlsq {version('fedlsq')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        # A terminal that lacks a character should show an escape, not a traceback.
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        app(prog_name="fedlsq")
    except InputError as error:
        _fail(str(error), BAD_INPUT)
    except FederationError as error:
        _fail(str(error), FEDERATION_FAILED)
    except MemoryError:
        _fail("there is not enough memory for this problem", BAD_INPUT)


def _fail(message: str, code: int) -> None:
    print(f"fedlsq: error: {printable(message)}", file=sys.stderr)
    sys.exit(code)
