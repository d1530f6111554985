"""A study's jobs and their results, kept in SQLite so that they outlast the server."""

import json
import secrets
import time
import zlib
from collections import Counter
from pathlib import Path
from typing import Any

from fedlsq.messages.events import OPEN_STATES, JobState, JobStatus
from fedlsq.messages.jobs import read_spec, spec_text
from fedlsq.services.folder import SERVER_FILE, Database
from fedlsq.shards.jobs.spec import Spec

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


class JobStore:
    """The database in a study's folder. Each change is on the disk when its method returns."""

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

    def end(self, status: JobStatus, result: dict[str, Any] | None) -> None:
        """Store how a job ended together with its result, if it has one."""
        with self._database.writing() as connection:
            query = "UPDATE jobs SET state = ?, message = ?, is_bad_input = ? WHERE id = ?"
            connection.execute(query, (status.state, status.message, status.is_bad_input, status.id))
            if result is not None:
                body = zlib.compress(json.dumps(result, allow_nan=False).encode(), 1)
                connection.execute("INSERT INTO results VALUES (?, ?)", (status.id, body))

    def spec(self, number: int) -> Spec:
        return read_spec(self._database.read("SELECT spec FROM jobs WHERE id = ?", number)[0][0])

    def result(self, number: int) -> bytes:
        """Return a job's result as JSON, or no bytes if it has none."""
        rows = self._database.read("SELECT zlib_json FROM results WHERE job = ?", number)
        return zlib.decompress(rows[0][0]) if rows else b""

    def find(self, analyst: str, number: int) -> JobStatus | None:
        return next(iter(self._where("analyst = ? AND id = ?", analyst, number)), None)

    def find_repeat(self, analyst: str, token: str) -> JobStatus | None:
        """Return the job that this analyst has already submitted with this token, if any."""
        return next(iter(self._where("analyst = ? AND token = ?", analyst, token)), None)

    def of_analyst(self, analyst: str) -> list[JobStatus]:
        return self._where("analyst = ?", analyst)

    def open(self) -> list[JobStatus]:
        """Return the jobs that have not ended, oldest first."""
        return self._where("state IN (?, ?, ?)", *OPEN_STATES)

    def last_ended(self, count: int) -> list[JobStatus]:
        """Return the newest `count` of the jobs that have ended, oldest first."""
        inner = "SELECT id FROM jobs WHERE state NOT IN (?, ?, ?) ORDER BY id DESC LIMIT ?"
        return self._where(f"id IN ({inner})", *OPEN_STATES, count)

    def ended_counts(self) -> Counter[JobState]:
        query = "SELECT state, count(*) FROM jobs WHERE state NOT IN (?, ?, ?) GROUP BY state"
        return Counter({row[0]: row[1] for row in self._database.read(query, *OPEN_STATES)})

    def close(self) -> None:
        self._database.close()

    def _where(self, condition: str, *values: object) -> list[JobStatus]:
        """Return the jobs that meet an SQL condition, oldest first."""
        fields = "id, analyst, state, asked, message, is_bad_input, submitted"
        rows = self._database.read(f"SELECT {fields} FROM jobs WHERE {condition} ORDER BY id", *values)
        return [
            JobStatus.model_validate(
                dict(row) | {"asked": json.loads(row["asked"]), "is_bad_input": bool(row["is_bad_input"])}
            )
            for row in rows
        ]
