"""The keywords that say how tables are read, for every function that takes tables."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias, TypedDict

import pandas as pd

from fedlsq.shards.text.options import TableOptions, split_names
from fedlsq.solvers.errors import InputError

TableSource: TypeAlias = pd.DataFrame | str | os.PathLike[str]
Tables: TypeAlias = Iterable[TableSource] | Mapping[Any, TableSource]
Words: TypeAlias = str | float | Sequence[str | float]

_LISTS = ("columns", "missing", "not_missing", "text", "codes", "rename")


class ReadingKeywords(TypedDict, total=False):
    """How tables are read. Each keyword is also a flag of the commands."""

    delimiter: str | None
    """For a text file: "comma", "semicolon", "tab", "space" or a mark. It is detected by default."""
    decimal: str | None
    """The decimal mark: "point" or "comma". It is detected by default."""
    encoding: str | None
    """A file's encoding, such as "cp1250". It is detected by default."""
    sheet: str | None
    """The sheet of a workbook."""
    header_row: int | None
    """The number of the header's row, from 1."""
    missing: Words | Mapping[str, Words]
    """Further words or numbers that mean missing, or a dict of them by column."""
    not_missing: Words | Mapping[str, Words]
    """Words such as "NA" to keep as levels, or a dict of them by column."""
    text: str | Sequence[str]
    """Columns to read as categories, with their text as it is typed."""
    rename: Mapping[str, str]
    """From a column's name in the tables to the name that it should have."""
    codes: str | Sequence[str]
    """Columns of SPSS or Stata files to read as numbers, and not as their value labels."""
    date_order: str | None
    """How to read a date such as 01/02/2024: "dmy" or "mdy"."""
    query: str | None
    """The SELECT that gives each table, where the tables are databases' URLs."""


class HeaderKeywords(ReadingKeywords, total=False):
    """How tables are read, where they may also lack a header."""

    columns: Sequence[str] | None
    """The columns' names, for files that have no header."""


def take_table_options(keywords: dict[str, Any]) -> TableOptions:
    """Remove the keywords that are about reading, and give them as the readers' options."""
    values = {}
    for name in HeaderKeywords.__annotations__:
        value = keywords.pop(name, None)
        if value is not None:
            values[name] = _converted(name, value)
    return TableOptions(**values)


def _converted(name: str, value: object) -> Any:
    if name == "columns" and isinstance(value, str):
        return split_names(value)
    if name in _LISTS:
        return _words(value)
    if name == "header_row":
        if not isinstance(value, int):
            raise InputError(f"{name} must be a whole number, not {value!r}")
    elif not isinstance(value, str):
        raise InputError(f"{name} must be text, not {value!r}")
    return value


def _words(given: object) -> tuple[str, ...]:
    """One word, several, or a dict of them by column, as the flags spell them: "word" or "column=word"."""
    if isinstance(given, Mapping):
        return tuple(f"{column}={word}" for column, words in given.items() for word in _words(words))
    if isinstance(given, Iterable) and not isinstance(given, str):
        return tuple(map(str, given))
    return (str(given),)
