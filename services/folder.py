"""The folder in which a study's server or agent keeps its state, in SQLite."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fedlsq.solvers.errors import InputError, PrivateInputError

SERVER_FILE = "study.sqlite"
SITE_FILE = "site.sqlite"
_OWNERS = {SERVER_FILE: "a server", SITE_FILE: "an agent"}


def claim(folder: Path, own_file: str) -> sqlite3.Connection:
    """Make a study's folder if need be, and lock it against any other service.

    `own_file` is SERVER_FILE or SITE_FILE, and says which kind of service this is. The lock holds until the
    returned connection is closed or the process ends.
    """
    for name, owner in _OWNERS.items():
        if name != own_file and (folder / name).exists():
            raise InputError(f"{folder} is the --study folder of {owner}: each service needs its own")
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        lock = sqlite3.connect(folder / "lock", timeout=1, isolation_level=None, check_same_thread=False)
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN EXCLUSIVE")
    except (OSError, sqlite3.Error) as error:
        if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
            raise InputError(f"{folder} is in use: {_OWNERS[own_file]} is already running on it") from None
        raise InputError(f"cannot keep a study in {folder}: {getattr(error, 'strerror', error)}") from error
    return lock


class Database:
    """An SQLite file with a format version, whose errors are raised as StoreError.

    A new file is made from `schema`. The version is kept as SQLite's `user_version`, and a file with another
    version is refused and left as it is.
    """

    def __init__(self, path: Path, version: int, schema: str) -> None:
        self._path = path
        with self._as_store_errors():
            # An agent answers from one thread after another.
            self._connection = sqlite3.connect(path, timeout=30, check_same_thread=False)
            self._connection.row_factory = sqlite3.Row
            (found,) = self._connection.execute("PRAGMA user_version").fetchone()
            if found == 0 and not self._connection.execute("SELECT 1 FROM sqlite_master").fetchone():
                self._connection.execute("PRAGMA journal_mode = WAL")
                self._connection.executescript(f"BEGIN; {schema}; PRAGMA user_version = {version}; COMMIT")
            elif found != version:
                origin = "a newer release of fedlsq" if found > version else "another program"
                raise InputError(f"{path} has format {found}, from {origin}; it was left as it is")
            self._connection.execute("PRAGMA synchronous = FULL")

    def read(self, query: str, *values: object) -> list[sqlite3.Row]:
        with self._as_store_errors():
            return self._connection.execute(query, values).fetchall()

    @contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        """Run the block as one transaction, which is on the disk when the block ends."""
        with self._as_store_errors(), self._connection:
            yield self._connection

    def close(self) -> None:
        self._connection.close()

    @contextmanager
    def _as_store_errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise StoreError(f"cannot use {self._path}: {error}", "it cannot keep its records") from error


class StoreError(PrivateInputError):
    """A study's database cannot be used, as when the disk is full or the file is damaged."""
