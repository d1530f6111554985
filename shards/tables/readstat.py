"""Read the stored values of an SPSS, Stata or SAS file with pyreadstat, and make sure that none is lost.

The library is not asked to convert dates: it knows few display formats, and stops at one bad value.
"""

import io
import mmap
import re
import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import pandas as pd

from fedlsq.shards.names import column_key, listed, quoted
from fedlsq.shards.tables import frame as frames
from fedlsq.shards.tables.times import TimeScale, sas_time_scale, spss_time_scale, stata_time_scale
from fedlsq.shards.text.options import TableOptions
from fedlsq.shards.text.unreadable import (
    BYTE_FOR_BYTE,
    LIKELY_ENCODINGS,
    Unreadable,
    is_known_encoding,
    redecoded,
    redecoded_name,
    yields_to_utf8,
)
from fedlsq.solvers.errors import InputError, PrivateInputError, import_extra


class Format(NamedTuple):
    """A file format of a statistical program."""

    name: str
    # The function of pyreadstat that reads it.
    reader: str
    # A regular expression that the first bytes of such a file match.
    signature: bytes
    time_scale: Callable[[str], TimeScale | None]


SPSS = Format("SPSS file", "read_sav", rb"\$FL[23]", spss_time_scale)
SPSS_PORTABLE = Format("SPSS portable file", "read_por", rb"(?s).{456,470}SPSSPORT", spss_time_scale)
STATA = Format("Stata file", "read_dta", rb"<stata_dta>|[f-s][\x01\x02]\x01", stata_time_scale)
SAS = Format("SAS file", "read_sas7bdat", rb"\0{12}\xc2\xea\x81\x60", sas_time_scale)
SAS_TRANSPORT = Format("SAS transport file", "read_xport", rb"HEADER RECORD\*{7}LIB", sas_time_scale)

# A transport file is a series of records of 80 bytes. Each data set starts with these three.
_RECORD_BYTES = 80
_DATA_SET_HEADER = re.compile(
    rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD.{39}"
    rb"HEADER RECORD\*{7}DSC.{57}"
    rb"SAS {5}(?P<name>.{8}|.{32})SASDATA",
    re.DOTALL,
)
# The file itself starts with this. It comes again where whole files have been joined end to end.
_LIBRARY_HEADER = re.compile(rb"HEADER RECORD\*{7}LIB(?:RARY|V8  ) HEADER RECORD")
# This reads the start of a file in each way that `_DataSet` may. With no path, the file is its input.
_TRIAL_PROGRAM = f"""
import contextlib, io, sys, pyreadstat
reader, path = sys.argv[1:]
content = sys.stdin.buffer.read()
for encoding in (dict(), dict(encoding="{BYTE_FOR_BYTE}")):
    for extent in (dict(metadataonly=True), dict(row_limit=100)):
        with contextlib.suppress(Exception):
            getattr(pyreadstat, reader)(
                path or io.BytesIO(content),
                output_format="dict",
                disable_datetime_conversion=True,
                **encoding,
                **extent,
            )
"""
_LONG_STRING = Unreadable(
    "long strings that are not in UTF-8", "convert the file with Stata's unicode translate"
)


class StoredColumn(NamedTuple):
    """A column's values as the file stores them, with what the file says about them."""

    name: str
    values: "pd.Series[Any]"
    display_format: str
    is_single_precision: bool
    value_labels: dict[Any, Any]
    # Whether the file names a set of value labels for the column, which it may then lack.
    names_labels: bool


def statistical_format(start: bytes) -> Format | None:
    """Return the format of a file that starts with these bytes, if it is one of a statistical program."""
    for kind in (SPSS, STATA, SAS, SAS_TRANSPORT, SPSS_PORTABLE):
        if re.match(kind.signature, start):
            return kind
    return None


def read_columns(path: Path, kind: Format, options: TableOptions) -> list[StoredColumn]:
    """Read a whole file. A damaged one raises any exception, for the caller to put into words."""
    data_set = _DataSet(path, kind, options.sheet)
    data_set.try_in_another_process()
    if options.encoding is not None and kind != SPSS_PORTABLE:
        # The option holds for every file of a fit, and may be meant for another one.
        preferred = ["utf-8"] if yields_to_utf8(options.encoding) else []
        return _redecoded_columns(data_set, [*preferred, options.encoding])
    try:
        return _columns(*data_set.read_whole(encoding=None))
    except Exception as error:
        if not _is_about_encoding(error) or kind == SPSS_PORTABLE:
            raise
    return _redecoded_columns(data_set, [*data_set.declared_encodings(), *LIKELY_ENCODINGS])


class _DataSet:
    """The table in a file: the whole file, or the chosen one of a transport file's several."""

    def __init__(self, path: Path, kind: Format, wanted: str | None) -> None:
        self._library = import_extra("pyreadstat", "stats", f"Reading {path}")
        self._path = path
        self._kind = kind
        # If it is only a part of the file, this is that part as a file of its own.
        self._extract = _extract_data_set(path, wanted) if kind == SAS_TRANSPORT else None

    def try_in_another_process(self) -> None:
        """Let a child process read the first rows, because a damaged header can crash the library."""
        path = str(self._path) if self._extract is None else ""
        command = [sys.executable, "-P", "-c", _TRIAL_PROGRAM, self._kind.reader, path]
        trial = subprocess.run(command, input=self._extract or b"", capture_output=True, check=False)
        # Exit code 1 is an ordinary exception, which this process can meet safely.
        if trial.returncode not in (0, 1):
            raise ValueError("its header cannot be read")

    def read(self, encoding: str | None, **options: Any) -> tuple[pd.DataFrame, Any]:
        """Call the library, and return the values and its record of the metadata."""
        if encoding is not None:
            options["encoding"] = encoding
        source = str(self._path) if self._extract is None else io.BytesIO(self._extract)
        reader = getattr(self._library, self._kind.reader)
        frame, metadata = reader(source, disable_datetime_conversion=True, **options)
        return frame, metadata

    def read_whole(self, encoding: str | None) -> tuple[pd.DataFrame, Any]:
        """Read all rows, unless they are too many to hold or the file has lost its end."""
        _, metadata = self.read(encoding, metadataonly=True)
        stated_rows = max(metadata.number_rows or 0, 0)
        width = metadata.number_columns
        frames.check_size(str(self._path), stated_rows, width)
        if not stated_rows:
            # Some formats do not say how many rows they have, so look for one row too many.
            most_rows = frames.MAX_CELLS // max(width, 1)
            beyond, _ = self.read(encoding, row_offset=most_rows, row_limit=1)
            if len(beyond):
                frames.check_size(str(self._path), most_rows + 1, width)
        try:
            frame, metadata = self.read(encoding)
        except UnicodeDecodeError:
            if encoding is None:
                raise
            frame = self._read_around_long_strings(encoding, metadata)
        if len(frame) < stated_rows or not self._has_its_end(metadata, len(frame)):
            raise ValueError("it ends too soon")
        if not all(isinstance(name, str) for name in frame.columns):
            raise ValueError("a column has no name")
        return frame, metadata

    def declared_encodings(self) -> list[str]:
        """Return the encoding that the file declares, or none if that cannot be found out or used."""
        try:
            _, metadata = self.read(None, metadataonly=True)
        except Exception as error:
            if _is_about_encoding(error):
                return []
            raise
        declared = metadata.file_encoding
        return [declared] if declared and is_known_encoding(declared) else []

    def _read_around_long_strings(self, encoding: str, metadata: Any) -> pd.DataFrame:
        """Read each column of text alone: the library takes Stata's long strings for UTF-8, come what may."""
        names = metadata.column_names
        texts = [name for name in names if metadata.readstat_variable_types[name] == "string"]
        frame, _ = self.read(encoding, usecols=[name for name in names if name not in texts])
        for name in texts:
            try:
                frame[name] = self.read(encoding, usecols=[name])[0][name]
            except UnicodeDecodeError:
                frame[name] = pd.Series([_LONG_STRING] * metadata.number_rows, dtype=object)
        return frame.reindex(columns=names)

    def _has_its_end(self, metadata: Any, rows: int) -> bool:
        """Check the end of the formats that the library reads without complaint when they are cut short."""
        with self._open() as stream:
            start = stream.read(2**23)
            size = stream.seek(0, io.SEEK_END)
            stream.seek(max(size - 2**16, 0))
            end = stream.read()
        if self._kind == SAS_TRANSPORT:
            # The rows follow their header without gaps, and then spaces fill the last record.
            rows_start = start.find(b"HEADER RECORD*******OBS") + _RECORD_BYTES
            spare = size - rows_start - rows * sum(metadata.variable_storage_width.values())
            return size % _RECORD_BYTES == 0 and not end[len(end) - spare :].strip(b" \0")
        if self._kind == SPSS_PORTABLE:
            return end.rstrip(b" \r\n\0\x1a").endswith(b"Z")
        if start.startswith(b"<stata_dta>"):
            return b"</stata_dta>" in end
        return True

    def _open(self) -> BinaryIO:
        return self._path.open("rb") if self._extract is None else io.BytesIO(self._extract)


def _extract_data_set(path: Path, wanted: str | None) -> bytes | None:
    """Cut the wanted data set out of a transport file. Return None if the file holds only that one.

    The library would read the headers and rows of any later data set as more rows of the first.
    """
    with path.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as content:
        headers = [
            (found.start(), found["name"].decode(BYTE_FOR_BYTE).strip(" \0"))
            for found in _DATA_SET_HEADER.finditer(content)
            if found.start() % _RECORD_BYTES == 0
        ]
        if len(headers) <= 1:
            return None
        starts = [start for start, _ in headers]
        chosen = _choose_data_set([name for _, name in headers], wanted, path)
        libraries = [
            found.start() for found in _LIBRARY_HEADER.finditer(content) if found.start() % _RECORD_BYTES == 0
        ]
        start = starts[chosen]
        end = min(at for at in (*starts, *libraries, len(content)) if at > start)
        library = max((at for at in libraries if at < start), default=0)
        library_end = min(at for at in starts if at > library)
        return content[library:library_end] + content[start:end]


def _choose_data_set(names: list[str], wanted: str | None, path: Path) -> int:
    if wanted is None:
        raise PrivateInputError(f"{path} has the data sets {listed(names, 30)}: choose one with --sheet")
    matches = [at for at, name in enumerate(names) if column_key(name) == column_key(wanted)]
    if not matches:
        raise PrivateInputError(f"{path} has no data set {quoted(wanted)}: it has {listed(names, 30)}")
    if len(matches) > 1:
        raise InputError(f"{path} has several data sets named {quoted(wanted)}: export the one to use")
    return matches[0]


def _is_about_encoding(error: Exception) -> bool:
    """Whether the library failed because of the encoding of some text. It has no class for that."""
    return isinstance(error, UnicodeError) or re.search("encoding|character set", str(error)) is not None


def _columns(frame: pd.DataFrame, metadata: Any) -> list[StoredColumn]:
    return [
        StoredColumn(
            name,
            frame[name],
            display_format=metadata.original_variable_types.get(name) or "",
            is_single_precision=metadata.readstat_variable_types.get(name) == "float",
            value_labels=metadata.variable_value_labels.get(name, {}),
            names_labels=bool(metadata.variable_to_label.get(name)),
        )
        for name in frame.columns
    ]


def _redecoded_columns(data_set: _DataSet, encodings: Sequence[str]) -> list[StoredColumn]:
    """Read all text byte for byte and decode it here, so that a bad cell spoils only its own column."""

    def as_text(value: Any) -> Any:
        return redecoded(value, encodings) if isinstance(value, str) else value

    columns = []
    for column in _columns(*data_set.read_whole(BYTE_FOR_BYTE)):
        values = column.values
        if values.dtype.kind not in "iuf":
            values = pd.Series([as_text(value) for value in values], dtype=object)
        labels = {as_text(code): as_text(label) for code, label in column.value_labels.items()}
        name = redecoded_name(column.name, encodings)
        columns.append(column._replace(name=name, values=values, value_labels=labels))
    return columns
