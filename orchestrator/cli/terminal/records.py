"""The log of `fedlsq --for-program`: one JSON object on each line of standard error.

A program that runs the command, as the R package does, reads these records and never a message's words.
"""

import json
from typing import Any

from fedlsq.messages.text import printable
from fedlsq.shards.locations import without_passwords
from fedlsq.solvers.errors import FederationError, SitesError

FORMAT_VERSION = 1
_WARNING = "warning: "

_is_on = False


def switch(is_on: bool) -> None:
    """Choose between records and plain lines, for the rest of this process."""
    global _is_on
    _is_on = is_on


def are_on() -> bool:
    return _is_on


def record(kind: str, **fields: Any) -> str:
    """Write one record, in ASCII and without its line end."""
    return json.dumps({"format_version": FORMAT_VERSION, "kind": kind, **fields}, allow_nan=False)


def record_of_line(line: str) -> str:
    """Turn a line of the plain log into a warning or a notice."""
    if line.lstrip().startswith(_WARNING):
        return record("warning", message=printable(line.lstrip().removeprefix(_WARNING)))
    return record("notice", message=printable(line))


def record_of_error(lines: list[str], error: BaseException) -> str:
    """Describe the error that ends the command. `lines` are those that a person would be shown."""
    message = "\n".join(map(printable, lines))
    if not isinstance(error, SitesError):
        cause = "federation" if isinstance(error, FederationError) else "input"
        return record("error", message=message, cause=cause)
    cause = "refusal" if any(error.rules.values()) else "input"
    reasons = {party: without_passwords(reason) for party, reason in error.reasons.items()}
    return record("error", message=message, cause=cause, rules=error.rules, reasons=reasons)
