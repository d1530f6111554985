"""Turn a stretch of complete rows into the columns of a design, and into its response, weights and offset."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from fedlsq.shards.formulas.design import Design, Factor, Term
from fedlsq.shards.formulas.grammar.evaluation import Values
from fedlsq.shards.formulas.levels import as_rounded
from fedlsq.shards.formulas.site.complete_cases import CompleteCases
from fedlsq.shards.names import listed, quoted
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.sums.observations import Observations
from fedlsq.solvers.sums.rows import Matrix, block_rows

# A design is built sparse if it has more columns than this, and under an eighth of its entries are stored.
_MIN_SPARSE_WIDTH = 64
_SPARSE_RATIO = 8


class _Entry(NamedTuple):
    """One entry of A in each row. Either field is an array over the rows, or one number for all of them."""

    column: Values
    value: Values


class Encoder:
    """Builds the columns of one design at one site. `site` may be None if no term depends on it.

    A category has one entry in a row however many levels it has, so a wide design comes out sparse.
    """

    def __init__(self, design: Design, site: str | None) -> None:
        self.design = design
        self._site = site
        self._positions = [_positions_of(factor) for factor in design.factors]
        entries_of = [factor.width(False) if factor.levels is None else 1 for factor in design.factors]
        entries_per_row = sum(math.prod(entries_of[at] for at, _ in term) for term in design.terms)
        self.is_sparse = design.width > max(_MIN_SPARSE_WIDTH, _SPARSE_RATIO * entries_per_row)
        # A sparse entry is stored with its column.
        self.numbers_per_row = 2 * entries_per_row if self.is_sparse else design.width
        # How many rows to take at a time.
        self.step = block_rows(max(self.numbers_per_row, 1))

    def factor_values(self, cases: CompleteCases) -> list[Array]:
        """Compute each factor: its numbers, the columns of its basis, or the position of each row's level."""
        return [
            self._factor(cases, factor, positions)
            for factor, positions in zip(self.design.factors, self._positions, strict=True)
        ]

    def matrix(self, cases: CompleteCases, scale: Array | None = None) -> Matrix:
        """Build these rows of A, each multiplied by its entry of `scale` if that is given."""
        size, width = cases.size, self.design.width
        entries = self._entries(self.factor_values(cases), scale)
        if self.is_sparse:
            listed_entries = list(entries)
            columns = np.column_stack([np.broadcast_to(entry.column, size) for entry in listed_entries])
            values = np.column_stack([np.broadcast_to(entry.value, size) for entry in listed_entries])
            row_starts = np.arange(size + 1) * len(listed_entries)
            return scipy.sparse.csr_array((values.ravel(), columns.ravel(), row_starts), (size, width))
        a = np.zeros((size, width), order="F")
        for column, value in entries:
            if np.ndim(column):
                a[np.arange(size), column] = value
            else:
                a[:, column] = value
        return a

    def response(self, cases: CompleteCases) -> Array:
        """Compute the response. A category gives 1 for the event, and cbind() the share of successes."""
        design = self.design
        if design.outcome is not None:
            return self._factor(cases, design.outcome, _positions_of(design.outcome)).astype(np.float64)
        y = cases.numbers(design.parsed_response)
        if design.role("failures"):
            return y / self._trials(cases)
        response = design.kind.response
        if response.admits is not None:
            is_admitted = response.admits(y)
            if not is_admitted.all():
                name = quoted(design.parsed_response.name)
                cause = f"for the family {design.family}, the response {name} must be {response.range}"
                raise cases.fault(~is_admitted, cause)
        return y

    def offset(self, cases: CompleteCases) -> Array:
        """Add up the offsets. Without any, the result is zero."""
        zeros: Array = np.broadcast_to(0.0, cases.size)
        return sum((cases.numbers(each) for each in self.design.role("offset")), zeros)

    def weights(self, cases: CompleteCases) -> Array:
        """Return the weights. Without any, each row has 1."""
        name = self.design.weights
        if name is None:
            return np.broadcast_to(1.0, cases.size)
        weights = cases.columns[name]
        if isinstance(weights, pd.Categorical):
            raise InputError(f"the weights in column {quoted(name)} are text")
        is_negative = weights < 0
        if is_negative.any():
            raise cases.fault(is_negative, f"a weight in column {quoted(name)} is negative")
        return np.asarray(weights, np.float64)

    def observations(self, cases: CompleteCases) -> Observations:
        """Build all that a model other than least squares needs of these rows."""
        weights = self.weights(cases)
        if self.design.role("failures"):
            trials = self._trials(cases)
            weights = weights * trials
        elif self.design.kind.response.is_share:
            # As in R, a share's weight is its number of trials.
            trials = weights
        else:
            trials = np.broadcast_to(1.0, cases.size)
        return Observations(self.matrix(cases), self.response(cases), weights, self.offset(cases), trials)

    def _trials(self, cases: CompleteCases) -> Array:
        """Add up the successes and the failures of cbind()."""
        successes = cases.numbers(self.design.parsed_response)
        failures = cases.numbers(self.design.role("failures")[0])
        is_negative = (successes < 0) | (failures < 0)
        if is_negative.any():
            raise cases.fault(is_negative, "a count in cbind(successes, failures) is negative")
        trials: Array = successes + failures
        return trials

    def _entries(self, values: list[Array], scale: Array | None) -> Iterator[_Entry]:
        start = 0
        for term, width in zip(self.design.terms, self.design.term_widths, strict=True):
            if width:
                yield from self._term_entries(term, start, values, scale)
            start += width

    def _term_entries(
        self, term: Term, start: int, values: list[Array], scale: Array | None
    ) -> Iterator[_Entry]:
        """Yield a term's entries: one, unless it has a basis, and then one for each column of that.

        The term's columns begin at `start`, and its first factor varies fastest among them.
        """
        columns_of_factors = [enumerate(np.atleast_2d(values[at].T)) for at, _ in term]
        for picked in itertools.product(*columns_of_factors):
            column: Values = start
            product: Values = scale
            stride = 1
            for (at, is_reduced), (position, numbers) in zip(term, picked, strict=True):
                factor = self.design.factors[at]
                if factor.levels is not None:
                    own_column, numbers = _indicator(numbers, factor.reference if is_reduced else None)
                    column = column + stride * own_column
                else:
                    column = column + stride * position
                stride *= factor.width(is_reduced)
                if numbers is not None:
                    product = numbers if product is None else product * numbers
            yield _Entry(column, 1.0 if product is None else product)

    def _factor(self, cases: CompleteCases, factor: Factor, positions: dict[str, int]) -> Array:
        """Compute a factor: its numbers, or for a category the position of each row's level."""
        if factor.parsed is None:
            if self._site not in positions:
                raise InputError(
                    f"the model has no effect for {quoted(self._site)}, only {listed([*positions])}"
                )
            return np.full(cases.size, positions[self._site])
        if factor.levels is None:
            return cases.numbers(factor.parsed)
        codes, levels = cases.levels(factor.parsed)
        if factor.parsed.column not in self.design.text_columns:
            # A model may have been fitted on long identifiers that were held as doubles, as 0.2 often did.
            rounded = {each: positions[as_rounded(each)] for each in levels if as_rounded(each) in positions}
            positions = rounded | positions
        found: Array = np.array([positions.get(level, -1) for level in levels])[codes]
        is_new = found < 0
        if is_new.any():
            level, name = quoted(levels[codes[is_new.argmax()]]), quoted(factor.name)
            cause = f"{level} is not among the model's levels of {name}, which are {listed([*positions])}"
            raise cases.fault(is_new, cause, f"{name} has a level that is not in the design")
        return found


def _positions_of(factor: Factor) -> dict[str, int]:
    return {level: at for at, level in enumerate(factor.levels or ())}


def _indicator(levels: Array, reference: int | None) -> tuple[Array, Array | None]:
    """Return the column of a category in which each row has its entry, and that entry. None stands for all 1.

    If a `reference` level goes without a column, its rows put a 0 into a neighbour's.
    """
    if reference is None:
        return levels, None
    columns = np.where(levels < reference, levels, np.maximum(levels - 1, 0))
    return columns, (levels != reference).astype(np.float64)
