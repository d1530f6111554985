"""Every kind of job that a site takes part in. Whatever is not listed here is refused."""

import json
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

from fedlsq.shards.disclosure.traits import Exposure, Traits
from fedlsq.shards.jobs.describe import DescribeAtSite
from fedlsq.shards.jobs.fit import FitAtSite
from fedlsq.shards.jobs.margins import MarginsAtSite
from fedlsq.shards.jobs.site_half import SiteHalf
from fedlsq.shards.jobs.solve import SolveAtSite
from fedlsq.shards.jobs.spec import Spec
from fedlsq.shards.jobs.survival import SurvivalAtSite
from fedlsq.shards.jobs.validate import ValidateAtSite
from fedlsq.shards.jobs.weighted import WeightedAtSite, weighted_parts
from fedlsq.shards.jobs.weighting import split_design
from fedlsq.solvers.errors import InputError

SITE_HALVES: tuple[type[SiteHalf[Any]], ...] = (
    SolveAtSite,
    FitAtSite,
    DescribeAtSite,
    SurvivalAtSite,
    ValidateAtSite,
    MarginsAtSite,
)


def site_half(spec: Spec, visible_columns: Sequence[str] = ()) -> SiteHalf[Any]:
    """The site's half of the job that `spec` asks for."""
    parts = weighted_parts(spec)
    if parts is not None:
        return WeightedAtSite(spec, visible_columns, parts, site_half)
    for half in SITE_HALVES:
        if type(spec) is half.spec_type:
            return half(spec, visible_columns)
    raise InputError("it does not know this kind of job: upgrade fedlsq there")


def job_names(needs_table: bool) -> list[str]:
    """The jobs that run on a table, or those that run on a matrix."""
    return [half.spec_type.job_name() for half in SITE_HALVES if half.needs_table == needs_table]


def kind_of_question(ask: object) -> type[SiteHalf[Any]] | None:
    """The kind of job that answers questions with this "ask", if any does."""
    for half in SITE_HALVES:
        if ask in half.questions:
            return half
    return None


# Every round repeats its design.
@lru_cache(maxsize=4)
def kind_of_design(design: str) -> type[SiteHalf[Any]]:
    """The kind of job that a design belongs to."""
    try:
        fields = json.loads(design)
    except (ValueError, RecursionError):
        fields = None
    if isinstance(fields, dict):
        for half in SITE_HALVES:
            if half.design_field in fields:
                return half
    raise InputError("the design is not valid, or comes from another version of fedlsq")


def exposures(design: str, sites: Iterable[str], traits: Mapping[str, Traits]) -> dict[str, Exposure]:
    """For each of `sites` whose own sums a design's masked totals would show, the worst way that they do.

    The server and each site work this out alike, from the `traits` of all the sites.
    """
    _, design = split_design(design)
    kind = kind_of_design(design)
    with_rows = {name: each for name, each in traits.items() if each.has_rows}
    worst = {}
    for site in sites:
        found = list(kind.exposures(design, site, with_rows)) if site in with_rows else []
        if found:
            worst[site] = max(found, key=lambda exposure: exposure.is_interaction)
    return worst
