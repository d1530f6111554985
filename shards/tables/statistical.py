"""A table from SPSS, Stata or SAS."""

import hashlib
import re
import subprocess
import sys
import warnings
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fedlsq.shards.columns import cell_text
from fedlsq.shards.names import column_key, quoted, trimmed
from fedlsq.shards.opening import reading
from fedlsq.shards.tables import frame as frames
from fedlsq.shards.text.numbers import read_number
from fedlsq.shards.text.options import TableOptions
from fedlsq.solvers.errors import InputError, import_extra


class Format(NamedTuple):
    name: str
    reader: str
    start: bytes


_FORMATS = (
    Format("SPSS file", "read_sav", rb"\$FL[23]"),
    Format("Stata file", "read_dta", rb"<stata_dta>|[f-s][\x01\x02]\x01"),
    Format("SAS file", "read_sas7bdat", rb"\0{12}\xc2\xea\x81\x60"),
    Format("SAS transport file", "read_xport", rb"HEADER RECORD\*{7}LIB"),
)
# A damaged header can crash the library, so another process meets it first.
_TRIAL = (
    "import sys, pyreadstat; getattr(pyreadstat, sys.argv[1])(sys.argv[2], row_limit=100, "
    "output_format='dict')"
)


def statistical_format(start: bytes) -> Format | None:
    return next((each for each in _FORMATS if re.match(each.start, start)), None)


class StatisticalTable(frames.FrameTable):
    def __init__(self, path: Path, options: TableOptions, kind: Format) -> None:
        with reading(path, kind.name), warnings.catch_warnings(action="ignore"), path.open("rb") as stream:
            if statistical_format(stream.read(32)) is None:
                raise InputError(f"{path} is a compressed {kind.name}: unpack it first")
            stream.seek(0)
            self._digest = hashlib.file_digest(stream, "sha256").digest()
            frame, about = _read(path, kind, options.encoding)
        self._labelled: set[int] = set()
        self._lost_labels: set[int] = set()
        for at, name in enumerate(frame.columns):
            if about.readstat_variable_types.get(name) == "float" and frame[name].dtype == np.float64:
                frame[name] = frame[name].astype(np.float32)
            if column_key(name) in map(column_key, options.codes):
                continue
            if labels := about.variable_value_labels.get(name):
                frame[name] = _with_labels(frame[name], labels, name, options)
                self._labelled |= {at} if isinstance(frame[name].dtype, pd.CategoricalDtype) else set()
            elif kind.reader == "read_dta" and about.variable_to_label.get(name):
                self._lost_labels.add(at)
        super().__init__(frame, str(path), options, has_flags=True)

    def is_labelled(self, name: str) -> bool:
        return self._position(name) in self._labelled

    def notes(self, used: Sequence[str], visible: Collection[str]) -> list[str]:
        return super().notes(used, visible) + [
            f"the file lacks the value labels of column {quoted(name)}, as if truncated, "
            "so it is read as numbers"
            for name in used
            if self._position(name) in self._lost_labels
        ]

    def _content_digest(self) -> bytes:
        return self._digest


def _read(path: Path, kind: Format, encoding: str | None) -> tuple[pd.DataFrame, Any]:
    library = import_extra("pyreadstat", "stats", f"Reading {path}")
    trial = [sys.executable, "-P", "-c", _TRIAL, kind.reader, str(path)]
    if subprocess.run(trial, stdin=subprocess.DEVNULL, capture_output=True, check=False).returncode not in (
        0,
        1,
    ):
        raise ValueError("its header cannot be read")
    read = partial(getattr(library, kind.reader), str(path), encoding=encoding)
    about = read(metadataonly=True)[1]
    stated, width = max(about.number_rows or 0, 0), about.number_columns
    frames.check_size(str(path), stated, width)
    # Some formats do not say how many rows they have.
    if not stated and len(read(row_offset=(most := frames.MAX_CELLS // max(width, 1)), row_limit=1)[0]):
        frames.check_size(str(path), most + 1, width)
    frame, about = read()
    if len(frame) < stated or not _ends_whole(path, kind, about, len(frame)):
        raise ValueError("it ends too soon")
    if not all(isinstance(name, str) for name in frame.columns):
        raise ValueError("a column has no name")
    return frame, about


def _with_labels(
    column: "pd.Series[Any]", given: Mapping[Any, Any], name: str, options: TableOptions
) -> "pd.Series[Any]":
    """As it is, unless each of its values has a label or is missing."""
    is_text = column.dtype.kind not in "iuf" and any(isinstance(value, str) for value in column)
    labels = {
        code: trimmed(str(label))
        for code, label in given.items()
        if isinstance(code, str) == is_text and code == code
    }
    words = options.missing_words_in(name)
    numbers = {number.likeliest for word in words if (number := read_number(word))}
    names = {code: cell_text(code) or "" for code in {*column.dropna().unique(), *labels}}
    missing = {code for code, text in names.items() if text in words or code in numbers}
    unlabelled = [code for code in names.keys() - missing if not labels.get(code)]
    if unlabelled and not (is_text or options.is_text(name)):
        return column
    uses = Counter(labels.values())
    for code, label in labels.items():
        if label and code not in missing:
            names[code] = label if uses[label] == 1 else f"{label} ({names[code]})"
    levels = dict.fromkeys(names[code] for code in sorted(names))
    return pd.Series(pd.Categorical(column.map(names), list(levels)), column.index)


def _ends_whole(path: Path, kind: Format, about: Any, rows: int) -> bool:
    """The library reads these two without a word when they lose their last rows or their labels."""
    size = path.stat().st_size
    with path.open("rb") as stream:
        start = stream.read(11)
        stream.seek(max(size - 2**16, 0))
        end = stream.read()
    if kind.reader == "read_xport":
        # Rows follow each other, and spaces fill the last card of 80 bytes.
        with path.open("rb") as stream:
            first = stream.read(2**23).find(b"HEADER RECORD*******OBS") + 80
        spare = size - first - rows * sum(about.variable_storage_width.values())
        return size % 80 == 0 and not end[len(end) - spare :].strip(b" \0")
    return start != b"<stata_dta>" or b"</stata_dta>" in end
