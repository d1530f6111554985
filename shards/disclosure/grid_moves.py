"""Move rows along a grid of times until no count on it is small.

The rows of one group with one outcome are taken in the order of time. Where fewer than the limit have
gathered, they move on to the next time that makes enough. The few that remain at the end join the last time
that had enough. Entries move to earlier times instead, so that a row never enters after it has left.
"""

import numpy as np

from fedlsq.shards.disclosure.pool import Counts, Pooling
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.sums.survival.grid import Placement

# The number of times, of groups and of outcomes.
Shape = tuple[int, int, int]


def moved_alone(placement: Placement, shape: Shape, fewest: int) -> Placement:
    """Move a site's rows by its own counts."""
    steps = moves(placement, shape, fewest)
    counts = next(steps)
    while True:
        try:
            counts = steps.send({name: np.zeros_like(own) for name, own in counts.items()})
        except StopIteration as end:
            moved: Placement = end.value
            return moved


def moves(placement: Placement, shape: Shape, fewest: int) -> Pooling[Placement]:
    """Move a site's rows by its counts and those that it is sent. All who see one total move alike."""
    # The rows that are never at risk are counted by group and outcome, so a few of them are put at risk.
    is_few = (yield from _total(_uncounted(placement, shape))) < fewest
    is_counted = placement.is_counted | is_few[placement.group, placement.outcome]
    placement = _entering_in_time(placement, is_counted)

    exits = yield from _total(_exits(placement, shape))
    target = _destinations(exits, fewest, ends_at_last=False)
    exit = np.where(is_counted, target[placement.exit, placement.group, placement.outcome], placement.exit)
    placement = _entering_in_time(placement._replace(exit=exit), is_counted)

    entries = yield from _total(_entries(placement, shape))
    target = len(entries) - 1 - _destinations(entries[::-1], fewest, ends_at_last=True)[::-1]
    entry = np.where(is_counted, target[placement.entry + 1, placement.group] - 1, placement.entry)
    return placement._replace(entry=entry)


def counts_in_turn(placement: Placement, shape: Shape) -> list[Counts]:
    """The counts that `moves` yields, for rows that stay where they are."""
    return [{"rows": count(placement, shape)} for count in (_uncounted, _exits, _entries)]


def risk_set_sizes(placement: Placement, shape: Shape) -> Array:
    """For each time and group, the rows at risk, and then those of them that do not leave at that time."""
    leaving = _exits(placement, shape).sum(axis=2)
    staying = np.cumsum(_entries(placement, shape)[:-1] - leaving, axis=0)
    return np.stack([staying + leaving, staying])


def _total(own: Array) -> Pooling[Array]:
    others = yield {"rows": own}
    return np.asarray(own + others["rows"])


def _entering_in_time(placement: Placement, is_counted: Array) -> Placement:
    in_time = np.minimum(placement.entry, placement.exit - 1)
    return placement._replace(entry=np.where(is_counted, in_time, placement.entry))


def _uncounted(placement: Placement, shape: Shape) -> Array:
    return _tabulated(shape[1:], ~placement.is_counted, placement.group, placement.outcome)


def _exits(placement: Placement, shape: Shape) -> Array:
    return _tabulated(shape, placement.is_counted, placement.exit, placement.group, placement.outcome)


def _entries(placement: Placement, shape: Shape) -> Array:
    return _tabulated((shape[0] + 1, shape[1]), placement.is_counted, placement.entry + 1, placement.group)


def _tabulated(shape: tuple[int, ...], rows: Array, *places: Array) -> Array:
    counts = np.zeros(shape, np.int64)
    np.add.at(counts, tuple(each[rows] for each in places), 1)
    return counts


def _destinations(counts: Array, fewest: int, ends_at_last: bool) -> Array:
    """For each count, the position along the first axis at which its rows are to be counted.

    A remainder that is too small joins the rows before it: where those are, or with `ends_at_last` where it
    ends. If there are none, it stays a small count, which the site's rules then refuse.
    """
    target = np.zeros(counts.shape, np.intp)
    for series in np.ndindex(counts.shape[1:]):
        own, own_target = counts[:, *series], target[:, *series]
        occupied = np.flatnonzero(own).tolist()
        ends, gathered = [], 0
        for time in occupied:
            gathered += int(own[time])
            if gathered >= fewest:
                ends.append(time)
                gathered = 0
        if gathered and (ends_at_last or not ends):
            ends[-1:] = occupied[-1:]
        if ends:
            own_target[:] = np.take(ends, np.searchsorted(ends, np.arange(len(own))), mode="clip")
    return target
