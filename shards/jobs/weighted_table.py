"""Give a guarded table its column of propensity weights, once those have passed the site's limits."""

import hashlib
from collections.abc import Callable

import numpy as np

from fedlsq.shards.disclosure.guarded_table import GuardedTable
from fedlsq.shards.disclosure.pool import Pool, Pooling, T
from fedlsq.shards.formulas.design import read_design
from fedlsq.shards.formulas.site.propensity_column import PropensityColumn, TableWithWeights
from fedlsq.shards.jobs.weighting import WEIGHTS, Weighting
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Request
from fedlsq.solvers.sums.glm import GlmRows
from fedlsq.solvers.sums.predictions.propensity import (
    ARM,
    ESTIMAND,
    arm_balance,
    arm_weighings,
    has_passed_guard,
)
from fedlsq.solvers.sums.rows import Rows


def weighted_table(guarded: GuardedTable, weighting: Weighting, model_rows: Rows) -> GuardedTable:
    """Return the table with the column `WEIGHTS`.

    `model_rows` are the rows of the propensity model, which the site has therefore judged.
    """
    design = read_design(weighting.design)
    x = None if weighting.x is None else np.array(weighting.x, np.float64)
    is_logistic = (design.family, design.link, design.weights) == ("binomial", "logit", None)
    if not is_logistic or design.is_mixed or design.role("failures") or WEIGHTS in design.columns:
        raise InputError("propensity weights must come from a plain logistic model")
    if x is not None:
        if x.shape != (design.width,) or not isinstance(model_rows, GlmRows):
            raise InputError("the propensity model's coefficients do not fit its design")
        _check_weights(guarded, model_rows, x, weighting.estimand)
    column = PropensityColumn(WEIGHTS, design, x, weighting.estimand, guarded.site_name)
    weighted = guarded.with_computed_weights(TableWithWeights(guarded.table, column), WEIGHTS)
    if guarded.pool is not None:
        weighted.pool = _PoolUnderWeights(guarded.pool, weighting)
    return weighted


def _check_weights(guarded: GuardedTable, rows: GlmRows, x: Array, estimand: str) -> None:
    """Refuse coefficients that put nearly all of an arm's weight on one row.

    An honest server has had these judged already, by asking for the balance.
    """
    for arm in (0, 1):
        request = Request(arm_balance.name, {}, {"x": x}, {ESTIMAND: estimand, ARM: arm})
        if rows.count and not has_passed_guard(rows, request):
            if guarded.relies_on_pool:
                raise InputError("the sites have not judged these propensity weights together")
            with np.errstate(all="ignore"):
                rows.check_round(arm_weighings, request)


class _PoolUnderWeights:
    """A job's `Pool`, in which a verdict holds only for the weights that it was reached under."""

    def __init__(self, pool: Pool, weighting: Weighting) -> None:
        self.size = pool.size
        self.fewest = pool.fewest
        self.judges_total = pool.judges_total
        self.shows_own_sums = pool.shows_own_sums
        self._pool = pool
        self._digest = hashlib.sha256(weighting.model_dump_json().encode()).hexdigest()

    def run(self, subject: str, start: Callable[[], Pooling[T]]) -> T:
        return self._pool.run(f"{self._digest} {subject}", start)

    def has_room_for(self, numbers: int) -> bool:
        return self._pool.has_room_for(numbers)

    def row_marks(self) -> Array:
        return self._pool.row_marks()
