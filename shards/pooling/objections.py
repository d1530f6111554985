"""Let any member of a pool refuse a job, without showing the server or the other members which one does.

A site that objects publishes its message anonymously, and then all the members refuse in the same words.
"""

from typing import NamedTuple

from fedlsq.shards.disclosure.noise import noise
from fedlsq.shards.disclosure.pool import Counts, Pooling
from fedlsq.shards.disclosure.refusal import JointRefusalError, Refusal
from fedlsq.shards.pooling.anonymous_texts import TextSlots
from fedlsq.solvers.errors import refused_by

_SLOTS = TextSlots(slots=24, words=110, copies=2)
_RANK_DIGITS = 8
_UNREADABLE = f"{refused_by('pool-limits')}the job breaks several limits over all the sites. Ask for less"


class Objection(NamedTuple):
    """A site's first refusal, with its rank in the order of the rules. The lowest rank is the one told."""

    rank: int
    message: str
    # None if the message is about a fault, which no operator can lift.
    refusal: Refusal | None


def unless_objection(objection: Objection | None, counts: Counts) -> Pooling[Counts]:
    """Add up counts, and return the others' total. If any member objects, all refuse and none reads it."""
    texts = []
    if objection is not None:
        texts = [f"{objection.rank:0{_RANK_DIGITS}}{objection.message}"]
        counts = {name: noise(array.shape) for name, array in counts.items()}
    written = _SLOTS.written(texts)
    others = yield counts | {"objections": written}
    found = _SLOTS.read(written + others["objections"])
    if found or objection is not None:
        first = min((text for text in found if text is not None), default=None)
        message = _UNREADABLE if first is None else first[_RANK_DIGITS:]
        raise JointRefusalError(message, None if objection is None else objection.refusal)
    return others
