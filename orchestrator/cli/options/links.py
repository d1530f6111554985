"""The groups of options that several commands share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from typer import Option

from fedlsq.orchestrator.cli.terminal.output import log
from fedlsq.orchestrator.local.run import LocalSettings
from fedlsq.services.job_runner import Listener
from fedlsq.services.network.address import DEFAULT_ADDRESS, Address
from fedlsq.services.network.child import UplinkSettings
from fedlsq.services.network.keys import Credentials, KeyRole, read_folder, read_public, read_secret
from fedlsq.services.rounds.policy import (
    COMPUTE_TIMEOUT,
    JOIN_TIMEOUT,
    ROUND_TIMEOUT,
    SERVER_TIMEOUT,
    check_seconds,
)
from fedlsq.shards.matrices.files import read_matrix, read_vector
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.methods.catalogue import NAMES
from fedlsq.solvers.options import DEFAULT_MAX_ROUNDS, Options

Rhs = Annotated[Path | None, Option(metavar="FILE", help="The right-hand side b.")]
Truth = Annotated[
    str | None,
    Option(metavar="ones|FILE", help="A known solution to measure the error against. Without b, b = Ax."),
]
SecureSumFlag = Annotated[
    bool, Option("--secure-sum", help="Mask the sites' replies, so that only their total can be read.")
]


def read_truth(truth: str | None) -> Array | None:
    if truth is None:
        return None
    return np.array(1.0) if truth == "ones" else read_vector(Path(truth))


@dataclass(frozen=True)
class MethodFlags:
    method: Annotated[str, Option(metavar="NAME", help=f"One of {', '.join(NAMES)}.")] = "auto"
    tol: Annotated[
        float | None,
        Option(
            help="The relative error to reach. [default: what rounding allows for ipg-factored, else 1e-8]"
        ),
    ] = None
    max_rounds: Annotated[int, Option(help="The most rounds that the method may take.")] = DEFAULT_MAX_ROUNDS
    ridge: Annotated[float, Option(help="The weight of a penalty on the squared norm of x.")] = 0.0
    alpha: Annotated[float | None, Option(help="ipg: the step size of the preconditioner.")] = None
    beta: Annotated[float | None, Option(help="ipg: the shift. heavy-ball, nesterov: the momentum.")] = None
    delta: Annotated[float | None, Option(help="The step size of x. Omitted parameters are estimated.")] = (
        None
    )
    gamma: Annotated[float | None, Option(help="apc: the agents' step size.")] = None
    eta: Annotated[float | None, Option(help="apc: the server's momentum.")] = None

    def options(self, **arrays: Array | None) -> Options:
        return Options(**vars(self), **arrays)  # type: ignore[arg-type]


@dataclass(frozen=True)
class StartFlags:
    truth: Truth = None
    x0: Annotated[str | None, Option("--x0", metavar="NUMBER|FILE", help="The first x. [default: 0]")] = None
    k0: Annotated[
        str | None,
        Option("--k0", metavar="NUMBER|FILE", help="The first preconditioner; a number fills its diagonal."),
    ] = None

    def arrays(self) -> dict[str, Array | None]:
        return {"truth": read_truth(self.truth), "x0": _read_start(self.x0, 1), "k0": _read_start(self.k0, 2)}


def _read_start(text: str | None, dimensions: int) -> Array | None:
    if text is None:
        return None
    try:
        return np.array(float(text))
    except ValueError:
        values = read_vector(Path(text)) if dimensions == 1 else read_matrix(Path(text))
        return np.asarray(values.toarray() if hasattr(values, "toarray") else values)


@dataclass(frozen=True)
class LocalFlags:
    transport: Annotated[
        Literal["tcp", "inline"], Option(help="tcp runs one process for each agent; inline runs none.")
    ] = "tcp"
    bind: Annotated[
        str | None, Option(metavar="ADDRESS", help="Listen here, so that a monitor can attach.")
    ] = None
    secure_sum: SecureSumFlag = False

    def settings(self, listeners: list[Listener]) -> LocalSettings:
        bind = None if self.bind is None else Address.parse(self.bind)
        return LocalSettings(
            transport=self.transport,
            bind=bind,
            secure_sum=self.secure_sum,
            listeners=listeners,
            may_fork=True,
        )


@dataclass(frozen=True)
class ParentFlags:
    """For a service that connects."""

    connect: Annotated[str, Option(metavar="ADDRESS", help="The server or relay.")] = DEFAULT_ADDRESS
    server_key: Annotated[
        Path | None, Option(metavar="FILE", help="The public key of that server or relay.")
    ] = None
    server_timeout: Annotated[
        float, Option(metavar="SECONDS", help="Give up when it has been silent for this long.")
    ] = SERVER_TIMEOUT

    def __post_init__(self) -> None:
        check_seconds("server_timeout", self.server_timeout)

    @property
    def address(self) -> Address:
        address = Address.parse(self.connect)
        if address.port == 0:
            raise InputError(f"--connect needs the server's port, which {self.connect} does not give")
        return address

    def uplink(self, name: str, credentials: Credentials) -> UplinkSettings:
        return UplinkSettings(
            name=name,
            address=self.address,
            credentials=credentials,
            server_timeout=self.server_timeout,
            log=log,
        )


@dataclass(frozen=True)
class ChildrenFlags:
    """For a service that listens."""

    agents: Annotated[int, Option(metavar="N", help="How many agents and relays connect directly.")]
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

    @property
    def timeouts(self) -> dict[str, float]:
        return {name: value for name, value in vars(self).items() if name.endswith("_timeout")}


@dataclass(frozen=True)
class KeyFlags:
    key: Annotated[
        Path | None, Option(metavar="FILE", help="This service's secret key, from `fedlsq keygen`.")
    ] = None
    insecure: Annotated[bool, Option("--insecure", help="Allow links beyond this machine without keys.")] = (
        False
    )

    def credentials(
        self, role: KeyRole, parent: ParentFlags | None = None, children: ChildrenFlags | None = None
    ) -> Credentials:
        server_key, allow = parent and parent.server_key, children and children.allow
        for flag, value, group in (("--server-key", server_key, parent), ("--allow", allow, children)):
            if group is not None and (value is None) != (self.key is None):
                raise InputError(f"--key and {flag} go together")
        if self.key is None:
            return Credentials(insecure=self.insecure)
        return Credentials(
            own=read_secret(self.key, role),
            parent=read_public(server_key, ("server", "relay")) if server_key else None,
            allowed=read_folder(allow) if allow else {},
        )
