"""Kaplan and Meier's curve, Aalen and Johansen's cumulative incidence and the log-rank test, from sums."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.special

from fedlsq.solvers.exchange import Array
from fedlsq.solvers.sums.survival.grid import CENSORED

# The positions, along the last axis of the counts, of the rows, their weight and their squared weights.
ROWS, WEIGHT, SQUARES = range(3)
_Z = float(scipy.special.ndtri(0.975))
# A curve that is this near to one half is at one half, as in R.
_AT_HALF = math.sqrt(np.finfo(float).eps)


class Band(NamedTuple):
    """A curve of probabilities with its standard errors and its 95% interval. NaN is what is not known."""

    value: Array
    std_error: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, value: Array, std_error: Array) -> "Band":
        """Add the interval, which is symmetric on the scale of the logarithm, as R's is."""
        with np.errstate(all="ignore"):
            factor = np.exp(_Z * std_error / np.where(value > 0, value, np.nan))
        return cls(value, std_error, value / factor, np.minimum(value * factor, 1))


@dataclass(frozen=True)
class GroupCounts:
    """One group's sums at each of its times, and all that follows from them.

    Each error is the root of the sum of the rows' squared influences. For rows without weights, that is
    Greenwood's formula.
    """

    times: Array
    # By time, outcome and power of the weight: the rows that leave.
    exits: Array
    # By time and power of the weight: the rows at risk.
    at_risk: Array
    # Whether some rows enter late. Their influence then rests on counts that no site gives, so the terms
    # across two times are left out. Those are zero on average if the rows have no weights.
    has_late_entry: bool
    is_weighted: bool
    # How many rows are still at risk after the last time.
    remaining: int

    @cached_property
    def survival(self) -> Band:
        """The probability of having had no event."""
        hazard_terms = self._hazard_terms
        value = self._survival
        errors = value * np.sqrt(self._products(hazard_terms, hazard_terms))
        return Band.of(value, np.where(value > 0, errors, np.nan))

    def incidence(self, outcome: int) -> Band:
        """The probability of having had this kind of event."""
        before = np.r_[1.0, self._survival[:-1]]
        hazard = self.exits[:, outcome, WEIGHT] / self._weight_at_risk
        value = np.cumsum(before * hazard)
        is_outcome = np.arange(self.exits.shape[1]) == outcome
        of_any = self._hazard_terms
        # A row's influence at time t is its sum of these terms, less value[t] times that of `of_any`.
        own = (before / self._weight_at_risk)[:, None] * (is_outcome - hazard[:, None]) + value[
            :, None
        ] * of_any
        variance = (
            self._products(own, own)
            - 2 * value * self._products(own, of_any)
            + value**2 * self._products(of_any, of_any)
        )
        return Band.of(value, np.sqrt(np.maximum(variance, 0)))

    def restricted_mean(self, horizon: float) -> tuple[float, float]:
        """The area under the curve from zero to `horizon`, and its standard error."""
        edges = np.minimum(np.r_[0.0, self.times, horizon], horizon)
        areas = np.diff(edges) * np.r_[1.0, self._survival]
        terms = np.cumsum(areas[:0:-1])[::-1, None] * self._hazard_terms
        return float(areas.sum()), math.sqrt(self._products(terms, terms)[-1])

    def median(self, curve: Array) -> float:
        """The time at which a curve falls to one half, or the middle of the stretch for which it is there."""
        reached = np.flatnonzero(curve < 0.5 + _AT_HALF)
        if not len(reached):
            return math.nan
        below = np.flatnonzero(curve < 0.5 - _AT_HALF)
        end = below[0] if len(below) else reached[0]
        return float(self.times[reached[0]] + self.times[end]) / 2

    @cached_property
    def _weight_at_risk(self) -> Array:
        """With 1 where nobody is at risk, so that the hazard there is zero."""
        return np.where(self.at_risk[:, ROWS] > 0, self.at_risk[:, WEIGHT], 1.0)

    @cached_property
    def _hazard(self) -> Array:
        failing = self.exits[:, CENSORED + 1 :].sum(axis=1)
        do_all_fail = (failing[:, ROWS] > 0) & (failing[:, ROWS] == self.at_risk[:, ROWS])
        return np.where(do_all_fail, 1.0, np.minimum(failing[:, WEIGHT] / self._weight_at_risk, 1.0))

    @cached_property
    def _survival(self) -> Array:
        return np.cumprod(1 - self._hazard)

    @cached_property
    def _hazard_terms(self) -> Array:
        """By time and by what happens to a row at risk then: its influence on minus the log of the curve."""
        is_event = np.arange(self.exits.shape[1]) != CENSORED
        surviving = self._weight_at_risk * (1 - self._hazard)
        return np.asarray(
            (is_event - self._hazard[:, None]) / np.where(surviving > 0, surviving, np.inf)[:, None]
        )

    def _products(self, one: Array, other: Array) -> Array:
        """At each time, the sum over the rows of the squared weight times the product of two influences.

        Each influence is given by its terms. A row that stays at risk gets the term of a censored one.
        """
        leaving = self.exits[:, :, SQUARES]
        staying = np.maximum(self.at_risk[:, SQUARES] - leaving.sum(axis=1), 0)
        if self.has_late_entry and self.is_weighted:
            return np.full(len(self.times), np.nan)
        if self.has_late_entry:
            return np.cumsum((leaving * one * other).sum(axis=1) + staying * (one * other)[:, CENSORED])
        one, other = (terms + np.r_[0.0, np.cumsum(terms[:-1, CENSORED])][:, None] for terms in (one, other))
        return np.asarray(
            np.cumsum((leaving * one * other).sum(axis=1)) + staying * (one * other)[:, CENSORED]
        )


def group_counts(times: Array, exits: Array, entries: Array, is_weighted: bool) -> GroupCounts | None:
    """Take one group's sums on a whole grid, and keep the times from its first to its last row at risk.

    `entries` are the rows that are first at risk at each time. The sums may go on beyond the last of `times`,
    which is then a cut-off. Returns None for a group without rows.
    """
    # Summed from the end, so that the few rows at risk there do not carry the rounding of the many before.
    leaving = exits.sum(axis=1)
    leaving[:-1] -= entries[1:]
    at_risk = np.cumsum(leaving[::-1], axis=0)[::-1]
    is_shown = at_risk[:, ROWS] > 0
    is_shown[0] = exits[0].any()
    shown = np.flatnonzero(is_shown[: len(times)])
    if not len(shown):
        return None
    own = slice(shown[0], shown[-1] + 1)
    has_late_entry = bool(entries[own][1:, ROWS].any())
    at_risk[at_risk[:, ROWS] == 0] = 0
    remaining = round(float(exits[len(times) :, :, ROWS].sum()))
    return GroupCounts(times[own], exits[own], at_risk[own], has_late_entry, is_weighted, remaining)


def log_rank(excess: Array, variance: Array) -> tuple[float, int, float] | None:
    """The statistic, its degrees of freedom and its p-value, or None if no two groups can be compared."""
    lengths = np.sqrt(np.maximum(variance.diagonal(), 0))
    is_compared = lengths > 1e-7 * lengths.max(initial=0)
    if is_compared.sum() < 2:
        return None
    lengths = lengths[is_compared]
    values, directions = np.linalg.eigh(
        variance[np.ix_(is_compared, is_compared)] / lengths / lengths[:, None]
    )
    kept = values > 1e-10
    statistic = float(np.sum((excess[is_compared] / lengths @ directions[:, kept]) ** 2 / values[kept]))
    freedom = int(kept.sum())
    return statistic, freedom, float(scipy.special.chdtrc(freedom, statistic))
