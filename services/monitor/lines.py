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
    """Describe an event in one line that is safe to print on a terminal."""
    match event:
        case StartEvent(resumed=True):
            text = "resumed from the checkpoint"
        case StartEvent(job={"id": number, "analyst": analyst}):
            text = f"job {number} of {analyst} has started"
        case StartEvent():
            text = f"waiting for {event.job.get('agents')} agents"
            names = event.job.get("awaited")
            if isinstance(names, list):
                text += f" ({name_some(names)})"
        case SiteEvent():
            text = f"agent {event.site} {_SITE_VERBS[event.state]}"
            if event.reason:
                text += f": {event.reason}"
        case RoundEvent():
            text = f"round {event.round}"
            for norm in norms(event):
                value = norm.of(event)
                if value is not None:
                    text += f"  {norm.label} {value:.3e}"
        case EndEvent(outcome="failed" | "paused"):
            text = f"{event.outcome}: {event.message}"
        case _:
            text = event.message
    return printable(text)
