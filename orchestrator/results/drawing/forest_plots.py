"""A fitted model's forest plot, as an image: by term, or after --heterogeneity by site."""

import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fedlsq.messages.text import printable
from fedlsq.orchestrator.results.drawing.plots import new_figure
from fedlsq.orchestrator.results.estimates import Estimates
from fedlsq.orchestrator.results.heterogeneity import ALL_SITES, SiteEstimate, estimates_by_site, in_a_line
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.models.number_format import interval_end, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 300
# Ratios are clipped to this range, since placing the ticks overflows beyond it.
_SMALLEST, _LARGEST = 1e-100, 1e100
# The height of a row, and the further height that a panel takes, in inches.
_ROW, _PANEL = 0.28, 0.85


class _Row(NamedTuple):
    """One line of a plot: an estimate and its interval."""

    label: str
    value: float
    low: float
    high: float
    marker: str = "s"


def plot_model(model: Estimates, out: Path) -> None:
    """Draw each site's estimates if the model has them, and otherwise its own. Intercepts are left out."""
    if not model.converged or model.covariance_factor is None:
        raise InputError(f"the model has no intervals to plot: its fit {model.message}")
    by_site = estimates_by_site(model)
    if by_site:
        _plot_by_site(model, by_site, out)
    else:
        _plot_by_term(model, out)


def _plot_by_term(model: Estimates, out: Path) -> None:
    # The table has three columns: the estimate, and the two ends of its interval.
    if model._ratio_name:
        table = model.ratios()
    else:
        table = model.conf_int()
        table.insert(0, "estimate", model.params)
    table = table.drop(model.design.intercept_names(), errors="ignore").dropna()
    if not 0 < len(table) <= _MOST_ROWS:
        raise InputError(
            f"a forest plot takes 1 to {_MOST_ROWS} terms beside the intercept, not {len(table):,}"
        )
    rows = []
    for term, figures in zip(table.index, table.to_numpy().tolist(), strict=True):
        own = (model.heterogeneity or {}).get(term)
        label = term if own is None or own.i_squared is None else f"{term}  (I² = {own.i_squared:.0%})"
        rows.append(_Row(label, *figures))
    with new_figure(out, 1 + 0.35 * len(rows)) as axes:
        _draw(axes, rows, model._ratio_name)
        axes.set_title(_title(model), parse_math=False)
        axes.set_xlabel(_measure(model))


def _plot_by_site(model: Estimates, by_site: dict[str, list[SiteEstimate]], out: Path) -> None:
    """Draw a panel for each term, with an axis of its own."""
    count = sum(map(len, by_site.values()))
    if count > _MOST_ROWS:
        raise InputError(
            f"a forest plot takes at most {_MOST_ROWS} rows, and these terms and sites make {count:,}"
        )
    assert model.heterogeneity is not None
    heights = [_ROW * (len(rows) + 0.2) for rows in by_site.values()]
    height = sum(heights) + _PANEL * len(heights)
    with new_figure(out, height) as whole:
        figure = whole.figure
        whole.remove()
        spacing = {"hspace": _PANEL / np.mean(heights), "top": 1, "bottom": _PANEL / height}
        panels = figure.subplots(len(heights), height_ratios=heights, squeeze=False, gridspec_kw=spacing)[
            :, 0
        ]
        for axes, (term, rows) in zip(panels, by_site.items(), strict=True):
            _draw(axes, list(map(_site_row, rows)), model._ratio_name)
            caption = f"{term}: {in_a_line(model.heterogeneity[term])}"
            axes.set_title(printable(caption), loc="left", fontsize="medium", parse_math=False)
        panels[0].annotate(
            _title(model),
            (0.5, 1),
            (0, 28),
            xycoords="axes fraction",
            textcoords="offset points",
            horizontalalignment="center",
            fontsize="large",
            parse_math=False,
        )
        panels[-1].set_xlabel(_measure(model))


def _site_row(own: SiteEstimate) -> _Row:
    label = ALL_SITES if own.site is None else own.site
    if own.rows is not None:
        label += f" (n = {own.rows:,})"
    return _Row(label, own.value, own.low, own.high, "D" if own.site is None else "s")


def _title(model: Estimates) -> str:
    return textwrap.fill(printable(model.formula), 80)


def _measure(model: Estimates) -> str:
    return f"{model._ratio_name or 'estimate'}, with its 95% interval"


def _draw(axes: "Axes", rows: Sequence[_Row], ratio: str | None) -> None:
    """Draw each estimate as a mark and its interval as a line. Ratios get a log scale."""
    from matplotlib.ticker import LogLocator

    values = np.array([(row.value, row.low, row.high) for row in rows])
    middle, low, high = (values.clip(_SMALLEST, _LARGEST) if ratio else values).T
    axes.axvline(1 if ratio else 0, color="0.5", linewidth=1)
    write_end = interval_end if ratio else number
    for place, row in enumerate(rows):
        colour = "C0" if row.marker == "s" else "black"
        axes.hlines(place, low[place], high[place], linewidth=2, color=colour)
        axes.plot(middle[place], place, row.marker, color=colour)
        text = f"{number(row.value, 3)} [{write_end(row.low, 3)}, {write_end(row.high, 3)}]"
        axes.text(1.02, place, text, transform=axes.get_yaxis_transform(), verticalalignment="center")
    axes.set(ylim=(len(rows) - 0.4, -0.6), xscale="log" if ratio else "linear")
    if ratio:
        decades = np.log10(max(high.max(), 1) / min(low.min(), 1))
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 3 else (1,)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("{x:g}" if decades < 0.7 else "")
    axes.set_yticks(range(len(rows)), [printable(row.label) for row in rows], parse_math=False)
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.tick_params(axis="y", length=0)
