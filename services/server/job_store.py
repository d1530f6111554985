"""A study's jobs and their results, kept in SQLite so that they outlast the server."""

import json
import secrets
import sqlite3
import time
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

from fedlsq.messages.events import JobStatus
from fedlsq.messages.jobs import read_spec, spec_text
from fedlsq.services.folder import SERVER_FILE, Database, StoreError
from fedlsq.shards.jobs.spec import Spec
from fedlsq.solvers.errors import InputError

FORMAT_VERSION = 1
_SCHEMA = """
CREATE TABLE study (name TEXT NOT NULL);
CREATE TABLE jobs (
    id INTEGER PRIMARY KEY AUTOINCREMENT, analyst TEXT NOT NULL, token TEXT NOT NULL, asked TEXT NOT NULL,
    submitted REAL NOT NULL, state TEXT NOT NULL, message TEXT NOT NULL, is_bad_input INTEGER NOT NULL,
    starts INTEGER NOT NULL, spec TEXT NOT NULL, UNIQUE (analyst, token)
);
CREATE TABLE results (job INTEGER PRIMARY KEY REFERENCES jobs, zlib_json BLOB NOT NULL)
"""
# Text is read as bytes, since one cell that is not UTF-8 would otherwise fail the whole query.
_STATUS_COLUMNS = """
    id, CAST(analyst AS BLOB) AS analyst, CAST(state AS BLOB) AS state, CAST(asked AS BLOB) AS asked,
    CAST(message AS BLOB) AS message, is_bad_input = 1 AS is_bad_input, CAST(submitted AS REAL) AS submitted
"""
# A job's time is damaged if it is not between 1970 and this many seconds later, in the year 3000.
_LATEST_TIME = 32_503_680_000
_DAMAGED = f"is damaged in the server's {SERVER_FILE}: submit the job again"


class DamagedJobError(InputError):
    """What is stored of one job cannot be read. The study's other jobs are not affected."""


class JobStore:
    """The database in a study's folder. Each change is on the disk when its method returns.

    A job whose record is damaged is given as one that has failed. Any method may raise StoreError.
    """

    def __init__(self, folder: Path) -> None:
        self._database = database = Database(folder / SERVER_FILE, FORMAT_VERSION, _SCHEMA)
        if not database.read("SELECT name FROM study"):
            with database.writing() as connection:
                connection.execute("INSERT INTO study VALUES (?)", (secrets.token_hex(8),))
        # A random name, made with the folder, by which sites tell one study from another.
        self.name: str = database.read("SELECT name FROM study")[0][0]

    def add(self, analyst: str, token: str, spec: Spec) -> JobStatus:
        """Store a new job as queued, and return its status with the number that it was given."""
        row = analyst, token, json.dumps(spec.as_asked()), time.time(), spec_text(spec)
        with self._database.writing() as connection:
            number = connection.execute(
                "INSERT INTO jobs VALUES (NULL, ?, ?, ?, ?, 'queued', '', 0, 0, ?)", row
            ).lastrowid
        return self._where("id = ?", number)[0]

    def count_start(self, number: int) -> int:
        """Mark a job as running, and return how many times it has now been started."""
        with self._database.writing() as connection:
            connection.execute(
                "UPDATE jobs SET state = 'running', starts = starts + 1 WHERE id = ?", (number,)
            )
        return int(self._database.read("SELECT starts FROM jobs WHERE id = ?", number)[0][0])

    def check_can_start(self, number: int) -> None:
        """Raise StoreError if `count_start` would. It writes to the same place, and changes nothing."""
        with self._database.writing() as connection:
            for step in (1, -1):
                connection.execute("UPDATE jobs SET starts = starts + ? WHERE id = ?", (step, number))

    def end(self, status: JobStatus, packed_result: bytes | None) -> None:
        """Store how a job ended together with its result, if it has one."""
        with self._database.writing() as connection:
            query = "UPDATE jobs SET state = ?, message = ?, is_bad_input = ? WHERE id = ?"
            connection.execute(query, (status.state, status.message, status.is_bad_input, status.id))
            if packed_result is not None:
                connection.execute("INSERT OR REPLACE INTO results VALUES (?, ?)", (status.id, packed_result))

    def spec(self, number: int) -> Spec:
        stored = self._cell("SELECT CAST(spec AS BLOB) FROM jobs WHERE id = ?", number)
        try:
            json.loads(text := (stored or b"").decode())
        except ValueError:
            raise DamagedJobError(f"the record of job {number} {_DAMAGED}") from None
        return read_spec(text)

    def result(self, number: int) -> bytes:
        """Return a job's result as JSON, or no bytes if it has none."""
        (job,) = self._where("id = ?", number)
        if job.state not in ("done", "refused"):
            return b""
        packed = self._cell("SELECT CAST(zlib_json AS BLOB) FROM results WHERE job = ?", job.id)
        # Of the refused jobs, only a check has a result.
        if packed is None and job.state == "refused":
            return b""
        with suppress(zlib.error, ValueError):
            body = zlib.decompress(packed or b"")
            if isinstance(json.loads(body), dict):
                return body
        raise DamagedJobError(f"the result of job {job.id} {_DAMAGED}")

    def find(self, analyst: str, number: int) -> JobStatus | None:
        return next(iter(self._where("analyst = ? AND id = ?", analyst, number)), None)

    def find_repeat(self, analyst: str, token: str) -> JobStatus | None:
        """Return the job that this analyst has already submitted with this token, if any."""
        return next(iter(self._where("analyst = ? AND token = ?", analyst, token)), None)

    def of_analyst(self, analyst: str) -> list[JobStatus]:
        return self._where("analyst = ?", analyst)

    def all(self) -> list[JobStatus]:
        """Return every job, oldest first."""
        return self._where("1")

    def close(self) -> None:
        self._database.close()

    def _cell(self, query: str, number: int) -> bytes | None:
        """Read one cell of a job: None if it has no such row, and no bytes if its pages are damaged."""
        try:
            rows = self._database.read(query, number)
        except StoreError as error:
            if error.can_pass:
                raise
            return b""
        return rows[0][0] if rows else None

    def _where(self, condition: str, *values: object) -> list[JobStatus]:
        """Return the jobs that meet an SQL condition, oldest first."""
        query = f"SELECT {_STATUS_COLUMNS} FROM jobs WHERE {condition} ORDER BY id"
        return [_status(row) for row in self._database.read(query, *values)]


def pack_result(result: dict[str, Any]) -> bytes:
    """Turn a result into the form in which it is stored."""
    return zlib.compress(json.dumps(result, allow_nan=False).encode(), 1)


def _status(row: sqlite3.Row) -> JobStatus:
    """Make a job's status from its row, or a failed job's if the row is damaged."""
    number = row["id"]
    analyst, state, asked, message = (
        (row[name] or b"").decode(errors="replace") for name in ("analyst", "state", "asked", "message")
    )
    submitted = row["submitted"]
    if submitted is None or not 0 <= submitted < _LATEST_TIME:
        submitted = 0.0
    known = {"id": number, "analyst": analyst, "submitted": submitted}
    try:
        details = {"asked": json.loads(asked), "message": message, "is_bad_input": bool(row["is_bad_input"])}
        return JobStatus.model_validate(known | details | {"state": state})
    except ValueError:
        message = f"the record of job {number} {_DAMAGED}"
        return JobStatus.model_validate(known | {"state": "failed", "asked": {}, "message": message})
