"""Keeps a cell that cannot be read from spoiling the rest of its table.

A reader puts an `Unreadable` in such a cell's place. It becomes an error only when a job uses the column.
"""

import codecs
from collections.abc import Sequence
from dataclasses import dataclass

# This encoding maps each byte to one character, so a library that reads with it loses nothing.
BYTE_FOR_BYTE = "iso8859-1"
# What text is tried as when nothing says how it is encoded.
LIKELY_ENCODINGS = ("utf-8", "cp1252")
_WESTERN_ENCODINGS = ("iso8859-1", "iso8859-15", "cp1252")


@dataclass(frozen=True)
class Unreadable:
    """Stands in for a cell's value. `fault` completes "the column has ...", and quotes no data."""

    fault: str
    remedy: str


UNDECODABLE = Unreadable("text in an unknown encoding", "give the right one with --encoding, such as cp1250")


def decoded(stored: bytes, encodings: Sequence[str]) -> str | Unreadable:
    """Return `stored` as text, in the first of the encodings that it is valid in."""
    for encoding in encodings:
        try:
            return stored.decode(encoding)
        except UnicodeError:
            continue
    return UNDECODABLE


def redecoded(text: str, encodings: Sequence[str]) -> str | Unreadable:
    """Decode properly what a library has read with `BYTE_FOR_BYTE`."""
    try:
        return decoded(text.encode(BYTE_FOR_BYTE), encodings)
    except UnicodeEncodeError:
        # The library has decoded this text by itself, as pyreadstat does with Stata's long strings.
        return text


def redecoded_name(name: str, encodings: Sequence[str]) -> str:
    """Decode a column's name as `redecoded` does. If that fails, it stays, since each column needs a name."""
    text = redecoded(name, encodings)
    return text if isinstance(text, str) else name


def is_known_encoding(name: str) -> bool:
    try:
        codecs.lookup(name)
    except LookupError:
        return False
    return True


def yields_to_utf8(encoding: str) -> bool:
    """Whether text that is valid UTF-8 is read as such, even though --encoding names this encoding.

    Western text with accents is never valid UTF-8 by accident: ü would have to be written as Ã¼.
    """
    return codecs.lookup(encoding).name in _WESTERN_ENCODINGS
