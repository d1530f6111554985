"""Turn a column's cells into numbers or into categories, and refuse what is neither."""

import decimal
import math
import numbers
import re
from collections import Counter
from dataclasses import dataclass
from itertools import compress
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from fedlsq.shards.columns import cell_text
from fedlsq.shards.names import quoted, trimmed
from fedlsq.shards.text.numbers import Number, is_ornamented, read_number
from fedlsq.shards.text.options import TableOptions
from fedlsq.solvers.errors import PrivateInputError
from fedlsq.solvers.exchange import Array

Series: TypeAlias = "pd.Series[Any]"
_DISTINCT_LIMIT = 1000
_BOOLEANS = {"true": "True", "false": "False"}
# Stata's .a to .z, and SAS's .A to .Z and ._
TAGGED_MISSING = re.compile(r"\.[A-Za-z_]")
_REGION = re.compile(r"[A-Z]{2,5}")


class CellError(PrivateInputError):
    """A fault in one cell. `fault` is the message without its advice on options."""

    def __init__(self, fault: str, advice: str, public: str) -> None:
        super().__init__(f"{fault}: {advice}", public)
        self.fault = fault


@dataclass(frozen=True)
class Source:
    """What cleaning a column needs to know about the table that it is in."""

    label: str
    options: TableOptions
    row_word: str = "row"
    # The decimal mark that the table's other cells show. None where they leave it open.
    decimal: str | None = "."
    # False for a DataFrame, which has no command line to give options on.
    has_flags: bool = True
    # The number of the row right under a header.
    first_row: int | None = None


@dataclass(frozen=True)
class Cells:
    """A column as its distinct cells, so that each is looked at once. A missing one is None."""

    codes: Array
    texts: list[str | None]
    numbers: list[Number | None]


def is_numeric(column: Series) -> bool:
    return column.dtype.kind in "iuf"


class ColumnCleaner:
    """Cleans one column. If it comes in chunks, `observe` them all first, so that all get one kind."""

    def __init__(self, name: str, source: Source) -> None:
        self._name, self._source = name, source
        options = source.options
        self._as_text = options.is_text(name)
        self._missing_words = options.missing_words_in(name)
        self._codes = [(word, read_number(word), given) for word, given in options.missing_codes(name)]
        self._missing_numbers = {number.likeliest for _, number, _ in self._codes if number}
        # The words and the numbers that have been taken for missing.
        self._met: set[object] = set()
        # For each trait of a cell: how many cells have it, some that do, and the first with its row.
        self._counts: Counter[str] = Counter()
        self._distinct: dict[str, set[str]] = {"number": set(), "word": set(), "ornamented": set()}
        self._first: dict[str, tuple[int, str]] = {}

    def clean(self, column: Series) -> Series:
        """A whole column, indexed by row number."""
        return self._convert(column, self.observe(column))

    def clean_chunk(self, column: Series) -> Series:
        return self._convert(column, self._cells(column) if self.needs_cells(column) else None)

    def matched_codes(self) -> set[str]:
        """The texts given to --missing that a cell has matched so far."""
        return {
            given
            for word, number, given in self._codes
            if word in self._met or (number and number.likeliest in self._met)
        }

    def may_have_lost_na(self) -> bool:
        """Whether NA was taken for missing among levels such as EU and AS."""
        words = self._distinct["word"]
        is_like = any(len(word) == 2 for word in words) and all(map(_REGION.fullmatch, words))
        return is_like and "NA" in self._met and all(word != "NA" for word, _, _ in self._codes)

    def needs_cells(self, column: Series) -> bool:
        return self._as_text or not is_numeric(column)

    def observe(self, column: Series) -> Cells | None:
        if not self.needs_cells(column):
            return None
        self._as_text |= isinstance(column.dtype, pd.CategoricalDtype)
        cells = self._cells(column)
        codes, starts, counts = (
            part.tolist() for part in np.unique(cells.codes, return_index=True, return_counts=True)
        )
        for start, code, count in sorted(zip(starts, codes, counts, strict=True)):
            if (text := cells.texts[code]) is not None:
                for trait in _traits(text, cells.numbers[code]):
                    self._counts[trait] += count
                    if trait not in self._first:
                        self._first[trait] = column.index[start], text
                    if trait in self._distinct and len(self._distinct[trait]) < _DISTINCT_LIMIT:
                        self._distinct[trait].add(text)
        return cells

    def _cells(self, column: Series) -> Cells:
        codes, values = _distinct_values(column)
        texts: list[str | None] = []
        found: list[Number | None] = []
        for code, value in enumerate(values):
            if (text := cell_text(value)) is None:
                row = column.index[int(np.argmax(codes == code))]
                kind = (value if isinstance(value, type) else type(value)).__name__
                raise self._error((row, kind), "is neither a real number nor text", "convert the column")
            number = read_number(text) if isinstance(value, str | bytes) else _stored_number(value)
            missing = text in self._missing_words or (number and number.likeliest in self._missing_numbers)
            if missing:
                self._met |= {text, number and number.likeliest}
            texts.append(None if missing else _BOOLEANS.get(text.lower(), text))
            found.append(None if missing else number)
        # The code of a missing cell is -1, which picks the last item.
        return Cells(codes, [*texts, None], [*found, None])

    def _convert(self, column: Series, cells: Cells | None) -> Series:
        if cells is None:
            stored = self._finite(self._stored(column), column)
            unchanged = column.dtype == np.float64 and not self._missing_numbers
            # Single precision stays, so that its 0.1 is still known for 0.1 in a level or a comparison.
            is_single = column.dtype == np.float32
            return column if unchanged else pd.Series(stored, column.index, np.float32 if is_single else None)
        if self._is_text():
            return pd.Series(_categories(cells, isinstance(column.dtype, pd.CategoricalDtype)), column.index)
        side = int(self._decimal() == ",")
        values = np.array([number[side] if number else np.nan for number in cells.numbers], np.float64)
        return pd.Series(self._finite(values[cells.codes], column), column.index, copy=False)

    def _stored(self, column: Series) -> Array:
        with np.errstate(over="ignore"):
            values = column.to_numpy(np.float64, na_value=np.nan)
        if self._missing_numbers:
            codes = np.array(list(self._missing_numbers))
            # A float32 column holds -99.9 as the nearest float32.
            codes = codes.astype(np.float32) if column.dtype == np.float32 else codes
            if (missing := np.isin(values, codes)).any():
                self._met.update(compress(self._missing_numbers, np.isin(codes, values[missing])))
                return np.where(missing, np.nan, values)
        if column.dtype.kind in "iu" and np.abs(values).max(initial=0) >= 2**53:
            # Long identifiers would run together as floats.
            return column.to_numpy(np.uint64 if column.dtype.kind == "u" else np.int64, copy=True)
        return values

    def _finite(self, values: Array, column: Series) -> Array:
        if (infinite := np.isinf(values)).any():
            at = int(infinite.argmax())
            cell = trimmed(str(column.iloc[at]))
            advice = self._advice(f"correct it, or drop such rows with --missing {quoted(cell)}", "use NaN")
            raise self._error((column.index[at], cell), "is infinite", advice)
        return values

    def _is_text(self) -> bool:
        counts = self._counts
        if self._as_text:
            return bool(counts)
        if not counts["word"]:
            return False
        as_text = self._advice(f"--text {quoted(self._name)}", 'astype("category")')
        numbers, words, amounts = (len(self._distinct[trait]) for trait in ("number", "word", "ornamented"))
        # Bands such as <5, 5-10 and >10 are categories; amounts with hardly anything else are not.
        if 3 * amounts > 2 * words:
            advice = f"save it as a plain number, or use {as_text} if the column holds categories"
            raise self._error(self._first["ornamented"], "is a number with a symbol", advice)
        if counts["number"] < counts["word"] and numbers < words:
            return True
        word = self._first["word"]
        as_missing = self._advice(f"--missing {quoted(word[1])}", "NaN")
        advice = f"correct it, use {as_missing} if it means missing, or {as_text} for categories"
        if word[0] == self._source.first_row and counts["word"] == 1:
            header = f"if this {self._source.row_word} belongs to the header, remove it, or give "
            advice = f"{header}--header-row {word[0]} and the names with --columns; otherwise {advice}"
        raise self._error(word, "is text in a column of numbers", advice)

    def _decimal(self) -> str:
        given, first = self._source.options.decimal, self._first
        if given:
            if other := first.get("," if given == "." else "."):
                raise self._error(other, "does not have the decimal mark of --decimal", "correct it")
            return given
        if "." in first and "," in first:
            (row, cell), later = sorted([first["."], first[","]])
            advice = f"{self._source.row_word} {row} has {quoted(cell)}; use one mark throughout"
            raise self._error(later, "has another decimal mark than the cells above it", advice)
        if proven := {".", ","} & first.keys():
            return proven.pop()
        # Other columns may show that a mark is the decimal one, but never that it can be thrown away.
        for mark in ".,":
            if (cell_at := first.get(f"either{mark}")) and mark != self._source.decimal:
                advice = self._advice("say which with --decimal point or --decimal comma", "convert it")
                raise self._error(cell_at, "may have a decimal mark or a thousands separator", advice)
        return self._source.decimal or "."

    def _advice(self, with_flags: str, in_python: str) -> str:
        return with_flags if self._source.has_flags else in_python

    def _error(self, cell: tuple[int, str], cause: str, advice: str) -> CellError:
        return cell_error(self._source, self._name, cell, cause, advice)


def cell_error(source: Source, column: str, cell: tuple[int, str], cause: str, advice: str) -> CellError:
    (row, text), name = cell, quoted(column)
    return CellError(
        f"{source.label}, {source.row_word} {row}, column {name}: {quoted(text)} {cause}",
        advice,
        public=f"a cell of column {name} {cause}; the site's own log names the cell and the fix",
    )


def _distinct_values(column: Series) -> tuple[Array, list[Any]]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.codes.to_numpy(), column.cat.categories.tolist()
    if column.dtype == object and pd.api.types.infer_dtype(column) != "string":
        # True equals 1 as a key, and a list is no key at all.
        column = pd.Series([_hashable(value) for value in column], dtype=object)
    codes, values = column.factorize()
    if values.dtype == np.float32:
        return codes, [float(str(value)) for value in np.asarray(values)]  # 0.1, not 0.10000000149.
    return codes, values.tolist()


def _hashable(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return str(value)
    return value if pd.api.types.is_hashable(value) else type(value)


def _stored_number(value: Any) -> Number | None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real | decimal.Decimal):
        return None
    try:
        return Number(float(value), float(value))
    except OverflowError:
        return Number(math.inf, math.inf)


def _traits(text: str, number: Number | None) -> tuple[str, ...]:
    if TAGGED_MISSING.fullmatch(text):
        return ("tagged",)
    if number is None:
        return ("word", "ornamented") if is_ornamented(text) else ("word",)
    if number.point == number.comma:
        return ("number",)
    return "number", number.proves or ("either," if "," in text else "either.")


def _categories(cells: Cells, keep_order: bool) -> "pd.Categorical[Any]":
    """Stored categories stay even if no row has them, as their places tell the sites' common order."""
    levels = list(dict.fromkeys(text for text in cells.texts if text is not None))
    levels = levels if keep_order else sorted(levels)
    position: dict[str | None, int] = {level: code for code, level in enumerate(levels)}
    codes = np.array([position.get(text, -1) for text in cells.texts])[cells.codes]
    return pd.Categorical.from_codes(codes, categories=pd.Index(levels, dtype=str))
