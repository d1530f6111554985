"""A job's statement of all that its sums would show: its sets of rows, and its quantities.

Each kind of job makes one. `rules.py` judges it by the site's limits, and a study's memory compares it with
those of earlier jobs. Neither knows what a term, a weight or a cluster is.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fedlsq.solvers.exchange import Array

T = TypeVar("T")
# The code of a row that is in none of a grouping's groups.
NO_GROUP = -1
# Stands for the site's limit in the words of a rule.
FEWEST = "<fewest>"
# In a statement that a pool shares, the label of the rows whose level no site has named.
UNNAMED = "with a level that no site has named"


class Shown(Enum):
    """What a job shows of each group of a grouping."""

    # Sums over the group, as for each level of a category.
    SUMS = auto()
    # Sums of a single column over the group. The rows in no group are those that lack that column.
    ONE_COLUMN = auto()
    # No sums. The groups only help to decide something else, as one side of an & does.
    CHOICE = auto()
    # Only its size matters, as for the rows that have an event.
    SIZE = auto()


class Topic(NamedTuple):
    """What a grouping is, in the words of a refusal."""

    # Such as "'ward'", or "the condition 'age > 90' in the subset".
    subject: str
    shows: Shown
    # The rule in words, with FEWEST for the limit, and what the analyst can do if it is broken.
    rule: str
    remedy: str
    # Whether it has a say in which rows the job uses, and so in the count of rows that a site reports.
    decides_rows: bool = False
    # Whether it is a response column as it stands in the table, such as who died.
    is_outcome: bool = False
    # Whether its groups are intervals of time. Those are many and small, so that one picks out a site only by
    # chance, and all the others together are as good as the whole.
    is_by_time: bool = False


class Grouping(NamedTuple):
    """A division of some of a stretch's rows into groups."""

    topic: Topic
    # For each row of the stretch, the position of its group's label, or NO_GROUP.
    codes: Array
    labels: Sequence[str]
    # For ONE_COLUMN, the rows that lack the column, if there are others too that are in no group.
    # Otherwise, the rows whose group depends on which other rows the job uses, and so on missing values.
    lacking: Array | None = None


class Stretch(NamedTuple):
    """The sets of rows that a job forms in consecutive rows of a table. Each array has an entry for each row.

    Every stretch of one job has the same groupings in the same order, with parts before their wholes.
    """

    used: Array
    # The rows that the job could not use whatever the analyst chose, because they lack a value.
    lacking: Array
    # The rows that the analyst's condition keeps although they lack a value that it reads.
    kept_despite_gap: Array
    groupings: list[Grouping]


class QuantityBlock(NamedTuple):
    """The values of a job's quantities in some of the rows that it uses, with a column for each quantity."""

    plain: Array
    # The same, weighted as the sums weigh them. A quantity whose size does not reach the sums is zero here.
    weighted: Array


class Quantities(NamedTuple):
    """The numbers that enter a job's sums, followed by the parts that they are computed from."""

    names: list[str]
    # For each one that enters the sums, whether the analyst's arithmetic made it.
    is_computed: list[bool]
    # Runs a function on the blocks of each part of the table, where that part lies. It skips empty parts.
    each_part: Callable[[Callable[[Iterator[QuantityBlock]], Any]], list[Any]]


class Statement(ABC):
    """All that one job would show of one table."""

    # What a refusal calls the job.
    job_name: str
    # None until the job's sums are known.
    quantities: Quantities | None = None
    # The number of coefficients that each term has here.
    parameters: Mapping[str, int] = {}
    # If the sums rest on only some of the used rows, how many those are.
    rows_behind_sums: int | None = None
    # The sizes of further sets of rows, which can be found only in the whole table.
    other_sizes: Sequence[tuple[Topic, int]] = ()
    # In a statement that a pool shares: whether its sums could be told apart by site.
    shows_own_sums = False
    # In such a statement of a draft: under each category's subject, the rows of each UNNAMED level here.
    unnamed_levels: Mapping[str, Mapping[str, int]] = {}

    @abstractmethod
    def stretches(self) -> Iterator[Stretch]:
        """Yield the whole table's stretches, in order, in this process."""

    def each_part(self, work: Callable[[Iterator[Stretch]], T]) -> list[T]:
        """Run `work` on the stretches of each part of the table, where that part lies."""
        return [work(self.stretches())]

    def whole(self) -> Stretch:
        """Join the stretches into one."""
        stretches = list(self.stretches())
        if len(stretches) == 1:
            return stretches[0]
        masks = [np.concatenate([np.zeros(0, bool), *(each[at] for each in stretches)]) for at in range(3)]
        groupings = [_joined(same) for same in zip(*(each.groupings for each in stretches), strict=True)]
        return Stretch(masks[0], masks[1], masks[2], groupings)


def _joined(groupings: Sequence[Grouping]) -> Grouping:
    """Join one grouping's stretches, each of which has labels of its own."""
    positions: dict[str, int] = {}
    codes = []
    for grouping in groupings:
        own = [positions.setdefault(label, len(positions)) for label in grouping.labels]
        # NO_GROUP is -1, which picks the last entry.
        codes.append(np.array([*own, NO_GROUP])[grouping.codes])
    return Grouping(groupings[0].topic, np.concatenate(codes), list(positions))


def single_group(topic: Topic, rows: Array, label: str) -> Grouping:
    """A grouping whose one group is these rows."""
    return Grouping(topic, np.where(rows, np.int8(0), np.int8(NO_GROUP)), [label])


def levels_topic(subject: str, remedy: str) -> Topic:
    """The topic of a category, or of anything else whose groups each have their own sums."""
    rule = f"every level or indicator of {subject} needs at least {FEWEST} rows here"
    return Topic(subject, Shown.SUMS, rule, remedy)


def few_or_none_topic(
    subject: str, verb: str, shows: Shown, remedy: str, decides_rows: bool = False
) -> Topic:
    """The topic of a rule such as "the subset must leave out at least 3 rows here, or none"."""
    return Topic(
        subject, shows, f"{subject} must {verb} at least {FEWEST} rows here, or none", remedy, decides_rows
    )
