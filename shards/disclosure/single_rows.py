"""Find the quantities of a job that set a few rows apart, alone or in combination."""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import scipy.linalg

from fedlsq.shards.disclosure.refusal import Refusal, patients, refusal_key
from fedlsq.shards.disclosure.statement import Quantities, QuantityBlock
from fedlsq.shards.names import quoted
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array

# A row has leverage 1 exactly when some combination of the columns is zero in every other row.
MAX_LEVERAGE = 0.9999
_A_SINGLE_ROW = "a single row"
# The key of the refusal for such a row.
SINGLED_OUT = refusal_key("min-level-rows", _A_SINGLE_ROW)
# Singular values are relative to the largest. Under this one a direction is only rounding.
_ROUNDING = 1e-13
# Under this one, rounding may hide what a combination of columns holds.
_DEPENDENT = 1e-9
_COEFFICIENT_DIGITS = 9


def refusals(quantities: Quantities, fewest: int) -> Iterator[Refusal]:
    """Yield a refusal for each way in which the quantities set apart fewer than `fewest` rows."""
    _, unusual = usual_values(quantities, fewest)
    for name, count in zip(quantities.names, unusual.tolist(), strict=True):
        if 0 < count < fewest:
            yield nearly_constant_refusal(name, count, fewest)
    yield from singled_out(quantities, fewest, np.zeros((0, len(quantities.names))))


def nearly_constant_refusal(name: str, count: int, fewest: int) -> Refusal:
    return Refusal(
        "min-level-rows",
        f"values of {name}",
        f"{quoted(name, 80)} must differ from its usual value in at least {fewest:,} rows here, or none",
        "Leave it out",
        f"{quoted(name, 80)} is the same for all but {patients(count)}",
    )


def singled_out(quantities: Quantities, fewest: int, stand_ins: Array) -> Iterator[Refusal]:
    """Refuse a combination of the quantities that shows one row. `stand_ins` are rows for other sites'."""
    triangle = _triangle([*quantities.each_part(_triangle_of_blocks), stand_ins])
    if not np.isfinite(triangle).all():
        raise InputError("its sums of squares overflow double precision: rescale the data")
    found = chain(
        _high_leverage(quantities, _spectrum(triangle), stand_ins),
        _rare_remainders(quantities, triangle, fewest),
    )
    for name, count in islice(found, 1):
        yield Refusal(
            "min-level-rows",
            _A_SINGLE_ROW,
            f"{quoted(name, 80)} singles out a row, alone or with the other columns",
            "Leave it out, or ask the site whether it has a wild value",
            f"{quoted(name, 80)} singles out {patients(count)}, alone or with the other columns. "
            "Every value of such a patient in this job's columns could be worked out",
        )


def usual_values(quantities: Quantities, fewest: int) -> tuple[Array, Array]:
    """Return a value of each quantity, and how many rows differ from it. If few could, it is that value."""
    # If so few rows differ, then the median of twice as many is the constant.
    needed = max(2 * fewest - 1, 1)
    first_rows = np.vstack(quantities.each_part(partial(_first_rows, needed)))[:needed]
    usual = np.sort(first_rows, axis=0)[len(first_rows) // 2]
    return usual, np.sum(quantities.each_part(partial(_count_unusual, usual)), axis=0)


def _first_rows(count: int, blocks: Iterator[QuantityBlock]) -> Array:
    return np.array(list(islice((row for block in blocks for row in block.plain), count)))


def _count_unusual(usual: Array, blocks: Iterator[QuantityBlock]) -> Array:
    return np.asarray(np.sum([(block.plain != usual).sum(axis=0) for block in blocks], axis=0))


class _Spectrum(NamedTuple):
    """The singular values and directions of weighted quantities, each of which is divided by its scale."""

    scales: Array
    # For each quantity, whether it is other than zero in any row.
    is_filled: Array
    # The first is 1.
    values: Array
    directions: Array


def _spectrum(triangle: Array) -> _Spectrum:
    largest = np.abs(triangle).max(axis=0)
    scales = np.where(largest > 0, largest, 1)
    _, values, directions = np.linalg.svd(triangle / scales)
    values = np.pad(values, (0, triangle.shape[1] - len(values)))
    return _Spectrum(scales, largest > 0, values / values[0], directions)


def _triangle_of_blocks(blocks: Iterator[QuantityBlock]) -> Array:
    return _triangle(block.weighted for block in blocks)


def _triangle(blocks: Iterable[Array]) -> Array:
    """The R of the QR factors of these blocks, one on top of the other."""
    triangle: Array | None = None
    for block in blocks:
        stacked = block if triangle is None else np.vstack([triangle, block])
        triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
    return np.asarray(triangle)


def _high_leverage(
    quantities: Quantities, spectrum: _Spectrum, stand_ins: Array
) -> Iterator[tuple[str, int]]:
    """Look for a combination of the quantities that is zero but for one row."""
    kept = spectrum.values > _ROUNDING
    whitening = spectrum.directions[kept].T / spectrum.values[kept]
    parts = quantities.each_part(partial(_longest_row, spectrum.scales, whitening))
    squared_unit = sum(squares for squares, _ in parts)
    squared_unit += np.square(stand_ins / spectrum.scales @ whitening[:, 0]).sum()
    longest = max((row for _, row in parts), key=lambda row: row @ row)
    if longest @ longest > MAX_LEVERAGE * squared_unit:
        yield _name_to_blame(quantities, whitening @ longest), 1


def _longest_row(scales: Array, whitening: Array, blocks: Iterator[QuantityBlock]) -> tuple[float, Array]:
    """Return the sum of squares in the first whitened direction, which is the unit, and the longest row."""
    squares = 0.0
    longest = np.zeros(whitening.shape[1])
    for block in blocks:
        whitened = block.weighted / scales @ whitening
        squares += np.square(whitened[:, 0]).sum()
        lengths = np.square(whitened).sum(axis=1)
        if lengths.max() > longest @ longest:
            longest = whitened[lengths.argmax()].copy()
    return squares, longest


def _rare_remainders(quantities: Quantities, triangle: Array, fewest: int) -> Iterator[tuple[str, int]]:
    """Look for computed quantities that cancel exactly in all but a few rows.

    What is left of them can be too faint for the leverage to show, as with `id + I(id + 1e-30)` where one id
    is 0. So this cancels them with round coefficients, as a server would, and counts the rows that are left.
    """
    in_sums = len(quantities.is_computed)
    spectrum = _spectrum(triangle[:, :in_sums])
    null = spectrum.directions[spectrum.values <= _DEPENDENT]
    is_involved = (np.abs(null) > 1e-6).any(axis=0) & spectrum.is_filled
    if not (is_involved & quantities.is_computed).any():
        return
    pivots = scipy.linalg.qr(null, mode="r", pivoting=True)[1][: len(null)]
    for pivot, combination in zip(pivots, np.linalg.solve(null[:, pivots], null), strict=True):
        used = np.flatnonzero((np.abs(combination) > _DEPENDENT) & spectrum.is_filled)
        if len(used) < 2:
            continue
        exact = combination[used] / spectrum.scales[used] * spectrum.scales[pivot]
        for unit in {exact[0], exact[-1]}:
            coefficients = [float(f"{value:.{_COEFFICIENT_DIGITS}g}") for value in exact / unit]
            count = sum(quantities.each_part(partial(_count_rows_left, used, coefficients)))
            if 0 < count < fewest:
                yield _name_to_blame(quantities, combination), count


def _count_rows_left(used: Array, coefficients: list[float], blocks: Iterator[QuantityBlock]) -> int:
    count = 0
    for block in blocks:
        # Not a matrix product, whose fused steps would keep other rows from cancelling.
        count += int(np.count_nonzero((block.weighted[:, used] * coefficients).sum(axis=1)))
    return count


def _name_to_blame(quantities: Quantities, combination: Array) -> str:
    """Name the last quantity that matters in a combination, as is usual with aliased columns."""
    matters = np.flatnonzero(np.abs(combination) > 0.1 * np.abs(combination).max())
    return quantities.names[int(matters[-1])]
