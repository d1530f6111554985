"""Sums that the sites can read, and that the server which carries them can neither read nor change.

A site masks its numbers as it does for the server, so that only the total over all sites means anything. It
then encrypts them under a new key, and wraps that key for each other site under the secret of their pair.
"""

import base64
import hashlib
import os
from collections.abc import Mapping

import numpy as np
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from fedlsq.services.masking.pair_secrets import derived_key, key_stream
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array

_KEY_BYTES = 32
_WRAPPED_KEY_BYTES = _KEY_BYTES + 16
# No key encrypts twice.
_NONCE = bytes(12)
NOT_AS_SENT = "the counts that the server passed on are not those that the other sites sent for this step"


class SealedSums:
    """One site's part in a series of sums. Every site must seal the same subjects in the same order.

    `session` is a hash of the job and of all the sites' keys. A share opens only in the session, at the
    step and for the subject that it was sealed for, and only as that of the site that sealed it.
    """

    def __init__(self, name: str, pair_secrets: Mapping[str, bytes], session: bytes) -> None:
        self._name = name
        self._pair_secrets = pair_secrets
        self._names = sorted([name, *pair_secrets])
        # A hash of the session and of every subject so far.
        self._context = session
        self._share = ""
        self._masks = np.zeros(0, np.int64)

    def seal(self, numbers: Array, subject: bytes) -> str:
        """Begin the next sum, and return this site's share of it. `numbers` is a vector of int64."""
        self._context = hashlib.sha256(self._context + subject).digest()
        self._masks = np.zeros(len(numbers), np.int64)
        for peer, secret in self._pair_secrets.items():
            stream = key_stream(secret, self._context)(numbers.shape)
            self._masks += stream if self._name < peer else -stream
        key = os.urandom(_KEY_BYTES)
        body = ChaCha20Poly1305(key).encrypt(_NONCE, (numbers + self._masks).astype("<i8").tobytes(), None)
        # Each wrapping vouches for the body too, or any site that had unwrapped the key could forge another.
        digest = hashlib.sha256(body).digest()
        wrapped = [
            self._wrapping(self._name, peer).encrypt(_NONCE, key, digest)
            for peer in self._receivers(self._name)
        ]
        self._share = base64.b64encode(b"".join([*wrapped, body])).decode()
        return self._share

    def others_total(self, shares: Mapping[str, str]) -> Array:
        """Return the total of the other sites' numbers in the latest sum, given every site's share."""
        if sorted(shares) != self._names or shares[self._name] != self._share:
            raise InputError(NOT_AS_SENT)
        # The masks add up to zero, so the others' are the opposite of this site's.
        total = self._masks.copy()
        try:
            for peer in self._pair_secrets:
                total += self._opened(peer, base64.b64decode(shares[peer], validate=True))
        except (InvalidTag, ValueError):
            raise InputError(NOT_AS_SENT) from None
        return total

    def _opened(self, sender: str, share: bytes) -> Array:
        receivers = self._receivers(sender)
        start = receivers.index(self._name) * _WRAPPED_KEY_BYTES
        wrapped, body = (
            share[start : start + _WRAPPED_KEY_BYTES],
            share[len(receivers) * _WRAPPED_KEY_BYTES :],
        )
        key = self._wrapping(sender, sender).decrypt(_NONCE, wrapped, hashlib.sha256(body).digest())
        numbers = np.frombuffer(ChaCha20Poly1305(key).decrypt(_NONCE, body, None), "<i8")
        return numbers.reshape(self._masks.shape)

    def _receivers(self, sender: str) -> list[str]:
        return [name for name in self._names if name != sender]

    def _wrapping(self, sender: str, peer: str) -> ChaCha20Poly1305:
        """The cipher in which `sender` wraps its key, between this site and `peer`."""
        purpose = b"fedlsq seal by " + sender.encode()
        return ChaCha20Poly1305(derived_key(self._pair_secrets[peer], self._context, purpose))
