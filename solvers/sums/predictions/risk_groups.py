"""Put patients with like predictions into groups, so that a histogram of those never shows just a few."""

from itertools import pairwise

import numpy as np

from fedlsq.solvers.exchange import Array


def grouped_means(values: Array, fewest: int) -> Array:
    """Replace each of these sorted values by the mean of a group of at least `fewest` neighbours.

    The groups do not depend on any thresholds, so no choice of those can take one apart. Equal values stay
    as they are wherever there are enough of them.
    """
    size = len(values)
    end_of_ties = values.searchsorted(values, "right").tolist()
    edges = [0]
    while edges[-1] < size:
        start = edges[-1]
        end = min(start + fewest, size)
        is_all_ties = end_of_ties[start] >= end
        if is_all_ties or end_of_ties[end - 1] - end < fewest:
            end = end_of_ties[end - 1]
        edges.append(end)
    if len(edges) > 2 and edges[-1] - edges[-2] < fewest:
        _complete_last_group(edges, fewest)
    starts, sizes = np.array(edges[:-1], np.intp), np.diff(edges)
    if not size:
        return values
    # Adding up the distances from the first keeps the mean of equal values exact.
    firsts = np.repeat(values[starts], sizes)
    return np.asarray(firsts + np.repeat(np.add.reduceat(values - firsts, starts) / sizes, sizes))


def _complete_last_group(edges: list[int], fewest: int) -> None:
    """Give a last group that is too small some rows of the one before it, or else all of them."""
    if edges[-1] - edges[-3] >= 2 * fewest:
        edges[-2] = edges[-1] - fewest
    else:
        del edges[-2]


def merged_bins(counts: Array, fewest: int) -> Array:
    """Say where each bin's rows go, so that every bin that is left has at least `fewest`.

    The members of a pool need this where some of them have too few rows for a group of their own. A count
    matters only as far as it is under `fewest`, so all of them find the same.
    """
    targets = np.arange(len(counts))
    full = np.flatnonzero(counts >= fewest)
    # The small bins between two full ones form groups among themselves as far as they can.
    for after, before in pairwise([-1, *full.tolist(), len(counts)]):
        waiting: list[int] = []
        for at in after + 1 + np.flatnonzero(counts[after + 1 : before]):
            waiting.append(int(at))
            if counts[waiting].sum() >= fewest:
                targets[waiting] = round(np.average(waiting, weights=counts[waiting]))
                waiting = []
    merged = np.bincount(targets, np.minimum(counts, fewest), minlength=len(counts))
    full = np.flatnonzero(merged >= fewest)
    if not len(full):
        # Only a job whose refusal has been lifted has so few rows. They then show no place at all.
        return np.full(len(counts), len(counts) // 2)
    for at in np.flatnonzero((merged > 0) & (merged < fewest)):
        targets[targets == at] = full[np.abs(full - at).argmin()]
    return targets
