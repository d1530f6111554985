"""A site's part in a description, and what its limits withhold of it."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from fedlsq.shards.columns import level_text
from fedlsq.shards.description.layout import (
    MOST_LEVELS,
    ColumnReport,
    Kind,
    Layout,
    TableReport,
    Withheld,
    read_layout,
)
from fedlsq.shards.disclosure.guarded_table import GuardedTable
from fedlsq.shards.disclosure.refusal import RefusalError
from fedlsq.shards.disclosure.row_sets import RowSets
from fedlsq.shards.disclosure.single_rows import MAX_LEVERAGE
from fedlsq.shards.disclosure.traits import Traits, value_hash
from fedlsq.shards.formulas.grammar.evaluation import as_written, is_boolean
from fedlsq.shards.names import nearest, quoted, trimmed
from fedlsq.solvers.errors import InputError, PrivateInputError
from fedlsq.solvers.exchange import Array, Report
from fedlsq.solvers.sums.cells import CellValues


class _Column(NamedTuple):
    kind: Kind
    # The numbers, or each row's place in `levels`. NaN where it is missing.
    values: Array
    levels: list[str]

    def counts(self, rows: Array | slice = slice(None)) -> Counter[str]:
        codes = self.values[rows]
        found = np.bincount(codes[~np.isnan(codes)].astype(np.intp), minlength=len(self.levels))
        return +Counter(dict(zip(self.levels, found.tolist(), strict=True)))


class Tabulation:
    """The `TableAnswers` of a description."""

    def __init__(self, guarded: GuardedTable) -> None:
        self._guarded = guarded
        self._table = guarded.table
        self._limits = guarded.limits
        self._count = sum(map(len, self._table.chunks([])))
        self._built: tuple[Layout, CellValues] | None = None

    def answer(self, question: Report) -> Report | None:
        match question:
            case {"ask": "columns", "columns": list(names), "by": str() | None as by}:
                return self.report([str(name) for name in names], by).model_dump()
            case {"ask": "withheld", "design": design}:
                return self.withheld(read_layout(design)).model_dump()
        return None

    def rows(self, design: str) -> CellValues:
        return self.cells(read_layout(design))

    def report(self, names: Sequence[str], by: str | None) -> TableReport:
        """Of these columns, or of all."""
        asked = [*names, *([] if by is None else [by])]
        self._check(asked)
        absent = {
            name: nearest(name, self._guarded.visible) for name in asked if not self._guarded.is_visible(name)
        }
        wanted = [name for name in names or self._guarded.visible if name not in absent]
        # This reads them all in one pass. A column with a fault is still reported.
        self._table.readable(wanted)
        columns = {name: self._column_report(name) for name in wanted}
        readable = [name for name, column in columns.items() if not column.fault]
        return TableReport(
            rows=self._count,
            columns=columns,
            groups=[] if by in absent else list(self._groups(by)),
            absent=absent,
            notes=self._table.notes(readable, self._guarded.visible),
        )

    def withheld(self, layout: Layout) -> Withheld:
        self._check([] if layout.by is None else [layout.by])
        groups, fewest = self._groups(layout.by).values(), self._limits.min_level_rows
        withheld = Withheld(columns=[], by_group=[], levels={})
        for name, levels in layout.described.items():
            column = self._described(layout, name)
            if levels is None:
                is_thin = self._is_telling(column.values, max(self._limits.min_rows, fewest))
                has_thin_group = any(self._is_telling(column.values[rows], fewest) for rows in groups)
            else:
                is_thin = 0 < column.counts().total() < fewest
                has_thin_group = any(
                    count < fewest for rows in groups for count in column.counts(rows).values()
                )
                withheld.levels[name] = sorted(_suppressed(column.counts(), fewest).intersection(levels))
            withheld.columns += [name] * is_thin
            # One group's figures would follow from the total and those of the others.
            withheld.by_group += [name] * (has_thin_group and name in layout.by_group)
        return withheld

    def cells(self, layout: Layout) -> CellValues:
        if self._built is None or self._built[0] != layout:
            withheld = self.withheld(layout)
            for name in [
                *withheld.columns,
                *withheld.by_group,
                *filter(withheld.levels.get, withheld.levels),
            ]:
                raise RefusalError("min-level-rows", f"too few rows are behind a figure of {quoted(name)}")
            self._built = layout, self._cells(layout)
        return self._built[1]

    def traits(self, design: str) -> Traits:
        """A column sets a site apart too, if few others have it."""
        layout = read_layout(design)
        self.cells(layout)
        values = {
            name: [value_hash(name, "filled")] * (not np.isnan(self._described(layout, name).values).all())
            for name in layout.described
        }
        if layout.by is not None:
            values[layout.by] = sorted(value_hash(layout.by, group) for group in self._groups(layout.by))
        return Traits(has_rows=bool(self._count), values=values)

    def row_sets(self, design: str) -> RowSets:
        layout = read_layout(design)
        groups = self._groups(layout.by)
        grouped = np.logical_or.reduce([np.full(self._count, not groups), *groups.values()])

        def sets() -> Iterator[tuple[str, Array]]:
            yield "", np.ones(self._count, bool)
            for rows in groups.values():
                yield from ((str(layout.by), part) for part in (rows, grouped & ~rows, grouped))

        return RowSets(~grouped, sets())

    def _check(self, names: Sequence[str]) -> None:
        if self._limits.allow_formula:
            raise RefusalError("allow-formula", "a description is not one of the models on its list")
        self._guarded.check_columns(names)
        self._limits.check_rows(self._count)

    def _cells(self, layout: Layout) -> CellValues:
        groups, nobody = self._groups(layout.by), np.zeros(self._count, bool)
        rows = {None: ~nobody} | {group: groups.get(group, nobody) for group in layout.groups}
        counts: Counter[tuple[str | None, str | None, str | None]] = Counter()
        counts.update({(None, group, None): int(own.sum()) for group, own in rows.items()})
        values, columns = [], {name: self._described(layout, name) for name in layout.described}
        for name, group in layout.cells:
            own = columns[name].values[rows[group]]
            counts[name, group, None] = len(own := own[~np.isnan(own)])
            if layout.described[name] is None:
                values.append(np.sort(own))
            else:
                counts.update(
                    {(name, group, level): n for level, n in columns[name].counts(rows[group]).items()}
                )
        counted = np.array([counts[key] for key in layout.counted], np.float64)
        return CellValues(self._count, counted, values, max(self._limits.min_level_rows - 1, 0))

    def _column_report(self, name: str) -> ColumnReport:
        try:
            column = self._column(name)
        except InputError as error:
            is_hidden = self._guarded.is_private and isinstance(error, PrivateInputError)
            return ColumnReport(
                kind="unreadable", fault="describe the file there to see why" if is_hidden else str(error)
            )
        fewest, rows = self._limits.min_level_rows, int(np.count_nonzero(~np.isnan(column.values)))
        levels = None
        if column.kind != "number" and len(counts := column.counts()) <= MOST_LEVELS:
            levels = [level for level, count in counts.items() if count >= fewest]
        return ColumnReport(kind=column.kind, rows=None if 0 < rows < fewest else rows, levels=levels)

    def _described(self, layout: Layout, name: str) -> _Column:
        """Empty where it is hidden or absent, or of another kind than the layout has it."""
        if self._guarded.is_visible(name):
            column = self._column(name)
            if (column.kind == "number") == (layout.described[name] is None):
                return column
        return _Column("empty", np.full(self._count, np.nan), [])

    def _column(self, name: str) -> _Column:
        parts = [chunk[name] for chunk in self._table.chunks([name])]
        if not any(isinstance(part.dtype, pd.CategoricalDtype) for part in parts):
            numbers = np.concatenate([as_written(part.to_numpy()).astype(np.float64) for part in parts])
            return _Column("empty" if np.isnan(numbers).all() else "number", numbers, [])
        whole = pd.api.types.union_categoricals(
            [pd.Categorical(part) for part in parts if part.notna().any()] or parts[:1]
        )
        spell = trimmed if self._table.is_typed_text(name) else level_text
        places, levels = pd.factorize(whole.categories.map(spell))
        codes = np.concatenate(
            [pd.Categorical(part).set_categories(whole.categories).codes for part in parts]
        )
        kind: Kind = "empty" if (codes < 0).all() else "boolean" if is_boolean(whole) else "text"
        return _Column(kind, np.append(places, np.nan)[codes], levels.tolist())

    def _groups(self, by: str | None) -> dict[str, Array]:
        if by is None:
            return {}
        column = self._column(by)
        present, sizes = np.unique(column.values[~np.isnan(column.values)], return_counts=True)
        self._limits.check_levels(by, sizes)
        if len(present) > MOST_LEVELS:
            raise InputError(f"{quoted(by)} has more than {MOST_LEVELS} values, which is too many groups")
        names = (column.levels[int(value)] if column.levels else level_text(value) for value in present)
        return {name: column.values == value for name, value in zip(names, present, strict=True)}

    def _is_telling(self, values: Array, fewest_values: int) -> bool:
        """Whether the mean and deviation would come close to one row's value, as a fit's sums may not."""
        values, fewest = values[~np.isnan(values)], self._limits.min_level_rows
        if len(values) < fewest_values or not len(values):
            return bool(len(values))
        offsets = values - np.sort(values)[len(values) // 2]
        if fewest <= 1 or not offsets.any():
            return False
        squares = np.square(offsets / np.abs(offsets).max())
        return bool(np.count_nonzero(offsets) < fewest or squares.sum() * MAX_LEVERAGE < 1)


def _suppressed(counts: Counter[str], fewest: int) -> set[str]:
    """The rare levels, and as many of the next smallest as keep their counts from following from the rest."""
    ordered = sorted(counts, key=lambda level: (counts[level], level))
    hidden = sum(count < fewest for count in counts.values())
    while 0 < hidden < len(ordered) and (
        hidden < 2 or sum(counts[level] for level in ordered[:hidden]) < fewest
    ):
        hidden += 1
    return set(ordered[:hidden])
