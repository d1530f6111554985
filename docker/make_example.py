"""Fill one folder for each service of compose.yaml with what that service alone may see.

    server/    secret.key, and allowed/NAME.pub for each of the others
    monitor/   secret.key, server.pub
    analyst/   secret.key, server.pub
    any other  an agent's: secret.key, server.pub and shard.npz. With --study, it gets patients.csv in
               place of the shard, and peers/ with every agent's public key

Secret keys and data that are already there are kept.
"""

import sys
from pathlib import Path

import numpy as np

from fedlsq.services.network.keys import KeyRole, generate
from fedlsq.shards.atomic import write_atomically
from fedlsq.shards.matrix_site import split_rows, write_shard
from fedlsq.solvers.sums.rows import ArrayRows

ROWS, COLUMNS = 3000, 20
# The condition number of AᵀA. Gradient descent then takes long enough to be watched, and still converges.
CONDITION = 2000
NOISE = 1e-4
PATIENTS = 300


def example_rows() -> ArrayRows:
    """Generate noisy measurements of x = (1, 2, 3, ...)."""
    random = np.random.default_rng(2020)
    left = np.linalg.qr(random.standard_normal((ROWS, COLUMNS)))[0]
    right = np.linalg.qr(random.standard_normal((COLUMNS, COLUMNS)))[0]
    a = left * np.geomspace(1, CONDITION**-0.5, COLUMNS) @ right
    return ArrayRows(a, a @ np.arange(1.0, COLUMNS + 1) + NOISE * random.standard_normal(ROWS))


def public_key(folder: Path, role: KeyRole) -> bytes:
    """Return the public key of the folder's service, after making it a key pair if it has none."""
    secret, public = folder / "secret.key", folder / f"{folder.name}.pub"
    if not (secret.exists() and public.exists()):
        # What an interrupted set-up left is of no use.
        for leftover in (public, public.with_suffix(".key")):
            leftover.unlink(missing_ok=True)
        new_secret, _ = generate(folder.name, role, folder)
        new_secret.replace(secret)
    return public.read_bytes()


def example_patients(seed: int) -> bytes:
    """Generate one hospital's table as CSV.

    A stay is 2 days, plus 0.05 for each year of age, plus 1.5 on the surgical ward, plus noise.
    """
    random = np.random.default_rng(seed)
    ages = random.integers(20, 90, PATIENTS)
    wards = random.choice(["medicine", "surgery"], PATIENTS)
    stays = 2 + 0.05 * ages + np.where(wards == "surgery", 1.5, 0) + random.normal(size=PATIENTS)
    lines = [f"{age},{ward},{stay:.1f}\n" for age, ward, stay in zip(ages, wards, stays, strict=True)]
    return "".join(["age,ward,stay\n", *lines]).encode()


def publish(path: Path, content: bytes) -> None:
    """Write a file unless it has this content already.

    The set-up may run again while a service is reading the file, so it is never left half written.
    """
    if not path.exists() or path.read_bytes() != content:
        path.parent.mkdir(exist_ok=True)
        # A stale public key is replaced on purpose here, which fedlsq itself never does.
        path.unlink(missing_ok=True)
        write_atomically(path, lambda stream: stream.writelines([content]))


def prepare_study(agent_keys: dict[Path, bytes]) -> None:
    """Give each agent's folder a table, and the public keys of the agents with which it masks its sums."""
    for seed, folder in enumerate(agent_keys):
        for peer, key in agent_keys.items():
            publish(folder / "peers" / f"{peer.name}.pub", key)
        if not (folder / "patients.csv").exists():
            publish(folder / "patients.csv", example_patients(seed))


def write_shards(agents: list[Path]) -> None:
    """Share the example's rows out among the agents' folders."""
    for folder, rows in zip(agents, split_rows(example_rows(), len(agents)), strict=True):
        if not (folder / "shard.npz").exists():
            write_shard(folder / "shard.npz", rows)


def main(root: Path, is_study: bool) -> None:
    """Give each folder under `root` its keys, and each agent's folder its data."""
    server = root / "server"
    server_key = public_key(server, "server")
    roles: dict[str, KeyRole] = {"monitor": "monitor", "analyst": "analyst"}
    clients = sorted(folder for folder in root.iterdir() if folder != server)
    keys = {folder: public_key(folder, roles.get(folder.name, "agent")) for folder in clients}
    for folder, key in keys.items():
        publish(server / "allowed" / f"{folder.name}.pub", key)
        publish(folder / "server.pub", server_key)
    agents = [folder for folder in clients if folder.name not in roles]
    if is_study:
        prepare_study({folder: keys[folder] for folder in agents})
    else:
        write_shards(agents)
    print(f"keys and data are ready for {', '.join(folder.name for folder in agents)}")


if __name__ == "__main__":
    main(Path(sys.argv[1]), "--study" in sys.argv)
