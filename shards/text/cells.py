"""Turns a column's cells into numbers or into categories, and refuses a column that is neither."""

import datetime
import decimal
import math
import numbers
import re
from collections import Counter
from dataclasses import dataclass
from enum import IntEnum, auto
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from fedlsq.shards.columns import LONG_INTEGER, cell_text
from fedlsq.shards.dates import looks_like_dates
from fedlsq.shards.names import quoted, trimmed
from fedlsq.shards.text.long_integers import exact_integer
from fedlsq.shards.text.numbers import Number, is_ornamented, read_number
from fedlsq.shards.text.numerals import Numerals
from fedlsq.shards.text.options import MISSING_WORDS
from fedlsq.shards.text.source import CellAt, CellError, TableSource
from fedlsq.shards.text.unreadable import Unreadable
from fedlsq.solvers.errors import PrivateInputError
from fedlsq.solvers.exchange import Array

Series: TypeAlias = "pd.Series[Any]"

# Stata writes missing values as .a to .z, and SAS as .A to .Z and ._
TAGGED_MISSING = re.compile(r"\.[A-Za-z_]")
_BOOLEANS = {"true": "True", "false": "False"}
# Codes of regions and countries, such as EU, among which NA may be North America or Namibia.
_REGION_CODE = re.compile(r"[A-Z]{2,5}")
# Words for missing that are also answers, such as "not applicable" or a null genotype.
_TYPED_BY_PEOPLE = ("N/A", "n/a", "null")
_FEWEST_CELLS_OF_A_LEVEL = 3
# So many distinct cells of each trait are remembered, which is enough to tell what a column holds.
_MOST_EXAMPLES = 1000


class _Trait(IntEnum):
    """Something that can be true of a cell, and that bears on how its column is read."""

    NUMBER = auto()
    WORD = auto()
    # A word that is a number with a symbol, such as 12%.
    ORNAMENTED = auto()
    TAGGED_MISSING = auto()
    # A number that allows only one decimal mark, such as 1.5 or 1,5.
    DECIMAL_POINT = auto()
    DECIMAL_COMMA = auto()
    # A number whose mark may also separate thousands, such as 1.234 or 1,234.
    AMBIGUOUS_POINT = auto()
    AMBIGUOUS_COMMA = auto()


_PROVES_MARK = {".": _Trait.DECIMAL_POINT, ",": _Trait.DECIMAL_COMMA}
_IS_AMBIGUOUS_MARK = {".": _Trait.AMBIGUOUS_POINT, ",": _Trait.AMBIGUOUS_COMMA}


@dataclass(frozen=True)
class DistinctCells:
    """A column stored as a list of its distinct cells, so that each of them is parsed only once."""

    # For each row, the position of its cell in the lists below.
    codes: Array
    # Each distinct cell as trimmed text, or None if it is a missing value.
    texts: list[str | None]
    # Each distinct cell as a number, or None if it is a word or a missing value.
    numbers: list[Number | None]
    # How each missing cell was written, by its code.
    missing: dict[int, str]


class _MissingCode(NamedTuple):
    """A word or a number that the operator has declared missing."""

    word: str
    number: Number | None
    # The whole text given to --missing, which may start with a column's name.
    given: str


def is_numeric(column: Series) -> bool:
    """Whether the column is stored as integers or floats. Truth values do not count."""
    return column.dtype.kind in "iuf"


class ColumnCleaner:
    """Turns one column into floats or categories, with NaN for its missing values.

    Call `clean` on a whole column. If the column comes in chunks, first `observe` all of them and then call
    `clean_chunk` on each, so that all chunks get the same kind. The index must hold the rows' numbers.
    """

    def __init__(self, name: str, source: TableSource) -> None:
        self._name = name
        self._source = source
        options = source.options
        self._is_declared_text = options.is_text(name)
        self._is_categorical = False
        self._missing_words = options.missing_words_in(name)
        self._missing_codes = [
            _MissingCode(word, read_number(word), given) for word, given in options.missing_codes(name)
        ]
        self._missing_numbers = {code.number.likeliest for code in self._missing_codes if code.number}
        # The words and the numbers that have been found in the column and taken for missing.
        self._found_missing: set[object] = set()
        # How many of the parsed cells were missing, by the word that they held. An empty cell holds "".
        self._missing_counts: Counter[str] = Counter()
        # For each trait: how many cells have it, some distinct cells that do, and the first that does.
        self._counts: Counter[_Trait] = Counter()
        self._examples: dict[_Trait, set[str]] = {
            trait: set() for trait in (_Trait.NUMBER, _Trait.WORD, _Trait.ORNAMENTED)
        }
        self._first: dict[_Trait, CellAt] = {}
        self._numerals = Numerals()

    def clean(self, column: Series) -> Series:
        """Convert a whole column."""
        return self._convert(column, self.observe(column))

    def clean_chunk(self, column: Series) -> Series:
        """Convert one chunk of a column whose chunks have all been observed."""
        cells = self._distinct_cells(column) if self.needs_parsing(column) else None
        return self._convert(column, cells)

    def needs_parsing(self, column: Series) -> bool:
        """Whether the cells must be looked at one by one, as all but stored numbers must."""
        return self._is_declared_text or not is_numeric(column)

    def observe(self, column: Series) -> DistinctCells | None:
        """Take note of what kinds of cell a chunk holds, and return its cells if they needed parsing."""
        if not self.needs_parsing(column):
            return None
        if isinstance(column.dtype, pd.CategoricalDtype):
            self._is_declared_text = self._is_categorical = True
        cells = self._distinct_cells(column)
        codes, starts, counts = np.unique(cells.codes, return_index=True, return_counts=True)
        for start, code, count in sorted(zip(starts.tolist(), codes.tolist(), counts.tolist(), strict=True)):
            text = cells.texts[code]
            if text is None:
                self._missing_counts[cells.missing[code]] += count
                continue
            number = cells.numbers[code]
            if number is not None:
                self._numerals.add(text, number)
            for trait in _traits(text, number):
                self._counts[trait] += count
                if trait not in self._first:
                    self._first[trait] = CellAt(column.index[start], text)
                if trait in self._examples and len(self._examples[trait]) < _MOST_EXAMPLES:
                    self._examples[trait].add(text)
        return cells

    def matched_codes(self) -> set[str]:
        """The texts given to --missing that a cell has matched so far."""
        return {
            code.given
            for code in self._missing_codes
            if code.word in self._found_missing
            or (code.number and code.number.likeliest in self._found_missing)
        }

    def loss_as_numbers(self) -> str | None:
        """What the observed text loses by being read as numbers. None if nothing, or if it is not read so."""
        if self._is_declared_text or self._counts[_Trait.WORD]:
            return None
        try:
            return self._numerals.loss(self._decimal_mark())
        except CellError:
            # Such a column is refused, and not read at all.
            return None

    def possible_levels_lost(self) -> list[str]:
        """The usual words for missing that were dropped from a column of categories, but may be levels."""
        words = self._examples[_Trait.WORD]
        if not (words or self._is_declared_text) or looks_like_dates(sorted(words)[:20]):
            return []
        usual = MISSING_WORDS - {code.word for code in self._missing_codes}
        return [word for word in sorted(usual.intersection(self._missing_counts)) if self._may_be_level(word)]

    def _may_be_level(self, word: str) -> bool:
        words = self._examples[_Trait.WORD]
        are_regions = any(len(each) == 2 for each in words) and all(map(_REGION_CODE.fullmatch, words))
        if word == "NA" and are_regions:
            return True
        if self._missing_counts[word] < _FEWEST_CELLS_OF_A_LEVEL or not word[:1].isalpha():
            return False
        # A program writes all missing values in one way, so a second way was typed to mean something else.
        return word in _TYPED_BY_PEOPLE or self._is_categorical or len(self._missing_counts) > 1

    def _distinct_cells(self, column: Series) -> DistinctCells:
        """Parse each distinct value of the column once."""
        codes, values = _distinct_values(column)
        texts: list[str | None] = []
        parsed: list[Number | None] = []
        missing = {-1: ""}
        for code, value in enumerate(values):
            text = cell_text(value)
            if text is None:
                raise self._unusable_cell(value, column.index[int(np.argmax(codes == code))])
            number = read_number(text) if isinstance(value, str | bytes) else _stored_number(value)
            if text in self._missing_words or (number and self._is_missing_code(value, number.likeliest)):
                self._found_missing.add(text)
                if number:
                    self._found_missing.add(number.likeliest)
                missing[code] = text
                texts.append(None)
                parsed.append(None)
            else:
                texts.append(_BOOLEANS.get(text.lower(), text))
                parsed.append(number)
        # pandas gives an empty cell the code -1, which picks the None that is added at the end.
        return DistinctCells(codes, [*texts, None], [*parsed, None], missing)

    def _is_missing_code(self, cell: object, rounded: float | None) -> bool:
        """Whether a cell, whose value as a float is `rounded`, is a number that was given to --missing."""
        if rounded is None or rounded not in self._missing_numbers:
            return False
        whole = exact_integer(cell) if LONG_INTEGER <= abs(rounded) < math.inf else None
        if whole is None:
            return True
        # A long identifier has the same float as its neighbours, so compare all the digits.
        codes = [code for code in self._missing_codes if code.number and code.number.likeliest == rounded]
        return any(exact_integer(code.word) in (whole, None) for code in codes)

    def _convert(self, column: Series, cells: DistinctCells | None) -> Series:
        if cells is None:
            return self._from_stored_numbers(column)
        if self._holds_categories():
            keep_order = isinstance(column.dtype, pd.CategoricalDtype)
            return pd.Series(_categories(cells, keep_order), column.index)
        return self._from_parsed_numbers(column, cells)

    def _from_stored_numbers(self, column: Series) -> Series:
        values = self._stored_values(column)
        self._refuse_infinite(values, column)
        if column.dtype == np.float64 and not self._missing_numbers:
            return column
        # Single precision is kept, so that its 0.1 is still known to be 0.1 in a level or a comparison.
        dtype = np.float32 if column.dtype == np.float32 else None
        return pd.Series(values, column.index, dtype)

    def _stored_values(self, column: Series) -> Array:
        """The values of a numeric column, with NaN in place of the operator's codes for missing."""
        with np.errstate(over="ignore"):
            values = column.to_numpy(np.float64, na_value=np.nan)
        if self._missing_numbers:
            declared = list(self._missing_numbers)
            # A float32 column holds -99.9 as the nearest float32.
            codes = np.array(declared, np.float32 if column.dtype == np.float32 else np.float64)
            is_missing = np.isin(values, codes)
            if column.dtype.kind in "iu":
                for at in np.flatnonzero(is_missing & (np.abs(values) >= LONG_INTEGER)).tolist():
                    is_missing[at] = self._is_missing_code(column.iloc[at], values[at])
            if is_missing.any():
                for at in np.flatnonzero(np.isin(codes, values[is_missing])).tolist():
                    self._found_missing.add(declared[at])
                return np.where(is_missing, np.nan, values)
        return values

    def _from_parsed_numbers(self, column: Series, cells: DistinctCells) -> Series:
        mark = self._decimal_mark()
        distinct = [number.with_mark(mark) if number else np.nan for number in cells.numbers]
        values = np.array(distinct, np.float64)[cells.codes]
        self._refuse_infinite(values, column)
        return pd.Series(values, column.index, copy=False)

    def _refuse_infinite(self, values: Array, column: Series) -> None:
        is_infinite = np.isinf(values)
        if is_infinite.any():
            at = int(is_infinite.argmax())
            cell = CellAt(column.index[at], trimmed(str(column.iloc[at])))
            advice = self._source.advice(
                f"correct it, or drop such rows with --missing {quoted(cell.text)}", "use NaN"
            )
            raise self._error(cell, "is infinite", advice)

    def _holds_categories(self) -> bool:
        """Decide between categories and numbers, and refuse a column that looks like spoilt numbers."""
        if self._is_declared_text:
            return bool(self._counts)
        if not self._counts[_Trait.WORD]:
            return False
        distinct = {trait: len(examples) for trait, examples in self._examples.items()}
        # Bands such as <5, 5-10 and >10 are categories; amounts with hardly anything else are not.
        if 3 * distinct[_Trait.ORNAMENTED] > 2 * distinct[_Trait.WORD]:
            advice = (
                f"save it as a plain number, or use {self._as_text_advice()} if the column holds categories"
            )
            raise self._error(self._first[_Trait.ORNAMENTED], "is a number with a symbol", advice)
        has_more_words = self._counts[_Trait.NUMBER] < self._counts[_Trait.WORD]
        if has_more_words and distinct[_Trait.NUMBER] < distinct[_Trait.WORD]:
            return True
        raise self._word_among_numbers()

    def _decimal_mark(self) -> str:
        """The column's decimal mark. It is an error if the cells disagree, or leave it in doubt."""
        proofs = {mark: self._first[trait] for mark, trait in _PROVES_MARK.items() if trait in self._first}
        given = self._source.options.decimal
        if given:
            other = "," if given == "." else "."
            if other in proofs:
                raise self._error(proofs[other], "does not have the decimal mark of --decimal", "correct it")
            return given
        if len(proofs) == 2:
            earlier, later = sorted(proofs.values())
            advice = (
                f"{self._source.row_word} {earlier.row} has {quoted(earlier.text)}; use one mark throughout"
            )
            raise self._error(later, "has another decimal mark than the cells above it", advice)
        if proofs:
            return next(iter(proofs))
        # Other columns may show that a mark is the decimal one, but never that it can be thrown away.
        for mark, trait in _IS_AMBIGUOUS_MARK.items():
            if trait in self._first and mark != self._source.decimal:
                advice = self._source.advice(
                    "say which with --decimal point or --decimal comma", "convert it"
                )
                raise self._error(
                    self._first[trait], "may have a decimal mark or a thousands separator", advice
                )
        return self._source.decimal or "."

    def _word_among_numbers(self) -> CellError:
        word = self._first[_Trait.WORD]
        as_missing = self._source.advice(f"--missing {quoted(word.text)}", "NaN")
        advice = (
            f"correct it, use {as_missing} if it means missing, or {self._as_text_advice()} for categories"
        )
        if word.row == self._source.first_row and self._counts[_Trait.WORD] == 1:
            advice = (
                f"if this {self._source.row_word} belongs to the header, remove it, or give "
                f"--header-row {word.row} and the names with --columns; otherwise {advice}"
            )
        return self._error(word, "is text in a column of numbers", advice)

    def _unusable_cell(self, value: object, row: int) -> PrivateInputError:
        if isinstance(value, Unreadable):
            fault = f"column {quoted(self._name)} has {value.fault}"
            where = f"{self._source.label}, {self._source.row_word} {row}"
            return PrivateInputError(f"{where}: {fault}: {value.remedy}", public=fault)
        kind = value if isinstance(value, type) else type(value)
        cell = CellAt(row, kind.__name__)
        if isinstance(value, datetime.timedelta):
            advice = 'turn it into a number, as with column / pd.Timedelta("1 day")'
            return self._error(cell, "is a duration, which has no unit to count in", advice)
        return self._error(cell, "is neither a real number nor text", "convert the column")

    def _as_text_advice(self) -> str:
        return self._source.advice(f"--text {quoted(self._name)}", 'astype("category")')

    def _error(self, cell: CellAt, cause: str, advice: str) -> CellError:
        return self._source.cell_error(self._name, cell, cause, advice)


def _distinct_values(column: Series) -> tuple[Array, list[Any]]:
    """A code for each row, which is -1 for an empty cell, and the value that each code stands for."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.codes.to_numpy(), column.cat.categories.tolist()
    if column.dtype == object and pd.api.types.infer_dtype(column) != "string":
        # Not as a Series, for whose values pandas 2 would seek a type, and fail on a huge whole number.
        codes, keys = pd.factorize(np.fromiter(map(_as_key, column), object, len(column)))
        return codes, keys.tolist()
    codes, values = column.factorize()
    if values.dtype == np.float32:
        # Going through text gives 0.1, and not 0.10000000149.
        return codes, [float(str(value)) for value in np.asarray(values)]
    return codes, values.tolist()


def _as_key(value: Any) -> Any:
    """A stand-in under which pandas can tell this value from others.

    True becomes text, because as a key it equals 1. A list cannot be hashed, and so becomes its type.
    """
    if isinstance(value, bool | np.bool_):
        return str(value)
    return value if pd.api.types.is_hashable(value) else type(value)


def _stored_number(value: Any) -> Number | None:
    """A value that is not text as a number, or None if it is something else, such as a date."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real | decimal.Decimal):
        return None
    try:
        return Number(float(value), float(value))
    except OverflowError:
        return Number(math.inf, math.inf)


def _traits(text: str, number: Number | None) -> tuple[_Trait, ...]:
    if TAGGED_MISSING.fullmatch(text):
        return (_Trait.TAGGED_MISSING,)
    if number is None:
        return (_Trait.WORD, _Trait.ORNAMENTED) if is_ornamented(text) else (_Trait.WORD,)
    if number.point == number.comma:
        return (_Trait.NUMBER,)
    if number.proven_mark:
        return _Trait.NUMBER, _PROVES_MARK[number.proven_mark]
    return _Trait.NUMBER, _IS_AMBIGUOUS_MARK["," if "," in text else "."]


def _categories(cells: DistinctCells, keep_order: bool) -> "pd.Categorical[Any]":
    """The cells as a categorical of text, whose levels are sorted unless their stored order is to be kept.

    A stored category stays even if no row has it, because its place helps the sites to agree on one order.
    """
    levels = list(dict.fromkeys(text for text in cells.texts if text is not None))
    if not keep_order:
        levels.sort()
    position: dict[str | None, int] = {level: code for code, level in enumerate(levels)}
    codes = np.array([position.get(text, -1) for text in cells.texts])[cells.codes]
    return pd.Categorical.from_codes(codes, categories=pd.Index(levels, dtype=str))
