"""What openpyxl cannot do with an .xlsx workbook, done on the ZIP archive of XML files that it is."""

import io
import re
import zipfile
from collections.abc import Callable

_WORKBOOK_PART = re.compile(r"(.*/)?workbook\d*\.xml", re.IGNORECASE)
# Strict Open XML is the usual format under other namespaces.
_USUAL_NAMESPACES = {
    b"http://purl.oclc.org/ooxml/spreadsheetml/main": (
        b"http://schemas.openxmlformats.org/spreadsheetml/2006/main"
    ),
    b"http://purl.oclc.org/ooxml/officeDocument/relationships": (
        b"http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    ),
}
_CELL_WITH_VALUE = re.compile(
    rb"(?P<tag><(?:\w+:)?c)(?P<attributes>\s[^>]*|)(?<!/)>"
    rb"(?P<rest>\s*(?:<(?:\w+:)?f\b[^>]*(?:/>|>[^<]*</(?:\w+:)?f>))?\s*<(?:\w+:)?v>(?P<value>[^<]+)<)"
)
_TYPE_ATTRIBUTE = re.compile(rb"""\st=["'](\w+)["']""")


def asks_for_recalculation(content: bytes) -> bool:
    """Whether the workbook is flagged to have its formulas calculated when it is next opened.

    openpyxl reports the flag as set where the file does not mention it.
    """
    return re.search(rb"""\sfullCalcOnLoad=["'](1|true)["']""", _workbook_part(content)) is not None


def without_strict_names(content: bytes) -> bytes:
    """Turn a Strict Open XML workbook into a usual one. Any other is returned as it is."""
    workbook = _workbook_part(content)
    if not any(namespace in workbook for namespace in _USUAL_NAMESPACES):
        return content

    def renamed(part: bytes) -> bytes:
        for strict, usual in _USUAL_NAMESPACES.items():
            part = part.replace(strict, usual)
        return part

    return _rewritten(content, renamed)


def with_bad_cells_as_text(content: bytes) -> bytes:
    """Give the type of text to each cell whose value is not the number, date or truth value it claims."""
    from openpyxl.utils.datetime import from_ISO8601

    parsers: dict[bytes, Callable[[str], object]] = {b"n": _parse_number, b"b": int, b"d": from_ISO8601}

    def retyped(cell: re.Match[bytes]) -> bytes:
        stated = _TYPE_ATTRIBUTE.search(cell["attributes"])
        parse = parsers.get(stated[1] if stated else b"n", str)
        try:
            parse(cell["value"].decode())
        except ValueError:
            return cell["tag"] + _TYPE_ATTRIBUTE.sub(b"", cell["attributes"]) + b' t="str">' + cell["rest"]
        return cell[0]

    return _rewritten(content, lambda part: _CELL_WITH_VALUE.sub(retyped, part))


def _parse_number(text: str) -> float:
    """Parse a number as openpyxl does, which takes neither NaN nor INF."""
    return float(text) if re.search("[.eE]", text) else int(text)


def _workbook_part(content: bytes) -> bytes:
    """Return the XML that lists the workbook's sheets and settings."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return b"".join(archive.read(name) for name in archive.namelist() if _WORKBOOK_PART.fullmatch(name))


def _rewritten(content: bytes, change: Callable[[bytes], bytes]) -> bytes:
    """Return a copy of the archive in which each XML file has gone through `change`."""
    copy = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(copy, "w") as target:
        for name in source.namelist():
            part = source.read(name)
            target.writestr(name, change(part) if name.endswith((".xml", ".rels")) else part)
    return copy.getvalue()
