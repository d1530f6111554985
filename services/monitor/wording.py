"""The board in words, the same for the terminal and the page. Other people's text leaves here printable."""

import re
from typing import Literal, NamedTuple

from fedlsq.messages.events import OPEN_STATES, EndEvent, Event, SiteEvent, SiteStatus, StudyStatus
from fedlsq.messages.text import format_bytes, job_title, name_some, printable
from fedlsq.services.monitor.board import Board, owed_seconds
from fedlsq.services.monitor.lines import plain_line

Tone = Literal["plain", "good", "warn", "bad"]

NOTHING = "–"
_JOB_TONES: dict[str, Tone] = {"running": "good", "waiting": "warn", "refused": "warn", "failed": "bad"}
# Trends, in digits over as many rounds again as the run has taken.
_FLAT_DIGITS = 0.005
_DIVERGING_DIGITS = 1.0


class Headline(NamedTuple):
    title: str
    detail: str
    tone: Tone


class SiteRow(NamedTuple):
    name: str
    via: str
    state: str
    tone: Tone
    rows: str
    reply: str
    # Its reply time, as a share of the slowest site's.
    share: float


class JobRow(NamedTuple):
    id: str
    analyst: str
    state: str
    tone: Tone
    asked: str
    message: str


class Note(NamedTuple):
    time: float
    text: str
    tone: Tone


def format_seconds(seconds: float) -> str:
    if seconds < 0.9995:
        return f"{seconds * 1000:.{1 if seconds < 0.00995 else 0}f} ms"
    return f"{seconds:.1f} s" if seconds < 9.95 else format_span(seconds)


def format_span(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    if hours >= 48:
        return f"{hours / 24:,.0f} days"
    if hours:
        return f"{hours} h {minutes:02} min"
    return f"{minutes} min {rest:02} s" if minutes else f"{rest} s"


def subject(board: Board) -> str:
    latest = board.curve.latest
    masks = board.job and ("masked sums" if board.job.get("secure_sum") else "sums not masked")
    parts = [
        "analyst" in board.job and f"job {board.job.get('id')}",
        board.job.get("formula"),
        latest.method if latest else board.job.get("method"),
        masks,
        board.address,
    ]
    return printable(" · ".join(str(part) for part in parts if part))


def headline(board: Board) -> Headline:
    title, detail, tone = _headline(board)
    return Headline(title, printable(detail), tone)


def _headline(board: Board) -> Headline:
    status = board.status
    if board.study is not None and not any(job.state == "running" for job in board.study.jobs):
        return _between_jobs(board, board.study)
    if board.ending is not None:
        return _ending(board.ending)
    if status is None:
        return Headline("Waiting for the server", f"nothing answers at {board.address} yet", "warn")
    if not board.is_connected:
        return Headline("The server is silent", "this is the last that it said; still trying", "bad")
    if lost := [site for site in board.sites if site.state == "lost" and board.study is None]:
        detail = f"lost {name_some([site.name for site in lost], 3)}; no round can finish meanwhile"
        if left := [site.seconds_left for site in lost if site.seconds_left is not None]:
            detail += f"; {format_span(min(left))} left to return"
        return Headline("Waiting", detail, "bad")
    if board.study is None and not status.exchanges and (status.joined < status.expected or status.missing):
        missing = f"; missing: {name_some(status.missing, 6)}" if status.missing else ""
        return Headline(
            "Waiting for agents", f"{status.joined:,} of {status.expected:,} have joined{missing}", "warn"
        )
    if late := board.overdue():
        names = list(dict.fromkeys(map(_replier, late)))
        waited = format_span(max(map(owed_seconds, late)))
        return Headline("Waiting", f"no reply from {name_some(names, 3)} for {waited}", "warn")
    return _trend(board)


def _between_jobs(board: Board, study: StudyStatus) -> Headline:
    if not board.is_connected:
        return Headline("The server is silent", "this is the last that it said; still trying", "bad")
    if waiting := [job for job in study.jobs if job.state == "waiting"]:
        return Headline("Waiting", f"job {waiting[0].id} is {waiting[0].message}", "warn")
    away = [
        *(board.status.missing if board.status else ()),
        *(s.name for s in board.sites if s.state == "lost"),
    ]
    if away:
        return Headline("Waiting for sites", f"missing: {name_some(away, 6)}", "warn")
    last = [f"job {job.id}, {job.state}: {job.message}" for job in study.jobs if job.state != "queued"][-1:]
    return Headline("Ready", "".join(last) or "waiting for the first job", "good")


def job_rows(board: Board) -> list[JobRow]:
    """The open jobs in their turn, and then those that have ended, the newest first."""
    jobs = board.study.jobs if board.study else []
    ordered = [job for job in jobs if job.state in OPEN_STATES] + [
        job for job in jobs[::-1] if job.state not in OPEN_STATES
    ]
    return [
        JobRow(
            str(job.id),
            printable(job.analyst),
            job.state,
            _JOB_TONES.get(job.state, "plain"),
            printable(job_title(job.asked)),
            printable(job.message),
        )
        for job in ordered
    ]


def job_summary(board: Board) -> str:
    return (
        " · ".join(f"{count:,} {state}" for state, count in board.study.counts.items()) if board.study else ""
    )


def _ending(ending: EndEvent) -> Headline:
    match ending.outcome:
        case "converged":
            return Headline("Converged", ending.message, "good")
        case "unconverged":
            return Headline("Did not converge", ending.message, "warn")
        case "paused":
            return Headline("Paused", f"{ending.message}; it can resume from its checkpoint", "warn")
    return Headline("Failed", ending.message, "bad")


def _trend(board: Board) -> Headline:
    latest, slope = board.curve.latest, board.curve.slope()
    if latest is None:
        return Headline("Setting up", "the method has not begun its rounds", "plain")
    if slope is None:
        return Headline("Running", "too few rounds to show a trend", "plain")
    norm = "gradient" if latest.error is None else "error"
    if slope * latest.round > _DIVERGING_DIGITS:
        return Headline("Diverging", f"the {norm} grows tenfold every {_rounds(1 / slope)}", "bad")
    if slope * latest.round > -_FLAT_DIGITS:
        return Headline("Not improving", f"the {norm} is not falling at present", "warn")
    pace = f"the {norm} falls tenfold every {_rounds(-1 / slope)}"
    if (board.curve.rounds_to_target() or 0) > board.rounds_allowed():
        return Headline("Converging slowly", f"{pace}; at this pace --max-rounds comes first", "warn")
    return Headline("Converging", pace, "good")


def _rounds(count: float) -> str:
    return "round" if count < 1.5 else f"{float(f'{count:.2g}'):,.0f} rounds"


def facts(board: Board) -> dict[str, str]:
    latest, status, left = board.curve.latest, board.status, board.seconds_left()
    rate = board.curve.rate() if board.is_running or board.has_ended else None
    result = (board.ending and board.ending.result) or {}
    seconds = result.get("seconds", status.seconds if status else None)
    error = "error" if latest is None or latest.error_is_true else "estimated error"
    values = {
        "round": latest and f"{latest.round:,}",
        error: latest and latest.error is not None and f"{latest.error:.2e}",
        "target": latest and re.sub(r"\.?0*e", "e", f"{latest.tol:.2e}"),
        "time left": left is not None and f"≈ {format_span(max(left, 1))}",
        "rate": rate and _format_rate(rate),
        "elapsed": isinstance(seconds, float) and format_seconds(seconds),
        "sent": status and format_bytes(status.bytes_sent),
        "received": status and format_bytes(status.bytes_received),
    }
    if latest is not None and latest.deviance is not None:
        # Newton's few rounds have no trend to carry on.
        values["time left"] = f"{latest.deviance:.7g}"
        values = {
            {error: "step", "time left": "deviance"}.get(label, label): value
            for label, value in values.items()
        }
    return {label: value if isinstance(value, str) else NOTHING for label, value in values.items()}


def _format_rate(rate: float) -> str:
    return f"{format_seconds(1 / rate)}/round" if rate < 1 else f"{rate:,.{1 if rate < 10 else 0}f} rounds/s"


def site_summary(board: Board) -> str:
    present = [site for site in board.sites if site.state != "dropped"]
    rows = sum(site.rows or 0 for site in present)
    parts = [f"{_counted(rows, 'row')} at " * bool(rows) + _counted(len(present), "site")]
    if len(present) > 1 and board.reply_seconds:
        slowest = max(present, key=lambda site: board.reply_seconds.get(site.name, 0.0))
        parts.append(f"slowest: {_replier(slowest)}")
    return printable(" · ".join(parts))


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def site_rows(board: Board, most: int | None = None) -> list[SiteRow]:
    """Missing sites first, then by name. If only `most` fit, those that most hold the run up."""
    replies = board.reply_seconds
    longest = max(replies.values(), default=0.0) or 1.0

    def urgency(site: SiteStatus) -> tuple[bool, float, bool, float]:
        return site.state == "lost", owed_seconds(site), site.state == "dropped", replies.get(site.name, 0)

    chosen = sorted(board.sites, key=urgency, reverse=True)[:most]
    missing = board.status.missing if board.status and (board.ending is None or board.study) else []
    room = None if most is None else max(most - len(chosen), 0)
    absent = [
        SiteRow(printable(name), "", "not joined", "warn", NOTHING, NOTHING, 0.0) for name in missing[:room]
    ]
    return absent + [
        SiteRow(
            printable(site.name),
            printable(site.via or ""),
            *_site_state(board, site),
            NOTHING if site.rows is None else f"{site.rows:,}",
            format_seconds(replies[site.name]) if site.name in replies else NOTHING,
            round(replies.get(site.name, 0.0) / longest, 2),
        )
        for site in sorted(chosen, key=lambda site: (site.state != "lost", _natural(site.name)))
    ]


def _natural(name: str) -> tuple[str, int, str]:
    """Alphabetical, but with agent-2 before agent-10."""
    return name.rstrip("0123456789").casefold(), len(name), name


def _site_state(board: Board, site: SiteStatus) -> tuple[str, Tone]:
    if site.state == "dropped":
        return "dropped", "warn"
    if board.ending is not None and board.study is None:
        if board.ending.result is not None:
            return "finished", "good"
        return ("lost", "bad") if site.state == "lost" else ("stopped", "plain")
    if not board.is_connected:
        return "unknown", "plain"
    if site.state == "lost":
        return f"lost {format_span(site.waiting_seconds or 0)}", "bad"
    if owed := owed_seconds(site):
        return f"no reply {format_span(owed)}", "warn"
    return "online", "good"


def _replier(site: SiteStatus) -> str:
    """The server cannot tell which of the sites behind a relay is the slow one."""
    return site.name if site.via is None else f"relay {site.via}"


def notes(board: Board) -> list[Note]:
    """The newest first."""
    return [Note(event.time, _note(event, count), _tone(event)) for event, count in reversed(board.notes)]


def _note(event: Event, count: int) -> str:
    return f"{count:,} agents joined" if count > 1 else plain_line(event)


def _tone(event: Event) -> Tone:
    match event:
        case SiteEvent(state="lost" | "dropped"):
            return "bad"
        case SiteEvent(state="back"):
            return "good"
        case EndEvent():
            return _ending(event).tone
    return "plain"
