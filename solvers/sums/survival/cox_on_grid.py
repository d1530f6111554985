"""What a site adds up for a Cox model with one baseline: sums over the risk sets of a grid of times."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from fedlsq.solvers.exchange import Array, Request, Sums, is_finite
from fedlsq.solvers.sums.declaration import operation
from fedlsq.solvers.sums.observations import out_of_range, whitened
from fedlsq.solvers.sums.regression import by_code
from fedlsq.solvers.sums.rows import Weighing
from fedlsq.solvers.sums.survival.grid import CENSORED, GridRows, with_times
from fedlsq.solvers.sums.survival.risk_sets import Intervals


class _Cells:
    """The rows that are ever at risk, sorted into cells that share an entry, an exit and an outcome.

    Attributes:
        order: For each sorted row, its position among the source's rows.
        edges: The position at which each cell begins, and then the number of rows.
        entry, exit, is_event: Those of each cell.
        cell_of: For each sorted row, the number of its cell.
        sets: Which cells are at risk at each time.
    """

    def __init__(self, rows: GridRows) -> None:
        placement = rows.placement
        counted = np.flatnonzero(placement.is_counted)
        self.times = int(placement.exit.max()) + 1
        keys = ((placement.entry + 1) * self.times + placement.exit) * 2 + (placement.outcome != CENSORED)
        self.order = counted[np.argsort(keys[counted], kind="stable")]
        _, firsts, self.cell_of = np.unique(keys[self.order], return_index=True, return_inverse=True)
        self.edges = np.r_[firsts, len(counted)]
        self.entry, self.exit = placement.entry[self.order[firsts]], placement.exit[self.order[firsts]]
        self.is_event = placement.outcome[self.order[firsts]] != CENSORED
        self.sets = Intervals(self.entry + 1, self.exit + 1, self.times)

    def at_risk(self, by_cell: Array) -> Array:
        """Turn a row of sums for each cell into their total over the cells at risk at each time."""
        return self.sets.at_risk(np.ones(len(by_cell)), by_cell)

    def failing(self, by_cell: Array) -> Array:
        """The same over the cells that fail at each time."""
        return by_code(self.exit, by_cell * self.is_event[:, None], self.times)

    def by_cell(self, by_row: Array) -> Array:
        return by_code(self.cell_of, by_row, len(self.exit))


class CoxGridRows(GridRows):
    """A site's rows for a Cox model whose risk sets span all the sites.

    Every request has a `centre`, which all sites take from the columns and then from the offset.
    """

    @cached_property
    def cells(self) -> _Cells:
        return _Cells(self)

    @cached_property
    def sorted_columns(self) -> Array:
        """The design's columns and then the offset, in the order of the cells."""
        blocks = [
            np.column_stack([whitened(each.a, None), each.offset]) for each in self.source.observations()
        ]
        return np.asarray(np.concatenate(blocks)[self.cells.order])

    @property
    def sorted_weights(self) -> Array:
        return np.asarray(self.weights[self.cells.order])

    def codes(self, role: str) -> Array:
        return self.source.codes(role)

    def evaluated(self, request: Request) -> tuple[Array, Array, Array]:
        """The sorted rows' linear predictors and risks, and Q: a 1 and then the centred columns times W."""
        centred = self.sorted_columns - request.arrays["centre"]
        eta = centred @ np.r_[request.arrays["x"], 1.0]
        q = np.column_stack([np.ones(len(eta)), whitened(centred[:, :-1], request.arrays.get("w"))])
        risk = self.sorted_weights * np.exp(eta)
        if not (is_finite(q) and risk.min(initial=1) > 1e-140 and risk.max(initial=1) < 1e140):
            raise out_of_range()
        return eta, risk, q

    def check_round(self, weighings: Callable[[Any, Request], Iterator[Weighing]], request: Request) -> None:
        """Let the guard judge the rows of each interval too, as the server gets their sums apart."""
        if self.guard is not None and len(self.cells.order):
            weighed = list(weighings(self, request))
            self.guard(lambda work: [work(iter(weighed))], self._concentration(self.evaluated(request)[1]))

    def weighings(self, request: Request) -> Iterator[Weighing]:
        _, risk, q = self.evaluated(request)
        if "hazards" in request.arrays:
            # The server's hazards weigh the rows as its coefficients do.
            scores = next(self.scored(request))[0]
            yield Weighing(np.column_stack([np.ones(len(scores)), scores]), risk, np.zeros(0))
        else:
            yield Weighing(q * np.sqrt(risk)[:, None], risk, np.zeros(0))

    def scored(self, request: Request) -> Iterator[tuple[Array, Array]]:
        """One block of the rows' score residuals, with ones in place of the residuals of least squares.

        They need three tables by time from the server: `hazards`, the hazard times the mean of Q; `spared`,
        the part of that which Efron's method spares a row that fails then; and `means`, the mean of Q.
        """
        cells = self.cells
        _, risk, q = self.evaluated(request)
        hazards, spared, means = (
            with_times(request.arrays[name], cells.times) for name in ("hazards", "spared", "means")
        )
        faced = (cells.sets.over_time(hazards) - spared[cells.exit] * cells.is_event[:, None])[cells.cell_of]
        observed = (self.sorted_weights * cells.is_event[cells.cell_of])[:, None] * (
            q - means[cells.exit[cells.cell_of]]
        )
        scores = np.zeros((self.count, q.shape[1] - 1))
        scores[cells.order] = (observed - risk[:, None] * (q * faced[:, :1] - faced))[:, 1:]
        yield scores, np.ones(self.count)

    def _concentration(self, risk: Array) -> float:
        """How far the worst interval hangs on one row: 0 where risk is spread as weight is, 1 wholly."""
        cells, worst = self.cells, 0.0

        def chance_of_two_rows(codes: Array, sizes: Array) -> Array:
            """For each row, the chance that two draws from the rows with its code are different rows."""
            shares = sizes / np.bincount(codes, sizes)[codes]
            return np.asarray(1 - np.bincount(codes, shares**2)[codes])

        for of_cells in (2 * cells.exit + cells.is_event, cells.entry + 1):
            codes = of_cells[cells.cell_of]
            by_weight = chance_of_two_rows(codes, self.sorted_weights)
            is_shared = by_weight > 1e-9
            lost = 1 - chance_of_two_rows(codes, risk)[is_shared] / by_weight[is_shared]
            worst = max(worst, float(lost.max(initial=0)))
        return worst


@operation(CoxGridRows, is_guarded=False)
def grid_totals(rows: CoxGridRows, request: Request) -> Sums:
    """The sums that no coefficient changes: the columns' totals, and the rows at risk and failing by time.

    `failing` has the number of those rows and their weight.
    """
    cells, weights = rows.cells, rows.sorted_weights
    by_cell = cells.by_cell(np.column_stack([np.ones(len(weights)), weights]))
    times = request.slots["at_risk"].shape[0]
    return {
        "weight": weights.sum(),
        "columns": weights @ rows.sorted_columns,
        "at_risk": with_times(cells.at_risk(by_cell)[:, 0], times),
        "failing": with_times(cells.failing(by_cell), times),
    }


@operation(CoxGridRows)
def grid_risk_sums(rows: CoxGridRows, request: Request) -> Sums:
    """By time, the sum of risk times qqᵀ over the rows at risk, and over those that fail, each as one row.

    `observed` is the weighted sum of q over the rows that fail at each time, and `predictors` that of the
    linear predictor over all that fail.
    """
    cells = rows.cells
    eta, risk, q = rows.evaluated(request)
    size, times = q.shape[1], request.slots["at_risk"].shape[0]
    scaled = q * np.sqrt(risk)[:, None]
    products = np.zeros((len(cells.exit), size, size))
    for cell, (start, end) in enumerate(pairwise(cells.edges)):
        products[cell] = scaled[start:end].T @ scaled[start:end]
    by_cell = products.reshape(len(products), size * size)
    event_weights = rows.sorted_weights * cells.is_event[cells.cell_of]
    return {
        "at_risk": with_times(cells.at_risk(by_cell), times),
        "failing": with_times(cells.failing(by_cell), times),
        "observed": with_times(cells.failing(cells.by_cell(q * event_weights[:, None])), times),
        "predictors": event_weights @ eta,
    }
