"""Which rows a site's table has now, and which it had for earlier jobs.

Every row that the site has ever held has a number of its own, so a set of rows is a whole number with a bit
for each. The rows of one version of the table are its *cohort*.
"""

import hashlib
import hmac
import json
import zlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from fedlsq.services.agent.store import fact, set_fact, site_secret
from fedlsq.services.folder import Database
from fedlsq.shards.columns import Columns
from fedlsq.shards.disclosure.row_hashes import row_hashes
from fedlsq.shards.names import column_key
from fedlsq.solvers.exchange import Array


class Cohort(NamedTuple):
    """The rows of one version of the table."""

    digest: str
    # A whole number with a bit set for each of those rows.
    rows: int


class Cohorts:
    """Recognises the rows of one version of a table, by their values in the `visible` columns.

    A hidden column is in no sum, so a row that differs only there is the same row to the analyst.
    """

    def __init__(
        self, database: Database, table: Columns, visible: Sequence[str], warn: Callable[[str], None]
    ) -> None:
        self._database = database
        self._numbers, self._known_count = _recognise(database, table, visible, warn)
        packed = self.packed(np.ones(len(self._numbers), bool))
        self.current = Cohort(hashlib.sha256(packed).hexdigest()[:16], as_number(packed))
        self._stored: dict[int, Cohort] = {}
        for row in database.read("SELECT * FROM cohorts"):
            rows = 2 ** row["size"] - 1 if row["rows"] is None else unzipped(row["rows"])
            self._stored[row["id"]] = Cohort(row["digest"], rows)

    @property
    def earlier(self) -> list[Cohort]:
        """The other cohorts that the site has answered for, oldest first."""
        return [each for each in self._stored.values() if each.rows != self.current.rows]

    def update_in_words(self) -> str:
        """Tell the operator how the table differs from the last one that the site answered for."""
        before = self.earlier[-1].rows if self.earlier else 0
        now = self.current.rows
        return (
            f"The table had {before.bit_count():,} rows and now has {now.bit_count():,}, with "
            f"{(now & ~before).bit_count():,} new or changed, and {(before & ~now).bit_count():,} "
            "gone or changed."
        )

    def stored(self, cohort_id: int) -> Cohort:
        return self._stored[cohort_id]

    def store_current(self) -> int:
        """Record that the site answers for the present cohort, and return the cohort's id."""
        digest, rows = self.current
        with self._database.writing() as connection:
            found = connection.execute("SELECT id FROM cohorts WHERE digest = ?", (digest,)).fetchone()
            if found is None:
                values = (digest, rows.bit_count(), zipped(self.packed(np.ones(len(self._numbers), bool))))
                found = [connection.execute("INSERT INTO cohorts VALUES (NULL, ?, ?, ?)", values).lastrowid]
        self._stored[found[0]] = self.current
        return int(found[0])

    def row_marks(self) -> Array:
        """Return a number for each row of the table that looks random to others, and never changes."""
        key = np.frombuffer(hmac.digest(site_secret(self._database), b"row marks", "sha256"), np.uint64)
        return pd.util.hash_array(pd.util.hash_array(self._numbers.astype(np.uint64) ^ key[0]) ^ key[1])

    def packed(self, rows: Array) -> bytes:
        """Turn a truth value for each row of the table into the bytes of that set of rows."""
        bits = np.zeros(self._known_count, bool)
        bits[self._numbers[rows]] = True
        return np.packbits(bits, bitorder="little").tobytes().rstrip(b"\0")


def as_number(packed: bytes) -> int:
    return int.from_bytes(packed, "little")


def zipped(packed: bytes) -> bytes:
    return zlib.compress(packed, 1)


def unzipped(stored: bytes | None) -> int:
    return 0 if stored is None else as_number(zlib.decompress(stored))


def _recognise(
    database: Database, table: Columns, visible: Sequence[str], warn: Callable[[str], None]
) -> tuple[Array, int]:
    """Return the number of each row of the table, and how many rows the site has known in all.

    Rows are first looked up by the columns that they were known by, and then known by today's columns. So
    adding a column, or hiding one, makes no row new.
    """
    secret = site_secret(database)
    keys_before = json.loads(fact(database, "columns") or "[]")
    visible_keys = sorted(map(column_key, visible))
    readable = set(table.readable(sorted({*keys_before, *visible_keys})))
    keys = [key for key in visible_keys if key in readable]
    hashes = row_hashes(table, keys, secret)

    stored = np.frombuffer(fact(database, "rows"), "<u8")
    numbers = _positions(hashes, stored)
    if keys != keys_before and keys_before and readable.issuperset(keys_before):
        numbers = _positions(row_hashes(table, keys_before, secret), stored)
    is_new = numbers < 0
    if len(stored) and len(hashes) and is_new.all():
        warn("no row of the file is as it was, so earlier jobs cannot be compared with those to come")
    numbers[is_new] = len(stored) + np.arange(np.count_nonzero(is_new))

    known = np.concatenate([stored, hashes[is_new]])
    known[numbers] = hashes
    if keys != keys_before or not np.array_equal(known, stored):
        with database.writing():
            set_fact(database, "columns", json.dumps(keys).encode())
            set_fact(database, "rows", known.tobytes())
    return numbers, len(known)


def _positions(hashes: Array, known: Array) -> Array:
    """Find each hash among the known ones. -1 stands for one that is not there."""
    positions = pd.Series(np.arange(len(known)), index=known)
    # Under fewer columns than before, a row that has left may have the hash of one that is still here.
    positions = positions[~positions.index.duplicated()]
    return np.array(positions.reindex(hashes, fill_value=-1))
