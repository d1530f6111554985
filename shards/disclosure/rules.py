"""The rules by which a site judges a job's statement. They are the same for every kind of job.

1. The job uses enough rows, in all and for each of its coefficients.
2. No group of rows that it forms is small, unless it is empty.
3. No quantity, and no combination of quantities, sets a few rows apart. `single_rows.py` looks for those.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fedlsq.shards.disclosure import single_rows
from fedlsq.shards.disclosure.limits import Limits
from fedlsq.shards.disclosure.refusal import Refusal, patients
from fedlsq.shards.disclosure.statement import FEWEST, NO_GROUP, Statement, Stretch, Topic
from fedlsq.shards.names import quoted
from fedlsq.solvers.exchange import Array

# The operator is told of so many small groups of one grouping, and the rest are counted.
_MOST_GROUPS_NAMED = 10


class GroupingKey(NamedTuple):
    """Names one grouping of a statement. Several groupings may have the same topic."""

    position: int
    topic: Topic


@dataclass
class Sizes:
    """The sizes of a job's sets of rows. They add up over the parts of a table, and over sites."""

    used: int = 0
    # The rows that the job would use, if the analyst left none out.
    complete: int = 0
    # The used rows that the sums rest on.
    behind_sums: int = 0
    groups: dict[GroupingKey, Counter[str]] = field(default_factory=dict)
    # The statement's `other_sizes`, each as a grouping with one group.
    further: dict[GroupingKey, Counter[str]] = field(default_factory=dict)

    def add(self, other: "Sizes") -> None:
        self.used += other.used
        self.complete += other.complete
        for grouping, sizes in other.groups.items():
            self.groups.setdefault(grouping, Counter()).update(sizes)

    def of_rows(self) -> Array:
        return np.array([self.used, self.complete, self.behind_sums], np.int64)

    def of_sets(self) -> Array:
        groupings = [*self.groups.values(), *self.further.values()]
        return np.array([size for sizes in groupings for size in sizes.values()], np.int64)

    def of_whole_groupings(self) -> Array:
        """Laid out as `of_sets`, 1 for each group that has all the rows of its grouping, and otherwise 0."""
        groupings = [*self.groups.values(), *self.further.values()]
        return np.array(
            [0 < size == sizes.total() for sizes in groupings for size in sizes.values()], np.int64
        )

    def like(self, of_rows: Array, of_sets: Array) -> "Sizes":
        """Make sizes of the same sets from arrays that are laid out as this one's two."""
        numbers = iter(of_sets.tolist())
        groups, further = (
            {key: Counter({label: next(numbers) for label in sizes}) for key, sizes in groupings.items()}
            for groupings in (self.groups, self.further)
        )
        used, complete, behind_sums = of_rows.tolist()
        return Sizes(used, complete, behind_sums, groups, further)


def broken_rules(statement: Statement, limits: Limits) -> Iterator[Refusal]:
    """Yield every refusal that a statement earns under a site's limits, on that site's rows alone."""
    sizes = sizes_of(statement)
    for check in size_checks(statement, sizes, Sizes(), limits):
        yield from check
    if sizes.used and statement.quantities is not None and limits.min_level_rows > 1:
        yield from single_rows.refusals(statement.quantities, limits.min_level_rows)


def size_checks(statement: Statement, own: Sizes, others: Sizes, limits: Limits) -> list[Iterator[Refusal]]:
    """List the refusals of each check on the site's `own` sizes. What `others` have counts towards a limit.

    The order matters, as the analyst is told only the first. A part comes before its whole, and the choice
    of rows before what is summed over them. So a condition that is too rare gets the same refusal whatever
    stands beside it, and the refusal says nothing about the patients whom it picks.
    """
    summed = [key for key in own.groups if not key.topic.decides_rows]
    return [
        *checks_on_choice_of_rows(statement, own, others, limits),
        *(_small_groups(key, own.groups, others.groups, limits) for key in summed),
        _too_many_parameters(statement.parameters, own.used, others.used, limits),
        *(_small_groups(key, own.further, others.further, limits) for key in own.further),
        too_few_rows(statement, own.behind_sums, others.behind_sums, limits),
    ]


def checks_on_choice_of_rows(
    statement: Statement, own: Sizes, others: Sizes, limits: Limits
) -> list[Iterator[Refusal]]:
    """The first of the `size_checks`: those that a count of the used rows must pass before it may leave."""
    choosing = [key for key in own.groups if key.topic.decides_rows]
    return [
        too_few_rows(statement, own.complete, others.complete, limits, summed=own.used),
        *(_small_groups(key, own.groups, others.groups, limits) for key in choosing),
        too_few_rows(statement, own.used, others.used, limits),
    ]


def sizes_of(statement: Statement) -> Sizes:
    sizes = Sizes()
    for part in statement.each_part(_sizes_of_stretches):
        sizes.add(part)
    sizes.behind_sums = sizes.used if statement.rows_behind_sums is None else statement.rows_behind_sums
    for at, (topic, size) in enumerate(statement.other_sizes):
        sizes.further[GroupingKey(at, topic)] = Counter({"": size})
    return sizes


def _sizes_of_stretches(stretches: Iterator[Stretch]) -> Sizes:
    total = Sizes()
    for stretch in stretches:
        own = Sizes(int(np.count_nonzero(stretch.used)), int(np.count_nonzero(~stretch.lacking)))
        for at, (topic, codes, labels, _) in enumerate(stretch.groupings):
            sizes = own.groups[GroupingKey(at, topic)] = Counter()
            counts = np.bincount(codes[codes != NO_GROUP], minlength=len(labels))
            for label, size in zip(labels, counts.tolist(), strict=True):
                sizes[label] += size
        total.add(own)
    return total


def too_few_rows(
    statement: Statement, count: int, elsewhere: int, limits: Limits, summed: int | None = None
) -> Iterator[Refusal]:
    """Refuse a count that is too small. `summed` is how many of those rows the job uses, if not all."""
    if count and count + elsewhere < limits.min_rows:
        yield Refusal(
            "min-rows",
            "rows",
            f"{statement.job_name} needs at least {limits.min_rows:,} complete rows here",
            "Ask for more rows, or for fewer columns with missing values",
            f"its sums would be over only {patients(summed or count)}",
        )


def _small_groups(
    key: GroupingKey,
    own: Mapping[GroupingKey, Counter[str]],
    others: Mapping[GroupingKey, Counter[str]],
    limits: Limits,
) -> Iterator[Refusal]:
    fewest, topic, elsewhere = limits.min_level_rows, key.topic, others.get(key, Counter())
    small = [(label, size) for label, size in own[key].items() if size and size + elsewhere[label] < fewest]
    if not small:
        return
    named = [f"{patients(size)} {label}".strip() for label, size in small[:_MOST_GROUPS_NAMED]]
    if len(small) > _MOST_GROUPS_NAMED:
        named.append(f"and {len(small) - _MOST_GROUPS_NAMED:,} more such groups")
    yield small_group_refusal(topic, limits, f"{topic.subject} sets apart {', '.join(named)}")


def small_group_refusal(topic: Topic, limits: Limits, facts: str) -> Refusal:
    cause = topic.rule.replace(FEWEST, f"{limits.min_level_rows:,}")
    return Refusal("min-level-rows", cause, cause, topic.remedy, facts)


def _too_many_parameters(
    parameters: Mapping[str, int], rows: int, elsewhere: int, limits: Limits
) -> Iterator[Refusal]:
    count = sum(parameters.values())
    if not rows or count * limits.min_rows_per_parameter <= rows + elsewhere:
        return
    cause = f"a model may have at most one parameter for every {limits.min_rows_per_parameter:,} rows here"
    widest = max(parameters, key=parameters.__getitem__)
    if parameters[widest] > 1:
        cause += f", and {quoted(widest, 80)} has {parameters[widest]:,}"
    yield Refusal(
        "min-rows-per-parameter",
        "parameters",
        cause,
        "Fit fewer terms, or merge levels",
        f"the model has {count:,} coefficients or more, for only {patients(rows)} here",
    )
