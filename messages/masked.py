"""What a masked sum adds to surveys, requests and replies. docs/protocol.md describes the exchange."""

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

# The question of the first survey, which has each site make a key and report its PublicKeys.
NEW_KEY = "mask_key"
# The question of the second survey, which hands the Peers to every site.
PEERS = "mask_peers"
# An extra entry in both surveys. In the first it holds a design, and each site reports its Traits for that
# design under the same name. In the second it holds the Roll.
TRAITS = "mask_traits"
# The option of a masked request that holds its Plan, as JSON.
PLAN = "mask"
# An extra array of a masked reply. Its total is non-zero at the digits that some site's numbers need.
NEEDS = "mask.needs"
# Another. Its total is non-zero if some site could not mask the request, so that new keys must be agreed.
STALE = "mask.stale"

_Hex = Annotated[str, Field(pattern="^[0-9a-f]{64}$")]
_DigitPosition = Annotated[int, Field(ge=0, le=LIMBS)]


class PublicKeys(Record):
    """One site's public X25519 keys, in hexadecimal."""

    # Made for this agreement, and never stored.
    fresh: _Hex
    # From the site's key file, if it has one.
    lasting: _Hex | None = None


class Peers(Record):
    """The sites that mask together, with the public keys of each."""

    keys: dict[Name, PublicKeys] = Field(max_length=MAX_SITES)

    @property
    def digest(self) -> str:
        return _digest(self)


class Roll(Record):
    """The list of every site's traits under one design, which the server hands to all sites.

    Each site checks its own entry. Masks cancel only if all were told the same, so a lie about any site is
    either refused by that site or leaves the server with noise.
    """

    design: str | None
    traits: dict[Name, Traits]

    @property
    def digest(self) -> str:
        return _digest(self)


class Plan(Record):
    """The server's instructions to the sites on how to mask one request."""

    # The digests of the Peers and the Roll that were agreed. A server of fedlsq 0.1 sends no roll.
    peers: _Hex
    roll: _Hex | None = None
    # Rises with every request. A site never masks twice under one value.
    counter: Count
    # The arrays of the sum before masking, and the ends of the `Window` in which to write each.
    slots: dict[Token, SlotSpec]
    windows: dict[Token, tuple[_DigitPosition, _DigitPosition]]


def masked_slots(slots: Mapping[str, Slot], windows: Mapping[str, Window]) -> dict[str, Slot]:
    """Return the layout of a masked reply to a request whose plain sum has these `slots`.

    Each array becomes a row for each digit of its window, and a column for each real number. A complex number
    counts as two real ones.
    """
    digits = {name: Slot((windows[name].width, slot.nbytes // 8), "uint64") for name, slot in slots.items()}
    return digits | {NEEDS: Slot((len(slots), LIMBS), "uint64"), STALE: Slot((), "uint64")}


def _digest(record: Record) -> str:
    return hashlib.sha256(json.dumps(record.model_dump(), sort_keys=True).encode()).hexdigest()
