"""The options of a run on one machine."""

from dataclasses import dataclass
from typing import Annotated, Literal

from typer import Option

from fedlsq.messages.events import Listener
from fedlsq.orchestrator.cli.terminal.output import with_notices
from fedlsq.orchestrator.local.run import LocalSettings
from fedlsq.services.network.address import Address

SecureSumFlag = Annotated[
    bool, Option("--secure-sum", help="Mask the sites' replies, so that only their total can be read.")
]


@dataclass(frozen=True)
class LocalFlags:
    """The options that say how a command runs its own agents on this machine."""

    transport: Annotated[
        Literal["tcp", "inline"], Option(help="tcp runs one process for each agent; inline runs none.")
    ] = "tcp"
    bind: Annotated[
        str | None, Option(metavar="ADDRESS", help="Listen here, so that a monitor can attach.")
    ] = None
    secure_sum: SecureSumFlag = False

    def settings(self, listeners: list[Listener]) -> LocalSettings:
        """Return the settings of the run, with `listeners` to follow its events."""
        bind = None if self.bind is None else Address.parse(self.bind)
        return LocalSettings(
            transport=self.transport,
            bind=bind,
            secure_sum=self.secure_sum,
            listeners=with_notices(listeners),
            may_fork=True,
        )
