"""Turn a table into the rows of a design, a block at a time."""

import ast
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from fedlsq.shards.columns import Columns, level_text
from fedlsq.shards.formulas.design import Design, Factor, Term
from fedlsq.shards.formulas.expressions import Expression, Values, as_numbers, is_condition
from fedlsq.shards.names import listed, quoted
from fedlsq.solvers.errors import InputError, PrivateInputError
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.sums.regression import WeightedBlock, WeightedRows
from fedlsq.solvers.sums.rows import Matrix, block_rows

# A larger design is built again on every pass, rather than held beside its table.
_MAX_HELD_NUMBERS = 2**26
_MIN_SPARSE_WIDTH = 64


class Cases(NamedTuple):
    """Those rows of a stretch of a table that have a value in every column used."""

    label: str
    # For every row of the stretch: its number in the file, and whether it is kept.
    row_numbers: "pd.Index[int]"
    kept: Array
    size: int
    columns: dict[str, Values]
    design: Design
    # For each column: which rows of the stretch it would drop.
    lacking: dict[str, Array]
    # Which rows of the stretch are complete, but outside the subset.
    outside: Array
    weightless: Array

    def fault(self, is_bad: Array, cause: str, public: str | None = None) -> PrivateInputError:
        row = self.row_numbers[self.kept][int(np.argmax(is_bad))]
        public = f"{public or cause}; the site's own log names the row"
        return PrivateInputError(f"{self.label}, row {row}: {cause}", public)

    def values(self, expression: Expression) -> Values:
        values = expression.evaluate(self.columns, self.design.level)
        if expression.column is None and not (finite := np.isfinite(values)).all():
            text = quoted(expression.label or expression.text)
            cause = f"{text} is infinite or undefined: change the formula or remove the row"
            raise self.fault(~finite, cause)
        return values

    def numbers(self, expression: Expression) -> Array:
        return as_numbers(self.values(expression), expression.name)

    def levels(self, expression: Expression) -> tuple[Array, list[str]]:
        """A code for each row, and the level that each code stands for."""
        values = self.values(expression)
        if isinstance(values, pd.Categorical):
            codes, present = pd.factorize(values.codes, sort=True)
            return codes, [
                self.design.level(expression.column, level) for level in values.categories[present]
            ]
        if not expression.is_wrapped_as_category:
            raise InputError(f"{quoted(expression.name)} holds numbers, but the model needs categories")
        codes, distinct = pd.factorize(values, sort=True)
        return codes, [level_text(value) for value in distinct.tolist()]


def complete_cases(table: Columns, design: Design, step: int, to_predict: bool = False) -> Iterator[Cases]:
    """The table in stretches of at most `step` rows. A row with a weight of zero is left out too."""
    names, weights = (design.predictors, None) if to_predict else (design.model_columns, design.weights)
    subset = None if to_predict else design.parsed_subset
    for chunk in table.chunks(names if subset is None else design.columns):
        whole = {name: _stored(chunk[name]) for name in chunk.columns}
        for start in range(0, len(chunk), step):
            stretch = {name: values[start : start + step] for name, values in whole.items()}
            row_numbers = chunk.index[start : start + step]
            kept, outside = np.ones(len(row_numbers), bool), np.zeros(len(row_numbers), bool)
            lacking = {name: pd.isna(stretch[name]) for name in names}
            weightless = outside if weights is None else np.asarray(stretch[weights] == 0)
            if weights is not None:
                lacking[weights] |= weightless
            for rows in lacking.values():
                kept &= ~rows
            if subset is not None:
                is_true, is_false = _truth(subset, subset.root, stretch, design)
                lacking = {name: rows & ~is_false for name, rows in lacking.items()}
                for name in subset.columns:
                    lacking[name] = lacking.get(name, False) | (pd.isna(stretch[name]) & ~is_true & ~is_false)
                kept, outside = kept & is_true, kept & ~is_true
            columns = {name: stretch[name] if kept.all() else stretch[name][kept] for name in names}
            yield Cases(
                table.label, row_numbers, kept, int(kept.sum()), columns, design, lacking, outside, weightless
            )


def _truth(
    subset: Expression, node: ast.expr, columns: dict[str, Values], design: Design
) -> tuple[Array, Array]:
    """Where a condition is true, and where false. As in R, a missing value matters only where it could."""
    match node:
        case ast.BinOp(left=left, op=ast.BitAnd() | ast.BitOr() as operator, right=right):
            (true, false), (also_true, also_false) = (
                _truth(subset, side, columns, design) for side in (left, right)
            )
            if isinstance(operator, ast.BitAnd):
                return true & also_true, false | also_false
            return true | also_true, false & also_false
    part = subset.part(node)
    if part is None or not (is_condition(node) or isinstance(node, ast.Name)):
        raise InputError(f"the subset {quoted(subset.name, 80)} must compare columns, as in age >= 65")
    is_known = ~np.logical_or.reduce([pd.isna(columns[name]) for name in part.columns])
    values = np.full(len(is_known), np.nan)
    if is_known.any():
        known = {name: columns[name][is_known] for name in part.columns}
        values[is_known] = as_numbers(part.evaluate(known, design.level), subset.name)
    if not np.isin(values[is_known], (0, 1)).all():
        raise InputError(f"the subset {quoted(subset.name, 80)} is neither true nor false in some row")
    return values == 1, values == 0


def _stored(column: "pd.Series[float]") -> Values:
    return column.array if isinstance(column.dtype, pd.CategoricalDtype) else column.to_numpy()


class Encoder:
    """Builds a design's columns. Each term has one entry a row, so wide designs come out sparse."""

    def __init__(self, design: Design, site: str | None) -> None:
        self.design = design
        self._site = site
        self._positions = [{level: at for at, level in enumerate(f.levels or ())} for f in design.factors]
        self.is_sparse = design.width > max(_MIN_SPARSE_WIDTH, 8 * len(design.terms))
        self.numbers_per_row = 2 * len(design.terms) if self.is_sparse else design.width
        self.step = block_rows(self.numbers_per_row)

    def factor_values(self, cases: Cases) -> list[Array]:
        """For each factor, its numbers or the positions of its levels."""
        return [
            self._factor(cases, factor, positions)
            for factor, positions in zip(self.design.factors, self._positions, strict=True)
        ]

    def matrix(self, cases: Cases, scale: Array | None = None) -> Matrix:
        values, design, size = self.factor_values(cases), self.design, cases.size
        starts = np.cumsum([0, *design.term_widths])
        entries = (
            (starts[at], *self._term(term, values, scale))
            for at, term in enumerate(design.terms)
            if design.term_widths[at]
        )
        if self.is_sparse:
            parts = [
                (np.broadcast_to(at + offset, size), np.broadcast_to(x, size)) for at, offset, x in entries
            ]
            columns, data = (np.column_stack(part).ravel() for part in zip(*parts, strict=True))
            pointers = np.arange(size + 1) * len(parts)
            return scipy.sparse.csr_array((data, columns, pointers), (size, design.width))
        a = np.zeros((size, design.width), order="F")
        for start, offset, entry in entries:
            a[np.arange(size) if np.ndim(offset) else slice(None), start + offset] = entry
        return a

    def _term(self, term: Term, values: list[Array], scale: Array | None) -> tuple[Values, Values]:
        """Each row's column within the term, and its entry there."""
        offset: Values = 0
        entry: Values = scale
        stride = 1
        for at, is_reduced in term:
            factor, part = self.design.factors[at], values[at]
            if factor.levels is not None:
                position = np.maximum(part - (part >= factor.reference), 0) if is_reduced else part
                offset = offset + stride * position
                stride *= factor.width(is_reduced)
                if not is_reduced:
                    continue
                part = (part != factor.reference).astype(np.float64)
            entry = part if entry is None else entry * part
        return offset, 1.0 if entry is None else entry

    def _factor(self, cases: Cases, factor: Factor, positions: dict[str, int]) -> Array:
        if factor.parsed is None:
            if self._site not in positions:
                raise InputError(
                    f"the model has no effect for {quoted(self._site)}, only {listed([*positions])}"
                )
            return np.full(cases.size, positions[self._site])
        if factor.levels is None:
            return cases.numbers(factor.parsed)
        codes, levels = cases.levels(factor.parsed)
        found: Array = np.array([positions.get(level, -1) for level in levels])[codes]
        if (is_new := found < 0).any():
            level, name = quoted(levels[codes[is_new.argmax()]]), quoted(factor.name)
            cause = f"{level} is not among the model's levels of {name}, which are {listed([*positions])}"
            raise cases.fault(is_new, cause, f"{name} has a level that is not in the design")
        return found


class DesignRows(WeightedRows):
    """A table's complete rows under a design, each scaled by the root of its weight."""

    def __init__(self, table: Columns, design: Design, site: str) -> None:
        self.encoder = Encoder(design, site)
        self._table, self._site = table, site
        self._stretches: list[Cases] | None = None
        first = list(islice(self.stretches(), 2))
        # A table of one stretch is small, and cutting it again would take longer than most passes over it.
        self._stretches = first if len(first) < 2 else None
        count = self.outside = self.chosen_out = 0
        for cases in self.stretches():
            count += cases.size
            self.outside += int(cases.outside.sum())
            self.chosen_out += int((cases.outside | cases.weightless).sum())
        super().__init__(count, design.width)
        is_held = table.in_memory and self.count * self.encoder.numbers_per_row <= _MAX_HELD_NUMBERS
        self._held = list(self._build()) if is_held else None

    def under(self, design: Design) -> "DesignRows":
        """The same table under another design."""
        return DesignRows(self._table, design, self._site)

    def stretches(self) -> Iterator[Cases]:
        if self._stretches is not None:
            return iter(self._stretches)
        return complete_cases(self._table, self.encoder.design, self.encoder.step)

    def cases(self) -> Iterator[Cases]:
        return (cases for cases in self.stretches() if cases.size)

    def weighted_blocks(self) -> Iterator[WeightedBlock]:
        return self._build() if self._held is None else iter(self._held)

    def _build(self) -> Iterator[WeightedBlock]:
        design = self.encoder.design
        for cases in self.cases():
            y = cases.numbers(design.parsed_response)
            if design.weights is None:
                yield self.encoder.matrix(cases), y, np.broadcast_to(1.0, cases.size)
            else:
                root = _root_weights(cases, design.weights)
                yield self.encoder.matrix(cases, root), root * y, root


def _root_weights(cases: Cases, name: str) -> Array:
    weights = cases.columns[name]
    if isinstance(weights, pd.Categorical):
        raise InputError(f"the weights in column {quoted(name)} are text")
    if (is_negative := weights < 0).any():
        raise cases.fault(is_negative, f"a weight in column {quoted(name)} is negative")
    root: Array = np.sqrt(weights)
    return root
