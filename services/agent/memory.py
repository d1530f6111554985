"""The sets of rows that a site has answered for, so that no two jobs differ by only a row or two."""

import hashlib
import json
import zlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from fedlsq.services.agent.requests import fact, set_fact, site_secret
from fedlsq.services.folder import Database
from fedlsq.shards.columns import Columns
from fedlsq.shards.disclosure.refusal import RefusalError
from fedlsq.shards.disclosure.row_hashes import row_hashes
from fedlsq.shards.disclosure.row_sets import RowSets
from fedlsq.shards.names import column_key, quoted
from fedlsq.solvers.exchange import Array


class RowSet(NamedTuple):
    """Each row that the site has ever held has a bit of its own in these numbers."""

    digest: bytes
    size: int
    members: bytes
    lacking: bytes
    # Whether it was near to no earlier set, and so needs no second look.
    is_clear: bool


class Verdict(NamedTuple):
    new_sets: list[RowSet]
    refusal: RefusalError | None
    # The earlier jobs whose rows differ through missing values alone.
    near_jobs: list[int]


class Memory:
    """For one version of the table."""

    def __init__(
        self, database: Database, table: Columns, visible: Sequence[str], warn: Callable[[str], None]
    ) -> None:
        self._database = database
        # Rows are known by the columns that they first had, so that a new column does not make them new.
        first_keys = json.loads(fact(database, "columns") or "[]")
        keys = table.readable(first_keys) or table.readable(sorted(map(column_key, visible)))
        hashes = row_hashes(table, keys, site_secret(database))
        known = np.frombuffer(fact(database, "rows"), "<u8")
        is_new = ~np.isin(hashes, known)
        if is_new.any():
            if len(known) and is_new.all():
                warn("no row of the file is as it was, so earlier jobs cannot be compared with those to come")
            known = np.concatenate([known, np.unique(hashes[is_new])])
            set_fact(database, "columns", json.dumps(keys).encode())
            set_fact(database, "rows", known.tobytes())
        self._bits, self._width = pd.Index(known).get_indexer(pd.Index(hashes)), len(known)

    def judge(self, row_sets: RowSets, fewest: int, refuses_gaps: bool) -> Verdict:
        lacking = self._packed(row_sets.lacking)
        new_sets: dict[bytes, RowSet] = {}
        refusal, near_jobs, cache = None, set[int](), dict[int, list[tuple[int, int, bytes]]]()
        for name, rows in row_sets.sets:
            members, size = self._packed(rows), int(np.count_nonzero(rows))
            digest = hashlib.sha256(members + b"/" + lacking).digest()
            if (
                not size
                or digest in new_sets
                or self._database.read("SELECT 1 FROM row_sets WHERE digest = ? AND is_clear", digest)
            ):
                continue
            own, is_clear = _number(members), True
            for near_size in range(size - fewest + 1, size + fewest):
                if near_size not in cache:
                    found = self._database.read(
                        "SELECT job, members, lacking FROM row_sets WHERE size = ?", near_size
                    )
                    cache[near_size] = [
                        (job, _number(zlib.decompress(packed)), gaps) for job, packed, gaps in found
                    ]
                for job, theirs, their_lacking in cache[near_size]:
                    if 0 < (difference := own ^ theirs).bit_count() < fewest:
                        is_clear = False
                        if difference & ~(_number(lacking) | _number(zlib.decompress(their_lacking))):
                            refusal = refusal or _too_near("min-level-rows", name, job, fewest)
                        elif refuses_gaps:
                            refusal = refusal or _too_near("strict-missing", name, job, fewest)
                        else:
                            near_jobs.add(job)
            new_sets[digest] = RowSet(
                digest, size, zlib.compress(members, 1), zlib.compress(lacking, 1), is_clear
            )
        return Verdict(list(new_sets.values()), refusal, sorted(near_jobs))

    def remember(self, job: int, sets: list[RowSet]) -> None:
        if sets:
            with self._database.writing() as connection:
                query = "INSERT OR IGNORE INTO row_sets VALUES (NULL, ?, ?, ?, ?, ?, ?)"
                connection.executemany(query, [(each.digest, job, *each[1:]) for each in sets])

    def _packed(self, rows: Array) -> bytes:
        bits = np.zeros(self._width, bool)
        bits[self._bits[rows]] = True
        return np.packbits(bits, bitorder="little").tobytes().rstrip(b"\0")


def _number(packed: bytes) -> int:
    return int.from_bytes(packed, "little")


def _too_near(flag: str, name: str, job: int, fewest: int) -> RefusalError:
    rows = f"the rows that {quoted(name, 80)} picks out" if name else "the rows that this job uses"
    return RefusalError(
        flag,
        f"{rows} differ from those of job {job} by fewer than {fewest}, "
        "so the two would give away the difference",
    )
