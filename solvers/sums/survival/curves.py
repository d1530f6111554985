"""What a site adds up for survival curves: counts on a grid of times, and the sums of the log-rank test."""

from functools import cached_property

import numpy as np

from fedlsq.solvers.exchange import Array, Request, Sums, zeros
from fedlsq.solvers.sums.declaration import operation
from fedlsq.solvers.sums.survival.grid import GridRows, GridSource
from fedlsq.solvers.sums.survival.survival_rows import SurvivalRows


class CurveRows(GridRows):
    """A site's rows for curves. The design has a column for each group, which marks that group's rows."""

    has_fixed_weights = True

    def __init__(self, source: GridSource) -> None:
        super().__init__(source)
        self.groups = max(source.columns, 1)

    @cached_property
    def group(self) -> Array:
        numbers = np.arange(self.columns, dtype=np.float64)
        parts = [block.a @ numbers for block in self.source.observations()]
        return np.concatenate([np.zeros(0), *parts]).astype(np.intp)


@operation(CurveRows, is_guarded=False)
def curve_counts(rows: CurveRows, request: Request) -> Sums:
    """For each group, the rows that leave at each time with each outcome, and those that enter just before.

    Both have a row for each time. For each group, and each outcome, it holds the number of those rows, their
    weight, and their squared weights.
    """
    total = zeros(request.slots)
    placement = rows.cut_off
    powers = rows.weights[:, None] ** np.arange(3)
    for name, time, others in (
        ("exits", placement.exit, (placement.group, placement.outcome)),
        ("entries", placement.entry + 1, (placement.group, np.zeros_like(placement.group))),
    ):
        is_asked_for = placement.is_counted & (time < len(total[name]))
        table = total[name].reshape(len(total[name]), rows.groups, -1, 3)
        np.add.at(table, tuple(each[is_asked_for] for each in (time, *others)), powers[is_asked_for])
    return total


@operation(CurveRows, is_guarded=False)
def log_rank_sums(rows: CurveRows, request: Request) -> Sums:
    """Each group's events less those expected, and their covariance, from exact times within this site.

    The first test is of any event, and each further one of a single kind of event.
    """
    total = zeros(request.slots)
    for kind in range(len(total["excess"])):
        ordered = SurvivalRows(rows.source, rows.status == kind if kind else rows.status > 0)
        if len(ordered.events):
            excess, variance = _log_rank(rows, ordered)
            total["excess"][kind], total["variance"][kind] = excess, variance.ravel()
    return total


def _log_rank(rows: CurveRows, ordered: SurvivalRows) -> tuple[Array, Array]:
    """One test's sums. The variance is the hypergeometric one, or for weighted rows the robust one."""
    in_group = np.eye(rows.groups)[rows.group[ordered.order]]
    weights, events = ordered.weights, ordered.events
    at_risk = ordered.sets.at_risk(weights)
    shares = ordered.sets.at_risk(weights, in_group) / at_risk[:, None]
    failing = ordered.by_time(weights[events])
    excess = weights[events] @ in_group[events] - failing @ shares
    if not rows.source.is_weighted:
        spread = failing * (at_risk - failing) / np.maximum(at_risk - 1, 1)
        return excess, np.diag(spread @ shares) - (shares.T * spread) @ shares
    hazard = failing / at_risk
    scores = ordered.sets.over_time(hazard[:, None] * shares)
    scores -= in_group * ordered.sets.over_time(hazard)[:, None]
    scores[events] += in_group[events] - shares[ordered.time_of]
    scores *= (weights * ordered.is_at_risk)[:, None]
    return excess, scores.T @ scores
