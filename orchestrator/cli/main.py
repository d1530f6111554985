"""The `fedlsq` command: its subcommands, and how errors become exit codes."""

import errno
import functools
import sys
from collections.abc import Callable
from itertools import takewhile
from typing import Annotated, Any, cast

import typer
from typer.core import TyperGroup

from fedlsq.orchestrator.cli import (
    anova,
    audit,
    describe,
    fit,
    jobs,
    keygen,
    margins,
    predict,
    requests,
    run,
    solve,
    survival,
    validate,
)
from fedlsq.orchestrator.cli.experiments import compare, demo, plot, reproduce, split
from fedlsq.orchestrator.cli.options.flatten import flattened
from fedlsq.orchestrator.cli.services import agent, monitor, relay, server
from fedlsq.orchestrator.cli.terminal import records
from fedlsq.orchestrator.cli.terminal.output import BAD_INPUT, FEDERATION_FAILED, log_error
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
                if records.are_on():
                    # Typer would print a usage error itself, as plain text.
                    raise InputError(cast(Any, error).format_message()) from error
            raise

    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        name, command, rest = super().resolve_command(ctx, args)
        if records.are_on() and command is not None:
            _refuse_repeated_flags(command, rest)
        return name, command, rest


def _refuse_repeated_flags(command: Any, words: list[str]) -> None:
    """Refuse several values for a flag that takes one. A program that passes on a list would lose some."""
    flags = [word.partition("=")[0] for word in takewhile(lambda word: word != "--", words)]
    for parameter in command.params:
        count = sum(flag in parameter.opts for flag in flags if flag.startswith("--"))
        if count > 1 and not parameter.multiple:
            raise InputError(f"{parameter.opts[0]} takes one value, not {count}")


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
    survival.survival,
    fit.fit,
    predict.predict,
    anova.anova,
    validate.validate,
    margins.margins,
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
    for_program: Annotated[
        bool,
        typer.Option(
            "--for-program",
            callback=records.switch,
            help="Write notices, warnings and errors as lines of JSON, for a program that runs the command.",
        ),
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
        _fail(error, BAD_INPUT, *str(error).split("\n"))
    except InputError as error:
        _fail(error, BAD_INPUT, str(error))
    except FederationError as error:
        _fail(error, FEDERATION_FAILED, str(error))
    except MemoryError as error:
        _fail(error, BAD_INPUT, "there is not enough memory for this problem")
    except OSError as error:
        # Errors on named files are explained where they arise. That leaves running out of descriptors,
        # and failing to write to standard output.
        if error.errno in (errno.EMFILE, errno.ENFILE):
            _fail(error, FEDERATION_FAILED, "too many files are open: raise the limit with ulimit -n")
        abandon(sys.stdout)
        if error.errno not in (errno.ENOSPC, errno.EBADF, errno.EPIPE, errno.EDQUOT, errno.EFBIG, errno.EIO):
            raise
        _fail(error, BAD_INPUT, f"cannot write the output: {error.strerror}")


def _fail(error: BaseException, code: int, *lines: str) -> None:
    log_error(error, [without_passwords(line) for line in lines])
    sys.exit(code)
