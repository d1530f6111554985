"""Dates, times and durations mean the same in every format, however they are displayed."""

import datetime as dt
import subprocess

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import xlsxwriter
import xlwt

import fedlsq
from fedlsq.shards.tables.files import open_table
from fedlsq.shards.text.options import TableOptions
from fedlsq.solvers.errors import InputError

DAY, MOMENT = dt.datetime(1959, 3, 2), dt.datetime(2024, 1, 31, 8, 30, 15, 250_000)
DAY_AND_MOMENT = ["1959-03-02", "2024-01-31 08:30:15.250000"]
SECONDS, DURATIONS = [3600, 25 * 3600, -90.5], ["01:00:00", "25:00:00", "-00:01:30.500000"]


def since(origin, unit, moments=(DAY, MOMENT)):
    return [(moment - dt.datetime(*origin)) / dt.timedelta(**{unit: 1}) for moment in moments]


def cells(table, name):
    return next(table.chunks([name]))[name].dropna().tolist()


def write(path, columns):
    """Write columns that are given as {display format: numbers}, each with a missing value at its end."""
    frame = pd.DataFrame({f"c{at}": pd.Series(each, dtype=float) for at, each in enumerate(columns.values())})
    writer = getattr(pyreadstat, "write_" + path.suffix[1:].replace("xpt", "xport"))
    frame = frame.reindex(range(len(frame) + 1)).assign(row=1)
    writer(frame, str(path), variable_format=dict(zip(frame, columns, strict=False)))
    return path


DAYS = since((1960, 1, 1), "days", [DAY, dt.datetime(2024, 1, 31)]), ["1959-03-02", "2024-01-31"]
CASES = {
    "dta": [
        ("%td %tdDD/NN/CCYY %-tdMon_dd,_CCYY %d %dD_m_Y", *DAYS),
        (
            "%tc %tcCCYY-NN-DD_HH:MM %tcDDmonCCYY %tcHH:MM",
            since((1960, 1, 1), "milliseconds"),
            DAY_AND_MOMENT,
        ),
        ("%tcHH:MM:SS %tcHh:MM_am %tcMM:SS.sss", [1000 * each for each in SECONDS], DURATIONS),
        # By 2024 there had been 27 leap seconds.
        ("%tC", np.add(since((1960, 1, 1), "milliseconds"), [0, 27_000]), DAY_AND_MOMENT),
        ("%tw", [-1, 53], ["1959-12-24", "1961-01-08"]),
        ("%tm %tmMon_CCYY", [-1, 769], ["1959-12-01", "2024-02-01"]),
        ("%tq", [-1, 5], ["1959-10-01", "1961-04-01"]),
        ("%th", [-1, 3], ["1959-07-01", "1961-07-01"]),
        ("%ty %tg %9.0g %10.2fc", [2023, 2024], [2023, 2024]),
    ],
    "sav": [
        (
            "DATE9 ADATE10 EDATE8 JDATE7 SDATE10 QYR8 MOYR8 WKYR10 DATETIME22 YMDHMS21.1",
            since((1582, 10, 14), "seconds"),
            DAY_AND_MOMENT,
        ),
        ("TIME8 TIME10 DTIME11 MTIME8", SECONDS, DURATIONS),
        ("WKDAY9 MONTH9 F8.2 DOLLAR8", [1, 7], [1, 7]),
    ],
    "xpt": [
        (
            "DATE11. yymmdd10. DDMMYYP8. MONYY7. WORDDATE. YYQ6. E8601DA10. NLDATE20. EURDFDD10. JULIAN7.",
            *DAYS,
        ),
        (
            "DATETIME22.3 DTDATE9. DTMONYY7. DATEAMPM. E8601DT19. E8601DN. MDYAMPM. NLDATM30. TOD8.",
            since((1960, 1, 1), "seconds"),
            DAY_AND_MOMENT,
        ),
        ("TIME8. TIME12.2 HHMM5. MMSS8. HOUR4. E8601TM8. TOD5. TIMEAMPM11.", SECONDS, DURATIONS),
        ("BEST12. DOLLAR8.2 DAYSFMT. YEARGRP.", [1, 7], [1, 7]),
    ],
}


@pytest.mark.parametrize("kind", CASES)
def test_every_display_format_of_a_statistical_file(tmp_path, kind):
    stored = {shown: numbers for formats, numbers, _ in CASES[kind] for shown in formats.split()}
    expected = {shown: texts for formats, _, texts in CASES[kind] for shown in formats.split()}
    table = open_table(write(tmp_path / f"t.{kind}", stored))
    assert {shown: cells(table, f"c{at}") for at, shown in enumerate(stored)} == expected


def test_milliseconds_at_one_site_and_days_at_another_give_one_slope(tmp_path):
    days = np.arange(20_000.0, 20_040)
    for name, shown, unit in (("a", "%tcCCYY-NN-DD_HH:MM", 86_400_000), ("b", "%tdDD/NN/CCYY", 1)):
        frame = pd.DataFrame({"y": 0.19 * days, "seen": days * unit})
        pyreadstat.write_dta(frame, str(tmp_path / f"{name}.dta"), variable_format={"seen": shown})
    model = fedlsq.fit("y ~ as.numeric(seen)", [tmp_path / "a.dta", tmp_path / "b.dta"])
    assert model.x[1] == pytest.approx(0.19)


def test_a_bad_date_matters_only_where_it_is_used_as_one(tmp_path):
    days = (np.datetime64("20214-05-06") - np.datetime64("1582-10-14")).astype(float)
    good = since((1582, 10, 14), "seconds", [DAY])
    table = open_table(write(tmp_path / "t.sav", {"DATE11": [*good, days * 86_400, 1e300], "F8": [1, 2, 4]}))
    assert cells(table.for_fitting(), "c1") == [1, 2, 4]
    with pytest.raises(InputError, match="row 2, column 'c0': '20214-05-06' is not a date"):
        table.days("c0")


def test_codes_gives_a_durations_seconds_and_a_business_calendars_numbers(tmp_path):
    path = write(tmp_path / "t.dta", {"%tcHH:MM": [90_000_000], "%tbnyse": [12]})
    with pytest.raises(InputError, match=r"'c1' has dates of a business calendar.*--codes"):
        cells(open_table(path), "c1")
    table = open_table(path, TableOptions(codes=("c0", "c1")))
    assert (cells(table, "c0"), cells(table, "c1")) == ([25 * 3600], [12])


def write_workbook(path, columns, from_1904):
    if path.suffix == ".xls":
        book = xlwt.Workbook()
        book.dates_1904 = from_1904
        sheet = book.add_sheet("data")
        styles = [xlwt.easyxf(num_format_str=shown) for shown in columns]
    else:
        book = xlsxwriter.Workbook(path, {"date_1904": from_1904})
        sheet = book.add_worksheet()
        styles = [book.add_format({"num_format": shown}) for shown in columns]
    for at, numbers in enumerate(columns.values()):
        sheet.write(0, at, f"c{at}")
        for row, number in enumerate(numbers, start=1):
            sheet.write(row, at, number, styles[at])
    if path.suffix == ".xls":
        book.save(path)
    else:
        book.close()
    return path


@pytest.mark.parametrize("from_1904", [False, True])
@pytest.mark.parametrize("kind", ["xlsx", "xls"])
def test_every_display_format_of_a_workbook(tmp_path, kind, from_1904):
    serials = since((1904, 1, 1) if from_1904 else (1899, 12, 30), "days")
    dates = ["dd/mm/yyyy", "mmm-yy", "yyyy-mm-dd hh:mm", "h:mm AM/PM"]
    if kind == "xlsx":
        dates.append(31)  # The number of a built-in format for Chinese and Japanese dates.
    times = ["h:mm", "[h]:mm:ss", "mm:ss", '[$-409]hh:mm" daily"']
    stored = dict.fromkeys(dates, serials) | {shown: [each / 86_400 for each in SECONDS] for shown in times}
    stored |= {"0.00": [1.5, 7, 2], "d-mmm-yy": [1e9]}
    path = write_workbook(tmp_path / f"t.{kind}", stored, from_1904)
    table = open_table(path, TableOptions(header_row=1))
    found = [cells(table, f"c{at}") for at in range(len(stored) - 1)]
    assert found == [DAY_AND_MOMENT] * len(dates) + [DURATIONS] * len(times) + [[1.5, 7, 2]]


@pytest.mark.slow
def test_what_haven_writes(tmp_path):
    script = """
    t <- data.frame(day = as.Date("1959-03-02"), at = as.POSIXct("2024-01-31 08:30:15", tz = "UTC"),
                    long = hms::hms(hours = 25))
    haven::write_sav(t, "t.sav"); haven::write_xpt(t, "t.xpt"); haven::write_sas(t, "t.sas7bdat")
    haven::write_dta(t[1:2], "t.dta"); write.csv(t, "t.csv", row.names = FALSE)
    """
    subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=True)
    expected = {"day": ["1959-03-02"], "at": ["2024-01-31 08:30:15"], "long": ["25:00:00"]}
    for kind in ("sav", "xpt", "sas7bdat", "dta", "csv"):
        table = open_table(tmp_path / f"t.{kind}", TableOptions(header_row=1))
        assert len(table.names) == (2 if kind == "dta" else 3)
        for name in table.names:
            assert cells(table, name) == expected[name], kind
