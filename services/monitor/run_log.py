"""A run as JSON lines, an event a line. `--log` and `monitor --jsonl` write it, and `plot` reads it."""

import io
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, Self

from fedlsq.messages.events import EVENT, Event, RoundEvent, StartEvent
from fedlsq.shards.atomic import append_whole, check_writable, cut_torn_line, is_own_file
from fedlsq.solvers.errors import InputError

FORMAT_VERSION = 1
_LONGEST_LINE = 2**24
# How every line of a log begins. fedlsq's other JSON files begin with a version too, but no time follows it.
_LINE_START = b'{"format_version": %d, "time": ' % FORMAT_VERSION


def json_line(event: Event) -> str:
    """Return an event as one line of a log, without the line break."""
    return json.dumps({"format_version": FORMAT_VERSION} | event.model_dump())


class RunLog:
    """A listener that writes each event to a log file.

    The file is not touched until a job starts. A new run then empties it, while a resumed run or a study
    appends to it. An error in writing goes to `warn`, and does not end the run.
    """

    def __init__(self, path: Path, warn: Callable[[str], None], is_of_study: bool = False) -> None:
        check_writable(path)
        self._is_of_study = is_of_study
        self._path = path
        self._warn = warn
        self._stream: BinaryIO | None = None
        self._is_file = is_own_file(path)
        if self._is_file:
            with _opened(path) as stream:
                if not _LINE_START.startswith(stream.read(len(_LINE_START))):
                    raise InputError(f"--log would overwrite {path}, which is not a run log of this release")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._close()

    def __call__(self, event: Event) -> None:
        try:
            if isinstance(event, StartEvent):
                self._open(keeps_lines=event.resumed or self._is_of_study)
            if self._stream is not None:
                append_whole(self._stream, f"{json_line(event)}\n".encode())
        except OSError as error:
            self._close()
            self._warn(
                f"warning: the run goes on without its log: cannot write {self._path}: {error.strerror}"
            )

    def _open(self, keeps_lines: bool) -> None:
        self._close()
        if self._is_file and keeps_lines:
            cut_torn_line(self._path)
        elif self._is_file:
            self._path.write_bytes(b"")
        # Unbuffered, so that a kill loses one line at most.
        self._stream = self._path.open("ab", buffering=0)

    def _close(self) -> None:
        if self._stream is not None:
            self._stream.close()
            self._stream = None


def read_events(path: Path) -> Iterator[Event]:
    """Yield the events in a log. A last line that was cut off is skipped, and any other bad one raises."""
    with _opened(path) as raw:
        # PowerShell saves redirected output as UTF-16.
        stream = io.TextIOWrapper(raw, json.detect_encoding(raw.peek(4)), errors="replace")
        for number, line in enumerate(iter(lambda: stream.readline(_LONGEST_LINE), ""), 1):
            if line.isspace():
                continue
            try:
                record = json.loads(line)
                version = record["format_version"]
                if version == FORMAT_VERSION:
                    yield EVENT.validate_python(record)
                    continue
            except (ValueError, KeyError, TypeError, RecursionError) as error:
                is_cut_off = not line.endswith("\n") and len(line) < _LONGEST_LINE
                if number > 1 and is_cut_off:
                    return
                raise InputError(
                    f"{path}, line {number}: not an event of a run log, as --log writes"
                ) from error
            raise InputError(
                f"{path} has format_version {repr(version)[:20]}, and this release reads {FORMAT_VERSION}"
            )


def read_rounds(path: Path) -> Iterator[RoundEvent]:
    return (event for event in read_events(path) if isinstance(event, RoundEvent))


def _opened(path: Path) -> io.BufferedReader:
    try:
        return path.open("rb")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
