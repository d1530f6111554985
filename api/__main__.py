"""The `fedlsq` command, and `python -m fedlsq`. It imports nothing heavy until Ctrl-C is taken care of."""

import os
import signal

INTERRUPTED = 130


def main() -> None:
    """Run the command, and turn Ctrl-C into its exit code wherever it lands."""
    # An interrupt inside an import can come out as any error, or be swallowed. There is nothing to clean up.
    usual = signal.getsignal(signal.SIGINT)
    if usual is signal.default_int_handler:
        signal.signal(signal.SIGINT, lambda *_: os._exit(INTERRUPTED))
    from fedlsq.orchestrator.cli.terminal.streams import repair_streams

    # This comes before any library can open a file in the place of a closed stream.
    repair_streams()
    from fedlsq.orchestrator.cli.main import main as run

    try:
        signal.signal(signal.SIGINT, usual)
        run()
    except BaseException as error:
        # A command imports more as it needs it, so an interrupt may be wrapped in another error.
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, KeyboardInterrupt):
            cause = cause.__cause__ or cause.__context__
        if cause is None:
            raise
        raise SystemExit(INTERRUPTED) from None


if __name__ == "__main__":
    main()
