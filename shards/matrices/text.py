"""Reads a matrix that was saved as plain text or CSV: a table of numbers, whose header is optional."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from fedlsq.shards.names import quoted
from fedlsq.shards.text.cells import ColumnCleaner
from fedlsq.shards.text.delimited import TextColumns, TextFile
from fedlsq.shards.text.header import FirstRecords, Heading
from fedlsq.shards.text.layout import NO_DELIMITER
from fedlsq.shards.text.numbers import read_number
from fedlsq.shards.text.options import TableOptions
from fedlsq.shards.text.source import CellError
from fedlsq.solvers.errors import InputError, PrivateInputError
from fedlsq.solvers.exchange import Array


def read_matrix_text(path: Path, is_vector: bool) -> tuple[Array, tuple[str, ...]]:
    """Return a file's numbers, and the names over them if there are any."""
    try:
        file = TextFile(path, TableOptions())
        _refuse_ambiguous(file, path, is_vector)
        if len(file.sample.records) == 1 and b"\n" not in file.data.strip():
            return _one_row(file, path), ()
        heading, header = _heading(file.sample)
        frame = _cleaned(file, heading)
    except CellError as error:
        raise PrivateInputError(f"{error.fault}: a matrix needs plain numbers, such as 1234.5") from None
    except InputError as error:
        if "--encoding" in str(error):  # A matrix has no such flag.
            raise InputError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252") from None
        raise
    if frame.empty:
        raise InputError(f"{path} holds no numbers")
    for name in frame:
        column = frame[name]
        if isinstance(column.dtype, pd.CategoricalDtype):
            line = int(column.dropna().index[0])
            cell = quoted(column.dropna().iloc[0])
            raise PrivateInputError(f"{path}, line {line}, column {name}: {cell} is not a number")
    matrix = np.ascontiguousarray(frame.to_numpy(np.float64))
    missing = np.argwhere(np.isnan(matrix))
    if len(missing):
        row, at = missing[0]
        raise InputError(
            f"{path} has NaN or a missing value at row {row + 1}, column {at + 1} (line {frame.index[row]})"
        )
    return matrix, header


def _cleaned(file: TextFile, heading: Heading) -> pd.DataFrame:
    """Parse and clean the columns that the heading names."""
    text = TextColumns(file, heading)
    names = {at: name for at, name in enumerate(heading.names) if name}
    raw = text.raw(list(names))
    columns = {name: ColumnCleaner(name, text.source).clean(raw[at]) for at, name in names.items()}
    return pd.DataFrame(columns, index=raw.index, copy=False)


def _heading(sample: FirstRecords) -> tuple[Heading, tuple[str, ...]]:
    """Return a heading that names the matrix's columns 1, 2 and so on, and the file's own names for them.

    A column of saved row numbers, or the empty one after a spare delimiter, gets no name and is left out.
    """
    header = sample.header()
    end = sample.end_of_title()
    if header and header.number > end and not sample.may_be_numbers(header):
        names = [str(at + 1) if cell else "" for at, cell in enumerate(header.cells)]
        return Heading(names, header.number), tuple(filter(None, header.cells))
    rows = [record.cells for record in sample.records if record.number > end]
    has_spare_delimiter = bool(rows) and all(len(cells) > 1 and not cells[-1] for cells in rows)
    width = sample.width - 1 if has_spare_delimiter else sample.width
    return Heading([str(at + 1) for at in range(width)], end), ()


def _one_row(file: TextFile, path: Path) -> Array:
    """Read a file of one line. It may have a million cells, so they are cleaned as one column."""
    cells = file.sample.records[0].cells
    if not cells[-1]:
        cells = cells[:-1]
    source = replace(file.source, row_word="cell", decimal=None if file.delimiter == ";" else ".")
    row = ColumnCleaner("1", source).clean(pd.Series(cells, range(1, len(cells) + 1), object))
    if isinstance(row.dtype, pd.CategoricalDtype):
        raise InputError(f"{path} holds no numbers")
    return row.to_numpy()[np.newaxis]


def _refuse_ambiguous(file: TextFile, path: Path, is_vector: bool) -> None:
    """Refuse text that could be two different matrices, since a matrix has no options to say which."""
    first, *rows = (record.cells for record in file.sample.records)
    counts_up = len(first) > 1 and first == [str(at) for at in range(len(first))]
    if counts_up and rows and not any(cell.lstrip("-").isdecimal() for cell in rows[0]):
        raise InputError(
            f"{path}: its first line, 0, 1, ..., may be column numbers or data: "
            "remove it (header=False in pandas), or write the values as 0.0, 1.0, ..."
        )
    # One right-hand side with decimal commas would pass for two.
    may_be_halves = (
        is_vector
        and bool(rows)
        and all(
            re.fullmatch(r"[-+−]?\d+(?:\.\d{3})*,\d+(?:[eE][-+]?\d+)?", ",".join(cells))
            for cells in [first, *rows]
        )
    )
    if file.delimiter == "," and (may_be_halves or any(_has_split_number(cells) for cells in [first, *rows])):
        raise InputError(
            f"{path}: its commas may be decimal marks or delimiters: save it with decimal points"
        )
    # Under a title, 1,2 or 1 200 may be one column or two. Only of a vector is it known which.
    is_one_column = file.delimiter == NO_DELIMITER and bool(rows) and not is_vector
    if is_one_column and all(read_number(cell) and set(cell) & set(", ") for cell, *_ in rows):
        raise InputError(
            f"{path}: each line may be one number or several: "
            "remove its title, and write plain numbers, such as 1234.5"
        )


def _has_split_number(cells: list[str]) -> bool:
    """Whether a cell looks like the 05 of 1,05. No whole number is written with a leading zero."""
    return any(len(cell) > 1 and cell[0] == "0" and cell.isdecimal() for cell in cells[1:])
