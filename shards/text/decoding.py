"""Converts a text file in any usual encoding to UTF-8 with plain line ends."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

from fedlsq.shards.opening import decompressed, reading
from fedlsq.shards.text.unreadable import yields_to_utf8
from fedlsq.solvers.errors import InputError

# This stands in for a byte that cannot be decoded. Unicode reserves it for such use within a program.
UNDECODED = "\ufdd0"
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")
_MOST_ZEROS_IN_A_CELL = 256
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


class DecodedText(NamedTuple):
    """A file's content as UTF-8, with a line feed at the end of each line."""

    data: bytes
    # If some bytes could not be decoded, this says where and why, and `UNDECODED` stands in their place.
    fault: str | None


def read_text(path: Path, encoding: str | None) -> DecodedText:
    """Read, decompress and decode a whole file.

    Without a byte-order mark or a given `encoding`, it is taken for UTF-8, UTF-16 or Windows-1252.
    """
    with reading(path, "text file"), decompressed(path) as stream:
        data = stream.read()
    encoding = _encoding_to_use(data, encoding)
    fault = None
    if encoding:
        data, fault = _decoded(data, encoding, path)
    elif not data.isascii() and not _is_utf8(data):
        _refuse_binary(data, path)
        data, fault = _decoded_as_western(data, path)
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\0" in data:
        _refuse_binary(data, path)
        data = data.replace(b"\0", UNDECODED.encode())
        fault = fault or _has_zero_bytes(path)
    # DOS programs end a file with Ctrl-Z.
    return DecodedText(data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a"), fault)


def _encoding_to_use(data: bytes, given: str | None) -> str | None:
    """What the file itself shows outranks --encoding, which may be meant for another file of the same fit."""
    for mark, name in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return name
    if given is None:
        return _unmarked_utf16(data[:1000])
    if yields_to_utf8(given) and _is_utf8(data):
        return None
    return given


def _refuse_binary(data: bytes, path: Path) -> None:
    """Refuse a file whose zero bytes are more than a stray one in a cell.

    A crash leaves whole blocks of zeros in place of rows, which would be lost without a word.
    """
    if b"\0" in data.partition(b"\n")[0] or bytes(_MOST_ZEROS_IN_A_CELL) in data or data.endswith(b"\0"):
        raise InputError(_has_zero_bytes(path))


def _has_zero_bytes(path: Path) -> str:
    return f"{path} is not text, or is damaged: it has zero bytes"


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


def _decoded(data: bytes, encoding: str, path: Path) -> DecodedText:
    """Convert from `encoding` to UTF-8. A fault names the line of the first byte that does not fit."""
    try:
        return DecodedText(data.decode(encoding).encode(errors="replace"), None)
    except UnicodeError as error:
        line = data[: getattr(error, "start", 0)].count(b"\n") + 1
        fault = f"{path}, line {line} is not valid {encoding}: it is damaged, or needs another --encoding"
    if len("\n".encode(encoding)) > 1 and codecs.lookup(encoding).name != "utf-8-sig":
        # In UTF-16 or UTF-32, one lost byte garbles all that follows.
        raise InputError(fault)
    try:
        text = data.decode(encoding, errors="surrogateescape")
    except UnicodeError:
        raise InputError(fault) from None
    return DecodedText(_ESCAPED_BYTE.sub(UNDECODED, text).encode(errors="replace"), fault)


def _decoded_as_western(data: bytes, path: Path) -> DecodedText:
    """Decode a file that is not valid UTF-8 as Windows-1252, unless it looks like something else."""
    lenient = data.decode(errors="replace")
    faults = lenient.count("\ufffd")
    not_ascii = len(lenient) - len(lenient.encode("ascii", "ignore"))
    if not_ascii >= 2 * faults:
        # Most of its accents are valid UTF-8, so it is UTF-8 with stray bytes.
        return _decoded(data, "utf-8", path)
    western = _decoded(data, "cp1252", path)
    fault = western.fault
    if fault is None:
        text = western.data.decode()
        odd = _NOT_WESTERN.search(text)
        if odd is None:
            return western
        line = text.count("\n", 0, odd.start()) + 1
        fault = (
            f"{path} is not UTF-8, and line {line} makes no sense in Windows-1252: "
            "name its code page with --encoding (such as cp1250, cp1251, shift_jis or mac_roman)"
        )
    # The code page is unknown, so only ASCII can be trusted.
    return DecodedText(_decoded(data, "ascii", path).data, fault)
