"""A table from SPSS, Stata or SAS, with its value labels as categories and its dates as dates."""

import hashlib
import re
import warnings
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fedlsq.shards.columns import cell_text
from fedlsq.shards.names import column_key, quoted, trimmed
from fedlsq.shards.opening import reading
from fedlsq.shards.tables.frame import FrameTable
from fedlsq.shards.tables.readstat import STATA, Format, StoredColumn, read_columns, statistical_format
from fedlsq.shards.tables.times import TimeScale
from fedlsq.shards.text.cells import Series
from fedlsq.shards.text.numbers import read_number
from fedlsq.shards.text.options import TableOptions
from fedlsq.shards.text.unreadable import Unreadable
from fedlsq.solvers.errors import InputError

_BUSINESS_DAYS = Unreadable(
    "dates of a business calendar, which is another file",
    "convert them in Stata with dofb(), or read their numbers with --codes",
)


class StatisticalTable(FrameTable):
    """The data set in a file of a statistical program, held in memory."""

    def __init__(self, path: Path, options: TableOptions, kind: Format) -> None:
        with reading(path, kind.name), warnings.catch_warnings(action="ignore"), path.open("rb") as stream:
            # The caller has told the format from the decompressed bytes, but the library cannot decompress.
            if statistical_format(stream.read(1024)) is None:
                raise InputError(f"{path} is a compressed {kind.name}: unpack it first")
            stream.seek(0)
            self._digest = hashlib.file_digest(stream, "sha256").digest()
            stored = read_columns(path, kind, options)
        columns = {at: _interpreted(column, kind, options) for at, column in enumerate(stored)}
        self._labelled = {
            at for at, column in columns.items() if isinstance(column.dtype, pd.CategoricalDtype)
        }
        self._lost_labels = {at for at, column in enumerate(stored) if _lost_labels(column, kind, options)}
        frame = pd.DataFrame(columns, copy=False)
        frame.columns = pd.Index([column.name for column in stored])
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


def _interpreted(column: StoredColumn, kind: Format, options: TableOptions) -> Series:
    """Return what a column's stored values mean: dates, times, categories, or just those values."""
    values = column.values
    wants_codes = _wants_codes(column, options)
    scale = kind.time_scale(column.display_format)
    if scale is not None and not _holds_text(values):
        return _as_times(values.astype(np.float64), scale, durations_as_seconds=wants_codes)
    if column.is_single_precision and values.dtype == np.float64:
        values = values.astype(np.float32)
    if wants_codes:
        return values
    if kind == STATA and re.match("%-?tb", column.display_format):
        return _unreadable(values, _BUSINESS_DAYS)
    if column.value_labels:
        return _with_labels(column._replace(values=values), options)
    return values


def _wants_codes(column: StoredColumn, options: TableOptions) -> bool:
    return column_key(column.name) in map(column_key, options.codes)


def _lost_labels(column: StoredColumn, kind: Format, options: TableOptions) -> bool:
    """Whether a Stata file lacks a column's labels. They come last, so a truncated file loses them first."""
    if kind != STATA or _wants_codes(column, options):
        return False
    return column.names_labels and not column.value_labels


def _holds_text(values: Series) -> bool:
    return values.dtype.kind not in "iuf" and any(isinstance(value, str | Unreadable) for value in values)


def _unreadable(values: Series, fault: Unreadable) -> Series:
    return pd.Series([fault] * len(values), values.index, dtype=object)


def _as_times(numbers: Series, scale: TimeScale, durations_as_seconds: bool) -> Series:
    """Turn the numbers of a column with a date or time format into text such as 2024-01-31."""
    codes, distinct = numbers.factorize()
    stored: list[float] = np.asarray(distinct, np.float64).tolist()
    if durations_as_seconds and scale.holds_durations(stored):
        return numbers.map(scale.seconds, na_action="ignore")
    # A missing value has the code -1, which picks the None at the end.
    texts = np.array([*scale.texts(stored), None], dtype=object)
    return pd.Series(texts[codes], numbers.index, dtype=object)


def _with_labels(column: StoredColumn, options: TableOptions) -> Series:
    """Turn a column into categories that are named by its value labels, in the order of their codes.

    Numbers stay numbers if one of them has no label, as in an age with the label "unknown" on 99.
    """
    values = column.values
    is_text = _holds_text(values)
    present = values.dropna().unique()
    for text in (*present, *column.value_labels.values()):
        if isinstance(text, Unreadable):
            return _unreadable(values, text)
    labels = _labels_of_values(column.value_labels, is_text)
    names = {code: cell_text(code) or "" for code in {*present, *labels}}
    missing = _missing_codes(names, options.missing_words_in(column.name))
    has_unlabelled = any(not labels.get(code) for code in names.keys() - missing)
    if has_unlabelled and not is_text and not options.is_text(column.name):
        return values
    uses = Counter(labels.values())
    for code, label in labels.items():
        # A code that was given to --missing keeps its own text, so that it is still found later.
        if label and code not in missing:
            names[code] = label if uses[label] == 1 else f"{label} ({names[code]})"
    levels = dict.fromkeys(names[code] for code in sorted(names))
    return pd.Series(pd.Categorical(values.map(names), list(levels)), values.index)


def _labels_of_values(value_labels: dict[Any, Any], is_text: bool) -> dict[Any, str]:
    """Leave out the labels of missing values, whose codes are NaN, or letters in a column of numbers."""
    return {
        code: trimmed(str(label))
        for code, label in value_labels.items()
        if isinstance(code, str) == is_text and not isinstance(code, Unreadable) and not pd.isna(code)
    }


def _missing_codes(texts: dict[Any, str], missing_words: Collection[str]) -> set[Any]:
    """Return those codes that count as missing, by their text or as numbers."""
    numbers = [read_number(word) for word in missing_words]
    missing_numbers = {number.likeliest for number in numbers if number}
    return {code for code, text in texts.items() if text in missing_words or code in missing_numbers}
