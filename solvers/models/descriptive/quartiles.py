"""Find the quartiles of several cells of values from sums, and whether each of them is exact."""

from collections.abc import Callable

import numpy as np

from fedlsq.solvers.exchange import Array, Request, Slot, Steps
from fedlsq.solvers.models.descriptive.moments import Brackets, brackets

QUARTILES = (0.25, 0.5, 0.75)
_MOST_DIGITS = 17


def quartiles(
    request: Callable[..., Request], counts: Array, means: Array, deviations: Array
) -> Steps[tuple[Array, Brackets]]:
    """Return a row of R's default quartiles for each cell, and the brackets that they come from.

    A bracket is about a ten-millionth of the deviation wide, so a value with fewer digits is found exactly.
    """
    found = yield from brackets(request, counts, means, deviations, np.tile(QUARTILES, (len(means), 1)))
    found = _with_room_for_rounding(found)
    values = np.vectorize(_shortest_decimal)(found.lows, found.lows + found.widths)
    return found.interpolated(values), found


def are_exact(request: Callable[..., Request], found: Brackets) -> Steps[Array]:
    """Find which quartiles would be the same wherever the sites' hidden extreme values lay."""
    thresholds = np.hstack([found.lows, found.lows + found.widths])
    slots = dict.fromkeys(("least", "most"), Slot(thresholds.shape))
    total = yield request("cell_rank_bounds", slots, thresholds=thresholds)
    most_below_low, _ = np.split(np.rint(total["most"]), 2, axis=1)
    _, least_below_high = np.split(np.rint(total["least"]), 2, axis=1)
    is_certain = (most_below_low < found.ranks) & (found.ranks <= least_below_high)
    # A cell whose values are all the same has no room for doubt, and no width to count in.
    lower, upper = np.split(is_certain | (found.widths == 0), 2, axis=1)
    return np.asarray(lower & upper)


def _with_room_for_rounding(found: Brackets) -> Brackets:
    """Widen each bracket by the rounding of its ends, which may otherwise leave its value just outside.

    A column that is 0.1 throughout has a deviation of about 1e-17, and so brackets that hold no number.
    """
    room = 2 * np.spacing(np.abs(found.lows).max(axis=1, keepdims=True)) * (found.widths > 0)
    return found._replace(lows=found.lows - room, widths=found.widths + 2 * room)


def _shortest_decimal(low: float, high: float) -> float:
    """Return the number with the fewest digits from `low` to `high`, allowing for rounding in those."""
    middle, reach = (low + high) / 2, 0.51 * (high - low)
    if abs(middle) <= reach:
        return 0.0
    for digits in range(1, _MOST_DIGITS):
        short = float(f"{middle:.{digits}g}")
        if abs(short - middle) <= reach:
            return short
    return middle
