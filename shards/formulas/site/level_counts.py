"""Count a site's rows under a draft design: those with each level, and those that are lost and why."""

import hashlib
from collections import Counter, defaultdict
from functools import partial

import numpy as np
import pandas as pd

from fedlsq.shards.columns import Columns, each_part
from fedlsq.shards.formulas.design import MAX_WIDTH, Design
from fedlsq.shards.formulas.grammar.expressions import Expression
from fedlsq.shards.formulas.levels import merge_levels
from fedlsq.shards.formulas.reports import empty_intervals_note, negative_times_note
from fedlsq.shards.formulas.site.complete_cases import CompleteCases, complete_cases
from fedlsq.shards.formulas.site.survival_times import is_recorded_time
from fedlsq.shards.names import quoted
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Report
from fedlsq.solvers.sums.rows import BLOCK_NUMBERS

# The fingerprint of a table is taken from about this many rows of each stretch.
_FINGERPRINTED_ROWS = 1000
# The attributes that add up over the parts of a table.
_TOTALS = ("used", "dropped", "dropped_by", "uncut", "made_missing", "empty_intervals", "negative_times")


class LevelCounts:
    """The counts from which a site makes its `Levels` report. Build one with `of`.

    They have not been checked against the site's limits, and must not leave it as they are.
    """

    def __init__(self, design: Design) -> None:
        self._design = design
        self.used = 0
        # The rows that are dropped for any reason but an empty interval: in all, and by column.
        self.dropped = 0
        self.dropped_by: Counter[str] = Counter()
        # `CompleteCases` explains these three.
        self.uncut = self.made_missing = self.empty_intervals = 0
        # The used rows that have a negative time in Surv().
        self.negative_times = 0
        # The design's categories by their text, which is also the key of `counts`, `levels` and `places`.
        self.categories = {each.text: each for each in design.categories}
        self.counts: dict[str, Counter[str]] = {text: Counter() for text in self.categories}
        self.levels: dict[str, list[str]] = {text: [] for text in self.categories}
        # For a column whose stored categories are not in sorted order, each level's place among them.
        self.places: dict[str, dict[str, int]] = defaultdict(dict)
        # For each column that is compared with a level, the rows that have each of its levels.
        self.compared: dict[str, Counter[str]] = {name: Counter() for name in design.compared_levels()}
        self._hash = b""

    @classmethod
    def of(cls, table: Columns, design: Design) -> "LevelCounts":
        whole, *others = each_part(table, partial(cls._of_part, design))
        for other in others:
            whole._add(other)
        return whole

    @property
    def mark(self) -> str:
        """A fingerprint of the used rows, by which a local run notices one table that was given twice."""
        return f"{self.used} {hashlib.sha256(self._hash).hexdigest()}"

    def time_report(self, fewest: int) -> Report:
        """Return the fields of the report that count doubtful survival times, with no count under `fewest`.

        That there are a few such rows is still told. Under limits, nothing is told of a time such as
        90 - age, since the analyst could find the oldest patient's age by trying other thresholds.
        """
        report: Report = {}
        times = self._design.role("start", "stop")
        if self.negative_times and (fewest <= 1 or all(map(is_recorded_time, times))):
            is_rare = self.negative_times < fewest or 0 < self.used - self.negative_times < fewest
            if is_rare:
                report["has_uncounted_negative_times"] = True
            else:
                report["negative_times"] = self.negative_times
        if self.empty_intervals >= max(fewest, 1):
            report["empty_intervals"] = self.empty_intervals
            report["dropped"] = self.dropped + self.empty_intervals
        elif self.empty_intervals:
            report["has_few_empty_intervals"] = True
        return report

    def time_notes(self) -> list[str]:
        """Say the same for the site's operator, who may know every count and can mend the rows."""
        notes = []
        if self.negative_times:
            notes.append(negative_times_note(self.negative_times))
        if self.empty_intervals:
            notes.append(empty_intervals_note(self.empty_intervals))
        return notes

    def constant_expressions(self, table: Columns) -> list[str]:
        """List the expressions that look for a level that this site lacks, and so are constant here."""
        design = self._design
        doubtful = [
            expression
            for expression in design.model_expressions
            if expression.is_ready and self._seeks_absent_level(expression)
        ]
        if not doubtful:
            return []
        parts = each_part(table, partial(_some_values, design, doubtful))
        texts = dict.fromkeys(expression.text for expression in doubtful)
        return [text for text in texts if len(set().union(*(part[text] for part in parts))) == 1]

    def never_together(self, table: Columns) -> list[str]:
        """For a site with no complete row, list a few columns that no row has all of.

        The list is as short as it can be: without any one of them, some row would have all the others.
        """
        if self._design.subset is not None or self.uncut or self.made_missing or self.empty_intervals:
            return []
        names = self._design.columns
        parts = each_part(table, partial(_gap_patterns, self._design))
        gaps = np.vstack([patterns for part in parts for patterns in part])
        is_listed = np.ones(len(names), bool)
        # Columns that are always empty come last, so that one of them is what remains.
        for at in np.argsort(gaps.all(axis=0), kind="stable"):
            is_listed[at] = False
            if not gaps[:, is_listed].any(axis=1).all():
                is_listed[at] = True
        return [name for at, name in enumerate(names) if is_listed[at]]

    def _seeks_absent_level(self, expression: Expression) -> bool:
        return any(
            name in self.compared and self._design.level(name, constant) not in self.compared[name]
            for name, constant in expression.comparisons
        )

    @classmethod
    def _of_part(cls, design: Design, table: Columns) -> "LevelCounts":
        counts = cls(design)
        for cases in complete_cases(table, design, BLOCK_NUMBERS):
            counts._count_lost_rows(cases)
            if cases.size:
                counts._count_used_rows(cases)
        # A subset looks among all rows, and may well leave none that has the level that it names.
        # So may ifelse(ward == 'unknown', NA, ward).
        choosers = [each for each in design.expressions if each is design.parsed_subset or each.has_na]
        for name in counts.compared.keys() & {name for each in choosers for name in each.columns}:
            counts.compared[name] = Counter()
            for chunk in table.chunks([name]):
                counts._count_compared(name, chunk[name].array)
        return counts

    def _add(self, other: "LevelCounts") -> None:
        """Add the counts of another part of the same table."""
        for total in _TOTALS:
            setattr(self, total, getattr(self, total) + getattr(other, total))
        self._hash += other._hash
        for name, counts in self.compared.items():
            counts += other.compared[name]
        for text, counts in self.counts.items():
            counts += other.counts[text]
            self.levels[text] = merge_levels([self.levels[text], other.levels[text]])
        for text, places in other.places.items():
            self.places[text] |= places

    def _count_lost_rows(self, cases: CompleteCases) -> None:
        is_dropped = np.logical_or.reduce([*cases.lacking.values(), cases.made_missing])
        has_interval = ~cases.empty_intervals
        self.dropped += int(np.count_nonzero(is_dropped & has_interval))
        self.dropped_by += {
            name: int(np.count_nonzero(rows & has_interval)) for name, rows in cases.lacking.items()
        }
        self.uncut += int(cases.uncut.sum())
        self.made_missing += int(cases.made_missing.sum())
        self.empty_intervals += int(cases.empty_intervals.sum())

    def _count_used_rows(self, cases: CompleteCases) -> None:
        self.used += cases.size
        for expression in self.categories.values():
            self._count_levels(cases, expression)
        for name in self.compared.keys() & cases.columns.keys():
            self._count_compared(name, cases.columns[name])
        if times := [cases.numbers(time) for time in self._design.role("start", "stop")]:
            self.negative_times += int(np.count_nonzero(np.min(times, axis=0) < 0))
        self._add_to_fingerprint(cases)

    def _count_levels(self, cases: CompleteCases, expression: Expression) -> None:
        text = expression.text
        counts = self.counts[text]
        codes, found = cases.levels(expression)
        for level, count in zip(found, np.bincount(codes).tolist(), strict=True):
            counts[level] += count
        if len(counts) > MAX_WIDTH:
            raise InputError(f"{quoted(expression.name)} has too many levels to be a category")
        self.levels[text] = merge_levels([self.levels[text], list(dict.fromkeys(found))])

        column = cases.columns.get(expression.column or "")
        if isinstance(column, pd.Categorical):
            stored = [cases.design.level(expression.column, level) for level in column.categories]
            if stored != sorted(stored):
                self.places[text] |= {level: at for at, level in enumerate(stored) if level in counts}

    def _count_compared(self, name: str, column: object) -> None:
        if isinstance(column, pd.Categorical):
            sizes = np.bincount(column.codes[column.codes >= 0])
            present = np.flatnonzero(sizes)
            for level, count in zip(column.categories[present], sizes[present].tolist(), strict=True):
                self.compared[name][self._design.level(name, level)] += count

    def _add_to_fingerprint(self, cases: CompleteCases) -> None:
        fingerprint = hashlib.sha256(self._hash)
        for values in cases.columns.values():
            sample = values[:: 1 + cases.size // _FINGERPRINTED_ROWS]
            if isinstance(sample, pd.Categorical):
                fingerprint.update(repr(sample.tolist()).encode())
            else:
                fingerprint.update(np.asarray(sample, np.float64).tobytes())
        self._hash = fingerprint.digest()


def _some_values(design: Design, expressions: list[Expression], table: Columns) -> dict[str, set[object]]:
    """Collect enough of each expression's values to show whether it has more than one."""
    values = defaultdict(set)
    for cases in complete_cases(table, design, BLOCK_NUMBERS):
        for expression in expressions:
            values[expression.text].update(np.unique(np.asarray(cases.values(expression)))[:2].tolist())
    return values


def _gap_patterns(design: Design, table: Columns) -> list[Array]:
    """For each stretch, return the distinct patterns of missing values, with a row for each pattern."""
    stretches = complete_cases(table, design, BLOCK_NUMBERS)
    return [np.unique(np.column_stack([*cases.lacking.values()]), axis=0) for cases in stretches]
