"""Reads text as a date, which is returned as a number of days since 1970."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

# The two ways to read 01/02/2024: with the day first, or with the month first.
ORDERS = ("dmy", "mdy")
_EPOCH = datetime(1970, 1, 1)
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d.*)?", re.ASCII)
_CLOCK = r"(?:[ :,]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?)?"
# These match 2024/1/31, 31JAN2024, Jan 31, 2024 and 31.01.2024, each with or without a time of day. A year
# must have four digits, as two would leave the century to be guessed.
_FORMS = [
    re.compile(date + _CLOCK, re.ASCII | re.IGNORECASE)
    for date in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<day>\d\d?)[-/. ]*(?P<month>[a-z]{3,9})[-/., ]*(?P<year>\d{4})",
        r"(?P<month>[a-z]{3,9})[. ]+(?P<day>\d\d?)[, ]+(?P<year>\d{4})",
        r"(?P<first>\d\d?)[-/.] ?(?P<other>\d\d?)[-/.] ?(?P<year>\d{4})",
    )
]


def iso_days(text: object) -> float | None:
    """Read a date such as 2024-01-31, with or without a time. Return None for anything else.

    A time with an offset is converted to UTC.
    """
    if not isinstance(text, str) or not _ISO.fullmatch(text):
        return None
    try:
        moment = datetime.fromisoformat(text)
        return _days(moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment)
    except (ValueError, OverflowError):
        return None


def read_days(text: str, order: str) -> float | None:
    """Read a date in any known form, or return None. `order` says how to take 01/02/2024."""
    if (days := iso_days(text)) is not None:
        return days
    for form in _FORMS:
        if found := form.fullmatch(text):
            try:
                return _days(_moment(found, order))
            except (ValueError, OverflowError):
                return None
    return None


def _moment(found: re.Match[str], order: str) -> datetime:
    """The moment that a match of one of the forms stands for. Raises ValueError if there is no such date."""
    parts = found.groupdict(default="0")
    if "first" not in parts:
        day, month = parts["day"], parts["month"]
    elif order == "dmy":
        day, month = parts["first"], parts["other"]
    else:
        month, day = parts["first"], parts["other"]
    hour = int(parts["hour"])
    if found["half"]:
        hour %= 12
        if found["half"].lower() == "pm":
            hour += 12
    minute = datetime(int(parts["year"]), _month_number(month), int(day), hour, int(parts["minute"]))
    return minute + timedelta(seconds=float(parts["second"]))


def _month_number(month: str) -> int:
    """The number of a month that is given in digits, or by the start of its English name."""
    for number, name in enumerate(_MONTHS, start=1):
        if name.startswith(month.lower()):
            return number
    return int(month)


def reads_as_date(text: str) -> bool:
    """Whether a text is a date with its day and month in either order."""
    return any(read_days(text, order) is not None for order in ORDERS)


def looks_like_dates(texts: Iterable[str]) -> bool:
    """Whether at least half of these texts are dates.

    Not all need be, so that a stray cell is later reported as a fault in a column of dates.
    """
    found = [reads_as_date(text) for text in texts]
    return 2 * sum(found) >= len(found) > 0


def _days(moment: datetime) -> float:
    return (moment - _EPOCH) / timedelta(days=1)
