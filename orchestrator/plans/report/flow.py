"""The flow of patients: how many rows each site has, and how many of them reach each model."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from fedlsq.orchestrator.plans.result import PlanJob
from fedlsq.orchestrator.results.applied.applied_model import AppliedModel
from fedlsq.orchestrator.results.description import Description
from fedlsq.orchestrator.results.estimates import Estimates, rows_by_site
from fedlsq.orchestrator.results.survival import Survival

# The results that say which rows they used and dropped.
_OnRows = Estimates | Survival | AppliedModel
# The version of the data at each site of a job.
_Data = frozenset[tuple[str, str]]
# The rows in all, and at each site. A site that withholds its count has None.
_Total = tuple[int, dict[str, int | None]]


@dataclass(frozen=True, kw_only=True)
class Sample:
    """The rows of one or more models."""

    subset: str | None
    # The sites that were asked, if those are not all.
    sites: tuple[str, ...]
    # None if no result gives the number of all the rows.
    outside_subset: int | None
    dropped: int
    dropped_by_column: dict[str, int]
    used: int
    # The models' places in the plan.
    positions: list[int] = field(default_factory=list, compare=False)


@dataclass(frozen=True)
class Flow:
    """All the rows, and each different sample that a model takes from them."""

    # Both are unknown if no job was of all the rows.
    rows: int | None
    site_rows: dict[str, int | None]
    samples: list[Sample]


def flow_of(jobs: Sequence[PlanJob], sites: Sequence[str]) -> Flow:
    answered = [job for job in jobs if job.state == "done"]
    # The data may change while a plan runs, and a job may ask only some sites. So rows are counted apart for
    # each set of versions.
    totals: dict[_Data, _Total] = {}
    for job in answered:
        counted = _all_rows(job.result)
        if counted is not None and _data_of(job) not in totals:
            totals[_data_of(job)] = counted
    samples: list[Sample] = []
    for job in answered:
        if isinstance(job.result, _OnRows):
            rows, _ = totals.get(_data_of(job), (None, {}))
            sample = _sample(job.result, rows, sites)
            if sample not in samples:
                samples.append(sample)
            samples[samples.index(sample)].positions.append(job._line.position)
    of_all_sites = (total for total in reversed(totals.values()) if len(total[1]) == len(sites))
    rows, site_rows = next(of_all_sites, (None, {}))
    return Flow(rows, site_rows, samples)


def _data_of(job: PlanJob) -> _Data:
    return frozenset(job.data_versions.items())


def _all_rows(result: object) -> _Total | None:
    """The rows in all and at each site, if a result is of all of them."""
    if isinstance(result, Description) and result.subset is None and result.weights is None:
        return result.rows, dict(result.site_rows)
    if isinstance(result, _OnRows) and _subset(result) is None:
        site_rows = {
            site: None if rows is None else rows.used + rows.dropped
            for site, rows in result.site_rows.items()
        }
        return _used(result) + _dropped(result), site_rows
    return None


def _sample(model: _OnRows, all_rows: int | None, sites: Sequence[str]) -> Sample:
    dropped = _dropped(model)
    outside: int | None = None
    if _subset(model) is None:
        outside = 0
        if all_rows is not None:
            dropped = all_rows - _used(model)
    elif all_rows is not None:
        outside = all_rows - _used(model) - dropped
    return Sample(
        subset=_subset(model),
        sites=() if len(model.site_rows) == len(sites) else tuple(model.site_rows),
        outside_subset=outside,
        dropped=dropped,
        dropped_by_column=model.dropped_by_column,
        used=_used(model),
    )


def _dropped(model: _OnRows) -> int:
    return sum(rows.dropped for rows in rows_by_site(model.site_rows, model.withheld_rows).values())


def _subset(model: _OnRows) -> str | None:
    return model.design.subset if isinstance(model, Estimates) else model.subset


def _used(model: _OnRows) -> int:
    return model.nobs if isinstance(model, Estimates) else model.rows
