"""The options with which an operator says how a table is to be read."""

import csv
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

from fedlsq.shards.dates import ORDERS
from fedlsq.shards.names import column_key, quoted, trimmed
from fedlsq.solvers.errors import InputError

# A cell that is one of these is a missing value, unless --not-missing names it.
MISSING_WORDS = frozenset(
    ["", "?", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NAN", "NULL", "null", "\\N"]
)
_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "pipe": "|", "space": " "}
_DECIMALS = {".": ".", "point": ".", "dot": ".", ",": ",", "comma": ","}


@dataclass(frozen=True)
class TableOptions:
    """How to read a table. Each field is the flag of the same name, and what is left unset is detected."""

    columns: tuple[str, ...] | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    missing: tuple[str, ...] = ()
    text: tuple[str, ...] = ()
    header_row: int | None = None
    # The fields below stay out of the repr, because stored fingerprints were made from a repr without them.
    not_missing: tuple[str, ...] = field(default=(), repr=False)
    rename: tuple[str, ...] = field(default=(), repr=False)
    codes: tuple[str, ...] = field(default=(), repr=False)
    date_order: str | None = field(default=None, repr=False)
    query: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        self._use_the_files_names()
        if self.delimiter is not None:
            self._set("delimiter", _delimiter_named(self.delimiter))
        if self.decimal is not None:
            if self.decimal.lower() not in _DECIMALS:
                raise InputError(f"--decimal must be point or comma, not {quoted(self.decimal)}")
            self._set("decimal", _DECIMALS[self.decimal.lower()])
        if self.encoding is not None:
            _check_encoding(self.encoding)
        if self.date_order not in (None, *ORDERS):
            raise InputError(f"--date-order must be dmy or mdy, not {quoted(self.date_order)}")
        if not all(map(trimmed, self.not_missing)):
            raise InputError("--not-missing needs a word: an empty cell is always missing")
        if self.header_row is not None and self.header_row < 1:
            raise InputError("--header-row counts from 1; for a file with no header, use --columns")

    @property
    def renames(self) -> list[tuple[str, str]]:
        """The old and the new name of each column that --rename names."""
        pairs = []
        for given in self.rename:
            old, _, new = given.rpartition("=")
            if not trimmed(old) or not trimmed(new):
                raise InputError(f"--rename takes OLD=NEW, not {quoted(given)}")
            pairs.append((trimmed(old), trimmed(new)))
        return pairs

    @property
    def missing_words(self) -> frozenset[str]:
        """The words that mean missing in every column."""
        return (MISSING_WORDS - set(map(trimmed, self.not_missing))) | set(map(trimmed, self.missing))

    def missing_codes(self, column: str) -> list[tuple[str, str]]:
        """Each word that --missing gives for this column, paired with the option's whole text."""
        return [(word, given) for given in self.missing for word in _words_for(column, given)]

    def missing_words_in(self, column: str) -> frozenset[str]:
        """The words that mean missing in this column."""
        kept = {word for given in self.not_missing for word in _words_for(column, given)}
        return (MISSING_WORDS - kept) | {word for word, _ in self.missing_codes(column)}

    def is_text(self, column: str) -> bool:
        """Whether --text names this column."""
        return column_key(column) in map(column_key, self.text)

    def with_categories(self, levels: Mapping[str, Collection[str]]) -> "TableOptions":
        """A copy that reads the columns of `levels` as text, and keeps a level such as NA as a level."""
        kept = [f"{name}={level}" for name in levels for level in MISSING_WORDS.intersection(levels[name])]
        return replace(self, text=(*self.text, *levels), not_missing=(*self.not_missing, *kept))

    def fingerprint(self) -> bytes:
        """The options as bytes, which go into a table's digest."""
        outside_repr = [*self.not_missing, *self.rename, *self.codes]
        outside_repr += [value for value in (self.date_order, self.query) if value]
        return (repr(self) + "".join(map(repr, outside_repr))).encode()

    def _use_the_files_names(self) -> None:
        """Rewrite the options that call a column by its new name, so that they use the name in the file.

        A new name that is also the old name of a renamed column, as in a swap, keeps meaning the file's.
        """
        old_keys = {column_key(old) for old, _ in self.renames}
        if len(old_keys) < len(self.renames):
            raise InputError("--rename gives one column two names")
        for old, new in self.renames:
            if column_key(new) in old_keys:
                continue
            for option in ("text", "codes"):
                names = getattr(self, option)
                self._set(
                    option, tuple(old if column_key(name) == column_key(new) else name for name in names)
                )
            for option in ("missing", "not_missing"):
                self._set(option, tuple(_with_old_name(given, old, new) for given in getattr(self, option)))

    def _set(self, name: str, value: object) -> None:
        """Change a field of this frozen dataclass, while it is being made."""
        object.__setattr__(self, name, value)


def _delimiter_named(given: str) -> str:
    delimiter = _DELIMITERS.get(given.lower(), given)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter.isalnum() or delimiter in '"\r\n':
        raise InputError(f"--delimiter must be one punctuation mark, tab or space, not {quoted(given)}")
    return delimiter


def _check_encoding(name: str) -> None:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise InputError(
            f"--encoding {quoted(name)} is unknown: try utf-8, utf-16, cp1252 or cp1250"
        ) from None


def _words_for(column: str, given: str) -> list[str]:
    """The words that a text given to --missing or --not-missing stands for in this column.

    The whole text is always one of them, because a word may itself hold an equals sign.
    """
    return [trimmed(given), *_words_after_name(column, given)]


def _words_after_name(column: str, given: str) -> list[str]:
    """The WORD of a text COLUMN=WORD that names this column. Either part may hold a further equals sign."""
    signs = [at for at, mark in enumerate(given) if mark == "="]
    return [trimmed(given[at + 1 :]) for at in signs if column_key(given[:at]) == column_key(column)]


def _with_old_name(given: str, old: str, new: str) -> str:
    """Turn NEW=WORD into OLD=WORD, and leave any other text as it is."""
    words = _words_after_name(new, given)
    return f"{old}={words[0]}" if words else given


def named_column(given: str, columns: list[str]) -> str | None:
    """The column that a text COLUMN=WORD names, or None if the text is a word for every column."""
    return next((column for column in columns if _words_after_name(column, given)), None)


def split_names(text: str | None) -> tuple[str, ...] | None:
    """Split a list of names at its commas. A name that holds a comma goes in double quotes."""
    if text is None:
        return None
    return tuple(name.strip() for row in csv.reader(text.splitlines(), skipinitialspace=True) for name in row)
