"""Fisher's test for a table of any shape. scipy has the exact one only for two rows and two columns.

Among the tables with the same margins, one's probability is proportional to 1/Π count!. The p-value is the
probability of those that are no more likely than the table itself. A *score* is the log of such a product.
"""

from collections import defaultdict

import numpy as np
from scipy.special import gammaln

from fedlsq.solvers.exchange import Array

# Scores that are closer than this count as equal, as in R.
_TIE = 1e-7
# The exact test gives up after so many numbers, which take about a second.
_MOST_WORK = 10_000_000
# What each array costs besides its numbers, in the same unit.
_WORK_OF_A_STEP = 100
SIMULATED_TABLES = 100_000
_NUMBERS_AT_ONCE = 2**20


class _TooMuchWork(Exception):
    """There are too many tables to go through."""


def exact_p_value(table: Array) -> float | None:
    """The exact p-value, or None if that would take too long. No row or column may be empty."""
    if table.shape[0] > table.shape[1]:
        table = table.T
    try:
        return _Enumeration(table).p_value()
    except _TooMuchWork:
        return None


def simulated_p_value(table: Array) -> float:
    """An estimate from random tables. Their seed is fixed, so a table always gets the same p-value."""
    import scipy.stats

    tables = scipy.stats.random_table(table.sum(axis=1), table.sum(axis=0), seed=np.random.default_rng(0))
    scores = -gammaln(np.arange(table.sum() + 1) + 1)
    limit = scores[table].sum() + _TIE
    batch, as_rare = max(_NUMBERS_AT_ONCE // table.size, 1), 0
    for done in range(0, SIMULATED_TABLES, batch):
        drawn = tables.rvs(min(batch, SIMULATED_TABLES - done), method="patefield").astype(np.intp)
        as_rare += int(np.count_nonzero(scores[drawn].sum(axis=(1, 2)) <= limit))
    return (as_rare + 1) / (SIMULATED_TABLES + 1)


class _Enumeration:
    """Goes through the tables a column at a time, the smallest column first.

    Part-filled tables that leave the same row totals have the same ways of being completed. So they are kept
    together, as their distinct scores and the log of how many tables have each.
    """

    def __init__(self, table: Array) -> None:
        self._table = table
        self._work = 0

    def p_value(self) -> float:
        rows, columns = self._table.sum(axis=1), self._table.sum(axis=0)
        *early, last_but_one, _ = sorted(columns.tolist())
        begun = {tuple(sorted(rows.tolist())): (np.zeros(1), np.zeros(1))}
        for total in early:
            begun = self._with_column(begun, total)
        limit = float(_score(self._table.ravel())) + _TIE
        logs = []
        for left, (scores, log_counts) in begun.items():
            # The last column is whatever the one before it leaves.
            fillings = self._fillings(left, last_but_one)
            endings = np.sort(_score(fillings) + _score(np.array(left) - fillings))
            tails = np.append(-np.inf, np.logaddexp.accumulate(endings))
            as_rare = tails[endings.searchsorted(limit - scores, "right")]
            logs.append(np.logaddexp.reduce(log_counts + scores + as_rare))
        log_of_all = gammaln(rows.sum() + 1) + _score(rows) + _score(columns)
        return min(float(np.exp(np.logaddexp.reduce(logs) - log_of_all)), 1.0)

    def _with_column(
        self, begun: dict[tuple[int, ...], tuple[Array, Array]], total: int
    ) -> dict[tuple[int, ...], tuple[Array, Array]]:
        parts = defaultdict(list)
        for left, (scores, log_counts) in begun.items():
            fillings = self._fillings(left, total)
            self._spend(len(fillings) * (len(scores) + _WORK_OF_A_STEP))
            rests = np.sort(np.array(left) - fillings, axis=1).tolist()
            for rest, score in zip(rests, _score(fillings).tolist(), strict=True):
                parts[tuple(rest)].append((scores + score, log_counts))
        return {left: _merged(*map(np.concatenate, zip(*own, strict=True))) for left, own in parts.items()}

    def _fillings(self, left: tuple[int, ...], total: int) -> Array:
        """All the columns with this total that stay within the row totals `left`, one in each row."""
        fillings = np.zeros((1, 0), np.int64)
        for at, most in enumerate(left):
            needed = total - fillings.sum(axis=1)
            lowest = np.maximum(needed - sum(left[at + 1 :]), 0)
            choices = np.minimum(needed, most) - lowest + 1
            self._spend(int(choices.sum()) * (at + 1) + 2 * _WORK_OF_A_STEP)
            starts = np.cumsum(choices) - choices
            counts = np.arange(choices.sum()) + np.repeat(lowest - starts, choices)
            fillings = np.column_stack([np.repeat(fillings, choices, axis=0), counts])
        return fillings

    def _spend(self, work: int) -> None:
        self._work += work
        if self._work > _MOST_WORK:
            raise _TooMuchWork


def _score(counts: Array) -> Array:
    return np.asarray(-gammaln(counts + 1).sum(axis=-1))


def _merged(scores: Array, log_counts: Array) -> tuple[Array, Array]:
    """Join the scores that differ only by rounding."""
    order = np.argsort(scores)
    scores, log_counts = scores[order], log_counts[order]
    starts = np.flatnonzero(np.diff(scores, prepend=-np.inf) > _TIE / 1000)
    return scores[starts], np.logaddexp.reduceat(log_counts, starts)
