"""Events as lines of text."""

from fedlsq.messages.events import EndEvent, Event, RoundEvent, SiteEvent, StartEvent
from fedlsq.messages.text import name_some, printable
from fedlsq.services.monitor.curve import norms

_SITE_VERBS = {
    "joined": "joined",
    "left": "left",
    "lost": "was lost",
    "back": "is back",
    "dropped": "was dropped",
}


def plain_line(event: Event) -> str:
    match event:
        case StartEvent(resumed=True):
            text = "resumed from the checkpoint"
        case StartEvent(job={"id": number, "analyst": analyst}):
            text = f"job {number} of {analyst} has started"
        case StartEvent():
            names = event.job.get("awaited")
            text = f"waiting for {event.job.get('agents')} agents"
            text += f" ({name_some(names)})" if isinstance(names, list) else ""
        case SiteEvent():
            text = (
                f"agent {event.site} {_SITE_VERBS[event.state]}{f': {event.reason}' if event.reason else ''}"
            )
        case RoundEvent():
            parts = [
                f"{norm.label} {value:.3e}" for norm in norms(event) if (value := norm.of(event)) is not None
            ]
            text = "  ".join([f"round {event.round}", *parts])
        case EndEvent(outcome="failed" | "paused"):
            text = f"{event.outcome}: {event.message}"
        case _:
            text = event.message
    return printable(text)
