"""The norms on a log scale, in braille dots."""

import math
from itertools import pairwise

from plotille import Canvas
from rich.text import Text

from fedlsq.messages.events import RoundEvent
from fedlsq.services.monitor.curve import Norm, norms

_COLOURS = {
    "error": "cyan",
    "gradient_norm": "magenta",
    "residual_norm": "yellow",
    "deviance": "yellow",
    "preconditioner_residual": "blue",
}
_MARGIN = len("1e-308 ┤")
_BLANK_BRAILLE = "\u2800"

Trace = list[tuple[int, float]]


def chart(points: list[RoundEvent], width: int, height: int) -> list[Text]:
    """Lines of text: a legend with the latest values, the plot, and the axis of rounds."""
    traces = {norm: trace for norm in norms(points[-1]) if (trace := _trace(points, norm))}
    legend = _legend(points[-1], list(traces), width)
    columns, rows = max(width - _MARGIN, 10), max(height - 2, 2)
    target, last_round = math.log10(points[-1].tol), max(points[-1].round, 2)
    digits = [target, *(value for trace in traces.values() for _, value in trace)]
    low = math.floor(min(digits))
    high = max(math.ceil(max(digits)), low + 1)

    def dot(number: float, value: float) -> tuple[int, int]:
        across, up = (number - 1) / (last_round - 1), (value - low) / (high - low)
        return round(across * (2 * columns - 1)), round(up * (4 * rows - 1))

    canvas = Canvas(columns, rows, xmax=2 * columns, ymax=4 * rows)
    for x in range(0, 2 * columns, 4):
        canvas.point(x, dot(1, target)[1], color="green")
    # A cell has one colour, so the error is drawn last.
    for norm, trace in reversed(traces.items()):
        dots = list(dict.fromkeys(dot(*point) for point in trace))
        for start, end in pairwise([dots[0], *dots]):
            canvas.line(*start, *end, color=_COLOURS[norm.field])
    step = math.ceil(2 * (high - low) / rows)
    labels = {rows - 1 - dot(1, power)[1] // 4: power for power in range(low, high + 1, step)}
    plot = [
        Text.assemble(
            (f"{f'1e{labels[row]:+03}':>6} ┤" if row in labels else f"{'│':>{_MARGIN}}", "dim"),
            Text.from_ansi(line.replace(_BLANK_BRAILLE, " ")),
        )
        for row, line in enumerate(canvas.plot().splitlines())
    ]
    return [legend, *plot, _axis(columns, last_round)]


def _trace(points: list[RoundEvent], norm: Norm) -> Trace:
    return [(point.round, math.log10(value)) for point in points if (value := norm.of(point) or 0) > 0]


def _legend(latest: RoundEvent, shown: list[Norm], width: int) -> Text:
    """One line, with the latest values if they fit."""
    bare = [Text.assemble(("━ ", _COLOURS[norm.field]), norm.label) for norm in shown]
    full = [
        entry if (value := norm.of(latest)) is None else entry + f" {value:.1e}"
        for entry, norm in zip(bare, shown, strict=True)
    ]
    lines = [
        Text("  ").join([*entries, Text.assemble(("┄ ", "green"), "target")]) for entries in (full, bare)
    ]
    return lines[lines[0].cell_len > width]


def _axis(columns: int, last_round: int) -> Text:
    """A rule with round numbers set into it."""
    room = len(f"{last_round:,}") + 6
    least = max(last_round * room / columns, 1)
    power = 10 ** math.floor(math.log10(least))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least)
    rule = ""
    for number in range(step, last_round + 1, step):
        column, text = round((number - 1) / (last_round - 1) * (2 * columns - 1)) // 2, f" {number:,} "
        start = max(min(column - len(text) // 2, columns - len(text)), 0)
        if start >= len(rule):
            rule = rule.ljust(start, "─") + text
    return Text(f"{'round └':>{_MARGIN}}{rule.ljust(columns, '─')}", "dim")
