"""The rules by which a site judges a job's statement. They are the same for every kind of job.

1. The job uses enough rows, in all and for each of its coefficients.
2. No group of rows that it forms is small, unless it is empty.
3. No quantity, and no combination of quantities, sets a few rows apart. `single_rows.py` looks for those.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from fedlsq.shards.disclosure import single_rows
from fedlsq.shards.disclosure.limits import Limits
from fedlsq.shards.disclosure.refusal import Refusal, patients
from fedlsq.shards.disclosure.statement import FEWEST, NO_GROUP, Statement, Stretch, Topic
from fedlsq.shards.names import quoted

# The operator is told of so many small groups of one grouping, and the rest are counted.
_MOST_GROUPS_NAMED = 10


@dataclass
class _Sizes:
    """The sizes of a job's sets of rows. Those of a table's parts add up to those of the table."""

    used: int = 0
    # The rows that the job would use, if the analyst left none out.
    complete: int = 0
    # The size of each group, under its grouping's position and topic.
    groups: dict[tuple[int, Topic], Counter[str]] = field(default_factory=dict)

    def add(self, other: "_Sizes") -> None:
        self.used += other.used
        self.complete += other.complete
        for grouping, sizes in other.groups.items():
            self.groups.setdefault(grouping, Counter()).update(sizes)


def broken_rules(statement: Statement, limits: Limits) -> Iterator[Refusal]:
    """Yield every refusal that a statement earns under a site's limits.

    The order matters, as the analyst is told only the first. A part comes before its whole, and the choice
    of rows before what is summed over them. So a condition that is too rare gets the same refusal whatever
    stands beside it, and the refusal says nothing about the patients whom it picks.
    """
    sizes = _Sizes()
    for part in statement.each_part(_sizes_of):
        sizes.add(part)
    groups = [(topic, own) for (_, topic), own in sizes.groups.items()]

    yield from _too_few_rows(statement, sizes.complete, limits)
    yield from _small_groups((each for each in groups if each[0].decides_rows), limits)
    yield from _too_few_rows(statement, sizes.used, limits)
    yield from _small_groups((each for each in groups if not each[0].decides_rows), limits)
    if not sizes.used:
        return
    yield from _too_many_parameters(statement.parameters, sizes.used, limits)
    yield from _small_groups(((topic, {"": size}) for topic, size in statement.other_sizes), limits)
    if statement.rows_behind_sums is not None:
        yield from _too_few_rows(statement, statement.rows_behind_sums, limits)
    if statement.quantities is not None and limits.min_level_rows > 1:
        yield from single_rows.refusals(statement.quantities, limits.min_level_rows)


def _sizes_of(stretches: Iterator[Stretch]) -> _Sizes:
    total = _Sizes()
    for stretch in stretches:
        own = _Sizes(int(np.count_nonzero(stretch.used)), int(np.count_nonzero(~stretch.lacking)))
        for at, (topic, codes, labels) in enumerate(stretch.groupings):
            sizes = own.groups[at, topic] = Counter()
            for label, size in zip(labels, np.bincount(codes[codes != NO_GROUP]).tolist(), strict=False):
                sizes[label] += size
        total.add(own)
    return total


def _too_few_rows(statement: Statement, count: int, limits: Limits) -> Iterator[Refusal]:
    if 0 < count < limits.min_rows:
        yield Refusal(
            "min-rows",
            "rows",
            f"{statement.job_name} needs at least {limits.min_rows:,} complete rows here",
            "Ask for more rows, or for fewer columns with missing values",
            f"its sums here would be over only {patients(count)}",
        )


def _small_groups(groupings: Iterable[tuple[Topic, Mapping[str, int]]], limits: Limits) -> Iterator[Refusal]:
    fewest = limits.min_level_rows
    for topic, sizes in groupings:
        small = [(label, size) for label, size in sizes.items() if 0 < size < fewest]
        if not small:
            continue
        named = [f"{patients(size)} {label}".strip() for label, size in small[:_MOST_GROUPS_NAMED]]
        if len(small) > _MOST_GROUPS_NAMED:
            named.append(f"and {len(small) - _MOST_GROUPS_NAMED:,} more such groups")
        facts = f"{topic.subject} sets apart {', '.join(named)}"
        cause = topic.rule.replace(FEWEST, f"{fewest:,}")
        yield Refusal("min-level-rows", cause, cause, topic.remedy, facts)


def _too_many_parameters(parameters: Mapping[str, int], rows: int, limits: Limits) -> Iterator[Refusal]:
    count = sum(parameters.values())
    if count * limits.min_rows_per_parameter <= rows:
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
