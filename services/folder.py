"""The folder in which a study's server or agent keeps its state, and the SQLite file that is its store."""

import os
import sqlite3
import stat
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from fedlsq.solvers.errors import InputError, PrivateInputError

SERVER_FILE = "study.sqlite"
SITE_FILE = "site.sqlite"
AUDIT_FILE = "audit.jsonl"
_LOCK_FILE = "lock"
_OWNERS = {SERVER_FILE: "a server", SITE_FILE: "an agent"}
# Any of these shows that a service has run on the folder, and so that there has been a store.
_TRACES = (AUDIT_FILE, "job-*.checkpoint", "*.sqlite-wal", "*.sqlite-journal", _LOCK_FILE)
_PRIVATE_MODE = 0o600
# How long to wait while another process, such as a backup, has the store locked.
_BUSY_SECONDS = 10
_PASSING_CODES = (
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_READONLY,
    sqlite3.SQLITE_BUSY,
)

# One step from a store's format to the next: SQL statements, or a function that is given the connection.
# The function must not commit, and so must not call `executescript`, which does.
Upgrade = str | Callable[[sqlite3.Connection], None]


class StoreError(PrivateInputError):
    """A study's database cannot be used, as when the disk is full or the file is damaged."""

    def __init__(self, path: Path, error: OSError | sqlite3.Error) -> None:
        code = _code(error)
        # What went wrong, without the file's path.
        self.cause = _cause(error)
        # Whether the same call may succeed later, once the disk has room or another program lets go.
        self.can_pass = isinstance(error, OSError) or code in _PASSING_CODES
        remedy = ""
        if code == sqlite3.SQLITE_IOERR:
            self.cause += ", as on a disk that is full or over its quota"
        elif code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            remedy = ". Restore it from a backup"
        super().__init__(f"cannot use {path}: {self.cause}{remedy}", "it cannot keep its records")


class Claim:
    """A service's hold on its folder, which keeps any other service out until `close` or the process's end.

    The folder is made if need be. `own_file` is SERVER_FILE or SITE_FILE, and says which kind of service this
    is. A folder that has been used, and has lost that file, is refused.
    """

    def __init__(self, folder: Path, own_file: str) -> None:
        self._store = folder / own_file
        self._lock_file = folder / _LOCK_FILE
        try:
            for name, owner in _OWNERS.items():
                if name != own_file and (folder / name).exists():
                    raise InputError(f"{folder} is the --study folder of {owner}: each service needs its own")
            folder.mkdir(0o700, parents=True, exist_ok=True)
            traces = [path.name for pattern in _TRACES for path in sorted(folder.glob(pattern))]
            self._made_lock_file = _LOCK_FILE not in traces
            self._lock = lock_file(self._lock_file)
        except (OSError, sqlite3.Error) as error:
            if _code(error) == sqlite3.SQLITE_BUSY:
                owner = _OWNERS[own_file]
                raise InputError(f"{folder} is in use: {owner} is already running on it") from None
            raise InputError(f"cannot keep a study in {folder}: {_cause(error)}") from error
        if traces and not self._store.exists():
            self.close()
            raise _lost(self._store, f"is gone, though the file {traces[0]} shows that the folder was in use")

    def close(self) -> None:
        self._lock.close()
        # A first start that failed must not make the next one believe that a store was lost.
        if self._made_lock_file and not self._store.exists():
            with suppress(OSError):
                self._lock_file.unlink()


def lock_file(path: Path) -> sqlite3.Connection:
    """Lock a file until the returned connection is closed. SQLite knows how to on every system."""
    if not path.exists():
        path.touch(_PRIVATE_MODE)
    lock = sqlite3.connect(path, timeout=1, isolation_level=None, check_same_thread=False)
    try:
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN EXCLUSIVE")
    except sqlite3.Error:
        lock.close()
        raise
    return lock


class Database:
    """An SQLite file with a format version, whose errors are raised as StoreError. Any thread may use it.

    A missing file is made from `schema`, which is that of `version`. An older file is brought up to date by
    `upgrades`, in which `upgrades[1]` leads from version 1 to version 2. All the steps are one transaction,
    so a failure leaves the file as it was. A newer file is refused, and so is an empty one.

    The file has a rollback journal, and no write-ahead log. So between transactions this one file holds
    everything, and it needs no shared memory, which a network file system cannot give.
    """

    def __init__(self, path: Path, version: int, schema: str, upgrades: Mapping[int, Upgrade] = {}) -> None:
        self._path = path
        self._lock = threading.RLock()
        with self._in_use():
            if not path.exists():
                _create(path, version, schema)
            # SQLite would delete a write-ahead log that it found beside a file with no bytes.
            if path.stat().st_size == 0:
                raise _lost(path, "is empty")
            self._connection = _connect(path)
            try:
                self._bring_up_to_date(version, upgrades)
            except BaseException:
                self._connection.close()
                raise

    def read(self, query: str, *values: object) -> list[sqlite3.Row]:
        with self._in_use():
            return self._connection.execute(query, values).fetchall()

    @contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        """Run the block as one transaction, which is on the disk when the block ends.

        Inside another such block, it becomes part of that one's transaction.
        """
        with self._in_use():
            if self._connection.in_transaction:
                yield self._connection
                return
            self._connection.execute("BEGIN IMMEDIATE")
            with self._connection:
                yield self._connection

    def close(self) -> None:
        """Close the file, once a transaction that another thread has under way has ended."""
        with self._lock:
            self._connection.close()

    def _bring_up_to_date(self, version: int, upgrades: Mapping[int, Upgrade]) -> None:
        """Upgrade the file to format `version`, or raise an error if this release cannot open it."""
        found = self._stored_version()
        if found == 0 and not self.read("SELECT 1 FROM sqlite_master"):
            raise _lost(self._path, f"is empty, as when it is copied without {self._path.name}-wal")
        if found > version or any(step not in upgrades for step in range(found, version)):
            origin = "a newer release of fedlsq" if found > version else "another program"
            raise InputError(f"{self._path} has format {found}, from {origin}; it was left as it is")
        make_private(self._path)
        has_left_wal = self._leave_wal()
        if found == version:
            return
        if not has_left_wal:
            raise InputError(
                f"{self._path} is in use by an earlier release of fedlsq: restart that with this release"
            )
        with self.writing() as connection:
            # The version is read again, as another process may have upgraded the file in the meantime.
            for step in range(self._stored_version(), version):
                _apply(upgrades[step], connection)
            connection.execute(f"PRAGMA user_version = {version}")

    def _stored_version(self) -> int:
        return int(self.read("PRAGMA user_version")[0][0])

    def _leave_wal(self) -> bool:
        """Fold release 0.2's write-ahead log into the file. Return False if that release has it open."""
        try:
            self._connection.execute("PRAGMA journal_mode = DELETE")
        except sqlite3.Error as error:
            if _code(error) == sqlite3.SQLITE_BUSY:
                return False
            raise
        return True

    @contextmanager
    def _in_use(self) -> Iterator[None]:
        """Keep other threads out, and explain an error of SQLite's or of the disk's."""
        with self._lock:
            try:
                yield
            except (OSError, sqlite3.Error) as error:
                raise StoreError(self._path, error) from error


def make_private(path: Path) -> None:
    """Give a file to its owner alone if everyone may use it. One that is shared with a group stays so."""
    with suppress(OSError):  # It may be another user's, or on a disk that has no modes.
        if path.stat().st_mode & stat.S_IRWXO:
            path.chmod(_PRIVATE_MODE)


def _connect(path: Path | str) -> sqlite3.Connection:
    connection = sqlite3.connect(path, _BUSY_SECONDS, isolation_level=None, check_same_thread=False)
    connection.row_factory = sqlite3.Row
    # EXTRA also syncs the journal's deletion, without which a power cut could undo the last transaction.
    connection.execute("PRAGMA synchronous = EXTRA")
    # On macOS, a plain fsync leaves the data in the drive's cache. Other systems ignore this.
    connection.execute("PRAGMA fullfsync = ON")
    return connection


def _create(path: Path, version: int, schema: str) -> None:
    """Make a store under another name and then move it into place, so that an empty one is always a loss."""
    descriptor, draft = tempfile.mkstemp(prefix=f".{path.name}.", suffix=".tmp", dir=path.parent)
    os.close(descriptor)
    try:
        with closing(_connect(draft)) as connection:
            connection.executescript(f"BEGIN; {schema}; PRAGMA user_version = {version}; COMMIT")
        Path(draft).replace(path)
    finally:
        Path(draft).unlink(missing_ok=True)


def _apply(upgrade: Upgrade, connection: sqlite3.Connection) -> None:
    """Run one step inside the transaction that is open."""
    if not isinstance(upgrade, str):
        upgrade(connection)
        return
    statement = ""
    for part in upgrade.split(";"):
        statement += f"{part};"
        # A semicolon may also stand in a string, a comment or a trigger.
        if sqlite3.complete_statement(statement):
            connection.execute(statement)
            statement = ""
    connection.execute(statement)


def _lost(store: Path, what_happened: str) -> InputError:
    loss = "the study's jobs and results"
    if store.name == SITE_FILE:
        loss = "what the site has answered, and so would answer what it must refuse"
    return InputError(
        f"{store} {what_happened}. Restore it from a backup. "
        f"Or start afresh with a new --study folder, which does not know {loss}"
    )


def _code(error: Exception) -> int:
    """SQLite's code for the kind of an error, without the detail in its higher bytes. 0 if it has none."""
    return int(getattr(error, "sqlite_errorcode", 0)) & 0xFF


def _cause(error: Exception) -> str:
    return str(getattr(error, "strerror", None) or error)
