"""A description's statement of all that its figures would show of one table."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from fedlsq.shards.description.layout import NO_VALUE
from fedlsq.shards.disclosure.statement import (
    NO_GROUP,
    UNNAMED,
    Grouping,
    Shown,
    Statement,
    Stretch,
    levels_topic,
)
from fedlsq.shards.names import quoted
from fedlsq.solvers.exchange import Array


class DescriptionStatement(Statement):
    """States the choice of a description's rows, then its groups, and then the rows behind each column."""

    job_name = "a description"

    def __init__(self, choice: Stretch, by: str | None, groups: Mapping[str, Array]) -> None:
        """`groups` divides the rows by the column `by`, if there is one. In a pool, it may leave some out."""
        self._choice = choice
        self._groups = list(groups)
        self._labels = [
            "with no value" if each == NO_VALUE else f"with {quoted(each, 200)}" for each in groups
        ]
        self._labels.append(UNNAMED)
        self._codes = np.where(choice.used, len(groups), NO_GROUP)
        for code, rows in enumerate(groups.values()):
            self._codes[rows] = code
        self._groupings = list(choice.groupings)
        if by is not None and groups:
            topic = levels_topic(quoted(by, 80), "Describe by another column, or have its rare values merged")
            rule = f"{topic.rule}, and so do the rows that lack it, if any do"
            self._groupings.append(Grouping(topic._replace(rule=rule), self._codes, self._labels))

    def add_column(self, name: str, has_value: Array, shown_groups: Collection[str | None]) -> None:
        """State that a column is described in all rows that have a value, and in some of the groups.

        The other groups count as one, whose figures follow by subtraction.
        """
        topic = levels_topic(f"the column {quoted(name, 80)}", "Leave the column out")
        rest = len(self._groups)
        merged = [code if group in shown_groups else rest for code, group in enumerate(self._groups)]
        codes = np.where(has_value & self._choice.used, np.array([*merged, rest])[self._codes], NO_GROUP)
        labels = [*self._labels[:-1], "in the withheld groups"]
        self._groupings.append(Grouping(topic._replace(shows=Shown.ONE_COLUMN), codes, labels, ~has_value))

    def stretches(self) -> Iterator[Stretch]:
        yield self._choice._replace(groupings=self._groupings)
