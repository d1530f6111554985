"""The rounds of a description: from an agreed layout to the counts and the figures of each cell."""

import math
from typing import Any, NamedTuple

import numpy as np

from fedlsq.shards.description.layout import Layout
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Request, Slot, Steps
from fedlsq.solvers.models.descriptive.moments import deviations_from
from fedlsq.solvers.models.descriptive.quartiles import QUARTILES, are_exact, quartiles
from fedlsq.solvers.models.descriptive.standardised_difference import weighted_variance
from fedlsq.solvers.sums.cells import cell_ranks, cell_totals, cell_weighted_squares, cell_weights

# A column, and a group or None for all rows.
Cell = tuple[str, str | None]
# How far rounding may move a sum, as a share of it.
_ROUNDING = 1e-11


class DescribedTotals(NamedTuple):
    """What the sums have shown."""

    # Each of the layout's `counted`.
    counts: dict[Any, int]
    # For each cell that has values, its fields of `Figures` other than counts.
    figures: dict[Cell, dict[str, Any]]


def described_sums(layout: Layout, is_weighted: bool, checks_quartiles: bool) -> Steps[DescribedTotals]:
    return _Rounds(layout).steps(is_weighted, checks_quartiles)


class _Rounds:
    """Asks for the sums of one layout, and gathers the figures."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._design = layout.sent()
        self._numbers = layout.number_cells
        self._figures: dict[Cell, dict[str, Any]] = {cell: {} for cell in layout.cells}

    def _request(self, operation: str, slots: dict[str, Slot], **arrays: Array) -> Request:
        return Request(operation, slots, arrays, design=self._design)

    def steps(self, is_weighted: bool, checks_quartiles: bool) -> Steps[DescribedTotals]:
        counted = self._layout.counted
        slots = {"counts": Slot((len(counted),)), "sums": Slot((len(self._numbers),))}
        total = yield self._request(cell_totals.name, slots)
        counts = dict(zip(counted, map(int, total["counts"]), strict=True))
        if self._numbers:
            sizes = np.array([max(counts[*cell, None], 1) for cell in self._numbers], np.float64)
            means = total["sums"] / sizes
            deviations = yield from deviations_from(self._request, sizes, means)
            for cell, mean, deviation in zip(self._numbers, means, deviations, strict=True):
                self._figures[cell] |= {"mean": float(mean), "std": _unless_nan(deviation)}
            yield from self._find_indicators(sizes, total["sums"], deviations)
            if not is_weighted:
                yield from self._find_quartiles(sizes, means, deviations, checks_quartiles)
        if is_weighted and self._figures:
            yield from self._weigh(counts)
        return DescribedTotals(
            counts, {cell: own for cell, own in self._figures.items() if counts[*cell, None]}
        )

    def _find_indicators(self, sizes: Array, sums: Array, deviations: Array) -> Steps[None]:
        """Count the ones of each column whose values are all 0 or 1. No site is asked whether they are.

        Such a column has Σx(x − 1) = 0. If no value lies between 0 and 1, no other column has.
        """
        excess = np.nan_to_num(deviations) ** 2 * (sizes - 1) + sums * (sums / sizes - 1)
        is_possible = (np.abs(excess) <= _ROUNDING * sums) & (sums == np.rint(sums))
        is_whole_column = np.array([group is None for _, group in self._numbers])
        if not (is_possible & is_whole_column).any():
            return
        thresholds = np.tile([0.0, np.nextafter(1.0, 0.0)], (len(sizes), 1))
        total = yield self._request(cell_ranks.name, {"ranks": Slot(thresholds.shape)}, thresholds=thresholds)
        is_possible &= total["ranks"][:, 0] == total["ranks"][:, 1]
        others = {name for (name, _), may_be in zip(self._numbers, is_possible, strict=True) if not may_be}
        for cell, ones in zip(self._numbers, sums.tolist(), strict=True):
            if cell[0] not in others:
                self._figures[cell]["ones"] = round(ones)

    def _find_quartiles(self, sizes: Array, means: Array, deviations: Array, checks: bool) -> Steps[None]:
        found, brackets = yield from quartiles(self._request, sizes, means, deviations)
        is_exact = np.ones(found.shape, bool)
        if checks:
            is_exact = yield from are_exact(self._request, brackets)
        shares = [str(share) for share in QUARTILES]
        for at, (cell, has_quartiles) in enumerate(
            zip(self._numbers, self._layout.has_quartiles, strict=True)
        ):
            if has_quartiles:
                self._figures[cell] |= {
                    "quantiles": dict(zip(shares, found[at].tolist(), strict=True)),
                    "approximate": [
                        share for share, exact in zip(shares, is_exact[at], strict=True) if not exact
                    ],
                }

    def _weigh(self, counts: dict[Any, int]) -> Steps[None]:
        """Add the weights' own figures and the levels' shares, and replace the means and deviations."""
        layout = self._layout
        slots = {
            "weights": Slot((len(layout.counted),)),
            "squared_weights": Slot((len(layout.cells),)),
            "sums": Slot((len(self._numbers),)),
        }
        total = yield self._request(cell_weights.name, slots)
        weights = dict(zip(layout.counted, total["weights"].tolist(), strict=True))
        squared = dict(zip(layout.cells, total["squared_weights"].tolist(), strict=True))
        for cell, own in self._figures.items():
            weight = weights[*cell, None]
            if weight > 0 and not squared[cell] >= np.finfo(float).tiny:
                raise InputError("the squares of the weights underflow double precision: rescale them")
            own |= {"weight": None, "effective_rows": None}
            # Totals over nearly the same rows would show an analyst the weight of a row with no value.
            if weight and counts[*cell, None] == counts[None, cell[1], None]:
                own |= {"weight": weight, "effective_rows": weight * (weight / squared[cell])}
            levels = layout.described[cell[0]]
            if levels is not None and weight:
                shown = [level for level in levels if (*cell, level) in weights]
                own["shares"] = {level: weights[*cell, level] / weight for level in shown}
        if not self._numbers:
            return
        means = total["sums"] / [weights[*cell, None] or 1.0 for cell in self._numbers]
        total = yield self._request(cell_weighted_squares.name, {"squares": Slot(means.shape)}, centres=means)
        for cell, mean, squares in zip(self._numbers, means.tolist(), total["squares"].tolist(), strict=True):
            variance = weighted_variance(squares, weights[*cell, None], squared[cell])
            self._figures[cell] |= {"mean": mean, "std": _unless_nan(math.sqrt(variance))}


def _unless_nan(value: float) -> float | None:
    return None if math.isnan(value) else float(value)
