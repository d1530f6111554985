"""The rule on single rows, over all the members of a pool: what each adds, and how each judges its rows."""

from collections.abc import Iterator

import numpy as np

from fedlsq.shards.disclosure import single_rows
from fedlsq.shards.disclosure.pool import Counts, Pool
from fedlsq.shards.disclosure.refusal import Refusal
from fedlsq.shards.disclosure.statement import Quantities, QuantityBlock
from fedlsq.shards.pooling import encodings
from fedlsq.solvers.exchange import Array

# A direction of the others' sums of products that is fainter than this may be no more than rounding.
_ROUNDING = 1e-13


def counts_of(quantities: Quantities, rows: int, pool: Pool) -> Counts:
    """Count how far each quantity varies among this site's `rows`, and add up their products in pairs."""
    size = len(quantities.names)
    counts = {"bits": np.array(list(_bit_counts(quantities, rows, pool.fewest)))}
    # Without the others' products, a site judges leverage among its own rows, which is stricter.
    if pool.has_room_for(2 * encodings.symmetric_numbers(size)):
        gram = sum(quantities.each_part(_gram), np.zeros((size, size)))
        counts["gram"] = encodings.symmetric_as_digits(gram)
    return counts


def refusals(quantities: Quantities, fewest: int, own: Counts, others: Counts) -> Iterator[Refusal]:
    """Yield a refusal for each way in which the quantities set a few rows apart, some of which are here."""
    for name, here, total in zip(quantities.names, own["bits"], own["bits"] + others["bits"], strict=True):
        count = encodings.unusual_rows(total)
        if 0 < count < fewest and here[total < fewest].any():
            yield single_rows.nearly_constant_refusal(name, count, fewest)
    size = len(quantities.names)
    stand_ins = np.zeros((0, size))
    if "gram" in others:
        stand_ins = _stand_in_rows(encodings.symmetric_from_digits(others["gram"], size))
    yield from single_rows.singled_out(quantities, fewest, stand_ins)


def _bit_counts(quantities: Quantities, rows: int, fewest: int) -> Iterator[Array]:
    size = len(quantities.names)
    usual, unusual = np.zeros(size), np.zeros(size, int)
    if rows:
        usual, unusual = single_rows.usual_values(quantities, fewest)
    is_varied = (unusual >= fewest) & (rows >= 2 * fewest - 1)

    def unusual_values(blocks: Iterator[QuantityBlock]) -> list[tuple[int, float]]:
        found: list[tuple[int, float]] = []
        for block in blocks:
            in_rows, in_columns = np.nonzero((block.plain != usual) & ~is_varied)
            found += zip(in_columns.tolist(), block.plain[in_rows, in_columns].tolist(), strict=True)
        return found

    few = [each for part in quantities.each_part(unusual_values) for each in part]
    for at in range(size):
        if is_varied[at]:
            yield encodings.varied_bit_counts()
        else:
            values = [value for column, value in few if column == at]
            repeats = [rows - len(values), *[1] * len(values)]
            yield encodings.bit_counts(np.array([usual[at], *values]), np.array(repeats), fewest)


def _gram(blocks: Iterator[QuantityBlock]) -> Array:
    return np.asarray(sum(block.weighted.T @ block.weighted for block in blocks))


def _stand_in_rows(gram: Array) -> Array:
    """Make a few rows that have these sums of products, less whatever could be rounding."""
    is_filled = gram.diagonal() > encodings.RESOLUTION / _ROUNDING**1.5
    lengths = np.sqrt(gram.diagonal()[is_filled])
    values, directions = np.linalg.eigh(gram[np.ix_(is_filled, is_filled)] / lengths / lengths[:, None])
    kept = values > _ROUNDING * len(values)
    rows = np.zeros((np.count_nonzero(kept), len(gram)))
    rows[:, is_filled] = (directions[:, kept] * np.sqrt(values[kept])).T * lengths
    return rows
