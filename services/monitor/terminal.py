"""The monitor's full-screen view in a terminal.

Every string is given to rich as `Text`, so that no markup in a site's name or a formula is obeyed.
"""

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
_FEWEST_LINES = 8
# From this height on, blank lines set the parts of the screen apart.
_ROOMY_LINES = 30
_MOST_RESULT_ROWS = {"fit": 40, "solve": 5}
_BAR_CELLS = 12
# The width that the table of sites needs for its state, rows and reply columns.
_FIXED_SITE_CELLS = 35
_ASCII_SYMBOLS = str.maketrans("━─┄│┤└■·–≈²…", "--.|++#--~2~")


class Screen:
    """A rich renderable that lays the board out in `height` lines, or in the terminal's height."""

    def __init__(self, board: Board, height: int | None = None) -> None:
        self._board = board
        self._height = height

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        board = self._board
        width = options.max_width
        height = self._height or console.height
        top = [*_headline(board, console, width), *_facts(board, width), *_jobs(board, height // 6)]
        gap = [Text()] if height >= _ROOMY_LINES else []
        note_lines = min(_MOST_NOTES, height // 10)
        notes = [_note(note) for note in reversed(wording.notes(board)[:note_lines])]
        # The notes keep their lines even while there are fewer. The sites have two lines of headings.
        free_lines = height - len(top) - note_lines - 3 * len(gap) - 2
        # Once there are rounds to plot, the sites get at most a third of what is left.
        points = board.curve.points
        most_sites = max(free_lines // 3 if points else free_lines, 1)
        chart_lines = free_lines - min(len(board.sites), most_sites)
        plot = []
        if points and chart_lines >= _FEWEST_CHART_LINES:
            plot = [*gap, *chart(points, width, chart_lines)]
        for part in (*top, *plot, *gap, *_sites(board, most_sites, width), *gap, *notes):
            yield from _segments(
                part, console, options.update(no_wrap=True, overflow="ellipsis", height=None)
            )


def _segments(part: RenderableType, console: Console, options: ConsoleOptions) -> Iterator[Segment]:
    """Render a part of the screen. A terminal that has only ASCII gets stand-ins for symbols and braille."""
    for segment in console.render(part, options):
        if options.ascii_only:
            text = re.sub("[\u2801-\u28ff]", "*", segment.text.translate(_ASCII_SYMBOLS))
            yield Segment(text, segment.style)
        else:
            yield segment


@contextmanager
def live_view(board: Board, console: Console) -> Iterator[Callable[[], None]]:
    """Show the board on the full screen while the block lasts, and yield the function that redraws it.

    The last frame and the result stay on the terminal afterwards.
    """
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
    """Return what stays on the terminal at the end: the board, and the result if there is one.

    The result loses rows until both fit, with a line to spare for the prompt, so that the headline stays in
    the window.
    """

    def lines(part: RenderableType) -> int:
        return len(console.render_lines(part, console.options.update(height=None)))

    room = console.height - 1
    result = board.ending.result if board.ending else None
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
    """Lay the run's figures out in cells of a fixed width, so that nothing jumps as they change."""
    per_line = 4 if width >= 80 else 2
    usual_width = 22 if width >= 90 else 18
    cells = []
    for index, (label, value) in enumerate(wording.facts(board).items()):
        cell = Text.assemble((f"{label.replace('estimated', 'est.')} ", "dim"), (value, "bold"))
        column = index % per_line
        if column < per_line - 1:
            # The second column holds the error, whose label is the longest.
            cell_width = usual_width + 3 if column == 1 else usual_width
            cell.pad_right(max(cell_width - cell.cell_len, 1))
        cells.append(cell)
    return [Text().join(cells[start : start + per_line]) for start in range(0, len(cells), per_line)]


def _jobs(board: Board, most: int) -> list[Text]:
    """Return a heading and a line for each of at most `most` of a study's jobs, or nothing without any."""
    rows = [
        Text.assemble(
            f"{row.id:>4}  ", (f"{row.state:<10}", _STYLES[row.tone]), f"{row.analyst}  {row.asked}"
        )
        for row in wording.job_rows(board)[:most]
    ]
    return [Text(f"jobs: {wording.job_summary(board)}", "bold"), *rows] if rows else []


def _sites(board: Board, most: int, width: int) -> list[RenderableType]:
    """Return a heading and a table of at most `most` sites, or nothing if there are none."""
    rows = wording.site_rows(board, most)
    if not rows:
        return []
    heading = Text.assemble((wording.site_summary(board), "bold"))
    hidden = len(board.sites) - len(rows)
    if hidden > 0:
        heading.append(f"  ({hidden:,} not shown)", "dim")
    return [heading, _site_table(rows, width)]


def _site_table(rows: list[wording.SiteRow], width: int) -> Table:
    """Lay the sites out in `width` cells. The bars of reply times are left out in a narrow terminal."""
    has_relays = any(row.via for row in rows)
    has_bars = width >= 70
    name_labels = ["site", "via"] if has_relays else ["site"]
    # The names share the width that the other columns leave. Two cells of padding go with each column.
    free_cells = width - _FIXED_SITE_CELLS
    if has_bars:
        free_cells -= _BAR_CELLS + 2
    name_width = max(free_cells // len(name_labels) - 2, 6)
    table = Table(box=None, pad_edge=False, header_style="dim")
    for label in name_labels:
        table.add_column(label, max_width=name_width, no_wrap=True)
    table.add_column("state", min_width=13, no_wrap=True)
    for label in ("rows", "reply"):
        table.add_column(label, justify="right", min_width=7, no_wrap=True)
    if has_bars:
        table.add_column("reply time", no_wrap=True)
    for row in rows:
        cells = [Text(row.name)]
        if has_relays:
            cells.append(Text(row.via))
        cells += [Text(row.state, _STYLES[row.tone]), Text(row.rows), Text(row.reply)]
        if has_bars:
            cells.append(Text("■" * round(row.share * _BAR_CELLS), "dim"))
        table.add_row(*cells)
    return table


def _note(note: wording.Note) -> Text:
    clock = time.strftime("%H:%M:%S  ", time.localtime(note.time))
    return Text.assemble((clock, "dim"), (note.text, _STYLES[note.tone]))


def _result(result: dict[str, Any], most: int) -> Group:
    """Lay out a result: a table of at most `most` rows, and then its facts, tests and warnings."""
    shown = result_table(result, most)
    table = Table(box=None, pad_edge=False, header_style="dim")
    for index, label in enumerate(shown.columns):
        table.add_column(label, justify="right" if index else "left", overflow="fold")
    for row in shown.rows:
        table.add_row(*map(Text, row))
    parts: list[RenderableType] = [Text(), table]
    if shown.footnote:
        parts.append(Text(shown.footnote, "dim"))
    parts.append(Text("  ".join(f"{label} {value}" for label, value in shown.facts.items())))
    parts += [Text(f"test of {test}") for test in shown.tests]
    parts += [Text(f"warning: {warning}", "yellow") for warning in shown.warnings]
    return Group(*parts)
