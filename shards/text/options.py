"""What an operator can say about a table file, and how column names are compared."""

from dataclasses import dataclass

from fedlsq.shards.names import quoted, trimmed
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

    def __post_init__(self) -> None:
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
        if self.header_row is not None and self.header_row < 1:
            raise InputError("--header-row counts from 1; for a file with no header, use --columns")

    @property
    def missing_words(self) -> frozenset[str]:
        return MISSING_WORDS | {trimmed(word) for word in self.missing}
