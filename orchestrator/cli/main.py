"""The `fedlsq` command: its subcommands, and how errors become exit codes."""

import errno
import functools
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from fedlsq.orchestrator.cli import (
    agent,
    anova,
    audit,
    describe,
    fit,
    jobs,
    keygen,
    monitor,
    predict,
    relay,
    requests,
    run,
    server,
    solve,
)
from fedlsq.orchestrator.cli.experiments import compare, demo, plot, reproduce, split
from fedlsq.orchestrator.cli.options.flatten import flattened
from fedlsq.orchestrator.cli.terminal.output import BAD_INPUT, FEDERATION_FAILED, log
from fedlsq.orchestrator.cli.terminal.streams import Outlet, abandon
from fedlsq.orchestrator.local.open_files import raise_file_limit
from fedlsq.orchestrator.plans.plan import PlanError
from fedlsq.shards.locations import without_passwords
from fedlsq.solvers.errors import FederationError, InputError, SitesError


class _Commands(TyperGroup):
    """The group of subcommands. It hides passwords in usage errors, which quote the user's arguments."""

    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except Exception as error:
            message = vars(error).get("message")
            if isinstance(message, str):
                vars(error)["message"] = without_passwords(message)
            raise


app = typer.Typer(
    cls=_Commands,
    help="Least squares and regression over rows that cannot be pooled.",
    epilog="Exit codes: 0 converged, 2 bad usage or input, 3 did not converge, 4 the federation failed.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def _as_service(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a long-running command, so that its log never blocks it and it can hold many connections."""

    @functools.wraps(command)
    def service(**values: Any) -> None:
        sys.stderr = Outlet(sys.stderr)
        raise_file_limit()
        command(**values)

    return service


for command in (
    demo.demo,
    describe.describe,
    fit.fit,
    predict.predict,
    anova.anova,
    run.run,
    solve.solve,
    split.split,
    compare.compare,
    reproduce.reproduce,
    plot.plot,
    keygen.keygen,
    jobs.jobs,
    requests.requests,
    audit.audit,
):
    app.command()(flattened(command))
for service in (server.server, agent.agent, relay.relay, monitor.monitor):
    app.command(
        epilog="Each option can also be set in the environment: --some-option is FEDLSQ_SOME_OPTION."
    )(flattened(_as_service(service), reads_environment=True))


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
    """Declare the options that come before a subcommand."""


def main() -> None:
    """Run the command line. An expected error becomes one line on standard error, and an exit code."""
    try:
        try:
            app(prog_name="fedlsq")
        finally:
            sys.stdout.flush()
    except (SitesError, PlanError) as error:
        *first_lines, last_line = str(error).split("\n")
        for line in first_lines:
            _say_error(line)
        _fail(last_line, BAD_INPUT)
    except InputError as error:
        _fail(str(error), BAD_INPUT)
    except FederationError as error:
        _fail(str(error), FEDERATION_FAILED)
    except MemoryError:
        _fail("there is not enough memory for this problem", BAD_INPUT)
    except OSError as error:
        # Errors on named files are explained where they arise. That leaves running out of descriptors,
        # and failing to write to standard output.
        if error.errno in (errno.EMFILE, errno.ENFILE):
            _fail("too many files are open: raise the limit with ulimit -n", FEDERATION_FAILED)
        abandon(sys.stdout)
        if error.errno not in (errno.ENOSPC, errno.EBADF, errno.EPIPE, errno.EDQUOT, errno.EFBIG, errno.EIO):
            raise
        _fail(f"cannot write the output: {error.strerror}", BAD_INPUT)


def _fail(message: str, code: int) -> None:
    _say_error(message)
    sys.exit(code)


def _say_error(message: str) -> None:
    log(f"fedlsq: error: {without_passwords(message)}")
