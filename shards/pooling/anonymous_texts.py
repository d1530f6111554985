"""Let the members of a pool publish short texts among themselves, without showing who wrote which.

A text is written as whole numbers into slots that its hash picks, and the slots are added up. A slot can be
read if all who wrote in it wrote the same.
"""

import hashlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fedlsq.solvers.exchange import Array

# A text takes six bytes of each word, which leaves room for the sum.
_WORD_BYTES = 6


class TextSlots(NamedTuple):
    """A number of `slots`, each of so many `words`. Every text is written in several `copies`."""

    slots: int
    words: int
    copies: int = 1

    @property
    def text_bytes(self) -> int:
        """The length at which a text is cut off."""
        return self.words * _WORD_BYTES

    def written(self, texts: Iterable[str]) -> Array:
        # Before its text, a slot has the number of writers and a checksum.
        slots = np.zeros((self.slots, 2 + self.words), np.int64)
        for text in texts:
            padded = text.encode()[: self.text_bytes].ljust(self.text_bytes, b"\0")
            starts = range(0, len(padded), _WORD_BYTES)
            words = [int.from_bytes(padded[start : start + _WORD_BYTES], "little") for start in starts]
            for copy in range(self.copies):
                slots[_hash(padded, 1 + copy) % self.slots] += [1, _hash(padded, 0), *words]
        return slots

    def read(self, total: Array) -> set[str | None]:
        """Return the texts in the total of all members' slots, with None if any slot cannot be read."""
        texts: set[str | None] = set()
        for writers, *sums in total[total.any(axis=1)].tolist():
            checksum, *words = (each // max(writers, 1) % 256**_WORD_BYTES for each in sums)
            padded = b"".join(word.to_bytes(_WORD_BYTES, "little") for word in words)
            texts.add(padded.rstrip(b"\0").decode(errors="ignore") if _hash(padded, 0) == checksum else None)
        return texts


def _hash(text: bytes, which: int) -> int:
    return int.from_bytes(hashlib.sha256(bytes([which]) + text).digest()[:_WORD_BYTES], "little")
