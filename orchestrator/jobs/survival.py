"""The server's half of `survival`: agree on the groups and a grid, add up the counts, and make the curves."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fedlsq.orchestrator.jobs.fit_warnings import row_warnings
from fedlsq.orchestrator.jobs.formula_job import (
    check_formula,
    dropped_by_column,
    site_rows,
    used_rows,
    withheld_rows,
)
from fedlsq.orchestrator.jobs.setting import Setting
from fedlsq.orchestrator.results.check import Check
from fedlsq.orchestrator.results.result import jsonable
from fedlsq.orchestrator.results.survival import Curve, Incidence, LogRank, Survival, time_text
from fedlsq.services.job import Job, Tally
from fedlsq.shards.formulas.design import Design
from fedlsq.shards.formulas.grammar.wording import typed_names
from fedlsq.shards.formulas.server.agreement import agree, confirm
from fedlsq.shards.jobs.survival import SurvivalSpec
from fedlsq.shards.names import listed
from fedlsq.shards.survey import Inquiry
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Slot, Steps
from fedlsq.solvers.journal import Journal
from fedlsq.solvers.models.survival.curves import ROWS, Band, GroupCounts, group_counts, log_rank
from fedlsq.solvers.models.survival.time_grid import choose_step, extent_of, grid_time
from fedlsq.solvers.problem import Problem
from fedlsq.solvers.sums.survival.curves import curve_counts, log_rank_sums
from fedlsq.solvers.sums.survival.grid import CENSORED, MAX_CELLS

_MOST_GROUPS = 100


def make_job(spec: SurvivalSpec, setting: Setting) -> Job[Any]:
    return SurvivalJob(spec, setting)


def read_result(asked: Mapping[str, Any], stored: dict[str, Any]) -> Check | Survival:
    if asked.get("check"):
        return Check._from_stored(stored)
    return Survival._from_stored(stored)


class SurvivalJob:
    """The job behind `survival`, and behind its check."""

    def __init__(self, spec: SurvivalSpec, setting: Setting) -> None:
        self._spec = spec
        self._setting = setting
        self._formula = spec.parsed_formula()
        self._formula.check_kind()

    def identity(self) -> dict[str, Any]:
        return self._spec.identity()

    def steps(self, journal: Journal, tally: Tally) -> Steps[Check | Survival]:
        if self._spec.check:
            return (yield from check_formula(self._formula, self._setting, tally, "job", _group_names))
        spec, in_study = self._spec, self._setting.in_study
        inquiry = Inquiry(typed_names(self._formula.expressions))
        design, reports, doubts = yield from agree(
            self._formula, inquiry, confirms=in_study, in_study=in_study
        )
        inquiry.raise_refusals()
        tally.rows = used_rows(reports)
        names = _group_names(design)
        if design.to_learn:
            raise InputError("curves take no scale() or center(): give the time in its own unit")

        every = spec.every
        if every is None:
            every = yield from choose_step(
                _problem(design), len(names), spec.until, bool(design.role("start"))
            )
            assert design.grid is not None
            design = design.changed(grid=design.grid.model_copy(update={"every": every}))
            if in_study:
                yield from confirm(self._formula, design, inquiry)
                inquiry.raise_refusals()
        extent = yield from extent_of(_problem(design))
        groups = yield from _count(design, names, every, extent.times)
        tests = yield from _test(design, len(groups))

        events = _competing_events(design)
        cut_off = spec.until and grid_time(round(spec.until / every), every)
        horizon = cut_off or min(float(counts.times[-1]) for counts in groups.values())
        curves = {name: _curve(counts, events, horizon) for name, counts in groups.items()}
        rows = sum(report.rows for report in reports.values())
        warnings = [*tally.warnings, *doubts, *row_warnings(reports, self._setting.rows_without_site)]
        warnings += extent.warnings()
        warnings += _what_is_lacking(groups, curves, tests[0], horizon)
        sites = len(site_rows(reports))
        return Survival(
            message=f"{rows:,} rows at {sites:,} {'site' if sites == 1 else 'sites'}",
            warnings=warnings,
            data_versions=tally.data_versions,
            formula=spec.formula,
            subset=spec.subset,
            weights=spec.weights,
            time_name=next(each.name for role, each in self._formula.roles if role == "stop"),
            by=[factor.name for factor in design.factors],
            rows=rows,
            site_rows=site_rows(reports),
            withheld_rows=withheld_rows(reports),
            dropped_by_column=dropped_by_column(reports, self._setting),
            every=every,
            until=spec.until,
            horizon=horizon,
            has_moved_rows=extent.has_moved_rows,
            curves=curves,
            log_rank=tests[0],
            log_rank_by_event=dict(zip(events, tests[1:], strict=True)),
        )


def _problem(design: Design) -> Problem:
    return Problem(design.width, design=design.sent(), needs=design.needs)


def _group_names(design: Design) -> list[str]:
    """Name the design's columns by their levels. Within a term, the first factor varies fastest."""
    if design.width > _MOST_GROUPS:
        raise InputError(
            f"the formula makes {design.width:,} groups, and {_MOST_GROUPS} is the most: "
            "divide a number into ranges, as in cut(age, c(0, 65, Inf))"
        )
    factors = [design.factors[at] for term in design.terms for at, _ in term]
    if len(factors) < 2:
        return [*(factors[0].levels or ())] if factors else ["all"]
    parts = [[f"{factor.name}={level}" for level in factor.levels or ()] for factor in reversed(factors)]
    return [", ".join(reversed(levels)) for levels in itertools.product(*parts)]


def _competing_events(design: Design) -> list[str]:
    events = list(design.outcomes or ())[CENSORED + 1 :]
    return events if len(events) > 1 else []


def _count(design: Design, names: list[str], every: float, times: int) -> Steps[dict[str, GroupCounts]]:
    """Add up the counts of each group that has rows. As in R, the last factor varies fastest among them."""
    width = 3 * len(names) * len(design.outcomes or ())
    if times * width > MAX_CELLS:
        raise InputError("the grid has too many times for so many groups: give a larger --every")
    slots = {"exits": Slot((times, width)), "entries": Slot((times, 3 * len(names)))}
    total = yield _problem(design).request(curve_counts.name, slots)
    exits, entries = total["exits"].reshape(times, len(names), -1, 3), total["entries"].reshape(times, -1, 3)
    grid = np.array([grid_time(at, every) for at in range(times)])
    if design.grid is not None and design.grid.until is not None:
        grid = grid[: round(design.grid.until / every) + 1]
    sizes = [len(design.factors[at].levels or ()) for term in design.terms for at, _ in term]
    groups = {}
    for at in np.arange(len(names)).reshape(sizes, order="F").ravel():
        counts = group_counts(grid, exits[:, at], entries[:, at], design.weights is not None)
        if counts is not None:
            groups[names[at]] = counts
    if not groups:
        raise InputError("no row is at risk for a whole interval of the grid: give a smaller --every")
    return groups


def _test(design: Design, curves: int) -> Steps[list[LogRank | None]]:
    """The log-rank test for any event, and then for each of several kinds."""
    count, width = 1 + len(_competing_events(design)), design.width
    if curves < 2:
        return [None] * count
    slots = {"excess": Slot((count, width)), "variance": Slot((count, width**2))}
    total = yield _problem(design).request(log_rank_sums.name, slots)
    found = map(log_rank, total["excess"], total["variance"].reshape(count, width, width))
    return [
        None if each is None else LogRank(statistic=each[0], df=each[1], p_value=each[2]) for each in found
    ]


def _curve(counts: GroupCounts, events: list[str], horizon: float) -> Curve:
    survival, leaving = counts.survival, counts.exits[:, :, ROWS].round().astype(int)
    mean = error = math.nan
    if horizon <= counts.times[-1] or survival.value[-1] == 0:
        mean, error = counts.restricted_mean(horizon)
    incidence = {}
    for outcome, event in enumerate(events, CENSORED + 1):
        band = counts.incidence(outcome)
        incidence[event] = Incidence(
            events=leaving[:, outcome].tolist(), incidence=band.value.tolist(), **_errors(band)
        )
    return Curve(
        rows=int(leaving.sum()) + counts.remaining,
        remaining=counts.remaining,
        time=counts.times.tolist(),
        at_risk=counts.at_risk[:, ROWS].round().astype(int).tolist(),
        events=leaving[:, CENSORED + 1 :].sum(axis=1).tolist(),
        censored=leaving[:, CENSORED].tolist(),
        survival=survival.value.tolist(),
        **_errors(survival),
        median=jsonable(counts.median(survival.value)),
        median_low=jsonable(counts.median(survival.low)),
        median_high=jsonable(counts.median(survival.high)),
        restricted_mean=jsonable(mean),
        restricted_mean_std_error=jsonable(error),
        incidence=incidence,
    )


def _errors(band: Band) -> dict[str, Any]:
    return {"std_error": jsonable(band.std_error), "low": jsonable(band.low), "high": jsonable(band.high)}


def _what_is_lacking(
    groups: Mapping[str, GroupCounts],
    curves: Mapping[str, Curve],
    test: LogRank | None,
    horizon: float,
) -> Iterator[str]:
    """Name each figure that cannot be computed."""
    if any(counts.has_late_entry and counts.is_weighted for counts in groups.values()):
        yield "standard errors and intervals are not computed for weighted rows that enter late"
    gaps = [name for name, curve in curves.items() if 0 in curve.at_risk]
    if gaps:
        yield f"at some times nobody is at risk in {listed(gaps)}, so the curve is taken to be flat there"
    ended = [name for name, curve in curves.items() if 0 in curve.survival[:-1]]
    if ended:
        yield (
            f"the curve of {listed(ended)} falls to zero while few are at risk, and so ignores those who "
            "enter later: start it at a later time, with --subset and pmax()"
        )
    short = [name for name, curve in curves.items() if curve.restricted_mean is None]
    if short:
        yield (
            f"the restricted mean is not computed for {listed(short)}, "
            f"whose follow-up ends before {time_text(horizon)}"
        )
    if test is None and len(curves) > 1:
        yield "the log-rank test is not computed, as no site has an event while two of the groups are at risk"
