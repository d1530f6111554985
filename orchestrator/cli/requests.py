"""`fedlsq requests`."""

import json
import shlex
import time
from contextlib import closing
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from fedlsq.messages.text import job_title, printable
from fedlsq.services.agent.requests import OperatorRequest, Requests, open_site_database
from fedlsq.services.folder import SITE_FILE
from fedlsq.solvers.errors import InputError

FORMAT_VERSION = 1


def requests(
    folder: Annotated[Path, Argument(metavar="DIR", help="The agent's --study folder.")],
    *,
    accept: Annotated[int | None, Option(metavar="ID", help="Let this job run.")] = None,
    deny: Annotated[int | None, Option(metavar="ID", help="Refuse it.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """At a site: see who asks for what, and accept or deny it."""
    if accept is not None and deny is not None:
        raise InputError("give --accept or --deny, not both")
    if not (folder / SITE_FILE).is_file():
        raise InputError(f"{folder} is not the --study folder of an agent")
    with closing(open_site_database(folder)) as database:
        store = Requests(database)
        if accept is not None:
            listed = [store.decide(accept, "accepted")]
        else:
            listed = store.all() if deny is None else [store.decide(deny, "denied")]
    if as_json:
        print(json.dumps({"format_version": FORMAT_VERSION, "requests": [*map(_entry, listed)]}))
    else:
        # What waits comes last, where the eye falls.
        ordered = sorted(listed, key=lambda request: request.state == "pending")
        print(
            "\n\n".join(_text(request, folder) for request in ordered)
            or "nothing has been asked that needs you"
        )


def _entry(request: OperatorRequest) -> dict[str, Any]:
    note = request.note
    return {
        "id": request.id,
        "analyst": note.analyst,
        "state": request.state,
        "job": note.id,
        "time": request.time,
        **note.spec.as_asked(),
        "masked": note.masked,
        "leaves": request.words,
        "refusal": request.refusal or None,
    }


def _text(request: OperatorRequest, folder: Path) -> str:
    note, when = request.note, time.strftime("%Y-%m-%d %H:%M", time.localtime(request.time))
    lines = [
        f"request {request.id}, {request.state}: "
        f"{note.analyst} asked on {when} to {job_title(note.spec.as_asked())}"
    ]
    if request.state == "pending":
        lines.append(f"  {request.words}")
    if request.refusal:
        lines.append(f"  It was {request.refusal}.")
        if request.state != "denied" and request.used_by is None:
            lines.append(
                f"  Once it is accepted, {note.analyst} can ask for it one more time, "
                "with this site's limits set aside."
            )
    if request.state == "pending":
        lines.append(
            f"  fedlsq requests {shlex.quote(str(folder))} --accept {request.id}    (or --deny {request.id})"
        )
    return "\n".join(map(printable, lines))
