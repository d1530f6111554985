"""Converts a text file in any usual encoding to UTF-8 with plain line ends."""

import codecs
import re
from pathlib import Path

from fedlsq.shards.opening import decompressed, reading
from fedlsq.solvers.errors import InputError

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What other encodings look like when read as Windows-1252: long runs of accents, or signs inside words.
_NOT_WESTERN = re.compile(r"[À-ÿ]{4}|[^\x00-\x7f]{5}|[A-Za-z][³¹¿£¥±¶¼¾ƒ†‡ˆ‰‹›¤¢„‚][a-z]")


def read_text(path: Path, encoding: str | None) -> bytes:
    """Return the whole file as UTF-8, decompressed, with a line feed at the end of each line.

    Without a byte-order mark or a given `encoding`, the file must be UTF-8, UTF-16 or Windows-1252.
    """
    with reading(path, "text file"), decompressed(path) as stream:
        data = stream.read()
    # A byte-order mark outranks --encoding, which may be meant for another file of the same fit.
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(data[:1000])
    if encoding:
        data = _decoded(data, encoding, path).encode(errors="replace")
    elif b"\0" not in data and not data.isascii() and not _is_utf8(data):
        data = _decoded_as_western(data, path).encode()
    if b"\0" in data:
        raise InputError(f"{path} is not text, or is damaged: it has zero bytes")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # DOS programs end a file with Ctrl-Z.
    return data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")


def _unmarked_utf16(start: bytes) -> str | None:
    """Recognise UTF-16 that has no byte-order mark: in Latin text, every other byte is zero."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) <= len(start) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


def _decoded(data: bytes, encoding: str, path: Path) -> str:
    """Decode strictly, and name the line of the first byte that does not fit the encoding."""
    try:
        return data.decode(encoding)
    except UnicodeError as error:
        line = data[: getattr(error, "start", 0)].count(b"\n") + 1
        raise InputError(
            f"{path}, line {line} is not valid {encoding}: it is damaged, or needs another --encoding"
        ) from None


def _decoded_as_western(data: bytes, path: Path) -> str:
    """Decode a file that is not valid UTF-8 as Windows-1252, unless it looks like something else."""
    lenient = data.decode(errors="replace")
    faults = lenient.count("\ufffd")
    not_ascii = len(lenient) - len(lenient.encode("ascii", "ignore"))
    if not_ascii >= 2 * faults:
        # Most of its accents are valid UTF-8, so it is UTF-8 with stray bytes. This reports the first.
        return _decoded(data, "utf-8", path)
    text = _decoded(data, "cp1252", path)
    if odd := _NOT_WESTERN.search(text):
        line = text.count("\n", 0, odd.start()) + 1
        raise InputError(
            f"{path} is not UTF-8, and line {line} makes no sense in Windows-1252: "
            "name its code page with --encoding (such as cp1250, cp1251, shift_jis or mac_roman)"
        )
    return text
