"""Draw predicted against observed risks into an image file."""

import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from fedlsq.messages.text import printable
from fedlsq.orchestrator.results.drawing.plots import new_figure


class CalibrationPoint(NamedTuple):
    """A group's mean predicted risk, and the share of it with the event."""

    predicted: float
    observed: float
    interval: tuple[float, float] | None


def axis_end(points: Sequence[CalibrationPoint]) -> float:
    """The round risk at which both axes end, so that the points of a rare outcome fill the plot."""
    highest = max(max(each.predicted, each.observed, *(each.interval or ())) for each in points)
    return next(
        end for end in (0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.75, 1.0) if end >= min(highest, 1)
    )


def plot_calibration(
    points: Sequence[CalibrationPoint], out: Path, title: str, figures: Sequence[str]
) -> None:
    """Draw each group with its interval, against the line of perfect calibration, and write `figures`."""
    end = axis_end(points)
    with new_figure(out, 5.5) as axes:
        axes.plot([0, end], [0, end], color="0.5", linewidth=1, linestyle="--")
        for each in points:
            if each.interval is not None:
                axes.vlines(each.predicted, *each.interval, linewidth=1.2)
        axes.plot([each.predicted for each in points], [each.observed for each in points], "o", clip_on=False)
        axes.set(xlim=(0, end), ylim=(0, end), aspect="equal")
        axes.set(xlabel="Predicted risk", ylabel="Observed share with the event")
        axes.set_title(textwrap.fill(printable(title), 60), parse_math=False, fontsize="medium")
        axes.text(0.03, 0.97, "\n".join(figures), transform=axes.transAxes, verticalalignment="top")
        axes.spines[["top", "right"]].set_visible(False)
