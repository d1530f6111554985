"""Plot a run's norms on a log scale in a terminal, in braille characters of 2 by 4 dots each."""

import math
from itertools import pairwise

from plotille import Canvas
from rich.text import Text

from fedlsq.messages.events import RoundEvent
from fedlsq.services.monitor.curve import Norm, log_trace, norms

_COLOURS = {
    "error": "cyan",
    "gradient_norm": "magenta",
    "residual_norm": "yellow",
    "deviance": "yellow",
    "preconditioner_residual": "blue",
}
# The width of the vertical axis with its longest label.
_MARGIN = len("1e-308 ┤")
_BLANK_BRAILLE = "\u2800"

# The numbers of rounds, each with log10 of a norm in that round.
Trace = list[tuple[int, float]]


def chart(points: list[RoundEvent], width: int, height: int) -> list[Text]:
    """Return the chart's lines of text: a legend with the latest values, the plot, and the axis of rounds."""
    latest = points[-1]
    traces = {}
    for norm in norms(latest):
        if trace := log_trace(points, norm):
            traces[norm] = trace
    columns = max(width - _MARGIN, 10)
    rows = max(height - 2, 2)
    last_round = max(latest.round, 2)
    return [
        _legend(latest, list(traces), width),
        *_plot(traces, math.log10(latest.tol), last_round, columns, rows),
        _axis(columns, last_round),
    ]


def _plot(traces: dict[Norm, Trace], target: float, last_round: int, columns: int, rows: int) -> list[Text]:
    """Draw the traces and a dotted line at `target`, with powers of ten in the left margin."""
    logarithms = [target, *(value for trace in traces.values() for _, value in trace)]
    low = math.floor(min(logarithms))
    high = max(math.ceil(max(logarithms)), low + 1)

    def dot(number: float, value: float) -> tuple[int, int]:
        """Return the place of a round's value, in dots from the bottom left."""
        across = (number - 1) / (last_round - 1)
        up = (value - low) / (high - low)
        return round(across * (2 * columns - 1)), round(up * (4 * rows - 1))

    canvas = Canvas(columns, rows, xmax=2 * columns, ymax=4 * rows)
    _, target_y = dot(1, target)
    for x in range(0, 2 * columns, 4):
        canvas.point(x, target_y, color="green")
    # A cell has one colour, so the error is drawn last.
    for norm, trace in reversed(traces.items()):
        dots = list(dict.fromkeys(dot(*point) for point in trace))
        # The first dot is repeated, so that a trace of a single dot is drawn too.
        for start, end in pairwise([dots[0], *dots]):
            canvas.line(*start, *end, color=_COLOURS[norm.field])

    # About every other row gets a label, or fewer if there are few powers of ten.
    labels = {}
    for power in range(low, high + 1, math.ceil(2 * (high - low) / rows)):
        _, y = dot(1, power)
        labels[rows - 1 - y // 4] = f"1e{power:+03}"
    lines = []
    for row, line in enumerate(canvas.plot().splitlines()):
        margin = f"{labels[row]:>6} ┤" if row in labels else "│".rjust(_MARGIN)
        lines.append(Text.assemble((margin, "dim"), Text.from_ansi(line.replace(_BLANK_BRAILLE, " "))))
    return lines


def _legend(latest: RoundEvent, shown: list[Norm], width: int) -> Text:
    """Return the legend as one line, with the latest values if they fit."""
    labels = []
    labels_with_values = []
    for norm in shown:
        label = Text.assemble(("━ ", _COLOURS[norm.field]), norm.label)
        value = norm.of(latest)
        labels.append(label)
        labels_with_values.append(label if value is None else label + f" {value:.1e}")
    target = Text.assemble(("┄ ", "green"), "target")
    full = Text("  ").join([*labels_with_values, target])
    if full.cell_len <= width:
        return full
    return Text("  ").join([*labels, target])


def _axis(columns: int, last_round: int) -> Text:
    """Return the horizontal axis: a line with the numbers of rounds set into it."""
    # The step between numbers is the least 1, 2 or 5 times a power of ten that leaves room for each.
    room = len(f"{last_round:,}") + 6
    least = max(last_round * room / columns, 1)
    power = 10 ** math.floor(math.log10(least))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least)
    rule = ""
    for number in range(step, last_round + 1, step):
        column = round((number - 1) / (last_round - 1) * (2 * columns - 1)) // 2
        text = f" {number:,} "
        start = max(min(column - len(text) // 2, columns - len(text)), 0)
        if start >= len(rule):
            rule = rule.ljust(start, "─") + text
    return Text(f"{'round └':>{_MARGIN}}{rule.ljust(columns, '─')}", "dim")
