"""The options of an analyst who asks a study."""

import os
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, TypeVar

from typer import Option

from fedlsq.messages.events import Event, Listener
from fedlsq.orchestrator.cli.options.flatten import refuse_given
from fedlsq.orchestrator.cli.options.links import CaFile, KeyFlags, ServerFlags
from fedlsq.orchestrator.cli.terminal.output import log
from fedlsq.orchestrator.jobs.catalogue import outcome_of
from fedlsq.services.analyst import Analyst, AnalystSettings
from fedlsq.services.network import loops
from fedlsq.services.rounds.policy import SERVER_TIMEOUT
from fedlsq.shards.jobs.spec import Spec
from fedlsq.shards.text.options import split_names
from fedlsq.solvers.errors import InputError

T = TypeVar("T")

NO_DATA = "give the files to work on, or a study with --connect ADDRESS"

ChosenSites = Annotated[
    str | None, Option(metavar="A,B,...", help="Ask only these sites of a study that has no masks.")
]


@dataclass(frozen=True)
class AnalystFlags:
    """The flags that say which study to ask, and how to reach its server."""

    connect: Annotated[
        str | None, Option(metavar="ADDRESS", help="Ask the study at tcp://HOST:PORT or wss://HOST/PATH.")
    ] = None
    key: Annotated[Path | None, Option(metavar="FILE", help="Your secret key, as an analyst.")] = None
    server_key: Annotated[Path | None, Option(metavar="FILE", help="The server's public key.")] = None
    insecure: Annotated[bool, Option("--insecure", help="Allow a link beyond this machine without keys.")] = (
        False
    )
    proxy: Annotated[str | None, Option(metavar="URL", help="Connect through this http or socks5 proxy.")] = (
        None
    )
    ca_file: CaFile = None
    server_timeout: Annotated[
        float, Option(metavar="SECONDS", help="Give up when the server has been silent for this long.")
    ] = SERVER_TIMEOUT

    def refuse_with_files(self, sites: str | None) -> None:
        """Raise an error if a command that was given files also has a flag that is only for a study."""
        refuse_given(self, "is for a study, which has its own data: give no file with it")
        if sites is not None:
            raise InputError("--sites is for a study, with --connect")

    def session(
        self,
        work: Callable[[Analyst], Awaitable[T]],
        without: str = "give --connect ADDRESS",
        log: Callable[[str], None] = log,
    ) -> T:
        """Connect to the study, and return what `work` returns when it is given the connection.

        `without` is the error's message if no address is given. `log` is told what a job waits for.
        """
        flags = self._with_environment()
        if flags.connect is None:
            raise InputError(without)
        server = ServerFlags(
            flags.connect, flags.server_key, flags.server_timeout, flags.proxy, flags.ca_file
        )
        credentials = KeyFlags(flags.key, flags.insecure).credentials("analyst", server)
        settings = AnalystSettings(
            address=server.address, credentials=credentials, server_timeout=server.server_timeout, log=log
        )

        async def connected() -> T:
            with Analyst(settings) as analyst:
                return await work(analyst)

        return loops.run(connected())

    def _with_environment(self) -> "AnalystFlags":
        """Fill in the flags that were not given from FEDLSQ_CONNECT and the like.

        This waits until a study is needed, so that a variable cannot send a command with files to one.
        """
        found: dict[str, Any] = {}
        kinds = {"connect": str, "key": Path, "server_key": Path, "proxy": str, "ca_file": Path}
        for name, convert in kinds.items():
            value = os.environ.get(f"FEDLSQ_{name.upper()}")
            if value and getattr(self, name) is None:
                found[name] = convert(value)
        return replace(self, **found)

    def run(self, spec: Spec, sites: str | None, listeners: Sequence[Listener] = ()) -> Any:
        """Submit a job to the study, pass its events to `listeners`, and return its result."""

        def emit(event: Event) -> None:
            for listener in listeners:
                listener(event)

        chosen = at_sites(spec, sites)
        return outcome_of(*self.session(lambda analyst: analyst.run(chosen, emit), NO_DATA))


def at_sites(spec: Spec, sites: str | None) -> Spec:
    """Return the spec with the sites that --sites names."""
    names = list(split_names(sites) or ())
    if sites is not None and (not names or "" in names):
        raise InputError("--sites must name sites, as in north,south")
    return spec.model_copy(update={"sites": names})
