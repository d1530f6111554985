"""Read the lines of an audit log, from any release, and find those that are damaged.

Nothing here knows the kinds of job or of answer, so a log from a later release is read too.
"""

import json
import re
from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

from pydantic import BaseModel, Field

from fedlsq.services.agent.audit import LINE_START
from fedlsq.solvers.errors import InputError

_START = re.compile(re.escape(LINE_START.encode()) + rb'(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}\+00:00)", ')
# How many torn lines in a row a whole one is looked for behind.
_MOST_TORN = 20


class LoggedNote(BaseModel, strict=True):
    """A job of a study, as the site was told it."""

    study: str
    id: int
    analyst: str
    spec: dict[str, Any]


class Asked(BaseModel, strict=True):
    # None for a request for sums, and for a line about the operator.
    question: dict[str, Any] | None = None
    job: str | None = None


class Sent(BaseModel, strict=True):
    kind: str
    bytes: int
    reason: str = ""


class RequestStep(BaseModel, strict=True):
    """That a request was put before the operator, or was decided."""

    id: int
    about: str
    state: str
    by: str | None = None


class Line(BaseModel, strict=True):
    """One line of the log, but for its time."""

    job: int | None = None
    analyst: str | None = None
    remarks: list[str] = Field(default_factory=list)
    asked: Asked
    sent: Sent
    request: RequestStep | None = None

    @cached_property
    def note(self) -> LoggedNote | None:
        """The job that the line spells out. None if it has none, or the server sent nonsense for it."""
        if self.asked.job is None:
            return None
        try:
            note = LoggedNote.model_validate_json(self.asked.job)
            json.dumps(note.spec, allow_nan=False)
        except ValueError:
            return None
        return note


def read_lines(path: Path, on_damage: Callable[[int], None]) -> Iterator[tuple[str, Line]]:
    """Yield the time and the content of each whole line. `on_damage` is told the number of each other one."""
    has_whole_line = has_damage = False
    try:
        with path.open("rb") as stream:
            for number, text in enumerate(stream, 1):
                found = _whole(text, _START.match(text))
                if found is None and not text.isspace():
                    on_damage(number)
                    has_damage = True
                    found = _behind_damage(text)
                if found is not None:
                    has_whole_line = True
                    yield found
    except OSError as error:
        raise InputError(f"cannot read the audit log {path}: {error.strerror}") from error
    if has_damage and not has_whole_line:
        raise InputError(
            f"{path} is not an audit log as an agent wrote it, or is from a newer release of fedlsq"
        )


def _whole(text: bytes, start: re.Match[bytes] | None) -> tuple[str, Line] | None:
    """Read a line from its `start` to the end of the text."""
    if start is None:
        return None
    line = _parsed(text[start.end() :])
    return None if line is None else (start[1].decode(), line)


def _behind_damage(text: bytes) -> tuple[str, Line] | None:
    """Find the line that was appended to a torn one, as fedlsq 0.1 did, or to the zeros of a power cut."""
    for start, _ in zip(_START.finditer(text, 1), range(_MOST_TORN), strict=False):
        if found := _whole(text, start):
            return found
    return None


# A long log is mostly the rounds of a few jobs, whose lines differ only in their time.
@lru_cache(maxsize=16)
def _parsed(after_time: bytes) -> Line | None:
    try:
        return Line.model_validate(json.loads("{" + after_time.decode()))
    except (ValueError, RecursionError):
        return None
