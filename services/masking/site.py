"""A site's side of a masked sum.

Each pair of sites shares a secret, from which both derive the same stream of random numbers. One adds that
stream to its share and the other subtracts it, so the masks cancel in the total over all the sites, and in no
smaller one.
"""

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pydantic import ValidationError

from fedlsq.messages import ring
from fedlsq.messages.masked import (
    NEEDS,
    NEW_KEY,
    PEERS,
    PLAN,
    STALE,
    TRAITS,
    Peers,
    Plan,
    Roll,
    masked_slots,
)
from fedlsq.messages.ring import Window
from fedlsq.services.masking.masking_group import MaskingGroup, MaskPolicy
from fedlsq.services.masking.pair_secrets import FreshKey, key_stream
from fedlsq.shards.disclosure.noise import noise
from fedlsq.shards.disclosure.traits import Traits
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Report, Request, Slot, Sums, Survey
from fedlsq.solvers.probes.sparse_factor import PATTERN, PLACES
from fedlsq.solvers.sums.declaration import OPERATIONS, Shows

Evaluate = Callable[[Request | Survey], dict[str, Any]]
TraitsOf = Callable[[str | None], Traits]


@dataclass
class _Agreement:
    """What a site holds from one agreement on keys. All but its own key comes with the second survey."""

    key: FreshKey
    peers_digest: str | None = None
    # The secret that is shared with each other site, by its name.
    pair_secrets: dict[str, bytes] = field(default_factory=dict, repr=False)
    # The counter of the last request that was masked.
    counter: int = -1
    roll: Roll | None = None
    roll_digest: str | None = None
    # The designs that `MaskingGroup.check_design` has passed.
    checked: set[str | None] = field(default_factory=set)


class SiteMasks:
    """Answers the surveys that set up masks, and masks this site's share of each sum.

    `traits` gives the site's traits under a design.
    """

    def __init__(self, name: str, policy: MaskPolicy, traits: TraitsOf, masking_group: MaskingGroup) -> None:
        self._name = name
        self._policy = policy
        self._traits_of = traits
        self._masking_group = masking_group
        self._agreement: _Agreement | None = None

    def share(self, query: Request | Survey, evaluate: Evaluate) -> dict[str, Any]:
        """Return this site's answer to any query, masked if the server asks for that.

        `evaluate` computes a plain answer from the site's rows.
        """
        try:
            if isinstance(query, Survey) and NEW_KEY in query.question:
                return {self._name: self._key_report(query.question)}
            if isinstance(query, Survey) and PEERS in query.question:
                roll = Roll.model_validate(query.question[TRAITS]) if TRAITS in query.question else None
                self._agree(Peers.model_validate(query.question[PEERS]), roll)
                return {self._name: {}}
            if isinstance(query, Request) and PLAN in query.options:
                return self._masked(query, Plan.model_validate_json(str(query.options[PLAN])), evaluate)
        except ValidationError:
            raise InputError("the server's request for a masked sum is not valid") from None
        if isinstance(query, Survey):
            return self._report(query, evaluate)
        if self._policy.is_required:
            raise InputError("it sends masked sums only: start the server with --secure-sum")
        return evaluate(query)

    def _report(self, survey: Survey, evaluate: Evaluate) -> dict[str, Any]:
        """Answer an ordinary survey, but keep back the matrix's sparsity pattern if the policy says so."""
        is_withheld = self._policy.is_required and not self._policy.shows_pattern
        if is_withheld and PATTERN in survey.question:
            raise InputError("it sends masked sums only, and shows its pattern only with --show-pattern")
        share = evaluate(survey)
        report = share[self._name]
        if PLACES in survey.question and PLACES in report:
            if is_withheld:
                del report[PLACES]
                report[PATTERN] = "withheld"
            elif self._policy.shows_pattern:
                report[PATTERN] = "shown"
        return share

    def forget(self) -> None:
        """Discard the agreed keys, since the checks that one job has passed do not hold for the next."""
        self._agreement = None

    def _key_report(self, question: Report) -> Report:
        """Answer the first survey, with a new public key and, if it is asked for them, the site's traits."""
        traits = {}
        if TRAITS in question:
            traits[TRAITS] = self._traits_of(question[TRAITS]).model_dump()
        self._agreement = _Agreement(FreshKey(self._policy.own))
        return self._agreement.key.public.model_dump() | traits

    def _agree(self, peers: Peers, roll: Roll | None) -> None:
        """Answer the second survey: check the group, and work out the secret shared with each other site."""
        self._masking_group.check_members(peers)
        agreement = self._agreement
        # After a restart the list holds an older key of ours. The next request is then answered as stale.
        if agreement is None or peers.keys[self._name] != agreement.key.public:
            return
        if roll is not None:
            self._masking_group.check_design(roll.design, self._traits_of(roll.design), roll)
        agreement.peers_digest = peers.digest
        agreement.roll = roll
        agreement.roll_digest = None if roll is None else roll.digest
        agreement.checked = set() if roll is None else {roll.design}
        agreement.pair_secrets = agreement.key.pair_secrets(self._name, peers.keys)

    def _masked(self, request: Request, plan: Plan, evaluate: Evaluate) -> Sums:
        """Compute this site's share and mask it as the plan says.

        If the plan is for other keys, or its counter has been used, the answer is noise that is marked STALE.
        """
        slots = plan.slots
        windows = {name: Window(*ends) for name, ends in plan.windows.items()}
        is_sound = windows.keys() == slots.keys() and all(window.width > 0 for window in windows.values())
        if not is_sound or masked_slots(slots, windows) != request.slots:
            raise InputError("the server's request for a masked sum is not valid")
        operation = OPERATIONS.get(request.operation)
        if operation is not None and operation.shows is Shows.EACH_SITE:
            raise InputError("it does not give its own figures under masks, which could not hide them")
        agreement = self._agreement
        if (
            agreement is None
            or (agreement.peers_digest, agreement.roll_digest) != (plan.peers, plan.roll)
            or plan.counter <= agreement.counter
        ):
            return _noise_in(request.slots) | {STALE: np.array(1, np.uint64)}
        agreement.counter = plan.counter
        if request.design not in agreement.checked:
            self._masking_group.check_design(request.design, self._traits_of(request.design), agreement.roll)
            agreement.checked = {request.design}
        options = {name: value for name, value in request.options.items() if name != PLAN}
        share = evaluate(replace(request, slots=slots, options=options))
        values = {name: np.ravel(share[name]).view(np.float64) for name in sorted(slots)}
        reply = _unmasked_digits(values, windows, request)
        self._add_masks(reply, agreement.pair_secrets, _request_digest(request))
        masked = {name: digits if name == NEEDS else ring.carried(digits) for name, digits in reply.items()}
        unsigned = {name: digits.view(np.uint64) for name, digits in masked.items()}
        return unsigned | {STALE: np.array(0, np.uint64)}

    def _add_masks(self, reply: Sums, pair_secrets: Mapping[str, bytes], context: bytes) -> None:
        """Mask a reply in place. Of each pair of sites, the one with the lesser name adds their stream."""
        for peer, secret in pair_secrets.items():
            stream = key_stream(secret, context)
            for name, digits in reply.items():
                mask = stream(digits.shape)
                # NEEDS is no number in the ring, and is masked in all of its 64 bits.
                if name != NEEDS:
                    mask = mask & ring.DIGIT_MASK
                if self._name < peer:
                    digits += mask
                else:
                    digits -= mask


def _unmasked_digits(values: Mapping[str, Array], windows: Mapping[str, Window], request: Request) -> Sums:
    """Write a share as digits of the ring, with the array NEEDS, which says what digits it needs.

    If any array does not fit its window, all the digits are random, and NEEDS makes the server ask again.
    """
    needed = {name: ring.window_for(array) for name, array in values.items()}
    # Random where a digit is needed, so that the total tells whether any site needs it, not how many do.
    needs = np.zeros((len(values), ring.LIMBS), np.int64)
    for row, window in zip(needs, needed.values(), strict=True):
        if window is not None:
            row[window.low : window.high] = noise((window.width,))
    if all(windows[name].covers(window) for name, window in needed.items()):
        digits = {name: ring.to_digits(array, windows[name]) for name, array in values.items()}
    else:
        # Zeros would leave the server a total over the other sites alone.
        digits = {name: noise(request.slots[name].shape) & ring.DIGIT_MASK for name in values}
    return digits | {NEEDS: needs}


def _request_digest(request: Request) -> bytes:
    """Hash a request. Masks depend on this hash, so they cancel only if all sites were asked the same."""
    layout = {name: [array.dtype.name, array.shape] for name, array in request.arrays.items()}
    header = [request.operation, dict(request.options), request.design, layout]
    digest = hashlib.sha256(json.dumps(header, sort_keys=True).encode())
    for name in sorted(request.arrays):
        digest.update(request.arrays[name].tobytes())
    return digest.digest()


def _noise_in(slots: Mapping[str, Slot]) -> Sums:
    return {name: noise(slot.shape).view(np.uint64) for name, slot in slots.items()}
