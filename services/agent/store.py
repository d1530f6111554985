"""The file site.sqlite, in which a study's site keeps its operator's requests and its memory."""

import secrets
from pathlib import Path

from fedlsq.services.folder import SITE_FILE, Database

FORMAT_VERSION = 2

_VERSION_1 = """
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

# Version 1 did not record which rows the table had for each job. Its sets get cohort 1, whose empty `rows`
# stands for the first `size` rows that the site came to know.
_TO_VERSION_2 = """
ALTER TABLE requests ADD about TEXT NOT NULL DEFAULT 'approval';
ALTER TABLE requests ADD scope TEXT;
ALTER TABLE requests ADD refusals TEXT NOT NULL DEFAULT '[]';
UPDATE requests SET about = 'all limits' WHERE refusal != '';
ALTER TABLE requests ADD jobs TEXT NOT NULL DEFAULT '[]';
CREATE INDEX requests_by_about ON requests (about, state);
CREATE TABLE cohorts (id INTEGER PRIMARY KEY, digest TEXT NOT NULL UNIQUE, size INTEGER NOT NULL, rows BLOB);
INSERT INTO cohorts SELECT 1, 'version 1', length(value) / 8, NULL FROM facts
    WHERE name = 'rows' AND EXISTS (SELECT 1 FROM row_sets);
ALTER TABLE row_sets ADD cohort INTEGER NOT NULL DEFAULT 1;
ALTER TABLE row_sets ADD shows TEXT NOT NULL DEFAULT 'SUMS';
ALTER TABLE row_sets ADD kept_despite_gap BLOB;
ALTER TABLE row_sets ADD analyst TEXT;
ALTER TABLE row_sets ADD title TEXT;
ALTER TABLE row_sets ADD pool TEXT;
ALTER TABLE row_sets ADD sketch BLOB;
ALTER TABLE row_sets ADD standing TEXT
"""


def open_site_database(folder: Path) -> Database:
    return Database(folder / SITE_FILE, FORMAT_VERSION, f"{_VERSION_1}; {_TO_VERSION_2}", {1: _TO_VERSION_2})


def fact(database: Database, name: str) -> bytes:
    """Read one of the single values that the site keeps. It is empty if it has never been set."""
    rows = database.read("SELECT value FROM facts WHERE name = ?", name)
    return bytes(rows[0]["value"]) if rows else b""


def set_fact(database: Database, name: str, value: bytes) -> None:
    with database.writing() as connection:
        connection.execute("INSERT OR REPLACE INTO facts VALUES (?, ?)", (name, value))


def site_secret(database: Database) -> bytes:
    """The key of the site's hashes. It is not the site's own key, so that replacing that forgets nothing."""
    if not fact(database, "secret"):
        set_fact(database, "secret", secrets.token_bytes(32))
    return fact(database, "secret")
