"""A site's limits on a design with a grid of times: how fine the grid may be, and where rows are counted."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from fedlsq.shards.disclosure.grid_moves import Shape, counts_in_turn, moved_alone, moves, risk_set_sizes
from fedlsq.shards.disclosure.guarded_table import GuardedTable
from fedlsq.shards.disclosure.pool import Counts, Pooling
from fedlsq.shards.disclosure.refusal import Refusal
from fedlsq.shards.disclosure.statement import (
    FEWEST,
    NO_GROUP,
    Grouping,
    Shown,
    Statement,
    Stretch,
    T,
    Topic,
)
from fedlsq.shards.formulas.site.design_rows import DesignRows
from fedlsq.shards.names import quoted
from fedlsq.shards.pooling import encodings
from fedlsq.shards.pooling.judgement import JointVerdict, judge_together
from fedlsq.shards.pooling.objections import Objection, unless_objection
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.sums.survival.grid import (
    CENSORED,
    FINEST,
    MAX_CELLS,
    MAX_STEPS,
    GridRows,
    Placement,
    longest_span,
    span_marks,
)


class OnGrid:
    """One design's rows under a site's limits. It decides where they are counted.

    `own` is their placement by this site's counts alone, and `shared` the one by a pool's.
    """

    def __init__(self, guarded: GuardedTable, rows: DesignRows) -> None:
        assert isinstance(rows.summed, GridRows)
        self._guarded = guarded
        self._design = rows.encoder.design
        self._every = rows.grid.every
        self._rows = rows.summed
        self._fewest = guarded.limits.min_level_rows
        self.own = self._rows.rounded
        self._shape = self._shape_for(int(self.own.exit.max(initial=0)))
        if self._fewest > 1:
            self.own = moved_alone(self.own, self._shape, self._fewest)
            self._rows.share_of_fewest = self._fewest
        self.shared = self._rows.placement = self.own

    def refusals(self) -> Iterator[Refusal]:
        """Refuse a grid so fine that the time at which a few rows are counted is nearly that of the last."""
        if self._fewest > 1 and self._every is not None and self._every * FINEST < self._rows.span():
            yield Refusal(
                "min-level-rows",
                "a fine grid",
                "the grid is so fine that it would show when single events happened",
                "Give a larger --every, or leave it out",
                f"its step of {self._every:g} would show nearly the exact time of one patient in every "
                f"{self._fewest:,}",
            )

    def judge_together(self, own: Statement, shared: Statement) -> Pooling[JointVerdict]:
        """Judge the design with the other members of a pool, and count the rows where the verdict allows."""
        pool = self._guarded.pool
        assert pool is not None
        yield from self._move_together()
        stated = self.stated(own), self.stated(shared, is_shared=True)
        verdict = yield from judge_together(self._guarded, *stated)
        if verdict.is_on_total:
            self._rows.placement = self.shared
            self._rows.share_of_fewest = pool.fewest / pool.size if pool.fewest > 1 else 0.0
        return verdict

    def _move_together(self) -> Pooling[None]:
        """Find the `shared` placement."""
        guarded, pool = self._guarded, self._guarded.pool
        assert pool is not None
        if not pool.judges_total:
            guarded.gate.enforce(self.refusals())
        standing = [each for each in self.refusals() if not guarded.gate.lets_through(each.key)]
        objection = Objection(0, standing[0].message, standing[0]) if standing else None
        own = span_marks(max(self._shape[0] - 1, 1))
        others = yield from unless_objection(objection, {"steps": own})
        self._shape = self._shape_for(min(int(longest_span(own + others["steps"])), MAX_STEPS + 1))
        if pool.judges_total and not pool.shows_own_sums:
            self.shared = yield from _capped(moves(self._rows.rounded, self._shape, pool.fewest), pool.fewest)
            return
        # These rows do not move with the others'. Only a count that is enough by itself is one to move to.
        for counts in counts_in_turn(self.own, self._shape):
            yield _as_capped({name: own * (own >= pool.fewest) for name, own in counts.items()}, pool.fewest)

    def stated(self, statement: Statement, is_shared: bool = False) -> Statement:
        """Add to a statement the sets of rows that the grid forms."""
        placement = self.shared if is_shared else self.own
        table = statement.whole()
        table = table._replace(groupings=[*table.groupings, *self._groupings(placement, table)])
        sizes = self._risk_sets(placement)
        if placement is not self.shared:
            # A site that passes alone skips the checks on the total, and the pool's risk sets are others.
            sizes += self._risk_sets(self.shared)
        return _Extended(statement, table, sizes)

    def _shape_for(self, last: int) -> Shape:
        shape = last + 1, self._rows.groups, len(self._design.outcomes or ())
        if np.prod(shape) > MAX_CELLS:
            raise InputError("the grid has too many times for so many groups: give a larger --every")
        return shape

    def _groupings(self, placement: Placement, table: Stretch) -> Iterator[Grouping]:
        """Divide the used rows by the time at which they leave, and by the time at which they enter."""
        design, is_counted = self._design, placement.is_counted
        times = [""]
        if self._every is not None:
            times = [f" in the interval up to {at * self._every:g}" for at in range(self._shape[0])]
        groups = [""]
        if design.kind.has_groups and design.width:
            # Among the design's columns, the first factor varies fastest.
            levels = product(*(factor.levels or () for factor in reversed(design.factors)))
            groups = [f"of the group {', '.join(quoted(each, 200) for each in own[::-1])} " for own in levels]
        events = list(design.outcomes or ())[CENSORED + 1 :]
        outcomes = [f"with the event {quoted(level, 200)}" for level in events]
        outcomes = ["with no event", *(outcomes if len(events) > 1 else ["with an event"])]
        topic = Topic(
            "the grid of times",
            Shown.SUMS if self._shows_values else Shown.SIZE,
            f"each group needs at least {FEWEST} rows here with each outcome, or none",
            "Merge groups or kinds of event",
            is_by_time=True,
        )
        is_moved = placement.differs_from(self._rows.rounded)

        def grouping(labels: list[str], codes: Array) -> Grouping:
            in_table = _among_all(table.used, np.where(is_counted, codes, NO_GROUP), NO_GROUP)
            if not table.lacking.any():
                return Grouping(topic, in_table, labels)
            # A row that lacks a value leaves a gap, which changes how the rows near it are gathered.
            is_gathered = _among_all(table.used, np.isin(codes, codes[is_moved]), False)
            return Grouping(topic, in_table, labels, lacking=is_gathered)

        cells = np.ravel_multi_index((placement.exit, placement.group, placement.outcome), self._shape)
        labels = [f"{group}{outcome}{time}" for time, group, outcome in product(times, groups, outcomes)]
        yield grouping(labels, cells)
        if design.role("start") and self._every is not None:
            labels = [f"{group}who enter{time}" for time, group in product([" before 0", *times], groups)]
            yield grouping(labels, (placement.entry + 1) * len(groups) + placement.group)

    @property
    def _shows_values(self) -> bool:
        """Whether the intervals have other sums than bare counts, which say nothing more of a patient."""
        design = self._design
        return self._every is not None and (design.weights is not None or not design.kind.has_groups)

    def _risk_sets(self, placement: Placement) -> list[tuple[Topic, int]]:
        """With late entry, the rows that have entered less those that have left may be few."""
        if not (self._shows_values and self._design.role("start")):
            return []
        rule = f"at each time of the grid, at least {FEWEST} rows of a group must be at risk here, or none"
        topic = Topic("being at risk at one time", Shown.SIZE, rule, "Give a larger --every")
        return [(topic, size) for size in risk_set_sizes(placement, self._shape).ravel().tolist()]


class _Extended(Statement):
    """Another statement, with its whole table as one stretch, and with the sizes of further sets."""

    def __init__(self, statement: Statement, whole: Stretch, sizes: list[tuple[Topic, int]]) -> None:
        self.job_name = statement.job_name
        self.quantities = statement.quantities
        self.parameters = statement.parameters
        self.rows_behind_sums = statement.rows_behind_sums
        self.other_sizes = [*statement.other_sizes, *sizes]
        self.shows_own_sums = statement.shows_own_sums
        self._whole = whole

    def stretches(self) -> Iterator[Stretch]:
        yield self._whole


def _among_all(used: Array, values: Array, otherwise: int) -> Array:
    """Spread a value for each used row over the whole table."""
    spread = np.full(len(used), otherwise, values.dtype)
    spread[used] = values
    return spread


def _capped(steps: Pooling[T], fewest: int) -> Pooling[T]:
    """Run a procedure so that the other members learn of a count that is enough no more than that."""
    counts = next(steps)
    while True:
        others = yield _as_capped(counts, fewest)
        try:
            counts = steps.send(others)
        except StopIteration as end:
            result: T = end.value
            return result


def _as_capped(counts: Counts, fewest: int) -> Counts:
    return {name: encodings.capped(own, fewest) for name, own in counts.items()}
