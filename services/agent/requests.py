"""The jobs that wait for a site's operator, and the operator's decisions."""

import secrets
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from fedlsq.messages.jobs import JobNote
from fedlsq.services.folder import SITE_FILE, Database
from fedlsq.solvers.errors import InputError

FORMAT_VERSION = 1
MOST_PENDING = 1000
_SCHEMA = """
CREATE TABLE facts (name TEXT PRIMARY KEY, value BLOB NOT NULL);
CREATE TABLE requests (
    id INTEGER PRIMARY KEY, job INTEGER NOT NULL, content TEXT NOT NULL, note TEXT NOT NULL,
    words TEXT NOT NULL, state TEXT NOT NULL, refusal TEXT NOT NULL, used_by TEXT, time REAL NOT NULL
);
CREATE INDEX requests_by_content ON requests (content);
CREATE TABLE row_sets (
    id INTEGER PRIMARY KEY, digest BLOB NOT NULL UNIQUE, job INTEGER NOT NULL, size INTEGER NOT NULL,
    members BLOB NOT NULL, lacking BLOB NOT NULL, is_clear INTEGER NOT NULL
);
CREATE INDEX row_sets_by_size ON row_sets (size)
"""

State = Literal["pending", "accepted", "denied"]


def open_site_database(folder: Path) -> Database:
    return Database(folder / SITE_FILE, FORMAT_VERSION, _SCHEMA)


def fact(database: Database, name: str) -> bytes:
    return next(
        (bytes(row["value"]) for row in database.read("SELECT value FROM facts WHERE name = ?", name)), b""
    )


def set_fact(database: Database, name: str, value: bytes) -> None:
    with database.writing() as connection:
        connection.execute("INSERT OR REPLACE INTO facts VALUES (?, ?)", (name, value))


def site_secret(database: Database) -> bytes:
    """Apart from the site's key, so that replacing that forgets nothing."""
    if not fact(database, "secret"):
        set_fact(database, "secret", secrets.token_bytes(32))
    return fact(database, "secret")


@dataclass(frozen=True)
class OperatorRequest:
    id: int
    note: JobNote
    # What would leave the site.
    words: str
    state: State
    # Set where a limit refused it. To accept it then is to set the limits aside for one job.
    refusal: str
    # The job, and the version of the data, on which that was spent.
    used_by: str | None
    time: float


class Requests:
    def __init__(self, database: Database) -> None:
        self._database = database

    def all(self) -> list[OperatorRequest]:
        return self._where("1")

    def like(self, note: JobNote) -> list[OperatorRequest]:
        """Those of the same analyst for the same thing, oldest first."""
        return self._where("content = ?", note.content)

    def add(self, note: JobNote, words: str, refusal: str = "") -> int:
        """It takes the job's number where that is free, and the place of an earlier request for the job."""
        if self._database.read("SELECT count(*) FROM requests WHERE state = 'pending'")[0][0] >= MOST_PENDING:
            raise InputError(f"{MOST_PENDING:,} requests already wait for its operator")
        own = next((each.id for each in self.like(note) if each.note.id == note.id), None)
        if own is None and not self._where("id = ?", note.id):
            own = note.id
        row = (
            own,
            note.id,
            note.content,
            note.model_dump_json(exclude_defaults=True),
            words,
            refusal,
            time.time(),
        )
        with self._database.writing() as connection:
            query = "INSERT OR REPLACE INTO requests VALUES (?, ?, ?, ?, ?, 'pending', ?, NULL, ?)"
            return connection.execute(query, row).lastrowid or 0

    def decide(self, number: int, state: State) -> OperatorRequest:
        with self._database.writing() as connection:
            if (
                not 0 <= number < 2**63
                or not connection.execute(
                    "UPDATE requests SET state = ? WHERE id = ?", (state, number)
                ).rowcount
            ):
                raise InputError(f"there is no request {number}")
        return self._where("id = ?", number)[0]

    def spend(self, request: OperatorRequest, use: str) -> None:
        with self._database.writing() as connection:
            connection.execute("UPDATE requests SET used_by = ? WHERE id = ?", (use, request.id))

    def _where(self, condition: str, *values: object) -> list[OperatorRequest]:
        rows = self._database.read(f"SELECT * FROM requests WHERE {condition} ORDER BY time, id", *values)
        return [
            OperatorRequest(
                row["id"],
                JobNote.model_validate_json(row["note"]),
                *(row[name] for name in ("words", "state", "refusal", "used_by", "time")),
            )
            for row in rows
        ]
