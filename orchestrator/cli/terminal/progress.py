"""One self-erasing line of progress, for a run that is started from a terminal."""

import math
import time
from typing import Self

from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from fedlsq.messages.events import EndEvent, Event, NoticeEvent, RoundEvent, StartEvent
from fedlsq.messages.text import printable


class ProgressLine:
    """A listener that shows a run's latest round, its error and a bar, for as long as its block lasts.

    The bar is on a log scale, from an error of 1 to the tolerance.
    """

    def __init__(self) -> None:
        self._round: RoundEvent | None = None
        self._notice = "setting up"
        self._started = 0.0
        # This runs a thread, which would rule out forking the agents, so only the first event starts it.
        self._live = Live(
            get_renderable=self._render,
            console=Console(stderr=True),
            transient=True,
            refresh_per_second=10,
            redirect_stdout=False,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._live.stop()

    def __call__(self, event: Event) -> None:
        match event:
            case StartEvent():
                self._started = time.monotonic()
                self._live.start()
            case NoticeEvent():
                self._notice = printable(event.message)
            case RoundEvent():
                self._round = event
            case EndEvent():
                self._live.stop()

    def _render(self) -> Table:
        latest = self._round
        bar = ProgressBar(total=None, width=24)
        text = self._notice
        if latest is not None:
            text = f"{latest.method}  round {latest.round:,}"
            if latest.error:
                label = "error" if latest.error_is_true else "estimated error"
                text += f"  {label} {latest.error:.1e}"
                done = math.log(latest.error) / math.log(min(latest.tol, 0.5))
                bar = ProgressBar(total=1, completed=min(max(done, 0), 1), width=24)
        line = Table.grid(padding=(0, 2))
        line.add_row(bar, Text(f"{text}  {time.monotonic() - self._started:.0f} s", no_wrap=True))
        return line
