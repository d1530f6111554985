"""The forms that a masked sum adds to surveys and requests. docs/protocol.md tells the conversation."""

import hashlib
import json
from collections.abc import Mapping
from typing import Annotated

from pydantic import Field

from fedlsq.messages.events import Record
from fedlsq.messages.models import Count, Name, SlotSpec, Token
from fedlsq.messages.ring import LIMBS, MAX_SITES, Window
from fedlsq.shards.disclosure.traits import Traits
from fedlsq.solvers.exchange import Slot

# The questions of the two surveys, and the request's option that holds the Plan.
NEW_KEY, PEERS, PLAN = "mask_key", "mask_peers", "mask"
# Beside NEW_KEY it holds a design, and in the report the site's traits. Beside PEERS it holds a Roll.
TRAITS = "mask_traits"
# The arrays that a masked reply holds beside the digits.
NEEDS, STALE = "mask.needs", "mask.stale"

_Hex = Annotated[str, Field(pattern="^[0-9a-f]{64}$")]
_Limb = Annotated[int, Field(ge=0, le=LIMBS)]


class PublicKeys(Record):
    # Made for this agreement, and never stored.
    fresh: _Hex
    # From the site's key file, if it has one.
    lasting: _Hex | None = None


class Peers(Record):
    keys: dict[Name, PublicKeys] = Field(max_length=MAX_SITES)

    @property
    def digest(self) -> str:
        return _digest(self)


class Roll(Record):
    """Every site's traits under one design, as the server tells them.

    Each site checks its own entry. Masks cancel only if all were told the same, so a lie about any site
    is either refused by that site or leaves the server with noise.
    """

    design: str | None
    traits: dict[Name, Traits]

    @property
    def digest(self) -> str:
        return _digest(self)


class Plan(Record):
    """How to mask one request."""

    peers: _Hex
    # The first release has no roll.
    roll: _Hex | None = None
    # Rises with every request. A site never masks twice under one value.
    counter: Count
    slots: dict[Token, SlotSpec]
    windows: dict[Token, tuple[_Limb, _Limb]]


def masked_slots(slots: Mapping[str, Slot], windows: Mapping[str, Window]) -> dict[str, Slot]:
    """A complex number counts as two real ones."""
    digits = {name: Slot((windows[name].width, slot.nbytes // 8), "uint64") for name, slot in slots.items()}
    return digits | {NEEDS: Slot((len(slots), LIMBS), "uint64"), STALE: Slot((), "uint64")}


def _digest(record: Record) -> str:
    return hashlib.sha256(json.dumps(record.model_dump(), sort_keys=True).encode()).hexdigest()
