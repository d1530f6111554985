"""The full-screen view. Every string goes in as `Text`, so that rich reads no markup in it."""

import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console, ConsoleOptions, Group, RenderableType, RenderResult
from rich.live import Live
from rich.segment import Segment
from rich.table import Table
from rich.text import Text

from fedlsq.services.monitor import wording
from fedlsq.services.monitor.board import Board
from fedlsq.services.monitor.outcome import result_table
from fedlsq.services.monitor.text_chart import chart

_STYLES = {"plain": "", "good": "green", "warn": "yellow", "bad": "red"}
_FRAME_SECONDS = 0.25
_MOST_NOTES = 4
_FEWEST_CHART_LINES = 6
_FEWEST_LINES, _ROOMY_LINES = 8, 30
_MOST_RESULT_ROWS = {"fit": 40, "solve": 5}
_BAR_CELLS = 12
_PLAIN_SYMBOLS = str.maketrans("━─┄│┤└■·–≈²…", "--.|++#--~2~")


class Screen:
    """The board, fitted to `height` lines or to the terminal."""

    def __init__(self, board: Board, height: int | None = None) -> None:
        self._board = board
        self._height = height

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        board, width, height = self._board, options.max_width, self._height or console.height
        top = [*_headline(board, console, width), *_facts(board, width), *_jobs(board, height // 6)]
        gap = [Text()] * (height >= _ROOMY_LINES)
        notes = [_note(note) for note in reversed(wording.notes(board)[: min(_MOST_NOTES, height // 10)])]
        # The sites take two lines besides their own, and the notes keep their room while they are few.
        free = height - len(top) - min(_MOST_NOTES, height // 10) - 3 * len(gap) - 2
        points = board.curve.points
        most = max(free // 3 if points else free, 1)
        free -= min(len(board.sites), most)
        plot = [*gap, *chart(points, width, free)] if points and free >= _FEWEST_CHART_LINES else []
        for part in (*top, *plot, *gap, *_sites(board, most, width), *gap, *notes):
            yield from _fitted(part, console, options.update(no_wrap=True, overflow="ellipsis", height=None))


def _fitted(part: RenderableType, console: Console, options: ConsoleOptions) -> Iterator[Segment]:
    for segment in console.render(part, options):
        if options.ascii_only:
            text = re.sub("[\u2801-\u28ff]", "*", segment.text.translate(_PLAIN_SYMBOLS))
            yield Segment(text, segment.style)
        else:
            yield segment


@contextmanager
def live_view(board: Board, console: Console) -> Iterator[Callable[[], None]]:
    """Gives the function that redraws. The last frame and the result stay on the terminal afterwards."""
    drawn_at = 0.0

    def redraw() -> None:
        nonlocal drawn_at
        if time.monotonic() - drawn_at >= _FRAME_SECONDS:
            live.refresh()
            drawn_at = time.monotonic()

    try:
        with Live(Screen(board), console=console, screen=True, auto_refresh=False) as live:
            redraw()
            yield redraw
    finally:
        if board.status is not None:
            console.print(last_frame(board, console))


def last_frame(board: Board, console: Console) -> Group:
    """With the result, and with a line to spare for the prompt, so that the headline stays in the window."""

    def lines(part: RenderableType) -> int:
        return len(console.render_lines(part, console.options.update(height=None)))

    room, result = console.height - 1, board.ending and board.ending.result
    if not result:
        return Group(Screen(board, min(room, _ROOMY_LINES)))
    most = _MOST_RESULT_ROWS["fit" if result.get("terms") else "solve"]
    while True:
        shown = _result(result, most)
        screen = Screen(board, min(max(room - lines(shown), _FEWEST_LINES), _ROOMY_LINES))
        if most == 1 or lines(screen) + lines(shown) <= room:
            return Group(screen, shown)
        most -= 1


def _headline(board: Board, console: Console, width: int) -> list[Text]:
    title, detail, tone = wording.headline(board)
    line = Text.assemble((f" {title} ", f"bold reverse {_STYLES[tone]}"), " ", detail)
    return [
        Text.assemble(("fedlsq ", "bold"), (wording.subject(board), "dim")),
        *line.wrap(console, width)[:3],
    ]


def _facts(board: Board, width: int) -> list[Text]:
    """In cells of a fixed width, so that nothing jumps as the figures change."""
    facts = list(wording.facts(board).items())
    cells = [
        Text.assemble((f"{label.replace('estimated', 'est.')} ", "dim"), (value, "bold"))
        for label, value in facts
    ]
    across = 4 if width >= 80 else 2
    for index, cell in enumerate(cells):
        if (index + 1) % across:
            cell.pad_right(max((22 if width >= 90 else 18) + 3 * (index % across == 1) - cell.cell_len, 1))
    return [Text().join(cells[start : start + across]) for start in range(0, len(cells), across)]


def _jobs(board: Board, most: int) -> list[Text]:
    rows = [
        Text.assemble(
            f"{row.id:>4}  ", (f"{row.state:<10}", _STYLES[row.tone]), f"{row.analyst}  {row.asked}"
        )
        for row in wording.job_rows(board)[:most]
    ]
    return [Text(f"jobs: {wording.job_summary(board)}", "bold"), *rows] if rows else []


def _sites(board: Board, most: int, width: int) -> list[RenderableType]:
    rows = wording.site_rows(board, most)
    if not rows:
        return []
    has_relays, has_bars = any(row.via for row in rows), width >= 70
    fixed = 35 + (_BAR_CELLS + 2) * has_bars
    room = max((width - fixed) // (1 + has_relays) - 2, 6)
    table = Table(box=None, pad_edge=False, header_style="dim")
    for label in ("site", "via")[: 1 + has_relays]:
        table.add_column(label, max_width=room, no_wrap=True)
    table.add_column("state", min_width=13, no_wrap=True)
    for label in ("rows", "reply"):
        table.add_column(label, justify="right", min_width=7, no_wrap=True)
    if has_bars:
        table.add_column("reply time", no_wrap=True)
    for row in rows:
        names = [Text(row.name), Text(row.via)][: 1 + has_relays]
        bar = [Text("■" * round(row.share * _BAR_CELLS), "dim")] * has_bars
        table.add_row(*names, Text(row.state, _STYLES[row.tone]), Text(row.rows), Text(row.reply), *bar)
    hidden = max(len(board.sites) - len(rows), 0)
    return [
        Text.assemble(
            (wording.site_summary(board), "bold"), (f"  ({hidden:,} not shown)" * bool(hidden), "dim")
        ),
        table,
    ]


def _note(note: wording.Note) -> Text:
    clock = time.strftime("%H:%M:%S  ", time.localtime(note.time))
    return Text.assemble((clock, "dim"), (note.text, _STYLES[note.tone]))


def _result(result: dict[str, Any], most: int) -> Group:
    shown = result_table(result, most)
    table = Table(box=None, pad_edge=False, header_style="dim")
    for index, label in enumerate(shown.columns):
        table.add_column(label, justify="right" if index else "left", overflow="fold")
    for row in shown.rows:
        table.add_row(*map(Text, row))
    return Group(
        Text(),
        table,
        *([Text(shown.footnote, "dim")] if shown.footnote else []),
        Text("  ".join(f"{label} {value}" for label, value in shown.facts.items())),
        *(Text(f"test of {test}") for test in shown.tests),
        *(Text(f"warning: {warning}", "yellow") for warning in shown.warnings),
    )
