"""Draw survival curves with their intervals, and their table of numbers at risk, into an image file."""

from pathlib import Path
from typing import TYPE_CHECKING

from fedlsq.messages.text import printable
from fedlsq.orchestrator.results.drawing.plots import new_figure
from fedlsq.orchestrator.results.drawing.survival_figure import COLOURS, DASHES, Panel, SurvivalFigure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Heights in inches: of a panel, of the gap under it, and of a line of the table.
_PANEL, _GAP, _LINE = 3.8, 0.65, 0.24
_LONGEST_LABEL = 50


def plot_survival(figure: SurvivalFigure, out: Path) -> None:
    """Draw the panels one above the other, and the table under the last."""
    table = _LINE * (len(figure.at_risk) + 1)
    height = len(figure.panels) * (_PANEL + _GAP) + table
    with new_figure(out, height) as table_axes:
        table_axes.set_position((0.15, 0, 0.8, table / height))
        for at, panel in enumerate(reversed(figure.panels)):
            bottom = table + _GAP + at * (_PANEL + _GAP)
            axes = table_axes.figure.add_axes((0.15, bottom / height, 0.8, _PANEL / height))
            _draw_panel(axes, figure, panel)
        _draw_table(table_axes, figure)


def _draw_panel(axes: "Axes", figure: SurvivalFigure, panel: Panel) -> None:
    lines = []
    for at, steps in enumerate(panel.curves):
        colour, dashes = COLOURS[at % len(COLOURS)], DASHES[at % len(DASHES)]
        for band in steps.bands:
            axes.fill(*zip(*band, strict=True), color=colour, alpha=0.13, linewidth=0)
        style = (0, dashes) if dashes else "-"
        lines += axes.plot(*zip(*steps.line, strict=True), color=colour, linestyle=style, clip_on=False)
    axes.set(xlim=(0, figure.end), ylim=(0, panel.top))
    axes.set_xticks(list(figure.ticks), list(figure.ticks.values()))
    axes.set_yticks(list(panel.ticks), list(panel.ticks.values()))
    axes.set_xlabel(_label(figure.time_name), parse_math=False)
    axes.set_ylabel(_label(panel.title), parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    if len(lines) > 1:
        # Labels are set afterwards, since a legend skips any that begins with an underscore.
        legend = axes.legend(lines, ["-"] * len(lines), frameon=False, title="-", alignment="left")
        legend.get_title().set(text=panel.test, parse_math=False)
        for text, group in zip(legend.get_texts(), figure.at_risk, strict=True):
            text.set(text=_label(group), parse_math=False)


def _draw_table(axes: "Axes", figure: SurvivalFigure) -> None:
    axes.set(xlim=(0, figure.end), ylim=(len(figure.at_risk) + 0.5, -0.5))
    axes.set_axis_off()
    margin = -0.06 * figure.end
    axes.text(margin, 0, "Number at risk", ha="right", va="center", weight="bold")
    for at, (group, counts) in enumerate(figure.at_risk.items()):
        colour = COLOURS[at % len(COLOURS)]
        axes.text(margin, at + 1, _label(group), ha="right", va="center", color=colour, parse_math=False)
        for time, count in zip(figure.ticks, counts, strict=True):
            axes.text(time, at + 1, f"{count:,}", ha="center", va="center")


def _label(text: str) -> str:
    text = printable(text)
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"
