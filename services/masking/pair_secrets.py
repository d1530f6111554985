"""The secrets that each pair of sites shares, and the keys and random numbers that both derive from them."""

from collections.abc import Callable, Mapping

import numpy as np

from fedlsq.messages.masked import PublicKeys
from fedlsq.services.masking.masking_group import LastingKey, lasting_key
from fedlsq.solvers.exchange import Array


class FreshKey:
    """A site's key pair for one agreement, together with the key from its key file if it has one."""

    def __init__(self, lasting: LastingKey | None) -> None:
        from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

        secret = X25519PrivateKey.generate()
        self._secret = secret.private_bytes_raw()
        self._lasting = lasting
        fresh = secret.public_key().public_bytes_raw().hex()
        self.public = PublicKeys(fresh=fresh, lasting=lasting_key(lasting))

    def pair_secrets(self, own_name: str, keys: Mapping[str, PublicKeys]) -> dict[str, bytes]:
        """Work out the secret that is shared with each other site."""
        secrets = {}
        for name, theirs in keys.items():
            if name != own_name:
                secrets[name] = _exchanged(self._secret, theirs.fresh)
                if self._lasting is not None and theirs.lasting is not None:
                    # A server that swapped the fresh keys still lacks this half.
                    secrets[name] += _exchanged(self._lasting.secret_bytes, theirs.lasting)
        return secrets


def derived_key(secret: bytes, context: bytes, purpose: bytes) -> bytes:
    from cryptography.hazmat.primitives.hashes import SHA256
    from cryptography.hazmat.primitives.kdf.hkdf import HKDF

    return HKDF(SHA256(), 32, salt=context, info=purpose).derive(secret)


def key_stream(secret: bytes, context: bytes) -> Callable[[tuple[int, ...]], Array]:
    """Return a function that draws arrays of random int64, the same at both sites that know `secret`."""
    from cryptography.hazmat.primitives.ciphers import Cipher, algorithms

    # The key is new for each context, so the nonce need not be.
    key = derived_key(secret, context, b"fedlsq mask")
    cipher = Cipher(algorithms.ChaCha20(key, bytes(16)), mode=None).encryptor()

    def draw(shape: tuple[int, ...]) -> Array:
        # Encrypting zeros gives the cipher's own stream.
        zeros = bytes(8 * int(np.prod(shape)))
        return np.frombuffer(cipher.update(zeros), "<i8").reshape(shape)

    return draw


def _exchanged(secret: bytes, public: str) -> bytes:
    """Do an X25519 exchange between a secret key and another site's hexadecimal public key."""
    from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

    return X25519PrivateKey.from_private_bytes(secret).exchange(
        X25519PublicKey.from_public_bytes(bytes.fromhex(public))
    )
