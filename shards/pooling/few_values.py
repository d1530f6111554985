"""Find out whether something takes only a few values over all the members of a pool, without naming any."""

from collections.abc import Collection, Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from fedlsq.shards.disclosure.pool import Pooling
from fedlsq.shards.pooling import encodings

K = TypeVar("K")


class OwnValues(NamedTuple):
    """The labels of the values that something takes at this site."""

    labels: Collection[str]
    # How many values still count as few. A site need not list more than one beyond that.
    most: int
    # Two values fall into one of so many buckets by chance, and then count as one.
    buckets: int


class SharedValues(NamedTuple):
    """The values that something takes at any member, in an order that is the same at all of them."""

    buckets: int
    filled: list[int]
    # A label for each filled bucket. It names the value only if this site has it.
    labels: list[str]
    # How many values there are if each site's count separately.
    count_by_site: int

    def position_of(self, label: str) -> int:
        return self.filled.index(encodings.bucket_of(label, self.buckets))


def shared_values(own: Mapping[K, OwnValues]) -> Pooling[dict[K, SharedValues]]:
    """Return the values of each thing of which no one member has many."""
    if not own:
        return {}
    counts = {}
    for at, (labels, most, buckets) in enumerate(own.values()):
        has_value = np.zeros(buckets, np.int64)
        has_value[[encodings.bucket_of(label, buckets) for label in labels]] = 1
        # A site that has many hides the values of those that have few.
        counts[str(at)] = encodings.capped(np.ones(buckets), 1) if len(labels) > most else has_value
    others = yield counts

    found = {}
    for at, (key, (labels, _, buckets)) in enumerate(own.items()):
        total = counts[str(at)] + others[str(at)]
        if total.max() < encodings.ENOUGH:
            filled = np.flatnonzero(total).tolist()
            named = {encodings.bucket_of(label, buckets): label for label in sorted(labels)}
            names = [named.get(bucket, f"with another site's value {bucket}") for bucket in filled]
            found[key] = SharedValues(buckets, filled, names, int(total.sum()))
    return found
