"""Sketches of sets of rows, from which a site can tell that two sets at other sites differ by several rows.

Each row stands for a random power of two in one of a few whole numbers, and a set's sketch is the sum over
its rows. Sketches therefore add up over the sites. The difference of two has one term for each row that is in
only one of the sets, so it takes at least as many rows as the difference takes powers of two to write.
"""

from typing import NamedTuple

import numpy as np

from fedlsq.shards.disclosure.statement import NO_GROUP, Shown, Stretch
from fedlsq.solvers.exchange import Array

WORDS = 16
# The higher bits of each word are left for carries.
_BITS = 48


class Elsewhere(NamedTuple):
    """What the other members of a pool have of the sets in a job's statement."""

    # Their total of `sketches_of`.
    sketches: Array
    # Whether the job shows this site's own sums, and not only the total.
    shows_own_sums: bool
    # Whether the site's own rows pass its limits, if need be because its operator has lifted refusals.
    passes_alone: bool


def sketches_of(table: Stretch, row_marks: Array) -> Array:
    """Sketch the used rows, those that the analyst left out, and then each group that a memory compares."""
    words = (row_marks % np.uint64(WORDS)).astype(np.intp)
    powers = np.int64(1) << (row_marks // np.uint64(WORDS) % np.uint64(_BITS)).astype(np.int64)
    used_or_left_out = np.where(table.used, 0, np.where(table.lacking, NO_GROUP, 1))
    divisions = [(used_or_left_out, 2)]
    for topic, codes, labels, _ in table.groupings:
        if topic.shows is not Shown.SIZE:
            divisions.append((codes, len(labels)))
    parts = []
    for codes, count in divisions:
        part = np.zeros((count, WORDS), np.int64)
        is_grouped = codes != NO_GROUP
        np.add.at(part, (codes[is_grouped], words[is_grouped]), powers[is_grouped])
        parts.append(part)
    return np.vstack(parts)


def fewest_rows_in(sketch: Array) -> int:
    """A lower bound on the number of rows behind a sketch, or behind the difference of two."""
    # This counts the digits of each word's non-adjacent form, which is the shortest sum of ± powers of two.
    return sum((3 * abs(word) ^ abs(word)).bit_count() for word in sketch.tolist())
