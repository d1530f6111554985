"""The constants of scale(), poly() and splines, from sums over the rows that a fit uses."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from fedlsq.shards.formulas.design import Design
from fedlsq.shards.formulas.grammar.rewriting import with_constants
from fedlsq.shards.formulas.grammar.transforms import Scale, Spline, Transform, polynomial_degree
from fedlsq.shards.names import quoted
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Request, Slot, Steps
from fedlsq.solvers.models.moments import quantiles, recurrences

# R's boundary knots are the extremes, which stay at the sites.
_BOUNDARY = 0.05


def learn(design: Design) -> Steps[Design]:
    """The server's part: the design with the constants that it had `to_learn`."""

    def request(operation: str, slots: dict[str, Slot], **arrays: Array) -> Request:
        return Request(operation, slots, arrays, design=design.sent(), needs=design.needs)

    transforms = [transform for transform, _ in design.to_learn]
    centres, squares = yield from recurrences(
        request, len(transforms), max(map(polynomial_degree, transforms))
    )
    count, means = squares[0, 0], centres[:, 0]
    deviations = np.sqrt(squares[:, 1] / max(count - 1, 1))
    deviations[deviations <= 1e-14 * np.abs(means)] = 0
    knots = yield from _quantiles_for_knots(request, transforms, count, means, deviations)
    learned = []
    for at, (transform, argument) in enumerate(design.to_learn):
        if isinstance(transform, Scale):
            found = _centre_and_scale(transform, count, means[at], deviations[at])
        elif isinstance(transform, Spline):
            found = _knots(transform, knots[at], deviations[at])
        else:
            own = squares[at, : polynomial_degree(transform) + 1]
            is_sound = deviations[at] and (own[1:] > 1e-18 * deviations[at] ** 2 * own[:-1]).all()
            found = [*centres[at, : len(own) - 1], *own] if is_sound else None
        if found is None:
            advice = ": ask for fewer columns, or give its knots" if isinstance(transform, Spline) else ""
            raise InputError(
                f"the rows of the fit have too few distinct values for {quoted(argument.name, 80)}{advice}"
            )
        learned.append(list(map(float, found)))
    constants = iter(learned)
    return design.rewritten(lambda expression: with_constants(expression, constants))


def _centre_and_scale(scale: Scale, count: float, mean: float, deviation: float) -> list[float] | None:
    """As in R, the scale is the root mean square about whichever centre is used."""
    centre = mean if scale.center is True else float(scale.center)
    size = (
        np.hypot(deviation, (mean - centre) * np.sqrt(count / max(count - 1, 1)))
        if scale.scale is True
        else 1.0
    )
    return [centre, size] if size else None


def _quantiles_for_knots(
    request: Callable[..., Request],
    transforms: list[Transform],
    count: float,
    means: Array,
    deviations: Array,
) -> Steps[Array]:
    """A row for each, which for a spline starts with its knots at R's shares, between two boundaries."""
    splines = {at: each for at, each in enumerate(transforms) if isinstance(each, Spline)}
    if not splines:
        return np.zeros(0)
    spans = np.tile([0.0, 1.0], (len(transforms), 1))
    if given := {at: sorted(each.boundary_knots) for at, each in splines.items() if each.boundary_knots}:
        ends = np.array([given.get(at, (0, 0)) for at in range(len(spans))], np.float64)
        ends[:, 0] = np.nextafter(ends[:, 0], -np.inf)
        total = yield request("cell_ranks", {"ranks": Slot(ends.shape)}, thresholds=ends)
        spans[[*given]] = total["ranks"][[*given]] / count
    shares = np.full((len(transforms), max(each.to_learn for each in splines.values())), 0.5)
    for at, spline in splines.items():
        edge = min(_BOUNDARY, 0.5 / (spline.inner_count + 1))
        inner = np.linspace(spans[at, 0], spans[at, 1], spline.to_learn)[1:-1]
        shares[at, : spline.to_learn] = [edge, *inner, 1 - edge]
    return (yield from quantiles(request, np.full(len(means), count), means, deviations, shares))


def _knots(spline: Spline, found: Array, deviation: float) -> list[float] | None:
    low, *inner, high = found[: spline.to_learn]
    inner = inner if spline.knots is None else sorted(spline.knots)
    # A given knot may lie further out than a boundary, and ties may put one on it.
    room = float(f"{deviation / 10:.1g}")
    if inner:
        low, high = low if low < inner[0] else inner[0] - room, high if high > inner[-1] else inner[-1] + room
    low, high = sorted(spline.boundary_knots or (low, high))
    knots = [low, *inner, high]
    return knots if all(before < after for before, after in pairwise(knots)) else None
