"""How names are compared, and how they are shown in a message."""

import difflib
import unicodedata
from collections.abc import Iterable

_INVISIBLE = dict.fromkeys([0xFEFF, 0x200B, 0x200E, 0x200F, 0x2060, 0xAD])


def trimmed(text: str) -> str:
    """`text` as it looks: one Unicode form, single plain spaces, and nothing invisible."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())


def folded(text: str) -> str:
    """With full-width letters, ligatures and the like in their plain form."""
    return trimmed(unicodedata.normalize("NFKC", text))


def column_key(name: str) -> str:
    """The form under which headers match: case, spacing and Unicode form make no difference."""
    return trimmed(unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", name).casefold()))


def nearest(name: str, names: Iterable[str]) -> list[str]:
    """The one that `name` is most likely a slip for, if any."""
    by_key = {column_key(other): other for other in names}
    return [by_key[key] for key in difflib.get_close_matches(column_key(name), by_key, 1)]


def quoted(value: object, limit: int = 40) -> str:
    """Text from a file, made short and safe for one line of a terminal."""
    text = str(value)
    return repr(text if len(text) <= limit else text[:limit] + "...")


def listed(values: list[str], limit: int = 8) -> str:
    shown = ", ".join(quoted(value) for value in values[:limit])
    return shown + (f" and {len(values) - limit} more" if len(values) > limit else "")


def sites_named(names: list[str]) -> str:
    return f"site{'s' * (len(names) > 1)} {listed(names, 4)}"


def twins_warning(sites: list[str]) -> str:
    return f"{sites_named(sites)} hold the same rows, so each row counts more than once"
