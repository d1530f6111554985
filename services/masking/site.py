"""A site's side of a masked sum.

Each pair of sites shares a secret. One adds the stream that it yields and the other subtracts it, so the
masks cancel in the total over all the sites, and in no smaller one.
"""

import hashlib
import json
import os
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
    PublicKeys,
    Roll,
    masked_slots,
)
from fedlsq.messages.ring import Window
from fedlsq.services.masking.masking_group import MaskingGroup, MaskPolicy, lasting_key
from fedlsq.shards.disclosure.traits import Traits
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Request, Slot, Sums, Survey
from fedlsq.solvers.probes.sparse_factor import PATTERN, PLACES

Evaluate = Callable[[Request | Survey], dict[str, Any]]
TraitsOf = Callable[[str | None], Traits]


@dataclass
class _Agreement:
    secret: bytes = field(repr=False)
    public: PublicKeys
    peers: str | None = None
    pair_secrets: dict[str, bytes] = field(default_factory=dict, repr=False)
    counter: int = -1
    roll: Roll | None = None
    roll_digest: str | None = None
    # The designs for which the masking_group has been found large enough.
    checked: set[str | None] = field(default_factory=set)


class SiteMasks:
    def __init__(self, name: str, policy: MaskPolicy, traits: TraitsOf, masking_group: MaskingGroup) -> None:
        self._name = name
        self._policy = policy
        self._traits = traits
        self._masking_group = masking_group
        self._agreement: _Agreement | None = None

    def share(self, query: Request | Survey, evaluate: Evaluate) -> dict[str, Any]:
        try:
            if isinstance(query, Survey) and NEW_KEY in query.question:
                asked = query.question
                traits = {TRAITS: self._traits(asked[TRAITS]).model_dump()} if TRAITS in asked else {}
                return {self._name: self._new_key().model_dump() | traits}
            if isinstance(query, Survey) and PEERS in query.question:
                roll = Roll.model_validate(query.question[TRAITS]) if TRAITS in query.question else None
                self._agree(Peers.model_validate(query.question[PEERS]), roll)
                return {self._name: {}}
            if isinstance(query, Request) and PLAN in query.options:
                return self._masked(query, Plan.model_validate_json(str(query.options[PLAN])), evaluate)
        except ValidationError:
            raise InputError("the server's request for a masked sum is not valid") from None
        if self._policy.is_required and isinstance(query, Request):
            raise InputError("it sends masked sums only: start the server with --secure-sum")
        return evaluate(query) if isinstance(query, Request) else self._report(query, evaluate)

    def _report(self, survey: Survey, evaluate: Evaluate) -> dict[str, Any]:
        is_withheld = self._policy.is_required and not self._policy.shows_pattern
        if is_withheld and PATTERN in survey.question:
            raise InputError("it sends masked sums only, and shows its pattern only with --show-pattern")
        report = (share := evaluate(survey))[self._name]
        if PLACES in survey.question and PLACES in report:
            if is_withheld:
                del report[PLACES]
            if is_withheld or self._policy.shows_pattern:
                report[PATTERN] = "withheld" if is_withheld else "shown"
        return share

    def forget(self) -> None:
        """What was found sound for one job does not hold for the next."""
        self._agreement = None

    def _new_key(self) -> PublicKeys:
        from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

        secret, own = X25519PrivateKey.generate(), self._policy.own
        public = PublicKeys(fresh=secret.public_key().public_bytes_raw().hex(), lasting=lasting_key(own))
        self._agreement = _Agreement(secret.private_bytes_raw(), public)
        return public

    def _agree(self, peers: Peers, roll: Roll | None) -> None:
        self._masking_group.check_members(peers)
        agreement, own = self._agreement, self._policy.own
        # After a restart the list holds an older key of ours. The next request is then answered as stale.
        if agreement is None or peers.keys[self._name] != agreement.public:
            return
        if roll is not None:
            self._masking_group.check_design(roll.design, self._traits(roll.design), roll)
        agreement.peers, agreement.pair_secrets, agreement.roll = peers.digest, {}, roll
        agreement.roll_digest, agreement.checked = (
            (None, set()) if roll is None else (roll.digest, {roll.design})
        )
        for name, theirs in peers.keys.items():
            if name != self._name:
                secret = _exchange(agreement.secret, theirs.fresh)
                if own is not None and theirs.lasting is not None:
                    # A server that swapped the fresh keys still lacks this half.
                    secret += _exchange(own.secret_bytes, theirs.lasting)
                agreement.pair_secrets[name] = secret

    def _masked(self, request: Request, plan: Plan, evaluate: Evaluate) -> Sums:
        slots, windows = plan.slots, {name: Window(*ends) for name, ends in plan.windows.items()}
        is_sound = windows.keys() == slots.keys() and all(window.width > 0 for window in windows.values())
        if not is_sound or masked_slots(slots, windows) != request.slots:
            raise InputError("the server's request for a masked sum is not valid")
        agreement = self._agreement
        if (
            agreement is None
            or (agreement.peers, agreement.roll_digest) != (plan.peers, plan.roll)
            or plan.counter <= agreement.counter
        ):
            return _noise(request.slots) | {STALE: np.array(1, np.uint64)}
        agreement.counter = plan.counter
        if request.design not in agreement.checked:
            self._masking_group.check_design(request.design, self._traits(request.design), agreement.roll)
            agreement.checked = {request.design}
        options = {name: value for name, value in request.options.items() if name != PLAN}
        share = evaluate(replace(request, slots=slots, options=options))
        reply = _in_ring(
            {name: np.ravel(share[name]).view(np.float64) for name in sorted(slots)}, windows, request
        )
        context = _digest(request)
        for peer, secret in agreement.pair_secrets.items():
            stream, apply = _key_stream(secret, context), np.add if self._name < peer else np.subtract
            for name, digits in reply.items():
                mask = stream(digits.shape)
                apply(digits, mask if name == NEEDS else mask & ring.DIGIT_MASK, out=digits)
        masked = {name: digits if name == NEEDS else ring.carried(digits) for name, digits in reply.items()}
        return {name: digits.view(np.uint64) for name, digits in masked.items()} | {
            STALE: np.array(0, np.uint64)
        }


def _in_ring(values: Mapping[str, Array], windows: Mapping[str, Window], request: Request) -> Sums:
    """The share's digits, and which digits it needs, before masking."""
    needed = {name: ring.window_for(array) for name, array in values.items()}
    # Random where a digit is needed, so that the total tells whether any site needs it, not how many do.
    needs = np.zeros((len(values), ring.LIMBS), np.int64)
    for row, window in zip(needs, needed.values(), strict=True):
        if window is not None:
            row[window.low : window.high] = _random((window.width,))
    if all(windows[name].covers(window) for name, window in needed.items()):
        digits = {name: ring.to_digits(array, windows[name]) for name, array in values.items()}
    else:
        # Zeros would leave the server a total over the other sites alone.
        digits = {name: _random(request.slots[name].shape) & ring.DIGIT_MASK for name in values}
    return digits | {NEEDS: needs}


def _digest(request: Request) -> bytes:
    """Masks depend on the whole request, so they cancel only if every site was asked the same."""
    layout = {name: [array.dtype.name, array.shape] for name, array in request.arrays.items()}
    header = [request.operation, dict(request.options), request.design, layout]
    digest = hashlib.sha256(json.dumps(header, sort_keys=True).encode())
    for name in sorted(request.arrays):
        digest.update(request.arrays[name].tobytes())
    return digest.digest()


def _key_stream(secret: bytes, context: bytes) -> Callable[[tuple[int, ...]], Array]:
    from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
    from cryptography.hazmat.primitives.hashes import SHA256
    from cryptography.hazmat.primitives.kdf.hkdf import HKDF

    # The key is new for each request, so the nonce need not be.
    key = HKDF(SHA256(), 32, salt=context, info=b"fedlsq mask").derive(secret)
    cipher = Cipher(algorithms.ChaCha20(key, bytes(16)), mode=None).encryptor()
    return lambda shape: np.frombuffer(cipher.update(bytes(8 * int(np.prod(shape)))), "<i8").reshape(shape)


def _exchange(secret: bytes, public: str) -> bytes:
    from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

    return X25519PrivateKey.from_private_bytes(secret).exchange(
        X25519PublicKey.from_public_bytes(bytes.fromhex(public))
    )


def _random(shape: tuple[int, ...]) -> Array:
    return np.frombuffer(os.urandom(8 * int(np.prod(shape))), np.int64).reshape(shape)


def _noise(slots: Mapping[str, Slot]) -> Sums:
    return {name: _random(slot.shape).view(np.uint64) for name, slot in slots.items()}
