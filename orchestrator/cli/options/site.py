"""What a site's operator demands of the server, for an agent or for a relay with rows of its own."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Option

from fedlsq.orchestrator.cli.terminal.output import log
from fedlsq.services.agent.answers import Responder
from fedlsq.services.agent.audit import Audit
from fedlsq.services.masking.site import MaskPolicy
from fedlsq.services.network.keys import Credentials, read_folder
from fedlsq.shards.site import Site
from fedlsq.solvers.errors import InputError


@dataclass(frozen=True)
class GuardFlags:
    audit: Annotated[
        Path | None,
        Option(metavar="FILE", help="Log what was asked, and the kind and size of what was sent."),
    ] = None
    secure_sum: Annotated[bool, Option("--secure-sum", help="Refuse to send a sum that is not masked.")] = (
        False
    )
    peers: Annotated[
        Path | None,
        Option(metavar="DIR", help="Mask only with the sites whose *.pub are here. Implies --secure-sum."),
    ] = None

    def responder(self, name: str, site: Site, credentials: Credentials) -> Responder:
        pinned = None
        if self.peers is not None:
            if credentials.own is None:
                raise InputError("--peers needs --key")
            pinned = {
                key.name: key for key in read_folder(self.peers).values() if key.role in ("agent", "relay")
            }
        masks = MaskPolicy(self.secure_sum or pinned is not None, credentials.own, pinned)
        return Responder(
            name, lambda: site, log, masks=masks, audit=Audit(self.audit) if self.audit else None
        )
