"""`fedlsq keygen`: make the key pair by which a service or an analyst proves who it is."""

from pathlib import Path
from typing import Annotated, cast

from typer import Argument, Option

from fedlsq.services.network.keys import ROLES, KeyRole, generate


def keygen(
    name: Annotated[str, Argument(metavar="NAME", help="The name that the key's holder goes by.")],
    out: Annotated[Path, Option(metavar="DIR", help="The folder for NAME.key and NAME.pub.")] = Path(),
    role: Annotated[
        KeyRole | None,
        Option(help="What the holder may do. [default: NAME if that is a service, else agent]"),
    ] = None,
) -> None:
    """Make a key pair. Keep NAME.key to yourself, and send NAME.pub to the other side."""
    role = role or _default_role(name)
    secret, public = generate(name, role, out)
    print(f"{secret}  the secret key of {role} {name}: keep it on this machine")
    print(f"{public}  its public key: send it to those who must recognise it")


def _default_role(name: str) -> KeyRole:
    """A key that is named after a service, such as "server", gets that role. Any other is an agent's."""
    if name in ROLES and name != "analyst":
        return cast(KeyRole, name)
    return "agent"
