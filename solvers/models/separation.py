"""Find the directions in which a likelihood rises for ever, and so the coefficients that are infinite.

Under separation some rows can be fitted perfectly. As a climb goes on they lose their weight, and the
information fades in just the directions that the other rows leave undetermined. Unlike the climb's steps,
those depend on the data alone, so the same terms are named however the rows are shared among the sites.
"""

from typing import NamedTuple

import numpy as np

from fedlsq.solvers.exchange import Array
from fedlsq.solvers.numerics import EPSILON

# A direction is faint once its standard error has grown by this factor since the start.
FAINT = 1e4
# W grows by at most this factor in a direction that is lost, or its rounding would reach the other ones.
_MOST_GROWTH = 1e7
# A score within so many roundings of the sums that cancel in it says nothing.
_ROUNDINGS = 1e3
# Near a maximum the information in a direction changes by less than this share from one round to the next.
_STEADY = 1e-2


class Directions(NamedTuple):
    """The principal directions of one round's information, against the information at the start."""

    # A column for each direction, one standard error long.
    w: Array
    # The factor by which each standard error has grown since the start.
    growth: Array
    # Newton's step in each direction, in standard errors.
    step: Array
    # Those in which the information is so faint that the score is only rounding. They take no step.
    is_lost: Array


def principal_directions(w0: Array, w0_inverse: Array, root: Array, score: Array, noise: float) -> Directions:
    """Take apart an information of rootᵀ·root and its score, which are both in the columns of `w0`.

    `noise` is the size of a typical row's residual, in standard deviations.
    """
    _, strengths, turn = np.linalg.svd(root)
    growth = 1 / np.maximum(strengths, EPSILON**2)
    w = w0 @ turn.T * growth
    step = turn @ score * growth
    column_lengths = np.linalg.norm(root @ w0_inverse, axis=0)
    rounding = _ROUNDINGS * EPSILON * noise * np.linalg.norm(column_lengths[:, None] * w, axis=0)
    # An outlier makes a direction faint too, but there the steps come to an end.
    would_move_rows = rounding * growth > 1
    is_lost = (growth > FAINT) & (np.abs(step) < rounding) & would_move_rows
    w[:, is_lost] *= np.minimum(_MOST_GROWTH / growth[is_lost], 1)
    step[is_lost] = 0
    return Directions(w, growth, step, is_lost)


def fading(directions: Directions, earlier_information: Array) -> Array:
    """Which directions have no maximum, judged once the climb gains no more.

    `earlier_information` is the last round's in each direction, as a multiple of this round's.
    """
    is_changing = np.abs(earlier_information - 1) > _STEADY
    # The squared step is about the weight that the separated rows have left.
    is_as_faint_as_separated_rows = directions.growth * np.linalg.norm(directions.step) > 0.3
    is_fading: Array = directions.is_lost | is_changing | is_as_faint_as_separated_rows
    return is_fading


def infinite_columns(directions: Directions, is_fading: Array) -> Array:
    """Which coefficients have most of their variance from the directions that are fading."""
    variances = np.square(directions.w)
    is_infinite: Array = variances[:, is_fading].sum(axis=1) > variances[:, ~is_fading].sum(axis=1)
    return is_infinite
