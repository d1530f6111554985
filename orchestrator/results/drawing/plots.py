"""Make image files, and draw convergence curves into one."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fedlsq.messages.text import printable
from fedlsq.shards.atomic import check_writable, write_atomically
from fedlsq.solvers.errors import InputError, import_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# For each curve's label, its rounds and their values.
Curves = Mapping[str, tuple[Sequence[int], Sequence[float]]]

_FORMATS = ("png", "svg", "pdf")
_LINE_STYLES = ("-", "--", "-.", ":")
# Matplotlib repeats its colours after this many curves, so the line style changes then.
_COLOURS = 10
# Values are clipped to this range, since placing the ticks overflows on those of a diverging run.
_SMALLEST, _LARGEST = 1e-100, 1e100


def check_plottable(out: Path) -> None:
    """Raise the error that `plot_curves` would, before a long run rather than after it."""
    if _format(out) not in _FORMATS:
        raise InputError(f"cannot tell the image format of {out}: end its name in .png, .svg or .pdf")
    import_extra("matplotlib", "plot", "drawing a plot")
    check_writable(out)


def plot_curves(
    curves: Curves, out: Path, *, title: str = "", ylabel: str = "relative error", log_x: bool = False
) -> None:
    """Draw the curves in one plot, with their values on a log scale.

    A value that a log scale cannot show (zero, negative or not finite) is left out.
    """
    with new_figure(out, 5) as axes:
        axes.set(xscale="log" if log_x else "linear", yscale="log")
        _draw_curves(axes, curves, log_x)
        axes.set_title(printable(title), parse_math=False)
        axes.set_ylabel(printable(ylabel), parse_math=False)


@contextmanager
def new_figure(out: Path, height: float) -> Iterator["Axes"]:
    """Give the axes of a new figure, `height` inches high, and save it to `out` when the block ends."""
    check_plottable(out)
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    with rc_context({"text.usetex": False, "svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = Figure(figsize=(8, height), dpi=150)
        yield figure.add_subplot()
        write_atomically(out, lambda stream: figure.savefig(stream, format=_format(out), bbox_inches="tight"))


def _draw_curves(axes: "Axes", curves: Curves, log_x: bool) -> None:
    """Draw each curve against the rounds, without the points that a logarithmic axis cannot show."""
    from matplotlib.ticker import MaxNLocator

    lines = []
    for index, (rounds, values) in enumerate(curves.values()):
        x, y = np.asarray(rounds, dtype=float), np.asarray(values, dtype=float)
        shown = np.isfinite(y) & (y > 0)
        if log_x:
            shown &= x > 0

        lines += axes.plot(
            x[shown],
            y[shown].clip(_SMALLEST, _LARGEST),
            linestyle=_LINE_STYLES[index // _COLOURS % len(_LINE_STYLES)],
            marker="o",
            markersize=4,
            markevery=[-1] if shown.any() else None,
        )
    axes.set_xlabel("round")
    axes.grid(alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)
    if not log_x:
        axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]))
        axes.xaxis.set_major_formatter("{x:,.0f}")
    if lines:
        # Labels are set afterwards, since a legend skips any that begins with an underscore.
        legend = axes.legend(
            lines, ["-"] * len(lines), loc="upper left", bbox_to_anchor=(1, 1), frameon=False
        )
        for text, label in zip(legend.get_texts(), curves, strict=True):
            text.set(text=printable(label), parse_math=False)


def _format(out: Path) -> str:
    return out.suffix.lower().removeprefix(".")
