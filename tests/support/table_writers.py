"""Saves a table of `awkward_tables` with each library and in each format, in the format's own types."""

import csv
import datetime as dt
import json
import subprocess
import warnings
from functools import partial
from pathlib import Path

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import sqlalchemy as sa
import xlsxwriter

_PANDAS_TYPES = {
    "number": float,
    "empty": float,
    "whole": "Int64",
    "identifier": "Int64",
    "truth": "boolean",
    "moment": "datetime64[us]",
    "duration": "timedelta64[us]",
}
_ARROW_TYPES = {"empty": pa.null(), "moment": pa.timestamp("ms"), "time": pa.time32("s")}
_EXCEL_FORMATS = {
    "date": "dd/mm/yyyy",
    "moment": "yyyy-mm-dd hh:mm",
    "time": "h:mm AM/PM",
    "duration": "[h]:mm",
}
_SQL_TYPES = {
    "number": sa.Double,
    "empty": sa.Double,
    "whole": sa.Integer,
    "identifier": sa.BigInteger,
    "code": sa.SmallInteger,
    "label": sa.String(40),
    "words": sa.Text,
    "truth": sa.Boolean,
    "date": sa.Date,
    "moment": sa.DateTime,
    "time": sa.Time,
    "duration": sa.Interval,
}


def with_text_for(columns, *kinds):
    """Turn the columns of these kinds into text, for a format that cannot hold them otherwise."""
    return [column.as_text() if column.kind in kinds else column for column in columns]


def data_frame(columns):
    series = {}
    for name, kind, values, levels in columns:
        dtype = pd.CategoricalDtype(levels) if levels else _PANDAS_TYPES.get(kind, object)
        series[name] = pd.Series(values, dtype=dtype)
    return pd.DataFrame(series)


def _pandas_text(columns, path, **options):
    data_frame(with_text_for(columns, "duration")).to_csv(path, **options)


def _pandas_workbook(columns, path, engine):
    data_frame(with_text_for(columns, "identifier", "duration")).to_excel(path, index=False, engine=engine)


def _pandas_parquet(columns, path):
    data_frame(columns).to_parquet(path)


def _arrow_table(columns):
    arrays = {}
    for name, kind, values, levels in columns:
        if levels:
            places = [None if value is None else levels.index(value) for value in values]
            arrays[name] = pa.DictionaryArray.from_arrays(pa.array(places, pa.int8()), levels)
        else:
            arrays[name] = pa.array(values, _ARROW_TYPES.get(kind))
    return pa.table(arrays)


def _arrow_parquet(columns, path):
    pq.write_table(_arrow_table(columns), path, row_group_size=7)


def _arrow_text(columns, path):
    from pyarrow.csv import write_csv

    write_csv(_arrow_table(with_text_for(columns, "duration")), path)


def _xlsxwriter(columns, path):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        for at, column in enumerate(with_text_for(columns, "identifier")):
            shown_as = book.add_format({"num_format": _EXCEL_FORMATS.get(column.kind, "General")})
            sheet.write(0, at, column.name)
            sheet.write_column(1, at, column.values, shown_as)


def _openpyxl(columns, path, iso_dates=False):
    book = openpyxl.Workbook(iso_dates=iso_dates)
    columns = with_text_for(columns, "identifier")
    book.active.append([column.name for column in columns])
    for row in zip(*(column.values for column in columns), strict=True):
        book.active.append(row)
    book.save(path)


def _pyreadstat(columns, path):
    is_sas = path.suffix == ".xpt"
    # SAS keeps its labels in another file.
    columns = with_text_for(columns, "identifier", "truth", *(["label"] if is_sas else []))
    series, labels, formats = {}, {}, {}
    for name, kind, values, levels in columns:
        if kind == "label":
            labels[name] = dict(enumerate(levels, start=1))
            values = [None if value is None else levels.index(value) + 1 for value in values]
        elif kind == "code":
            labels[name] = {level: str(level) for level in levels}
        elif kind == "duration":
            unit = dt.timedelta(milliseconds=1) if path.suffix == ".dta" else dt.timedelta(seconds=1)
            values = [None if value is None else value / unit for value in values]
            formats[name] = {".sav": "TIME10", ".dta": "%tcHH:MM:SS", ".xpt": "TIME10."}[path.suffix]
        series[name] = pd.Series(
            values, dtype=object if kind in ("words", "date", "moment", "time") else float
        )
    frame = pd.DataFrame(series)
    if is_sas:
        pyreadstat.write_xport(frame, str(path), variable_format=formats)
    else:
        write = pyreadstat.write_sav if path.suffix == ".sav" else pyreadstat.write_dta
        write(frame, str(path), variable_value_labels=labels, variable_format=formats)


def _pandas_stata(columns, path):
    columns = with_text_for(columns, "identifier", "truth", "time", "duration")
    dates = {column.name: {"date": "td", "moment": "tc"}.get(column.kind) for column in columns}
    dates = {name: unit for name, unit in dates.items() if unit}
    frame = data_frame(columns).astype(dict.fromkeys(dates, "datetime64[ns]"))
    with warnings.catch_warnings(action="ignore", category=pd.errors.ValueLabelTypeMismatch):
        frame.to_stata(path, write_index=False, convert_dates=dates, version=118)


def write_to_database(columns, url, name):
    """Make a table of this name in a database."""
    engine = sa.create_engine(url.replace("postgresql:", "postgresql+psycopg:"), poolclass=sa.NullPool)
    if engine.dialect.name != "postgresql":
        # The others have no truth values, and no durations of any length.
        columns = with_text_for(columns, "truth", "duration")
    if engine.dialect.name == "sqlite":
        columns = with_text_for(columns, "time")
    fields = [sa.Column(column.name, _SQL_TYPES[column.kind]) for column in columns]
    table = sa.Table(name, sa.MetaData(), *fields)
    rows = zip(*(column.values for column in columns), strict=True)
    with engine.begin() as connection:
        table.create(connection)
        connection.execute(table.insert(), [dict(zip(table.c.keys(), row, strict=True)) for row in rows])


def write_with_r(tables, folder):
    """Have R save each table, of a dict by name, in a subfolder of that name. One R process does them all."""
    described = {
        name: [column._asdict() for column in with_text_for(columns, "identifier")]
        for name, columns in tables.items()
    }

    def plain(value):
        return value.total_seconds() if isinstance(value, dt.timedelta) else str(value)

    (folder / "tables.json").write_text(json.dumps(described, default=plain))
    subprocess.run(["Rscript", Path(__file__).with_suffix(".R")], cwd=folder, check=True)


# Each takes the columns and a path, and is keyed by the name of its file.
WRITERS = {
    "pandas.csv": partial(_pandas_text, index=False),
    "pandas-index.csv": _pandas_text,
    "pandas-german.csv": partial(_pandas_text, index=False, sep=";", decimal=",", encoding="utf-8-sig"),
    "pandas-utf16.tsv": partial(_pandas_text, index=False, sep="\t", encoding="utf-16", na_rep="NA"),
    "pandas-quoted.csv.gz": partial(_pandas_text, index=False, quoting=csv.QUOTE_ALL, lineterminator="\r\n"),
    "pandas-xlsxwriter.xlsx": partial(_pandas_workbook, engine="xlsxwriter"),
    "pandas-openpyxl.xlsx": partial(_pandas_workbook, engine="openpyxl"),
    "pandas.parquet": _pandas_parquet,
    "pandas.dta": _pandas_stata,
    "pyarrow.parquet": _arrow_parquet,
    "pyarrow.csv": _arrow_text,
    "xlsxwriter.xlsx": _xlsxwriter,
    "openpyxl.xlsx": _openpyxl,
    "openpyxl-iso.xlsx": partial(_openpyxl, iso_dates=True),
    "pyreadstat.sav": _pyreadstat,
    "pyreadstat.dta": _pyreadstat,
    "pyreadstat.xpt": _pyreadstat,
}
