"""Compares the names of columns and levels, and shows names in messages."""

import difflib
import unicodedata
from collections.abc import Iterable

# The byte-order mark, the zero-width space, the marks of direction, the word joiner and the soft hyphen.
_INVISIBLE = dict.fromkeys([0xFEFF, 0x200B, 0x200E, 0x200F, 0x2060, 0xAD])


def trimmed(text: str) -> str:
    """Reduce text to what a reader sees: one Unicode form, single plain spaces, and nothing invisible."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())


def folded(text: str) -> str:
    """Trim text, and put its full-width letters, ligatures and the like into their plain form."""
    return trimmed(unicodedata.normalize("NFKC", text))


def column_key(name: str) -> str:
    """The key by which columns' names are compared. Case, spacing and Unicode form make no difference."""
    return trimmed(unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", name).casefold()))


def nearest(name: str, names: Iterable[str]) -> list[str]:
    """A list of the one name among `names` that `name` is most likely a typing error for, or an empty one."""
    by_key = {column_key(other): other for other in names}
    return [by_key[key] for key in difflib.get_close_matches(column_key(name), by_key, 1)]


def quoted(value: object, limit: int = 40) -> str:
    """Put text from a file in quotes, shortened and escaped so that it is safe on one line of a terminal."""
    text = str(value)
    return repr(text if len(text) <= limit else text[:limit] + "...")


def listed(values: list[str], limit: int = 8) -> str:
    """Quote the first `limit` values for a message, and say how many more there are."""
    shown = ", ".join(quoted(value) for value in values[:limit])
    return shown + (f" and {len(values) - limit} more" if len(values) > limit else "")


def sites_named(names: list[str]) -> str:
    """Name sites in a message, as in "site 'a'" or "sites 'a', 'b'".

    An empty name stands for the sites that withhold their counts.
    """
    if "" in names:
        named = [name for name in names if name]
        return " and ".join([*([sites_named(named)] if named else []), "sites that withhold their counts"])
    noun = "sites" if len(names) > 1 else "site"
    return f"{noun} {listed(names, 4)}"


def twins_warning(sites: list[str]) -> str:
    """The warning that these sites seem to have been given the same data."""
    return f"{sites_named(sites)} hold the same rows, so each row counts more than once"
