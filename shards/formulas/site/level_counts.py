"""One pass over a site's table under a draft design: its levels, and the rows that it loses."""

import hashlib
from collections import Counter, defaultdict
from functools import partial

import numpy as np
import pandas as pd

from fedlsq.shards.columns import Columns, each_part
from fedlsq.shards.formulas.design import MAX_WIDTH, Design
from fedlsq.shards.formulas.grammar.expressions import Expression
from fedlsq.shards.formulas.grammar.syntax import backquoted
from fedlsq.shards.formulas.levels import merge_levels
from fedlsq.shards.formulas.site.complete_cases import CompleteCases, complete_cases
from fedlsq.shards.names import quoted
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.sums.rows import BLOCK_NUMBERS

# The mark is of about this many rows from each stretch.
_MARKED_ROWS = 1000


class LevelCounts:
    """Nothing here has been checked against the site's limits."""

    def __init__(self, design: Design) -> None:
        self._design = design
        self.used = self.dropped = self.uncut = 0
        self.dropped_by: Counter[str] = Counter()
        self.categories = {
            f.parsed.text: f.parsed
            for f in (*design.factors, design.outcome)
            if f and f.parsed and f.levels is not None
        }
        # By the text of each category, and by the name of each compared column.
        self.counts: dict[str, Counter[str]] = {text: Counter() for text in self.categories}
        self.compared: dict[str, Counter[str]] = {name: Counter() for name in design.compared_levels()}
        self.levels: dict[str, list[str]] = {text: [] for text in self.categories}
        self.places: dict[str, dict[str, int]] = defaultdict(dict)
        self._hash = b""

    @classmethod
    def of(cls, table: Columns, design: Design) -> "LevelCounts":
        whole, *others = each_part(table, partial(cls._of_part, design))
        for other in others:
            whole._add(other)
        return whole

    @classmethod
    def _of_part(cls, design: Design, table: Columns) -> "LevelCounts":
        level_counts = cls(design)
        for cases in complete_cases(table, design, BLOCK_NUMBERS):
            level_counts.used += cases.size
            level_counts.uncut += int(cases.uncut.sum())
            level_counts.dropped += int(np.logical_or.reduce([*cases.lacking.values()]).sum())
            level_counts.dropped_by += {
                name: int(np.count_nonzero(rows)) for name, rows in cases.lacking.items()
            }
            if cases.size:
                level_counts._count(cases)
        # A subset looks among all the rows, and may well leave none of the level that it names.
        for name in level_counts.compared.keys() & (
            design.parsed_subset.columns if design.parsed_subset else ()
        ):
            level_counts.compared[name] = Counter()
            for chunk in table.chunks([name]):
                for level, count in chunk[name].value_counts().items():
                    level_counts.compared[name] += {design.level(name, level): count}
        return level_counts

    def _add(self, other: "LevelCounts") -> None:
        for total in ("used", "dropped", "uncut", "dropped_by", "_hash"):
            setattr(self, total, getattr(self, total) + getattr(other, total))
        for name, counts in self.compared.items():
            counts += other.compared[name]
        for text, counts in self.counts.items():
            counts += other.counts[text]
            self.levels[text] = merge_levels([self.levels[text], other.levels[text]])
        for text, places in other.places.items():
            self.places[text] |= places

    @property
    def mark(self) -> str:
        return f"{self.used} {hashlib.sha256(self._hash).hexdigest()}"

    def constant_expressions(self, table: Columns) -> list[str]:
        """Among those that look for a level that is not here."""
        design = self._design
        doubtful = [
            expression
            for expression in design.expressions
            if expression is not design.parsed_subset and expression.is_ready
            for name, literal in expression.comparisons
            if name in self.compared and design.level(name, literal) not in self.compared[name]
        ]
        found = each_part(table, partial(_two_values, design, doubtful)) if doubtful else []
        return list(
            dict.fromkeys(
                each.text for each in doubtful if len(set().union(*(part[each.text] for part in found))) == 1
            )
        )

    def never_together(self, table: Columns) -> list[str]:
        """Columns that leave no row complete, none of which can be spared."""
        if self._design.subset is not None or self.uncut:
            return []
        names = self._design.columns
        gaps = np.vstack([each for part in each_part(table, partial(_gaps, self._design)) for each in part])
        needed = np.ones(len(names), bool)
        for at in np.argsort(gaps.all(axis=0), kind="stable"):
            needed[at] = False
            needed[at] = not gaps[:, needed].any(axis=1).all()
        return [name for name, is_needed in zip(names, needed, strict=True) if is_needed]

    def _count(self, cases: CompleteCases) -> None:
        for text, expression in self.categories.items():
            found = _add_levels(self.counts[text], cases, expression)
            if len(self.counts[text]) > MAX_WIDTH:
                raise InputError(f"{quoted(expression.name)} has too many levels to be a category")
            self.levels[text] = merge_levels([self.levels[text], list(dict.fromkeys(found))])
            if isinstance(values := cases.columns.get(expression.column or ""), pd.Categorical):
                stored = [cases.design.level(expression.column, level) for level in values.categories]
                if stored != sorted(stored):
                    self.places[text] |= {
                        level: at for at, level in enumerate(stored) if level in self.counts[text]
                    }
        for name, counts in self.compared.items():
            if isinstance(cases.columns.get(name), pd.Categorical):
                _add_levels(counts, cases, Expression(backquoted(name)))
        mark = hashlib.sha256(self._hash)
        for values in cases.columns.values():
            some = values[:: 1 + cases.size // _MARKED_ROWS]
            is_text = isinstance(some, pd.Categorical)
            mark.update(repr(some.tolist()).encode() if is_text else np.asarray(some, np.float64).tobytes())
        self._hash = mark.digest()


def _two_values(design: Design, expressions: list[Expression], table: Columns) -> dict[str, set[object]]:
    values = defaultdict(set)
    for cases in complete_cases(table, design, BLOCK_NUMBERS):
        for expression in expressions:
            values[expression.text].update(np.unique(np.asarray(cases.values(expression)))[:2].tolist())
    return values


def _gaps(design: Design, table: Columns) -> list[Array]:
    stretches = complete_cases(table, design, BLOCK_NUMBERS)
    return [np.unique(np.column_stack([*cases.lacking.values()]), axis=0) for cases in stretches]


def _add_levels(counts: Counter[str], cases: CompleteCases, expression: Expression) -> list[str]:
    codes, found = cases.levels(expression)
    for level, count in zip(found, np.bincount(codes).tolist(), strict=True):
        counts[level] += count
    return found
