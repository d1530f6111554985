"""Write stored dates, times and durations as text, so that they read the same from every format.

SPSS, Stata and SAS store each of them as a plain number. Only a column's display format shows that the
number is a date, and what it counts. A date becomes `2024-01-31`, or `2024-01-31 08:30:00` if it has a time.
A time of day or a duration becomes `08:30:00` or `25:00:00`: the formats do not tell these two apart.
"""

import bisect
import datetime
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

SECONDS_IN_A_DAY = 86_400
# A format that shows only hours and minutes may hide a date. No duration in such a format is this long.
LONGEST_DURATION_SECONDS = 366 * SECONDS_IN_A_DAY
_MICROSECONDS = 10**6
# Beyond some 100,000 years from its origin, a number is no date that numpy could write.
_MOST_SECONDS = 3e12
_SPSS_ORIGIN = "1582-10-14"
_STATA_AND_SAS_ORIGIN = "1960-01-01"
# Each of these months began just after a leap second.
_AFTER_LEAP_SECONDS = (
    "1972-07 1973-01 1974-01 1975-01 1976-01 1977-01 1978-01 1979-01 1980-01 1981-07 1982-07 1983-07 "
    "1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01 2006-01 2009-01 "
    "2012-07 2015-07 2017-01"
)


def duration_text(duration: datetime.timedelta) -> str:
    """Write a duration as a time of day is written, but with hours that go on past 24."""
    sign = "-" if duration < datetime.timedelta(0) else ""
    hours, rest = divmod(abs(duration), datetime.timedelta(hours=1))
    minutes, seconds = divmod(rest.seconds, 60)
    fraction = f".{rest.microseconds:06}" if rest.microseconds else ""
    return f"{sign}{hours:02}:{minutes:02}:{seconds:02}{fraction}"


def date_text(origin: str, microseconds: int) -> str:
    """Write the moment that lies so long after `origin`. A mistyped year such as 20214 is written too."""
    moment = np.datetime64(origin, "us") + np.timedelta64(microseconds, "us")
    return str(moment).replace("T", " ").removesuffix(".000000").removesuffix(" 00:00:00")


@dataclass(frozen=True)
class TimeScale:
    """What the numbers in a column of dates or times count."""

    # "clock" is a format that shows a time of day, and is used on dates as well as on times.
    kind: Literal["date", "duration", "clock"]
    # Turns a stored number into the seconds since `origin`.
    seconds: Callable[[float], float]
    origin: str = _STATA_AND_SAS_ORIGIN
    # How many decimals of a second the stored numbers are precise to.
    decimals: int = 6

    def holds_durations(self, numbers: list[float]) -> bool:
        """Whether a column with these numbers holds times or durations, as opposed to dates."""
        if self.kind == "clock":
            return all(abs(self.seconds(number)) < LONGEST_DURATION_SECONDS for number in numbers)
        return self.kind == "duration"

    def texts(self, numbers: list[float]) -> list[str]:
        """Write the distinct numbers of one column as dates, or else as times."""
        are_durations = self.holds_durations(numbers)
        return [self._text(number, are_durations) for number in numbers]

    def _text(self, number: float, is_duration: bool) -> str:
        if not math.isfinite(number) or abs(self.seconds(number)) > _MOST_SECONDS:
            return f"out of range ({number:g})"
        whole, fraction = divmod(self.seconds(number), 1)
        microseconds = int(whole) * _MICROSECONDS + round(round(fraction, self.decimals) * _MICROSECONDS)
        if is_duration:
            return duration_text(datetime.timedelta(microseconds=microseconds))
        return date_text(self.origin, microseconds)


def _from_days(days: float) -> float:
    return days * SECONDS_IN_A_DAY


def _from_milliseconds(milliseconds: float) -> float:
    return milliseconds / 1000


_SPSS_FORMATS = {
    "[AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS": TimeScale("date", float, _SPSS_ORIGIN, decimals=5),
    "[DM]?TIME": TimeScale("duration", float),
}

_SAS_DAYS = (
    "DATE|DAY|DOWNAME|JULDAY|JULIAN|PDJUL[GI]|MONNAME|MONTH|MONYY|QTRR?|YEAR|YYMON"
    "|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPSZ]?|(WEEK|WORD)DAT[EX]|WEEKDAY|(YY)?WEEK[UVW]"
    "|(B|E|IS)8601DA|NLDATE[A-Z]*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
    "|J?NENGO[TW]*|JDATE[A-Z]+|MINGUO|HDATE|HEBDATE"
)
_SAS_SECONDS = (
    "DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WEEKV|WKDATX|YEAR|YYQC)"
    "|(B|E|IS)8601(D[NTXZ]|LX)|NLDATM[A-Z]*|[A-Z]{3}DFDT"
)
_SAS_FORMATS = {
    _SAS_DAYS: TimeScale("date", _from_days, decimals=5),
    _SAS_SECONDS: TimeScale("date", float),
    "TIME|HHMM|HOUR|MMSS|(B|E|IS)8601(T[MXZ]|LZ)|NLTIME|NLTIMAP|JTIME[A-Z]+": TimeScale("duration", float),
    "TOD|TIMEAMPM": TimeScale("clock", float),
}


def spss_time_scale(display_format: str) -> TimeScale | None:
    """Return what a column with an SPSS format such as `ADATE10` counts, or None for plain numbers."""
    return _by_name(display_format, _SPSS_FORMATS)


def sas_time_scale(display_format: str) -> TimeScale | None:
    """Return what a column with a SAS format such as `DTDATE9.` counts, or None for plain numbers."""
    return _by_name(display_format, _SAS_FORMATS)


def _by_name(display_format: str, scales: dict[str, TimeScale]) -> TimeScale | None:
    name_without_width = display_format.strip().upper().rstrip("0123456789.")
    for names, scale in scales.items():
        if re.fullmatch(names, name_without_width):
            return scale
    return None


def stata_time_scale(display_format: str) -> TimeScale | None:
    """Return what a column with a Stata format such as `%tdDD/NN/CCYY` counts, or None for plain numbers.

    A week, month, quarter or half-year is read as its first day. `%ty` stores the year itself, a number.
    """
    found = re.fullmatch(r"%-?(?:t(?P<unit>[cCdwmqh])|d)(?P<shown>.*)", display_format)
    if found is None:
        return None
    unit = found["unit"] or "d"
    if unit not in "cC":
        return TimeScale("date", _STATA_PERIODS[unit], decimals=5)
    seconds = _from_milliseconds if unit == "c" else _without_leap_seconds
    # These are the codes for hours, minutes, seconds, am or pm, and the marks between them.
    shows_only_the_time = re.fullmatch(r"([Hh][Hh]|MM|mm|SS|s|[aApP]\.?[mM]|!.|[^A-Za-z])+", found["shown"])
    return TimeScale("clock" if shows_only_the_time else "date", seconds)


def _from_months(months: float) -> float:
    """Return the seconds from 1960 to the start of the month with this number."""
    if abs(months) > _MOST_SECONDS / (31 * SECONDS_IN_A_DAY):
        return math.inf
    month = np.datetime64("1960-01") + np.timedelta64(math.floor(months), "M")
    return _seconds_since_1960(month)


def _from_weeks(weeks: float) -> float:
    """Return the seconds from 1960 to the start of a week. In Stata, every year has exactly 52."""
    years, week = divmod(math.floor(weeks), 52)
    return _from_months(12.0 * years) + _from_days(7 * week)


def _seconds_since_1960(moment: np.datetime64) -> float:
    return float((moment - np.datetime64(_STATA_AND_SAS_ORIGIN, "s")) / np.timedelta64(1, "s"))


def _without_leap_seconds(milliseconds: float) -> float:
    """Return the calendar's seconds since 1960 for Stata's `%tC`, which also counts leap seconds."""
    seconds = _from_milliseconds(milliseconds)
    return seconds - bisect.bisect_right(_LEAP_SECONDS, seconds)


_STATA_PERIODS: dict[str, Callable[[float], float]] = {
    "d": _from_days,
    "w": _from_weeks,
    "m": _from_months,
    "q": lambda quarters: _from_months(3 * (quarters // 1)),
    "h": lambda half_years: _from_months(6 * (half_years // 1)),
}
# When each leap second began, on the count that includes the earlier ones.
_LEAP_SECONDS = [
    _seconds_since_1960(np.datetime64(month)) + earlier
    for earlier, month in enumerate(_AFTER_LEAP_SECONDS.split())
]
