"""Fill one folder for each service of compose.yaml with what that service alone may see.

    server/    secret.key, and allowed/NAME.pub for each of the others
    monitor/   secret.key, server.pub
    any other  an agent: secret.key, server.pub, shard.npz

Secret keys and shards that are already there are kept.
"""

import sys
from pathlib import Path

import numpy as np

from fedlsq.services.network.keys import KeyRole, generate
from fedlsq.shards.atomic import write_atomically
from fedlsq.shards.matrix_site import split_rows, write_shard
from fedlsq.solvers.sums.rows import ArrayRows

ROWS, COLUMNS = 3000, 20
# Of AᵀA: gradient descent then takes long enough to be watched, and still gets there.
CONDITION = 2000
NOISE = 1e-4


def example_rows() -> ArrayRows:
    """Noisy measurements of x = (1, 2, 3, ...)."""
    random = np.random.default_rng(2020)
    left = np.linalg.qr(random.standard_normal((ROWS, COLUMNS)))[0]
    right = np.linalg.qr(random.standard_normal((COLUMNS, COLUMNS)))[0]
    a = left * np.geomspace(1, CONDITION**-0.5, COLUMNS) @ right
    return ArrayRows(a, a @ np.arange(1.0, COLUMNS + 1) + NOISE * random.standard_normal(ROWS))


def public_key(folder: Path, role: KeyRole) -> bytes:
    """The public key of the folder's service, which gets a key pair if it has none."""
    secret, public = folder / "secret.key", folder / f"{folder.name}.pub"
    if not (secret.exists() and public.exists()):
        # What an interrupted set-up left is of no use.
        for leftover in (public, public.with_suffix(".key")):
            leftover.unlink(missing_ok=True)
        generate(folder.name, role, folder)[0].replace(secret)
    return public.read_bytes()


def publish(path: Path, key: bytes) -> None:
    """The set-up may run again while a service is reading this file."""
    write_atomically(path, lambda stream: stream.writelines([key]))


def main(root: Path) -> None:
    server, monitor = root / "server", root / "monitor"
    agents = sorted(set(root.iterdir()) - {server, monitor})
    server_key = public_key(server, "server")
    allowed = server / "allowed"
    allowed.mkdir(exist_ok=True)
    for folder in (monitor, *agents):
        key = public_key(folder, "monitor" if folder == monitor else "agent")
        publish(allowed / f"{folder.name}.pub", key)
        publish(folder / "server.pub", server_key)
    for folder, rows in zip(agents, split_rows(example_rows(), len(agents)), strict=True):
        if not (shard := folder / "shard.npz").exists():
            write_shard(shard, rows)
    print(f"keys and shards are ready for {', '.join(folder.name for folder in agents)}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
