"""Read text as dates, in days since 1970."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

ORDERS = ("dmy", "mdy")
_EPOCH = datetime(1970, 1, 1)
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d.*)?", re.ASCII)
_CLOCK = r"(?:[ :,]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?)?"
# A year has four digits, as two would leave the century to be guessed.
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
    """Of 2024-01-31, with or without a time. One with an offset counts in UTC."""
    if not isinstance(text, str) or not _ISO.fullmatch(text):
        return None
    try:
        moment = datetime.fromisoformat(text)
        return _days(moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment)
    except (ValueError, OverflowError):
        return None


def read_days(text: str, order: str) -> float | None:
    """`order` says how to take 01/02/2024."""
    if (days := iso_days(text)) is not None:
        return days
    if (found := next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)) is None:
        return None
    parts = found.groupdict("0")
    if "first" in parts:
        parts |= dict(
            zip(("day", "month")[:: 1 if order == "dmy" else -1], found.group("first", "other"), strict=True)
        )
    named = [at for at, name in enumerate(_MONTHS, 1) if name.startswith(parts["month"].lower())]
    hour = int(parts["hour"])
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"].lower() == "pm")
    try:
        month = named[0] if named else int(parts["month"])
        moment = datetime(int(parts["year"]), month, int(parts["day"]), hour, int(parts["minute"]))
        return _days(moment + timedelta(seconds=float(parts["second"])))
    except (ValueError, OverflowError):
        return None


def looks_like_dates(texts: Iterable[str]) -> bool:
    """Most of them, so that a stray cell is reported as one."""
    found = [any(read_days(text, order) is not None for order in ORDERS) for text in texts]
    return 2 * sum(found) >= len(found) > 0


def _days(moment: datetime) -> float:
    return (moment - _EPOCH) / timedelta(days=1)
