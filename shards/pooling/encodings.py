"""Write counts, real numbers and values as whole numbers whose total says no more than a rule needs."""

import hashlib

import numpy as np
import pandas as pd

from fedlsq.shards.disclosure.noise import noise
from fedlsq.solvers.exchange import Array

# A total at or above this has a term that stands for "enough".
ENOUGH = 2**40
# A real number is written in so many digits, each of so many bits, with the point in the middle.
DIGITS, _DIGIT_BITS = 4, 48
_UNITS = 2.0 ** (_DIGIT_BITS * (np.arange(DIGITS) - DIGITS // 2))
# A written number is off by less than this.
RESOLUTION = float(_UNITS[0])
_LARGEST = float(_UNITS[-1]) * 2.0**_DIGIT_BITS
_HASH_BITS = 64


def capped(counts: Array, cap: int) -> Array:
    """Replace each count of `cap` or more by a huge random one. A total then shows only that it is enough."""
    counts = np.asarray(counts, np.int64)
    return np.where(counts >= max(cap, 1), ENOUGH + noise(counts.shape) % (ENOUGH << 7), counts)


def as_digits(values: Array) -> Array:
    """Write real numbers in fixed point, along a new last axis. If any is out of range, all become zero."""
    rest = np.array(values, np.float64)
    digits = np.zeros((*rest.shape, DIGITS), np.int64)
    if (np.abs(rest) < _LARGEST).all():
        for at in reversed(range(DIGITS)):
            digit = np.trunc(rest / _UNITS[at])
            digits[..., at] = digit
            rest = rest - digit * _UNITS[at]
    return digits


def from_digits(digits: Array) -> Array:
    return np.asarray(digits @ _UNITS)


def symmetric_as_digits(matrices: Array) -> Array:
    """Write the lower triangle of a matrix, or of each matrix of a stack."""
    return as_digits(matrices[..., *np.tril_indices(matrices.shape[-1])])


def symmetric_from_digits(digits: Array, size: int) -> Array:
    lower = np.zeros((*digits.shape[:-2], size, size))
    lower[..., *np.tril_indices(size)] = from_digits(digits)
    return np.asarray(lower + np.tril(lower, -1).swapaxes(-1, -2))


def symmetric_numbers(size: int) -> int:
    """How many whole numbers a symmetric matrix takes."""
    return size * (size + 1) // 2 * DIGITS


def bucket_of(label: str, buckets: int) -> int:
    """Give a label a number that every site gives it too, though no site has named it to the others."""
    return int.from_bytes(hashlib.sha256(label.encode()).digest()[:8], "little") % buckets


def bit_counts(values: Array, repeats: Array, cap: int) -> Array:
    """For each bit of the values' hashes, count the rows with a 0 there and those with a 1.

    Each value stands for `repeats` rows. Two different values always differ in some bit, so the total of
    these counts shows whether all but a few rows have the same value, at whichever sites they are.
    """
    hashes = pd.util.hash_array(np.asarray(values, np.float64) + 0.0)
    bits = (hashes[:, None] >> np.arange(_HASH_BITS, dtype=np.uint64)) & np.uint64(1)
    ones = np.asarray(repeats, np.int64) @ bits.astype(np.int64)
    return capped(np.stack([np.sum(repeats, dtype=np.int64) - ones, ones]), cap)


def varied_bit_counts() -> Array:
    """The `bit_counts` of a site whose own values vary enough for any rule. They hide the other sites'."""
    return capped(np.ones((2, _HASH_BITS)), 1)


def unusual_rows(total_bit_counts: Array) -> int:
    """A lower bound on the rows that differ from the most usual value. It is zero only if none does."""
    return int(total_bit_counts.min(axis=0).max())
