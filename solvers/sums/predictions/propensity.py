"""Propensity weights, and what a site adds up to show how well they balance the treated and the untreated.

The rows are those of a logistic model whose response is the treatment. An *arm* is the rows with a response
of 0, or those with 1.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Request, Sums, add_into, is_finite, zeros
from fedlsq.solvers.sums.declaration import operation
from fedlsq.solvers.sums.families import LINKS
from fedlsq.solvers.sums.glm import GlmRows
from fedlsq.solvers.sums.observations import out_of_range, whitened
from fedlsq.solvers.sums.rows import Weighing, added

ESTIMANDS = ("ate", "att", "overlap")
# The options of a request for `arm_balance`.
ESTIMAND, ARM = "estimand", "arm"
_BITS = 64
# A block's commonest values are enough to show that a column varies.
_MOST_VALUES = 64


def propensity_weights(estimand: str, treatment: Array, log_odds: Array) -> Array:
    """Each row's weight, from its treatment and its log odds of being treated.

    With p for the propensity, the treated and the untreated get 1/p and 1/(1 − p) for "ate", 1 and
    p/(1 − p) for "att", and 1 − p and p for "overlap".
    """
    if not np.isin(treatment, (0, 1)).all():
        raise InputError("the treatment in --ipw must be 0 or 1, or have two levels")
    with np.errstate(over="ignore"):
        odds_of_other_arm = np.exp(np.where(treatment == 1, -log_odds, log_odds))
    if not is_finite(odds_of_other_arm) or not odds_of_other_arm.all():
        raise out_of_range()
    if estimand == "ate":
        return np.asarray(1 + odds_of_other_arm)
    if estimand == "att":
        return np.where(treatment == 1, 1.0, odds_of_other_arm)
    if estimand == "overlap":
        return np.asarray(odds_of_other_arm / (1 + odds_of_other_arm))
    raise InputError(f"there is no estimand {estimand!r}; choose from {', '.join(ESTIMANDS)}")


class _ArmBlock(NamedTuple):
    """Some rows of one arm."""

    a: Array
    log_odds: Array
    weights: Array


def _arm_blocks(rows: GlmRows, request: Request) -> Iterator[_ArmBlock]:
    for block in rows.source.observations():
        log_odds = block.a @ request.arrays["x"] + block.offset
        weights = propensity_weights(str(request.options[ESTIMAND]), block.y, log_odds)
        in_arm = np.flatnonzero(block.y == request.options[ARM])
        if len(in_arm):
            yield _ArmBlock(whitened(block.a[in_arm], None), log_odds[in_arm], weights[in_arm])


def arm_weighings(rows: GlmRows, request: Request) -> Iterator[Weighing]:
    """The weights of one arm. They are judged apart, since every weighted job compares the arms."""
    # The guard expects a block even where the arm is empty.
    yield Weighing(np.zeros((1, 1)), np.zeros(0), np.zeros(0))
    for block in _arm_blocks(rows, request):
        yield Weighing(np.sqrt(block.weights)[:, None], block.weights, np.zeros(0))


def _value_counts(rows: GlmRows, request: Request) -> Array:
    """For each column, for each term's total and for each bit: the arm's rows with a 0 there, and with a 1.

    Two different values differ in some bit. So these counts show whether all but a few rows have the same
    value, and they add up over sites. A category's total is what sets its reference level apart.
    """
    starts = _term_starts(rows)
    counts = np.zeros((rows.columns + len(starts), 2, _BITS), np.int64)
    for part in rows.each(partial(_value_counts_of_part, request, starts, counts.shape)):
        counts += part
    return counts


def _value_counts_of_part(request: Request, starts: Array, shape: tuple[int, ...], rows: GlmRows) -> Array:
    counts = np.zeros(shape, np.int64)
    for block in _arm_blocks(rows, request):
        for at, column in enumerate([*block.a.T, *np.add.reduceat(block.a, starts, axis=1).T]):
            # A spline's columns may add up to a constant but for rounding, which single precision removes.
            rounded = column if at < rows.columns else column.astype(np.float32).astype(np.float64)
            values, repeats = np.unique(rounded + 0.0, return_counts=True)
            commonest = np.argsort(-repeats, kind="stable")[:_MOST_VALUES]
            bits = np.unpackbits(values[commonest].view(np.uint8)).reshape(-1, _BITS)
            ones = repeats[commonest] @ bits
            counts[at] += [repeats[commonest].sum() - ones, ones]
    return counts


def _term_starts(rows: GlmRows) -> Array:
    """The first column of each term that has any."""
    widths = np.array([width for width in rows.source.term_widths if width])
    return np.asarray(np.cumsum(widths) - widths)


def _columns_to_withhold(rows: GlmRows, counts: Array, fewest: int) -> Array:
    """Mark every column of each term that sets a few of the arm's rows apart.

    If one treated patient has diabetes, the weighted count of the treated with diabetes is her own weight,
    and her other values may follow from that.
    """
    unusual_rows = counts.min(axis=1).max(axis=1)
    is_rare = (unusual_rows > 0) & (unusual_rows < fewest)
    starts = _term_starts(rows)
    is_rare_term = np.logical_or.reduceat(is_rare[: rows.columns], starts) | is_rare[rows.columns :]
    return np.repeat(is_rare_term, np.diff(starts, append=rows.columns))


def _counts_for_pool(rows: GlmRows, request: Request, judges_alone: bool) -> Array:
    """The `_value_counts`, and then a mark for each column that this site withholds whatever the others have.

    The others then withhold it too, as they cannot hide behind rows that are not in the sum.
    """
    counts = _value_counts(rows, request)
    marks = np.zeros(rows.columns, np.int64)
    if judges_alone:
        marks += _columns_to_withhold(rows, counts, rows.fewest)
    return np.concatenate([counts.ravel(), marks])


def _withheld_columns(rows: GlmRows, request: Request) -> Array:
    if rows.fewest <= 1:
        return np.zeros(rows.columns, bool)
    counts, pool = _value_counts(rows, request), rows.pool_counts
    if pool is None:
        return _columns_to_withhold(rows, counts, rows.fewest)
    counts += pool.of_others[: counts.size].reshape(counts.shape)
    return np.asarray(_columns_to_withhold(rows, counts, pool.fewest) | (pool.of_others[counts.size :] > 0))


def _sums_of_part(request: Request, rows: GlmRows) -> Sums:
    total = zeros(request.slots)
    for a, log_odds, weights in _arm_blocks(rows, request):
        centred = a - request.arrays["centre"]
        part = {
            "rows": np.array(len(a)),
            "propensity": LINKS["logit"].mean(log_odds).sum(),
            "weight": weights.sum(),
            "squared_weight": weights @ weights,
            "columns": centred.sum(axis=0),
            "squared_columns": np.square(centred).sum(axis=0),
            "weighted_columns": weights @ centred,
            "withheld": np.zeros(rows.columns),
        }
        add_into(total, part)
    return total


def _key_of_weights(request: Request) -> str:
    """Names the weights of one arm in the rows' cache, where `arm_balance` notes those that have passed."""
    return (
        f"balanced {request.options[ESTIMAND]} {request.options[ARM]} {request.arrays['x'].tobytes().hex()}"
    )


def has_passed_guard(rows: GlmRows, request: Request) -> bool:
    """Whether these rows have answered `arm_balance` for the weights that a request stands for."""
    return _key_of_weights(request) in rows.cache


@operation(GlmRows, weighings=arm_weighings, counts_for_pool=_counts_for_pool)
def arm_balance(rows: GlmRows, request: Request) -> Sums:
    """One arm's sums: of its propensities, its weights, and its columns about `centre`, plain and weighted.

    A column that the site withholds has zeros in these, and 1 in `withheld`.
    """
    total = added(rows.each(partial(_sums_of_part, request)))
    is_withheld = _withheld_columns(rows, request)
    for name in ("columns", "squared_columns", "weighted_columns"):
        total[name] = np.where(is_withheld, 0.0, total[name])
    rows.cache[_key_of_weights(request)] = True
    return total | {"withheld": is_withheld}
