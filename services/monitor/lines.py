"""Events as lines of text."""

from fedlsq.messages.events import EndEvent, Event, RoundEvent, SiteEvent, StartEvent
from fedlsq.messages.text import printable

_SITE_VERBS = {
    "joined": "joined",
    "left": "left",
    "lost": "was lost",
    "back": "is back",
    "dropped": "was dropped",
}


def plain_line(event: Event) -> str:
    match event:
        case StartEvent():
            text = (
                "resumed from the checkpoint"
                if event.resumed
                else f"waiting for {event.job.get('agents')} agents"
            )
        case SiteEvent():
            text = (
                f"agent {event.site} {_SITE_VERBS[event.state]}{f': {event.reason}' if event.reason else ''}"
            )
        case RoundEvent():
            norms = {
                "error" if event.error_is_true else "estimated error": event.error,
                "gradient": event.gradient_norm,
                "residual": event.residual_norm,
                "preconditioner residual": event.preconditioner_residual,
            }
            parts = [f"{label} {value:.3e}" for label, value in norms.items() if value is not None]
            text = "  ".join([f"round {event.round}", *parts])
        case EndEvent(outcome="failed" | "paused"):
            text = f"{event.outcome}: {event.message}"
        case _:
            text = event.message
    return printable(text)
