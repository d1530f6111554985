"""The result of `survival`: a curve for each group, and the test that compares them."""

import os
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from pydantic import BaseModel

from fedlsq.messages.text import printable
from fedlsq.orchestrator.results.drawing.survival_figure import Panel, StepCurve, SurvivalFigure
from fedlsq.orchestrator.results.drawing.survival_plot import plot_survival
from fedlsq.orchestrator.results.estimates import SiteRows, rows_by_site
from fedlsq.orchestrator.results.layout import aligned, as_html, html_table, labelled_count
from fedlsq.orchestrator.results.propensity import propensity_lines
from fedlsq.orchestrator.results.report import Report
from fedlsq.solvers.models.number_format import number
from fedlsq.solvers.models.survival.time_grid import awkwardness, grid_time

# The summary and the axis of a plot have no more than so many times after zero.
_TIMES_SHOWN = 8


class Incidence(BaseModel, frozen=True):
    """One group's cumulative incidence of one kind of event, at each time of its `Curve`."""

    events: list[int]
    """How many rows have this event in the interval that ends at each time."""
    incidence: list[float]
    """The probability of having had it."""
    std_error: list[float | None]
    """Its standard error. None is a figure that cannot be computed, here and below."""
    low: list[float | None]
    """The lower end of its 95% interval."""
    high: list[float | None]
    """The upper end."""


class Curve(BaseModel, frozen=True):
    """One group's survival curve. None is a figure that cannot be computed, or a median not reached."""

    rows: int
    """How many rows are behind it."""
    remaining: int
    """How many of them are still at risk after its last time, as they can be with `until`."""
    time: list[float]
    """The times of the grid, from the first to the last at which the group has a row at risk."""
    at_risk: list[int]
    """How many rows are at risk in the interval that ends at each time. Weights do not count here."""
    events: list[int]
    """How many of those have an event of any kind."""
    censored: list[int]
    """How many of those are censored."""
    survival: list[float]
    """The probability of having had no event."""
    std_error: list[float | None]
    """Its standard error."""
    low: list[float | None]
    """The lower end of its 95% interval."""
    high: list[float | None]
    """The upper end."""
    median: float | None
    """The time at which the curve falls to one half."""
    median_low: float | None
    """The lower end of the median's 95% interval."""
    median_high: float | None
    """The upper end."""
    restricted_mean: float | None
    """The area under the curve up to the result's `horizon`."""
    restricted_mean_std_error: float | None
    """Its standard error."""
    incidence: dict[str, Incidence]
    """Where there are several kinds of event, the cumulative incidence of each. Otherwise it is empty."""

    def _position_at(self, time: float) -> int | None:
        """The position of a time of the grid in the lists, if the curve has it."""
        return self.time.index(time) if time in self.time else None

    def _at_risk_after(self, step: int, every: float) -> int:
        """How many rows are at risk just after a time of the grid, as the table under a plot counts them."""
        at = self._position_at(grid_time(step + 1, every))
        if at is not None:
            return self.at_risk[at]
        return self.remaining if grid_time(step, every) == self.time[-1] else 0

    def _steps(self, event: str | None, every: float) -> StepCurve:
        start = max(self.time[0] - every, 0)
        if event is None:
            return StepCurve.of((start, 1), self.time, self.survival, self.low, self.high)
        own = self.incidence[event]
        return StepCurve.of((start, 0), self.time, own.incidence, own.low, own.high)


class LogRank(BaseModel, frozen=True):
    """The log-rank test that all groups have the same hazard, stratified by site."""

    statistic: float
    """Its χ² statistic."""
    df: int
    """The degrees of freedom."""
    p_value: float
    """Its p-value."""

    def _in_words(self) -> str:
        return f"chi2({self.df}) = {number(self.statistic, 4)}, p = {self.p_value:.3g}"


class Survival(Report, frozen=True):
    """What `survival` returns: the curves as lists, and `frame`, `summary` and `plot`."""

    formula: str
    """The formula, as it was typed."""
    subset: str | None
    """The condition on the rows, if there is one."""
    weights: str | None
    """The column of weights, if there is one."""
    time_name: str
    """What the formula calls the time."""
    by: list[str]
    """The factors whose levels make the groups."""
    rows: int
    """How many rows are used."""
    site_rows: dict[str, SiteRows | None]
    """How many rows each site uses and drops. None if it withholds that."""
    withheld_rows: SiteRows | None
    """The same for all the sites that withhold their counts, or None if none does."""
    dropped_by_column: dict[str, int]
    """How many rows were dropped for lack of each column."""
    every: float
    """The step of the grid."""
    until: float | None
    """The time at which the curves were cut off, if they were."""
    horizon: float
    """Where the restricted means end: at `until`, or else at the last time that all the curves reach."""
    has_moved_rows: bool
    """Whether a site's limits have moved some rows to another time of the grid."""
    curves: dict[str, Curve]
    """The curve of each group, by its levels. Without factors there is one group, "all"."""
    log_rank: LogRank | None
    """The test for events of any kind, over the whole follow-up. None if there is nothing to compare."""
    log_rank_by_event: dict[str, LogRank | None]
    """Where there are several kinds of event, the test of each one's cause-specific hazard."""

    def frame(self) -> pd.DataFrame:
        """A row for each group and time. Each of several kinds of event adds columns under its own name."""
        names = ("time", "at_risk", "events", "censored", "survival", "std_error", "low", "high")
        parts = {}
        for group, curve in self.curves.items():
            columns = {name: getattr(curve, name) for name in names}
            for event, incidence in curve.incidence.items():
                columns |= {f"{event}: {name}": values for name, values in incidence}
            parts[group] = pd.DataFrame(columns).apply(pd.to_numeric).set_index("time")
        return pd.DataFrame(pd.concat(parts, names=["group"]))

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw the curves with their intervals and numbers at risk, into a .png, .svg or .pdf file."""
        plot_survival(self._figure(), Path(path))

    def summary(self) -> str:
        """The text that the command prints."""
        lines = [" ".join(self.formula.split()), self._caption()]
        for table in (self._groups_table(), *self._times_tables()):
            lines += ["", *aligned(table)]
        lines += ["", *(f"{label:<12}  {text}" for label, text in self._notes())]
        lines += propensity_lines(self.propensity)
        lines += [f"warning: {warning}" for warning in self.warnings]
        return "\n".join(map(printable, lines))

    def _repr_html_(self) -> str:
        notes = [self._caption(), *(f"{label}: {text}" for label, text in self._notes()), *self.warnings]
        tables = map(html_table, (self._groups_table(), *self._times_tables()))
        return "".join([*tables, *(f"<p>{as_html(note)}</p>" for note in notes)])

    @property
    def _kinds_of_event(self) -> list[str]:
        return list(next(iter(self.curves.values())).incidence)

    @property
    def _events_shown(self) -> Sequence[str | None]:
        """Each kind of event that has a table or a panel. None stands for the survival."""
        if self._kinds_of_event:
            return self._kinds_of_event
        return [None]

    def _figure(self) -> SurvivalFigure:
        panels = []
        for event in self._events_shown:
            test = self.log_rank if event is None else self.log_rank_by_event[event]
            words = ""
            if test is not None:
                p = "p < 0.001" if test.p_value < 0.001 else f"p = {test.p_value:#.2g}"
                words = f"{'Log-rank' if event is None else 'Cause-specific log-rank'} {p}"
            title = "Survival probability" if event is None else f"Cumulative incidence of {event}"
            panels.append(
                Panel(title, [each._steps(event, self.every) for each in self.curves.values()], words)
            )
        ticks = self._round_times()
        at_risk = {
            self._label(group): [curve._at_risk_after(round(time / self.every), self.every) for time in ticks]
            for group, curve in self.curves.items()
        }
        end = max(self.every, *(curve.time[-1] for curve in self.curves.values()))
        return SurvivalFigure(panels, self.time_name, end, {time: time_text(time) for time in ticks}, at_risk)

    def _label(self, group: str) -> str:
        """A group's name for a figure, where a bare code such as 1 would say nothing."""
        is_code = group in ("True", "False") or not any(map(str.isalpha, group))
        return f"{self.by[0]} = {group}" if len(self.by) == 1 and is_code else group

    def _caption(self) -> str:
        method = "Aalen-Johansen" if self._kinds_of_event else "Kaplan-Meier"
        phrases = [
            f"{method} curves, with {self.time_name} rounded up to a multiple of {time_text(self.every)}"
        ]
        if self.subset is not None:
            phrases.append(f"where {' '.join(self.subset.split())}")
        if self.weights is not None:
            weights = self.weights if self.propensity is None else "the propensity"
            phrases.append(f"weighted by {weights}, with robust errors")
        return "; ".join(phrases)

    def _groups_table(self) -> list[list[str]]:
        header = ["rows", "events", "median (95% CI)", f"mean up to {time_text(self.horizon)} (std error)"]
        rows = [[", ".join(self.by), *header]]
        for group, curve in self.curves.items():
            ends = (curve.median_low, curve.median_high)
            median = "not reached" if curve.median is None else time_text(curve.median)
            if any(end is not None for end in ends):
                median += f" ({' to '.join('-' if end is None else time_text(end) for end in ends)})"
            mean = "not computed"
            if curve.restricted_mean is not None:
                mean = number(curve.restricted_mean, 5)
            if curve.restricted_mean_std_error is not None:
                mean += f" ({number(curve.restricted_mean_std_error, 3)})"
            rows.append([group, f"{curve.rows:,}", f"{sum(curve.events):,}", median, mean])
        return rows

    def _times_tables(self) -> list[list[list[str]]]:
        """A table of each kind of curve at a few round times, with a column for each group."""
        times = self._round_times()[1:] or [0.0]
        tables = []
        for event in self._events_shown:
            title = "survival at" if event is None else f"{event} by"
            rows = [
                [f"{time_text(time)}", *(_value_at(each, event, time) for each in self.curves.values())]
                for time in times
            ]
            tables.append([[title, *self.curves], *rows])
        return tables

    def _round_times(self) -> list[float]:
        """Zero, and a few later times of the grid, evenly spaced and as round as can be."""
        last = round(max(curve.time[-1] for curve in self.curves.values()) / self.every)
        least = max(-(-last // _TIMES_SHOWN), 1)

        def drawbacks(stride: int) -> tuple[bool, int]:
            misses_end = self.until is not None and last % stride > 0
            return misses_end, awkwardness(stride * self.every)

        stride = min(range(least, max(min(2 * least, last), least) + 1), key=drawbacks)
        return [grid_time(at, self.every) for at in range(0, last + 1, stride)]

    def _notes(self) -> list[tuple[str, str]]:
        counts = rows_by_site(self.site_rows, self.withheld_rows)
        notes = [
            ("rows used", ", ".join(labelled_count(site, f"{rows.used:,}") for site, rows in counts.items()))
        ]
        in_no_curve = self.rows - sum(curve.rows for curve in self.curves.values())
        if in_no_curve:
            notes.append(("in no curve", f"{in_no_curve:,} of those, which are never at risk on the grid"))
        if self.dropped_by_column:
            lacking = (labelled_count(name, f"{count:,}") for name, count in self.dropped_by_column.items())
            dropped = sum(rows.dropped for rows in counts.values())
            notes.append(("rows dropped", f"{dropped:,}, for lack of {', '.join(lacking)}"))
        if len(self.curves) > 1:
            tests = {"any event" if self.log_rank_by_event else "": self.log_rank, **self.log_rank_by_event}
            for at, (event, test) in enumerate(tests.items()):
                found = "not computed" if test is None else test._in_words()
                how = "" if at else ", within sites, on the exact times of the whole follow-up"
                notes.append(("log-rank", f"{event}: {found}{how}".removeprefix(": ")))
        return notes


def time_text(time: float) -> str:
    return f"{time:.10g}"


def _value_at(curve: Curve, event: str | None, time: float) -> str:
    """A curve's value at a time with its interval, or a dash if the group has nobody at risk then."""
    at = curve._position_at(time)
    if at is None:
        return "-"
    band = curve if event is None else curve.incidence[event]
    value = curve.survival[at] if event is None else curve.incidence[event].incidence[at]
    if band.low[at] is None:
        return f"{value:.3f}"
    return f"{value:.3f} ({band.low[at]:.3f} to {band.high[at]:.3f})"
