"""Turn cases into the columns of a design, and into its response, weights and offset."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy.sparse

from fedlsq.shards.formulas.design import Design, Factor, Term
from fedlsq.shards.formulas.grammar.evaluation import Values
from fedlsq.shards.formulas.site.complete_cases import CompleteCases
from fedlsq.shards.names import listed, quoted
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.sums.observations import Observations
from fedlsq.solvers.sums.rows import Matrix, block_rows

_MIN_SPARSE_WIDTH = 64


class Encoder:
    """Builds a design's columns. A category has one entry a row, so wide designs come out sparse."""

    def __init__(self, design: Design, site: str | None) -> None:
        self.design = design
        self._site = site
        self._positions = [{level: at for at, level in enumerate(f.levels or ())} for f in design.factors]
        widths = [factor.width(False) if factor.levels is None else 1 for factor in design.factors]
        entries = sum(math.prod(widths[at] for at, _ in term) for term in design.terms)
        self.is_sparse = design.width > max(_MIN_SPARSE_WIDTH, 8 * entries)
        self.numbers_per_row = 2 * entries if self.is_sparse else design.width
        self.step = block_rows(self.numbers_per_row)

    def factor_values(self, cases: CompleteCases) -> list[Array]:
        """For each factor, its numbers, the columns of its basis, or the positions of its levels."""
        return [
            self._factor(cases, factor, positions)
            for factor, positions in zip(self.design.factors, self._positions, strict=True)
        ]

    def matrix(self, cases: CompleteCases, scale: Array | None = None) -> Matrix:
        values, design, size = self.factor_values(cases), self.design, cases.size
        starts = np.cumsum([0, *design.term_widths])
        entries = (
            (starts[at], *entry)
            for at, term in enumerate(design.terms)
            if design.term_widths[at]
            for entry in self._term(term, values, scale)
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

    def response(self, cases: CompleteCases) -> Array:
        """For a category, 1 where it is the event. For counts, the share of successes."""
        design = self.design
        if design.outcome is not None:
            return (
                self._factor(
                    cases, design.outcome, {level: at for at, level in enumerate(design.outcomes or ())}
                )
                * 1.0
            )
        y = cases.numbers(design.parsed_response)
        if (trials := self._trials(cases, y)) is not None:
            return y / trials
        response = design.kind.response
        if response.admits is not None:
            is_admitted = response.admits(y)
            if not is_admitted.all():
                name = quoted(design.parsed_response.name)
                cause = f"for the family {design.family}, the response {name} must be {response.range}"
                raise cases.fault(~is_admitted, cause)
        return y

    def offset(self, cases: CompleteCases) -> Array:
        return sum(
            (cases.numbers(each) for each in self.design.role("offset")), np.broadcast_to(0.0, cases.size)
        )

    def weights(self, cases: CompleteCases) -> Array:
        if (name := self.design.weights) is None:
            return np.broadcast_to(1.0, cases.size)
        weights = cases.columns[name]
        if isinstance(weights, pd.Categorical):
            raise InputError(f"the weights in column {quoted(name)} are text")
        if (is_negative := weights < 0).any():
            raise cases.fault(is_negative, f"a weight in column {quoted(name)} is negative")
        return np.asarray(weights, np.float64)

    def observations(self, cases: CompleteCases) -> Observations:
        design, weights = self.design, self.weights(cases)
        # As in R, a share's weight is its number of trials.
        trials = weights if design.kind.response.is_share else np.broadcast_to(1.0, cases.size)
        if (
            design.role("failures")
            and (counted := self._trials(cases, cases.numbers(design.parsed_response))) is not None
        ):
            weights, trials = weights * counted, counted
        for start, stop in zip(design.role("start"), design.role("stop"), strict=False):
            if (is_backward := cases.numbers(stop) <= cases.numbers(start)).any():
                raise cases.fault(is_backward, f"{quoted(stop.name)} must be after {quoted(start.name)}")
        return Observations(self.matrix(cases), self.response(cases), weights, self.offset(cases), trials)

    def _trials(self, cases: CompleteCases, successes: Array) -> Array | None:
        for expression in self.design.role("failures"):
            failures = cases.numbers(expression)
            if (is_negative := (successes < 0) | (failures < 0)).any():
                raise cases.fault(is_negative, "a count in cbind(successes, failures) is negative")
            trials: Array = successes + failures
            return trials
        return None

    def _term(self, term: Term, values: list[Array], scale: Array | None) -> Iterator[tuple[Values, Values]]:
        """Each row's column within the term, and its entry there: once for each column of a basis."""
        for picked in itertools.product(*(enumerate(np.atleast_2d(values[at].T)) for at, _ in term)):
            offset: Values = 0
            entry: Values = scale
            stride = 1
            for (at, is_reduced), (position, part) in zip(term, picked, strict=True):
                factor = self.design.factors[at]
                if factor.levels is not None:
                    position = np.maximum(part - (part >= factor.reference), 0) if is_reduced else part
                    part = (part != factor.reference).astype(np.float64) if is_reduced else None
                offset, stride = offset + stride * position, stride * factor.width(is_reduced)
                if part is not None:
                    entry = part if entry is None else entry * part
            yield offset, 1.0 if entry is None else entry

    def _factor(self, cases: CompleteCases, factor: Factor, positions: dict[str, int]) -> Array:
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
