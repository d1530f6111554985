"""Name the levels that are too rare at each member of a pool to be named there, but not over all of them.

The members first add up their counts by each level's hash. Those that have a level whose total is enough
then publish its name anonymously. The name of a level that is rare overall stays where it is.
"""

import hashlib
from collections.abc import Iterable, Mapping

import numpy as np

from fedlsq.shards.disclosure.pool import Pool, Pooling
from fedlsq.shards.pooling import encodings
from fedlsq.shards.pooling.anonymous_texts import TextSlots
from fedlsq.solvers.exchange import Array

# A level is counted in one bucket of each table. Its total is known if it is alone in any of them.
_TABLES, _BUCKETS = 3, 512
_SLOTS = TextSlots(slots=256, words=18, copies=3)
_TAG_LENGTH = 8
# The count of a level that a site names by itself.
_COMMON = 2**20


class Naming:
    """One member's part. `rare` counts the rows of each level that it may not name, by what has the level.

    `common` lists the levels that it names by itself. The pool leaves those alone, since to name one again
    would tell that the small sites have several such patients.
    """

    def __init__(
        self, rare: Mapping[str, Mapping[str, int]], common: Mapping[str, Iterable[str]], pool: Pool
    ) -> None:
        self._counts = {
            _tag(owner) + level: min(count, pool.fewest)
            for owner, levels in rare.items()
            for level, count in levels.items()
        }
        self._counts |= {_tag(owner) + level: _COMMON for owner, levels in common.items() for level in levels}
        self._pool = pool
        self._passing: list[str] = []
        self._named: list[str] = []

    def steps(self) -> Pooling[None]:
        """Go through both steps, where there is nothing else to add up with them."""
        others = yield {"counts": self.counts()}
        others = yield {"names": self.names(others["counts"])}
        self.read(others["names"])

    def counts(self) -> Array:
        """For the first step. Beside its count, a bucket has the sum of its rows' fingerprints."""
        tables = np.zeros((_TABLES, _BUCKETS, 2), np.int64)
        for key, count in self._counts.items():
            for at, table in enumerate(tables):
                table[_bucket(key, at)] += [count, count * _fingerprint(key)]
        return tables

    def names(self, others_counts: Array) -> Array:
        """For the second step, given the others' total from the first."""
        total = self.counts() + others_counts
        self._passing = []
        for key in self._counts:
            buckets = [table[_bucket(key, at)].tolist() for at, table in enumerate(total)]
            alone = [count for count, fingerprints in buckets if fingerprints == count * _fingerprint(key)]
            if (
                self._pool.fewest <= max(alone, default=-1) < _COMMON
                and len(key.encode()) <= _SLOTS.text_bytes
            ):
                self._passing.append(key)
        return self._written()

    def read(self, others_names: Array) -> None:
        self._named = sorted(text for text in _SLOTS.read(self._written() + others_names) if text is not None)

    def will_name(self, owner: str, level: str) -> bool:
        """After `names`: whether one of this site's rare levels has enough rows overall."""
        return _tag(owner) + level in self._passing

    def levels_of(self, owner: str) -> list[str]:
        """After `read`: the levels that the pool has named."""
        return [text[_TAG_LENGTH:] for text in self._named if text.startswith(_tag(owner))]

    def _written(self) -> Array:
        # A site without --pool-limits lets no name of a rare level leave.
        return _SLOTS.written(self._passing if self._pool.judges_total else [])


def _tag(owner: str) -> str:
    return hashlib.sha256(owner.encode()).hexdigest()[:_TAG_LENGTH]


def _bucket(key: str, table: int) -> int:
    return encodings.bucket_of(f"{table} {key}", _BUCKETS)


def _fingerprint(key: str) -> int:
    return 1 + encodings.bucket_of(key, 2**32)
