"""Put the board into words, the same for the terminal and the page.

Text that others chose, such as names and messages, is made printable here.
"""

import re
from typing import Literal, NamedTuple

from fedlsq.messages.events import OPEN_STATES, EndEvent, Event, SiteEvent, SiteStatus, Status, StudyStatus
from fedlsq.messages.text import format_bytes, job_title, name_some, printable
from fedlsq.services.monitor.board import Board, is_of_study, owed_seconds
from fedlsq.services.monitor.lines import plain_line

# How a piece of text is coloured.
Tone = Literal["plain", "good", "warn", "bad"]

# Shown in place of a figure that is not known.
NOTHING = "–"
_JOB_TONES: dict[str, Tone] = {"running": "good", "waiting": "warn", "refused": "warn", "failed": "bad"}
# The trend is judged by how many powers of ten the error would change by, if the run went on for as many
# rounds again. A smaller fall than the first of these is flat, and a larger rise than the second diverges.
_FLAT_DIGITS = 0.005
_DIVERGING_DIGITS = 1.0


class Headline(NamedTuple):
    """How the run is doing, in a word or two and then in a phrase."""

    title: str
    detail: str
    tone: Tone


class SiteRow(NamedTuple):
    """One row of the table of sites, ready to show."""

    name: str
    via: str
    state: str
    tone: Tone
    rows: str
    reply: str
    # Its reply time, as a share of the slowest site's.
    share: float


class JobRow(NamedTuple):
    """One row of a study's table of jobs, ready to show."""

    id: str
    analyst: str
    state: str
    tone: Tone
    asked: str
    message: str


class Note(NamedTuple):
    """One line of the list of events."""

    time: float
    text: str
    tone: Tone


_SERVER_IS_SILENT = Headline("The server is silent", "this is the last that it said; still trying", "bad")


def format_seconds(seconds: float) -> str:
    """Format a duration that may be short, as in "2.5 ms", "250 ms", "2.5 s" or "25 s"."""
    # Each limit is where the rounded figure would grow by a digit.
    if seconds < 0.00995:
        return f"{seconds * 1000:.1f} ms"
    if seconds < 0.9995:
        return f"{seconds * 1000:.0f} ms"
    if seconds < 9.95:
        return f"{seconds:.1f} s"
    return format_span(seconds)


def format_span(seconds: float) -> str:
    """Format a duration in whole units, as in "25 s", "3 min 05 s", "2 h 10 min" or "3 days"."""
    minutes, rest = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    if hours >= 48:
        return f"{hours / 24:,.0f} days"
    if hours:
        return f"{hours} h {minutes:02} min"
    return f"{minutes} min {rest:02} s" if minutes else f"{rest} s"


def subject(board: Board) -> str:
    """Say in one line what is being watched: the job, its method, whether sums are masked, and where."""
    job = board.job
    latest = board.curve.latest
    parts = []
    if is_of_study(job):
        parts.append(f"job {job.get('id')}")
    if job.get("formula"):
        parts.append(str(job["formula"]))
    method = latest.method if latest else job.get("method")
    if method:
        parts.append(str(method))
    if job:
        parts.append("masked sums" if job.get("secure_sum") else "sums not masked")
    parts.append(board.address)
    return printable(" · ".join(parts))


def headline(board: Board) -> Headline:
    """Say how the run is doing: how it ended, what it waits for, or how fast it converges."""
    title, detail, tone = _headline(board)
    return Headline(title, printable(detail), tone)


def _headline(board: Board) -> Headline:
    """Choose the headline by the first of these cases that applies. Its detail is not yet printable."""
    status = board.status
    if board.study is not None and not any(job.state == "running" for job in board.study.jobs):
        return _between_jobs(board, board.study)
    if board.ending is not None:
        return _ending(board.ending)
    if status is None:
        return Headline("Waiting for the server", f"nothing answers at {board.address} yet", "warn")
    if not board.is_connected:
        return _SERVER_IS_SILENT
    # A study's running job has all of its own sites, whichever others are away.
    if board.study is None:
        if lost := [site for site in board.sites if site.state == "lost"]:
            return _waiting_for_lost(lost)
        if not status.exchanges and (status.joined < status.expected or status.missing):
            return _waiting_for_joins(status)
    if late := board.overdue():
        names = list(dict.fromkeys(map(_replier, late)))
        waited = format_span(max(map(owed_seconds, late)))
        return Headline("Waiting", f"no reply from {name_some(names, 3)} for {waited}", "warn")
    return _trend(board)


def _waiting_for_lost(lost: list[SiteStatus]) -> Headline:
    detail = f"lost {name_some([site.name for site in lost], 3)}; no round can finish meanwhile"
    seconds_left = [site.seconds_left for site in lost if site.seconds_left is not None]
    if seconds_left:
        detail += f"; {format_span(min(seconds_left))} left to return"
    return Headline("Waiting", detail, "bad")


def _waiting_for_joins(status: Status) -> Headline:
    detail = f"{status.joined:,} of {status.expected:,} have joined"
    if status.missing:
        detail += f"; missing: {name_some(status.missing, 6)}"
    return Headline("Waiting for agents", detail, "warn")


def _between_jobs(board: Board, study: StudyStatus) -> Headline:
    """Return the headline of a study in which no job is running."""
    if not board.is_connected:
        return _SERVER_IS_SILENT
    if waiting := [job for job in study.jobs if job.state == "waiting"]:
        return Headline("Waiting", f"job {waiting[0].id} is {waiting[0].message}", "warn")
    not_joined = board.status.missing if board.status else []
    lost = [site.name for site in board.sites if site.state == "lost"]
    if not_joined or lost:
        return Headline("Waiting for sites", f"missing: {name_some(not_joined + lost, 6)}", "warn")
    ended = [job for job in study.jobs if job.state != "queued"]
    if not ended:
        return Headline("Ready", "waiting for the first job", "good")
    last = ended[-1]
    return Headline("Ready", f"job {last.id}, {last.state}: {last.message}", "good")


def job_rows(board: Board) -> list[JobRow]:
    """Return a study's jobs: the open ones in their order, and then those that have ended, latest first."""
    jobs = board.study.jobs if board.study else []
    open_jobs = [job for job in jobs if job.state in OPEN_STATES]
    ended_jobs = [job for job in reversed(jobs) if job.state not in OPEN_STATES]
    return [
        JobRow(
            str(job.id),
            printable(job.analyst),
            job.state,
            _JOB_TONES.get(job.state, "plain"),
            printable(job_title(job.asked)),
            printable(job.message),
        )
        for job in open_jobs + ended_jobs
    ]


def job_summary(board: Board) -> str:
    """Count a study's jobs by state, as in "12 done · 1 running". A single run gives no text."""
    if board.study is None:
        return ""
    return " · ".join(f"{count:,} {state}" for state, count in board.study.counts.items())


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
    """Return the headline of a run that nothing holds up, from the recent slope of its error."""
    latest = board.curve.latest
    slope = board.curve.slope()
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
    """Format a number of rounds to follow the word "every", to two significant digits."""
    if count < 1.5:
        return "round"
    rounded = float(f"{count:.2g}")
    return f"{rounded:,.0f} rounds"


def facts(board: Board) -> dict[str, str]:
    """Return the run's eight main figures as text, by label. One that is not known is NOTHING."""
    status = board.status
    rate = board.curve.rate() if board.is_running or board.has_ended else None
    seconds = status.seconds if status else None
    if board.ending is not None and board.ending.result:
        elapsed = board.ending.result.get("seconds", seconds)
    else:
        elapsed = seconds
    return _convergence_facts(board) | {
        "rate": _format_rate(rate) if rate else NOTHING,
        "elapsed": format_seconds(elapsed) if isinstance(elapsed, float) else NOTHING,
        "sent": format_bytes(status.bytes_sent) if status else NOTHING,
        "received": format_bytes(status.bytes_received) if status else NOTHING,
    }


def _convergence_facts(board: Board) -> dict[str, str]:
    """Return the four figures that say how far the method has got."""
    latest = board.curve.latest
    if latest is None:
        return dict.fromkeys(("round", "error", "target", "time left"), NOTHING)
    number = f"{latest.round:,}"
    error = NOTHING if latest.error is None else f"{latest.error:.2e}"
    # Without trailing zeros, so that 1.00e-08 reads 1e-08.
    target = re.sub(r"\.?0*e", "e", f"{latest.tol:.2e}")
    if latest.deviance is not None:
        # Newton's method takes too few rounds to estimate the time left, so the deviance takes that place.
        return {"round": number, "step": error, "target": target, "deviance": f"{latest.deviance:.7g}"}
    error_label = "error" if latest.error_is_true else "estimated error"
    seconds_left = board.seconds_left()
    time_left = NOTHING if seconds_left is None else f"≈ {format_span(max(seconds_left, 1))}"
    return {"round": number, error_label: error, "target": target, "time left": time_left}


def _format_rate(rate: float) -> str:
    if rate < 1:
        return f"{format_seconds(1 / rate)}/round"
    if rate < 10:
        return f"{rate:,.1f} rounds/s"
    return f"{rate:,.0f} rounds/s"


def site_summary(board: Board) -> str:
    """Sum up the sites in one line, as in "1,200 rows at 3 sites · slowest: north"."""
    present = [site for site in board.sites if site.state != "dropped"]
    rows = sum(site.rows or 0 for site in present)
    text = _counted(len(present), "site")
    if rows:
        text = f"{_counted(rows, 'row')} at {text}"
    if len(present) > 1 and board.reply_seconds:
        slowest = max(present, key=lambda site: board.reply_seconds.get(site.name, 0.0))
        text += f" · slowest: {_replier(slowest)}"
    return printable(text)


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def site_rows(board: Board, most: int | None = None) -> list[SiteRow]:
    """Return the table of sites: those yet to join, then the lost ones, then the rest by name.

    If only `most` rows fit, they go to the sites that hold the run up the most.
    """
    replies = board.reply_seconds

    def urgency(site: SiteStatus) -> tuple[bool, float, bool, float]:
        return site.state == "lost", owed_seconds(site), site.state == "dropped", replies.get(site.name, 0)

    chosen = sorted(board.sites, key=urgency, reverse=True)[:most]
    chosen.sort(key=lambda site: (site.state != "lost", _natural_order(site.name)))
    longest_reply = max(replies.values(), default=0.0) or 1.0
    joined = [_site_row(board, site, longest_reply) for site in chosen]
    room = None if most is None else max(most - len(chosen), 0)
    not_joined = [
        SiteRow(printable(name), "", "not joined", "warn", NOTHING, NOTHING, 0.0)
        for name in _awaited(board)[:room]
    ]
    return not_joined + joined


def _awaited(board: Board) -> list[str]:
    """Return the names of those who may still join. Once a single run has ended, nobody may."""
    if board.status is None or (board.ending is not None and board.study is None):
        return []
    return board.status.missing


def _site_row(board: Board, site: SiteStatus, longest_reply: float) -> SiteRow:
    state, tone = _site_state(board, site)
    reply = board.reply_seconds.get(site.name)
    return SiteRow(
        name=printable(site.name),
        via=printable(site.via or ""),
        state=state,
        tone=tone,
        rows=NOTHING if site.rows is None else f"{site.rows:,}",
        reply=NOTHING if reply is None else format_seconds(reply),
        share=0.0 if reply is None else round(reply / longest_reply, 2),
    )


def _natural_order(name: str) -> tuple[str, int, str]:
    """Return a key that sorts names alphabetically, but with agent-2 before agent-10."""
    return name.rstrip("0123456789").casefold(), len(name), name


def _site_state(board: Board, site: SiteStatus) -> tuple[str, Tone]:
    """Return the words and the tone for a site's "state" column."""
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
    """Name whoever sends a site's replies to the server: the site itself, or its relay.

    The server cannot tell which of the sites behind a relay is the slow one.
    """
    return site.name if site.via is None else f"relay {site.via}"


def notes(board: Board) -> list[Note]:
    """Return the events other than rounds as lines of text, the newest first."""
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
