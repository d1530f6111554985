"""What an operator can say about a table."""

import csv
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

from fedlsq.shards.dates import ORDERS
from fedlsq.shards.names import column_key, quoted, trimmed
from fedlsq.solvers.errors import InputError

MISSING_WORDS = frozenset(
    ["", "?", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NAN", "NULL", "null", "\\N"]
)
_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "pipe": "|", "space": " "}
_DECIMALS = {".": ".", "point": ".", "dot": ".", ",": ",", "comma": ","}


@dataclass(frozen=True)
class TableOptions:
    """Each field is the flag of the same name. What is left unset is detected."""

    columns: tuple[str, ...] | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    missing: tuple[str, ...] = ()
    text: tuple[str, ...] = ()
    header_row: int | None = None
    # Out of the repr, from which the first release made a table's fingerprint.
    not_missing: tuple[str, ...] = field(default=(), repr=False)
    rename: tuple[str, ...] = field(default=(), repr=False)
    codes: tuple[str, ...] = field(default=(), repr=False)
    date_order: str | None = field(default=None, repr=False)
    query: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        self._use_the_files_names()
        if self.delimiter is not None:
            delimiter = _DELIMITERS.get(self.delimiter.lower(), self.delimiter)
            if len(delimiter) != 1 or not delimiter.isascii() or delimiter.isalnum() or delimiter in '"\r\n':
                raise InputError(
                    f"--delimiter must be one punctuation mark, tab or space, not {quoted(self.delimiter)}"
                )
            object.__setattr__(self, "delimiter", delimiter)
        if self.decimal is not None:
            if self.decimal.lower() not in _DECIMALS:
                raise InputError(f"--decimal must be point or comma, not {quoted(self.decimal)}")
            object.__setattr__(self, "decimal", _DECIMALS[self.decimal.lower()])
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                raise InputError(
                    f"--encoding {quoted(self.encoding)} is unknown: try utf-8, utf-16, cp1252 or cp1250"
                ) from None
        if self.date_order not in (None, *ORDERS):
            raise InputError(f"--date-order must be dmy or mdy, not {quoted(self.date_order)}")
        if not all(map(trimmed, self.not_missing)):
            raise InputError("--not-missing needs a word: an empty cell is always missing")
        if self.header_row is not None and self.header_row < 1:
            raise InputError("--header-row counts from 1; for a file with no header, use --columns")

    @property
    def renames(self) -> list[tuple[str, str]]:
        pairs = [
            (trimmed(old), trimmed(new)) for old, _, new in (given.rpartition("=") for given in self.rename)
        ]
        for given, pair in zip(self.rename, pairs, strict=True):
            if not all(pair):
                raise InputError(f"--rename takes OLD=NEW, not {quoted(given)}")
        return pairs

    def _use_the_files_names(self) -> None:
        """The other options may call a column by either name. If the file has it too, it is the file's."""
        olds = {column_key(old) for old, _ in self.renames}
        if len(olds) < len(self.renames):
            raise InputError("--rename gives one column two names")
        for old, new in self.renames:
            if column_key(new) not in olds:
                for option in ("text", "codes"):
                    names = (
                        old if column_key(name) == column_key(new) else name for name in getattr(self, option)
                    )
                    object.__setattr__(self, option, tuple(names))
                for option in ("missing", "not_missing"):
                    words = [(given, _words_for(new, given)[1:]) for given in getattr(self, option)]
                    object.__setattr__(
                        self, option, tuple(f"{old}={own[0]}" if own else given for given, own in words)
                    )

    @property
    def missing_words(self) -> frozenset[str]:
        """Those that hold in every column."""
        return (MISSING_WORDS - set(map(trimmed, self.not_missing))) | set(map(trimmed, self.missing))

    def missing_codes(self, column: str) -> list[tuple[str, str]]:
        """Each word that --missing gives for this column, with the option's whole text."""
        return [(word, given) for given in self.missing for word in _words_for(column, given)]

    def missing_words_in(self, column: str) -> frozenset[str]:
        kept = {word for given in self.not_missing for word in _words_for(column, given)}
        return (MISSING_WORDS - kept) | {word for word, _ in self.missing_codes(column)}

    def is_text(self, column: str) -> bool:
        return column_key(column) in map(column_key, self.text)

    def with_categories(self, levels: Mapping[str, Collection[str]]) -> "TableOptions":
        """These columns as text, in which a level such as NA is not missing."""
        kept = [f"{name}={level}" for name in levels for level in MISSING_WORDS.intersection(levels[name])]
        return replace(self, text=(*self.text, *levels), not_missing=(*self.not_missing, *kept))

    def fingerprint(self) -> bytes:
        later = [*self.not_missing, *self.rename, *self.codes, *filter(None, (self.date_order, self.query))]
        return (repr(self) + "".join(map(repr, later))).encode()


def _words_for(column: str, given: str) -> list[str]:
    """The whole text, and the WORD of COLUMN=WORD. Either may hold a further equals sign."""
    splits = [at for at, mark in enumerate(given) if mark == "="]
    own = [given[at + 1 :] for at in splits if column_key(given[:at]) == column_key(column)]
    return [trimmed(word) for word in (given, *own)]


def named_column(given: str, columns: list[str]) -> str | None:
    return next((column for column in columns if len(_words_for(column, given)) > 1), None)


def split_names(text: str | None) -> tuple[str, ...] | None:
    """Comma-separated names. One that holds a comma goes in double quotes."""
    if text is None:
        return None
    return tuple(name.strip() for row in csv.reader(text.splitlines(), skipinitialspace=True) for name in row)
