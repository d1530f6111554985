"""Work out the constants of scale(), poly() and splines, from the sites' sums over the rows of a fit."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from fedlsq.shards.formulas.design import Design
from fedlsq.shards.formulas.grammar.rewriting import with_constants
from fedlsq.shards.formulas.grammar.transforms import Scale, Spline, Transform, polynomial_degree
from fedlsq.shards.names import quoted
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Request, Slot, Steps
from fedlsq.solvers.models.descriptive.moments import quantiles, recurrences

# The share of the values that lies beyond each boundary knot. R takes the extremes, which stay at the sites.
_BEYOND_BOUNDARY = 0.05


def learn(design: Design) -> Steps[Design]:
    """Return the design with the constants that it had `to_learn`. Nested calls need a second turn."""

    def request(operation: str, slots: dict[str, Slot], **arrays: Array) -> Request:
        return Request(operation, slots, arrays, design=design.sent(), needs=design.needs)

    transforms = [transform for transform, _ in design.to_learn]
    # Both arrays have a row for each transform, and a column for each degree of its orthogonal polynomials.
    highest_degree = max(map(polynomial_degree, transforms))
    centres, squares = yield from recurrences(request, len(transforms), highest_degree)
    count, means = squares[0, 0], centres[:, 0]
    deviations = np.sqrt(squares[:, 1] / max(count - 1, 1))
    # A spread this small is only the rounding of a constant.
    deviations[deviations <= 1e-14 * np.abs(means)] = 0
    knot_quantiles = yield from _quantiles_for_knots(request, transforms, count, means, deviations)

    learned = []
    for at, (transform, argument) in enumerate(design.to_learn):
        if isinstance(transform, Scale):
            found = _centre_and_scale(transform, count, means[at], deviations[at])
        elif isinstance(transform, Spline):
            found = _knots(transform, knot_quantiles[at], deviations[at])
        else:
            found = _recurrence(polynomial_degree(transform), centres[at], squares[at], deviations[at])
        if found is None:
            advice = ": ask for fewer columns, or give its knots" if isinstance(transform, Spline) else ""
            raise InputError(
                f"the rows of the fit have too few distinct values for {quoted(argument.name, 80)}{advice}"
            )
        learned.append(list(map(float, found)))
    constants = iter(learned)
    return design.rewritten(lambda expression: with_constants(expression, constants))


def _centre_and_scale(scale: Scale, count: float, mean: float, deviation: float) -> list[float] | None:
    """Return the constants of scale(), or None if it would divide by zero."""
    centre = mean if scale.center is True else float(scale.center)
    if scale.scale is not True:
        return [centre, 1.0]
    # As in R, this is the root mean square about whichever centre is used.
    size = np.hypot(deviation, (mean - centre) * np.sqrt(count / max(count - 1, 1)))
    return [centre, size] if size else None


def _recurrence(degree: int, centres: Array, squares: Array, deviation: float) -> list[float] | None:
    """Return the constants of poly(), or None if one of its polynomials is zero in every row."""
    squares = squares[: degree + 1]
    if not deviation or not (squares[1:] > 1e-18 * deviation**2 * squares[:-1]).all():
        return None
    return [*centres[:degree], *squares]


def _quantiles_for_knots(
    request: Callable[..., Request],
    transforms: list[Transform],
    count: float,
    means: Array,
    deviations: Array,
) -> Steps[Array]:
    """Find the quantiles at which the splines' knots go, in a row for each transform.

    A spline's row starts with its knots in order, boundaries included. The rest is padding.
    """
    splines = {at: each for at, each in enumerate(transforms) if isinstance(each, Spline)}
    if not splines:
        return np.zeros(0)
    spans = yield from _shares_within_boundaries(request, splines, len(transforms), count)
    shares = np.full((len(transforms), max(spline.to_learn for spline in splines.values())), 0.5)
    for at, spline in splines.items():
        beyond = min(_BEYOND_BOUNDARY, 0.5 / (spline.inner_count + 1))
        inner = np.linspace(spans[at, 0], spans[at, 1], spline.to_learn)[1:-1]
        shares[at, : spline.to_learn] = [beyond, *inner, 1 - beyond]
    return (yield from quantiles(request, np.full(len(means), count), means, deviations, shares))


def _shares_within_boundaries(
    request: Callable[..., Request], splines: dict[int, Spline], transform_count: int, count: float
) -> Steps[Array]:
    """For each transform, find the shares of its values that lie below each of its two given boundary knots.

    R spaces the inner knots evenly between these shares. Where no boundaries are given, they are 0 and 1.
    """
    spans = np.tile([0.0, 1.0], (transform_count, 1))
    given = {at: sorted(spline.boundary_knots) for at, spline in splines.items() if spline.boundary_knots}
    if given:
        ends = np.array([given.get(at, (0, 0)) for at in range(transform_count)], np.float64)
        # A value on the lower boundary is within the span.
        ends[:, 0] = np.nextafter(ends[:, 0], -np.inf)
        total = yield request("cell_ranks", {"ranks": Slot(ends.shape)}, thresholds=ends)
        spans[list(given)] = total["ranks"][list(given)] / count
    return spans


def _knots(spline: Spline, found: Array, deviation: float) -> list[float] | None:
    """Return a spline's knots from its quantiles and the given knots, or None if any two coincide."""
    low, *inner, high = found[: spline.to_learn]
    if spline.knots is not None:
        inner = sorted(spline.knots)
    # A given knot may lie further out than a boundary, and ties may put one on it. The boundary then moves.
    room = float(f"{deviation / 10:.1g}")
    if inner and low >= inner[0]:
        low = inner[0] - room
    if inner and high <= inner[-1]:
        high = inner[-1] + room
    low, high = sorted(spline.boundary_knots or (low, high))
    knots = [low, *inner, high]
    return knots if all(before < after for before, after in pairwise(knots)) else None
