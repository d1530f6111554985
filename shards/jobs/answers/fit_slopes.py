"""What random slopes would show where a site has only a few groups, whose sums could be told apart."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from fedlsq.shards.disclosure.statement import FEWEST, Shown, Topic
from fedlsq.shards.formulas.site.design_rows import DesignRows
from fedlsq.shards.names import quoted
from fedlsq.solvers.sums.observations import whitened


def rows_that_set_a_slope(rows: DesignRows) -> Iterator[tuple[Topic, int]]:
    """For each column with a random slope, count the rows that differ from the rest of their group.

    The count is that of the group with the fewest, among those that have any. If it is 1, that group's slope
    shows the row.
    """
    design = rows.encoder.design
    names = design.column_names()
    for column in (column for block in design.random_columns for column in block):
        name = quoted(names[column], 80)
        rule = (
            f"as there are few groups, {name} must differ from its usual value in at least {FEWEST} rows "
            "of each, or none"
        )
        topic = Topic(f"{name} within a group", Shown.SIZE, rule, "Do without its random slope")
        yield topic, _fewest_unusual(rows, column) if rows.count else 0


def _fewest_unusual(rows: DesignRows, column: int) -> int:
    values = np.concatenate([whitened(each.a[:, [column]], None)[:, 0] for each in rows.observations()])
    counts = pd.DataFrame({"group": rows.codes("group"), "value": values}).value_counts().groupby("group")
    return min((int(count) for count in counts.sum() - counts.max() if count), default=0)
