"""The sets of rows in a job's statement, as a study's memory compares them with those of other jobs."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fedlsq.shards.disclosure.statement import NO_GROUP, Shown, Statement, Stretch
from fedlsq.solvers.exchange import Array


class RowSet(NamedTuple):
    """A set of a table's rows. Each array has a truth value for each row of the table."""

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


def row_sets(statement: Statement, fewest: int) -> Iterator[RowSet]:
    """Yield each set whose sums a job shows, and each that helps to choose such a set. None is empty.

    The rest of a grouping's rows is a set too, as its sums follow from those of the group and of the whole.
    """
    table = statement.whole()
    for each in _all_sets(table):
        # Only a job whose refusal the operator has lifted has a set that lacks just a few of the rows around
        # it. Those few are then known to show. Remembering the set would lock later jobs out of the whole.
        for whole in (~table.lacking, table.used) if each.shows is Shown.SUMS else ():
            if 0 < np.count_nonzero(whole ^ each.members) < fewest:
                each = each._replace(members=whole)
                break
        if each.members.any():
            yield each


def _all_sets(table: Stretch) -> Iterator[RowSet]:
    used = RowSet("", "", Shown.SUMS, False, table.used, table.lacking, table.kept_despite_gap)
    yield used
    yield used._replace(subject="the subset", label="left out", members=~table.used & ~table.lacking)
    for topic, codes, labels in table.groupings:
        if topic.shows is Shown.SIZE:
            continue
        is_grouped = codes != NO_GROUP
        own = used._replace(subject=topic.subject, shows=topic.shows, decides_rows=topic.decides_rows)
        if topic.is_outcome:
            # That few of the rows outside a subgroup had the outcome is chance, as a missing value is.
            own = own._replace(lacking=~table.used)
        if topic.shows is Shown.ONE_COLUMN:
            own = own._replace(lacking=~is_grouped)
            yield own._replace(label="who have a value", members=is_grouped)
        for code in np.unique(codes[is_grouped]).tolist():
            yield own._replace(label=labels[code], members=codes == code)
            yield own._replace(label=f"other than those {labels[code]}", members=is_grouped & (codes != code))
