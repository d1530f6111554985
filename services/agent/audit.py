"""Writes a site's audit log: one line of JSON for each answer, each request and each decision on one.

Every line has `asked` and `sent`, so that a script can treat all lines alike. The log may be shown to people
who may not see the table, so no text that is passed in may quote a patient's values.
"""

import getpass
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal, Self

from fedlsq.messages.jobs import JobNote
from fedlsq.messages.masked import PLAN
from fedlsq.messages.pool import POOL
from fedlsq.messages.study import OFFER, PLAN_JOBS
from fedlsq.services.folder import AUDIT_FILE, make_private
from fedlsq.shards.atomic import append_whole, cut_torn_line, is_own_file, write_atomically
from fedlsq.solvers.errors import InputError, PrivateInputError
from fedlsq.solvers.exchange import Array, Request, Survey

FORMAT_VERSION = 1
LINE_START = f'{{"format_version": {FORMAT_VERSION}, "time": "'
# If a study's agent was given --audit, this file in its folder holds the log's path, for other commands.
_POINTER_FILE = "audit.path"
# The parts of a question that are long, and say nothing about what this site sends.
_LEFT_OUT = (POOL, PLAN_JOBS)


class Audit:
    """An audit log. Each line is written before its answer leaves, and if it cannot be, the answer stays.

    The agent calls `sent`, `sent_again` and `refused` for its answers, and `requested` when it puts something
    before its operator. The operator's command calls `decided`. Each raises PrivateInputError if the line
    cannot be written.
    """

    def __init__(self, path: Path, is_agent: bool = True) -> None:
        self._path = path
        self._design: str | None = None
        # The last answer's line, from after its time.
        self._last = ""
        # The job, the kind of answer and the design of the last line that was forced onto the disk.
        self._synced: object = None
        self._append("")
        self._is_file = is_own_file(path)
        if self._is_file:
            self._take_over(is_agent)

    @classmethod
    def for_agent(cls, folder: Path, elsewhere: Path | None) -> Self:
        """Open the log of a study's agent: in its folder, unless --audit has put it `elsewhere`."""
        audit = cls(elsewhere or folder / AUDIT_FILE)
        path = audit._path.absolute()
        if elsewhere is None or not audit._is_file:
            (folder / _POINTER_FILE).unlink(missing_ok=True)
        elif log_path(folder) != path:
            write_atomically(folder / _POINTER_FILE, lambda stream: stream.writelines([bytes(path)]))
        return audit

    @classmethod
    def for_operator(cls, folder: Path) -> Self:
        """Open the log of the agent that has this folder, and that may be running, to add decisions to it."""
        return cls(log_path(folder), is_agent=False)

    def sent(
        self, query: Request | Survey, share: Mapping[str, Any], context: Mapping[str, Any] = {}
    ) -> None:
        """Record an answer. In a study, `context` holds `job` and `analyst`, and may hold `remarks`."""
        if isinstance(query, Survey):
            (report,) = share.values()
            sent = {"kind": "report", "bytes": len(json.dumps(report)), "fields": sorted(report)}
            if list(report) == [POOL]:
                sent = {"kind": "sealed counts", "bytes": len(report[POOL])}
        else:
            kind = "masked sum" if PLAN in query.options else "sum"
            size = sum(array.nbytes for array in share.values())
            sent = {"kind": kind, "bytes": size, "arrays": _shapes(share)}
        self._record_answer(query, context, sent)

    def refused(self, query: Request | Survey, reason: str, context: Mapping[str, Any] = {}) -> None:
        """Record a refusal, with the reason as the server is told it."""
        sent = {"kind": "refusal", "bytes": len(reason.encode()), "reason": reason}
        self._record_answer(query, context, sent)

    def sent_again(self) -> None:
        """Record that the last answer's query was asked and answered once more."""
        self._append(_dated(self._last))

    def requested(self, request: int, about: str, note: JobNote | None = None) -> None:
        """Record that the request with this number now waits for the operator. Call it once a request.

        `about` completes "The operator was asked to", as in "approve the job" or "accept an update of the
        data". `note` is the job that led to the request, if any did.
        """
        self._record_request({"id": request, "about": about, "state": "pending"}, note)

    def decided(
        self, request: int, state: Literal["accepted", "denied"], about: str, note: JobNote | None = None
    ) -> None:
        """Record a decision on a request, under the name of the user who runs this process.

        `about` and `note` are as for `requested`. Call it inside the transaction that stores the decision, so
        that none takes effect that the log lacks.
        """
        self._record_request({"id": request, "about": about, "state": state, "by": _user()}, note)

    def _take_over(self, is_agent: bool) -> None:
        """Check that the file is an audit log, and see to it that the next line starts on a fresh one."""
        with self._path.open("rb") as stream:
            if not LINE_START.encode().startswith(stream.read(len(LINE_START))):
                raise InputError(f"--audit would add to {self._path}, which is not an audit log")
        make_private(self._path)
        # Any other process might cut a line that the agent is just writing.
        if is_agent:
            with suppress(OSError):  # A log may be kept where it can only grow.
                cut_torn_line(self._path)
        if _ends_in_torn_line(self._path):
            self._append("\n")

    def _record_answer(
        self, query: Request | Survey, context: Mapping[str, Any], sent: dict[str, Any]
    ) -> None:
        asked: dict[str, Any]
        if isinstance(query, Survey):
            asked = {
                "question": {name: value for name, value in query.question.items() if name not in _LEFT_OUT}
            }
            if query.scope is not None and OFFER in query.question:
                asked["job"] = query.scope.job
        else:
            options = {name: value for name, value in query.options.items() if name not in (PLAN, POOL)}
            asked = {"operation": query.operation, "options": options, "arrays": _shapes(query.arrays)}
            if query.design != self._design:
                asked["design"] = query.design
        design = asked.get("design", self._design)
        line = _undated({**context, "asked": asked, "sent": sent})
        # A sync in every round would slow a solve down. With these, a power cut loses only further rounds.
        news = (context.get("job"), sent["kind"], design)
        self._append(_dated(line), syncs=news != self._synced)
        self._last, self._design, self._synced = line, design, news

    def _record_request(self, request: dict[str, Any], note: JobNote | None) -> None:
        fields: dict[str, Any] = {"asked": {}, "sent": {"kind": "nothing", "bytes": 0}, "request": request}
        if note is not None:
            fields = {"job": note.id, "analyst": note.analyst, **fields}
            fields["asked"] = {"job": note.model_dump_json(exclude_defaults=True, exclude={"pool"})}
        self._append(_dated(_undated(fields)), syncs=True)

    def _append(self, text: str, syncs: bool = False) -> None:
        try:
            with open(self._path, "ab", buffering=0, opener=_open_private) as stream:
                append_whole(stream, text.encode())
                if syncs and self._is_file:
                    os.fsync(stream.fileno())
        except OSError as error:
            message = f"cannot write the audit log {self._path}: {error.strerror}"
            raise PrivateInputError(message, "it cannot write its audit log") from error


def log_path(folder: Path) -> Path:
    """Where the agent that has this --study folder keeps its audit log."""
    try:
        return Path(os.fsdecode((folder / _POINTER_FILE).read_bytes()))
    except OSError:
        return folder / AUDIT_FILE


def _undated(fields: Mapping[str, Any]) -> str:
    return json.dumps(fields).removeprefix("{")


def _dated(undated: str) -> str:
    now = datetime.now(UTC).isoformat(timespec="milliseconds")
    return f'{LINE_START}{now}", {undated}\n'


def _shapes(arrays: Mapping[str, Array]) -> dict[str, list[int]]:
    return {name: list(array.shape) for name, array in arrays.items()}


def _open_private(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)


def _ends_in_torn_line(path: Path) -> bool:
    with path.open("rb") as stream:
        if stream.seek(0, os.SEEK_END) == 0:
            return False
        stream.seek(-1, os.SEEK_END)
        return stream.read(1) != b"\n"


def _user() -> str | None:
    """The login name of whoever runs this command, looking through sudo. None if the system knows of none."""
    try:
        return os.environ.get("SUDO_USER") or getpass.getuser()
    except (KeyError, OSError):
        return None
