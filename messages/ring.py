"""Floating-point numbers in a fixed-point ring, where masks can hide them and sums are exact.

Every double is a whole multiple of 2^-1126 with at most 2,150 bits, which makes LIMBS digits of 48 bits.
A sum uses only a window of those digits, as a two's-complement number. Each digit travels in 64 bits, so
that shares can be added digit by digit, and the carries taken once at the end.
"""

from typing import NamedTuple

import numpy as np

from fedlsq.solvers.exchange import Array

DIGIT_BITS = 48
LIMBS = 46
MAX_SITES = 2**14
DIGIT_MASK = 2**DIGIT_BITS - 1
_LOWEST_EXPONENT = -1126
_MANTISSA_BITS = 53
_LEADING_BITS = 62
# Room for the sign, and for the sum of MAX_SITES shares, so that a total can never wrap.
_HEADROOM_BITS = 16


class Window(NamedTuple):
    """The digits from `low` up to, but not including, `high`."""

    low: int
    high: int

    @property
    def width(self) -> int:
        return self.high - self.low

    def covers(self, other: "Window | None") -> bool:
        return other is None or (self.low <= other.low and other.high <= self.high)


def window_for(values: Array) -> Window | None:
    """The digits that hold these real values exactly. Zeros need none."""
    sizes = np.abs(values[values != 0])
    if not sizes.size:
        return None
    lowest, highest = (int(_split(size)[1]) for size in (sizes.min(), sizes.max()))
    return Window(lowest // DIGIT_BITS, (highest + _MANTISSA_BITS + _HEADROOM_BITS) // DIGIT_BITS + 1)


def to_digits(values: Array, window: Window) -> Array:
    """Signed digits, a row for each, of a real vector that the window covers."""
    mantissas, positions = _split(np.abs(values))
    limbs, offsets = np.divmod(positions, DIGIT_BITS)
    limbs, offsets = np.where(values == 0, 0, limbs - window.low), offsets.astype(np.uint64)
    signs, columns = np.sign(values).astype(np.int64), np.arange(len(values))
    digits = np.zeros((window.width + 2, len(values)), np.int64)
    pieces = (
        mantissas << offsets,
        mantissas >> (DIGIT_BITS - offsets),
        mantissas >> (2 * DIGIT_BITS - offsets),
    )
    for above, piece in enumerate(pieces):
        digits[limbs + above, columns] = signs * (piece & DIGIT_MASK).astype(np.int64)
    return digits[: window.width]


def carried(digits: Array) -> Array:
    """The same elements of the ring, with every digit from 0 to 2^48 − 1."""
    digits = digits.astype(np.int64)
    for limb in range(len(digits) - 1):
        digits[limb + 1] += digits[limb] >> DIGIT_BITS
    digits &= DIGIT_MASK
    return digits


def from_digits(digits: Array, window: Window) -> Array:
    """The doubles nearest to the exact values."""
    digits = carried(digits)
    signs = 1 - 2 * (digits[-1] >> (DIGIT_BITS - 1))
    digits = np.vstack([np.zeros((3, len(signs)), np.int64), carried(digits * signs)])
    is_set, columns = digits != 0, np.arange(len(signs))
    top = len(digits) - 1 - is_set[::-1].argmax(axis=0)
    # The leading bits go into one integer, whose conversion is the only rounding.
    shifts = _LEADING_BITS - np.frexp(digits[top, columns].astype(np.float64))[1].astype(np.int64)
    leading = np.zeros(len(signs), np.int64)
    has_more = is_set.any(axis=0) & (is_set.argmax(axis=0) < top - 2)
    for below in range(3):
        digit, shift = digits[top - below, columns], shifts - below * DIGIT_BITS
        lost = np.clip(-shift, 0, DIGIT_BITS)
        leading |= digit >> lost << np.maximum(shift, 0)
        has_more |= digit & ((1 << lost) - 1) != 0
    exponents = (top - 3 + window.low) * DIGIT_BITS + _LOWEST_EXPONENT - shifts
    with np.errstate(over="ignore"):
        values: Array = np.ldexp((leading | has_more).astype(np.float64), exponents.astype(np.int32)) * signs
    return values


def _split(sizes: Array) -> tuple[Array, Array]:
    """Whole mantissas, and the position of the lowest bit of each."""
    fractions, exponents = np.frexp(sizes)
    mantissas = np.ldexp(fractions, _MANTISSA_BITS).astype(np.uint64)
    return mantissas, exponents.astype(np.int64) - _MANTISSA_BITS - _LOWEST_EXPONENT
