"""A site's own record of what it was asked and what it sent: one line of JSON for each answer."""

import json
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from fedlsq.messages.masked import PLAN
from fedlsq.messages.study import OFFER
from fedlsq.shards.atomic import append_whole, cut_torn_line, is_own_file
from fedlsq.solvers.errors import InputError, PrivateInputError
from fedlsq.solvers.exchange import Array, Request, Survey

FORMAT_VERSION = 1
_LINE_START = b'{"format_version": %d, "time": "' % FORMAT_VERSION


class Audit:
    """Each line is written before its answer leaves. If it cannot be, the answer stays."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._design: str | None = None
        self._last = ""
        self._append("")
        if is_own_file(path):
            with path.open("rb") as stream:
                if not _LINE_START.startswith(stream.read(len(_LINE_START))):
                    raise InputError(f"--audit would add to {path}, which is not an audit log")
            with suppress(OSError):  # A log may be kept where it can only grow.
                cut_torn_line(path)

    def sent(
        self, query: Request | Survey, share: Mapping[str, Any], context: Mapping[str, Any] = {}
    ) -> None:
        if isinstance(query, Survey):
            (report,) = share.values()
            self._record(
                query, context, {"kind": "report", "bytes": len(json.dumps(report)), "fields": sorted(report)}
            )
        else:
            kind = "masked sum" if PLAN in query.options else "sum"
            size = sum(array.nbytes for array in share.values())
            self._record(query, context, {"kind": kind, "bytes": size, "arrays": _shapes(share)})

    def refused(self, query: Request | Survey, reason: str, context: Mapping[str, Any] = {}) -> None:
        self._record(query, context, {"kind": "refusal", "bytes": len(reason.encode()), "reason": reason})

    def sent_again(self) -> None:
        """The last line once more, at this time."""
        now = datetime.now(UTC).isoformat(timespec="milliseconds")
        self._append(f'{_LINE_START.decode()}{now}", {self._last}\n')

    def _record(self, query: Request | Survey, context: Mapping[str, Any], sent: dict[str, Any]) -> None:
        asked: dict[str, Any]
        if isinstance(query, Survey):
            asked = {"question": query.question}
            if query.scope is not None and OFFER in query.question:
                asked["job"] = query.scope.job
        else:
            options = {name: value for name, value in query.options.items() if name != PLAN}
            asked = {"operation": query.operation, "options": options, "arrays": _shapes(query.arrays)}
            if query.design != self._design:
                asked["design"] = query.design
        self._last = json.dumps({**context, "asked": asked, "sent": sent}).removeprefix("{")
        self.sent_again()
        self._design = asked.get("design", self._design)

    def _append(self, text: str) -> None:
        try:
            with self._path.open("ab", buffering=0) as stream:
                append_whole(stream, text.encode())
        except OSError as error:
            message = f"cannot write the audit log {self._path}: {error.strerror}"
            raise PrivateInputError(message, "it cannot write its audit log") from error


def _shapes(arrays: Mapping[str, Array]) -> dict[str, list[int]]:
    return {name: list(array.shape) for name, array in arrays.items()}
