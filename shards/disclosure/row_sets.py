"""The sets of rows in a job's statement, as a study's memory compares them with those of other jobs."""

from collections.abc import Iterator
from itertools import islice, repeat
from typing import NamedTuple

import numpy as np

from fedlsq.shards.disclosure.sketches import WORDS, Elsewhere, fewest_rows_in
from fedlsq.shards.disclosure.statement import NO_GROUP, Shown, Statement, Stretch
from fedlsq.solvers.exchange import Array


class RowSet(NamedTuple):
    """A set of a table's rows. Each mask has a truth value for each row of the table."""

    # What picks it out, and which of its groups this is. Both are empty for all the rows that a job uses.
    subject: str
    label: str
    shows: Shown
    # Whether it has a say in the count of rows that a site reports before any sum.
    decides_rows: bool
    members: Array
    # `Stretch` explains these two.
    lacking: Array
    kept_despite_gap: Array
    # The sketch of the same set at the other members of a pool. It is zero without a pool.
    sketch: Array


def row_sets(statement: Statement, fewest: int, elsewhere: Elsewhere | None = None) -> Iterator[RowSet]:
    """Yield each set whose sums a job shows, and each that helps to choose such a set. None is empty.

    The rest of a grouping's rows is a set too, as its sums follow from those of the group and of the whole.
    """
    table = statement.whole()
    is_on_total = elsewhere is not None and not elsewhere.shows_own_sums
    sketches = repeat(np.zeros(WORDS, np.int64)) if elsewhere is None else iter(elsewhere.sketches)
    used = RowSet(
        "", "", Shown.SUMS, False, table.used, table.lacking, table.kept_despite_gap, next(sketches)
    )
    left_out = used._replace(
        subject="the subset", label="left out", members=~table.used & ~table.lacking, sketch=next(sketches)
    )
    complete = used._replace(members=~table.lacking, sketch=used.sketch + left_out.sketch)
    for each in (used, left_out, *_sets_of_groupings(table, used, sketches)):
        # Only a job whose refusal the operator has lifted has a set that lacks just a few of the rows around
        # it. Those few are then known to show. Remembering the set would lock later jobs out of the whole.
        for whole in (complete, used) if each.shows is Shown.SUMS else ():
            here = np.count_nonzero(whole.members ^ each.members)
            there = fewest_rows_in(whole.sketch - each.sketch) if is_on_total else 0
            if 0 < here + there < fewest:
                each = each._replace(members=whole.members, sketch=whole.sketch)
                break
        if each.members.any() or each.sketch.any():
            yield each


def _sets_of_groupings(table: Stretch, used: RowSet, sketches: Iterator[Array]) -> Iterator[RowSet]:
    for topic, codes, labels, lacking in table.groupings:
        if topic.shows is Shown.SIZE:
            continue
        of_groups = list(islice(sketches, len(labels)))
        is_grouped, of_all = codes != NO_GROUP, sum(of_groups, np.zeros(WORDS, np.int64))
        own = used._replace(subject=topic.subject, shows=topic.shows, decides_rows=topic.decides_rows)
        if topic.is_outcome:
            # That few of the rows outside a subgroup had the outcome is chance, as a missing value is.
            own = own._replace(lacking=~table.used)
        if topic.shows is Shown.ONE_COLUMN:
            own = own._replace(lacking=~is_grouped if lacking is None else lacking)
            yield own._replace(label="who have a value", members=is_grouped, sketch=of_all)
        elif lacking is not None:
            own = own._replace(lacking=own.lacking | lacking)
        for code, (label, sketch) in enumerate(zip(labels, of_groups, strict=True)):
            members = codes == code
            if members.any() or sketch.any():
                yield own._replace(label=label, members=members, sketch=sketch)
                if topic.is_by_time:
                    continue
                yield own._replace(
                    label=f"other than those {label}", members=is_grouped & ~members, sketch=of_all - sketch
                )
