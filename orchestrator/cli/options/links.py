"""The options of a service's links: to its parent, to its children, and their keys."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from fedlsq.messages.text import name_some
from fedlsq.orchestrator.cli.terminal.output import log
from fedlsq.services.network.address import DEFAULT_ADDRESS, Address
from fedlsq.services.network.child import ChildSettings
from fedlsq.services.network.keys import (
    Credentials,
    KeyRole,
    has_no_mode,
    read_folder,
    read_public,
    read_secret,
)
from fedlsq.services.rounds.policy import (
    COMPUTE_TIMEOUT,
    JOIN_TIMEOUT,
    ROUND_TIMEOUT,
    SERVER_TIMEOUT,
    Policy,
    check_seconds,
)
from fedlsq.shards.text.options import split_names
from fedlsq.solvers.errors import InputError

CaFile = Annotated[
    Path | None,
    Option(metavar="FILE", help="For wss://, trust these certificates in place of the system's."),
]


@dataclass(frozen=True)
class ParentFlags:
    """The options of a service that connects to a server or a relay, which is called its parent."""

    connect: Annotated[
        str, Option(metavar="ADDRESS", help="The server or relay, at tcp://HOST:PORT or wss://HOST/PATH.")
    ] = DEFAULT_ADDRESS
    server_key: Annotated[
        Path | None, Option(metavar="FILE", help="The public key of that server or relay.")
    ] = None
    server_timeout: Annotated[
        float, Option(metavar="SECONDS", help="Give up when it has been silent for this long.")
    ] = SERVER_TIMEOUT
    proxy: Annotated[
        str | None, Option(metavar="URL", help="Connect through http://HOST:PORT or socks5://HOST:PORT.")
    ] = None
    ca_file: CaFile = None

    def __post_init__(self) -> None:
        check_seconds("server_timeout", self.server_timeout)

    @property
    def address(self) -> Address:
        address = Address.parse_target(self.connect)
        if address.port == 0:
            raise InputError(f"--connect needs the server's port, which {self.connect} does not give")
        return address

    def child_settings(self, name: str, credentials: Credentials) -> ChildSettings:
        """Return the settings with which the service called `name` connects to its parent."""
        return ChildSettings(
            name=name,
            address=self.address,
            credentials=credentials,
            server_timeout=self.server_timeout,
            log=log,
        )


@dataclass(frozen=True)
class ServerFlags(ParentFlags):
    """The options of a client that connects to the server itself, and never to a relay."""

    connect: Annotated[
        str, Option(metavar="ADDRESS", help="The server, at tcp://HOST:PORT or wss://HOST/PATH.")
    ] = DEFAULT_ADDRESS
    server_key: Annotated[Path | None, Option(metavar="FILE", help="The server's public key.")] = None


@dataclass(frozen=True)
class ChildrenFlags:
    """The options of a service that listens for agents and relays, which are called its children."""

    agents: Annotated[
        int | None, Option(metavar="N", help="How many agents and relays connect directly.")
    ] = None
    sites: Annotated[
        str | None, Option(metavar="A,B,...", help="The sites that take part. It can stand in for --agents.")
    ] = None
    bind: Annotated[str, Option(metavar="ADDRESS", help="Where to listen.")] = DEFAULT_ADDRESS
    allow: Annotated[Path | None, Option(metavar="DIR", help="The public keys (*.pub) that may connect.")] = (
        None
    )
    round_timeout: Annotated[
        float,
        Option(
            metavar="SECONDS",
            help="An agent that is silent for this long is lost. One that computes is not silent.",
        ),
    ] = ROUND_TIMEOUT
    compute_timeout: Annotated[
        float, Option(metavar="SECONDS", help="An agent that computes one round for this long is lost too.")
    ] = COMPUTE_TIMEOUT
    join_timeout: Annotated[
        float, Option(metavar="SECONDS", help="How long to wait for everyone to join at the start.")
    ] = JOIN_TIMEOUT

    def policy(self, credentials: Credentials, **recovery: Any) -> Policy:
        """Check these options, and return the policy on whom to wait for and for how long.

        `recovery` holds the policy's other fields, which say what to do when a child is lost.
        """
        sites = split_names(self.sites) or ()
        if self.sites is not None and (not sites or not all(sites) or len(set(sites)) < len(sites)):
            raise InputError(f"--sites must name each site once, as in north,south,west, not {self.sites!r}")
        if self.agents is None and not sites:
            raise InputError("say who takes part, with --sites or --agents")
        children = len(sites) if self.agents is None else self.agents
        if sites and children > len(sites):
            raise InputError(f"--agents is {children}, but --sites names only {len(sites)}")
        keys = [key for key in credentials.allowed.values() if key.role in ("agent", "relay")]
        invited = tuple(key.name for key in keys)
        agent_keys = [key for key in keys if key.role == "agent"]
        if not sites and 0 < children < len(agent_keys):
            log(
                f"warning: --allow holds the keys of {name_some(invited)}, "
                f"and whichever {children} come first will be the study: name them with --sites"
            )
        # A site behind a relay needs no key here, so a missing one shows only if there is no relay.
        has_relay = len(agent_keys) < len(keys)
        if credentials.own is not None and not has_relay:
            self._report_missing_keys([site for site in sites if site not in invited], credentials)
        return Policy(
            children=children,
            sites=sites,
            invited=invited,
            round_timeout=self.round_timeout,
            compute_timeout=self.compute_timeout,
            join_timeout=self.join_timeout,
            **recovery,
        )

    def _report_missing_keys(self, sites: list[str], credentials: Credentials) -> None:
        """Refuse sites that have no key in --allow, or only warn if that folder is watched for new keys."""
        if not sites:
            return
        message = f"--sites names {name_some(sites)}, but {self.allow} has no such agent's key"
        if credentials.watched is None:
            raise InputError(message)
        log(f"warning: {message} yet")


@dataclass(frozen=True)
class KeyFlags:
    """The options that give a service its own secret key, or let it do without one."""

    key: Annotated[
        Path | None, Option(metavar="FILE", help="This service's secret key, from `fedlsq keygen`.")
    ] = None
    insecure: Annotated[bool, Option("--insecure", help="Allow links beyond this machine without keys.")] = (
        False
    )

    def credentials(
        self, role: KeyRole, parent: ParentFlags | None = None, children: ChildrenFlags | None = None
    ) -> Credentials:
        """Read the keys that the options name: the service's own, its parent's, and its children's."""
        server_key = None if parent is None else parent.server_key
        allow = None if children is None else children.allow
        if parent is not None and (server_key is None) != (self.key is None):
            raise InputError("--key and --server-key go together")
        if children is not None and (allow is None) != (self.key is None):
            raise InputError("--key and --allow go together")
        credentials = self._read_keys(role, server_key, allow)
        if parent is None:
            return credentials
        return credentials.with_route(parent.address, parent.proxy, parent.ca_file)

    def _read_keys(self, role: KeyRole, server_key: Path | None, allow: Path | None) -> Credentials:
        if self.key is None:
            return Credentials(insecure=self.insecure)
        own = read_secret(self.key, role)
        if has_no_mode(self.key):
            log(
                f"warning: the mode of {self.key} reads as 777, as on a disk without modes: "
                "see that others cannot read it"
            )
        return Credentials(
            own=own,
            parent=read_public(server_key, ("server", "relay")) if server_key else None,
            allowed=read_folder(allow) if allow else {},
        )
