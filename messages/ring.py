"""Floating-point numbers in a fixed-point ring, where masks can hide them and sums are exact.

Every double is a whole multiple of 2^-1126 with at most 2,150 bits, which makes LIMBS digits of 48 bits.
A sum uses only a window of those digits, as a two's-complement number. Each digit travels in 64 bits, so
that shares can be added digit by digit, and the carries taken once at the end.
"""

from typing import NamedTuple

import numpy as np

from fedlsq.solvers.exchange import Array

DIGIT_BITS = 48
# The number of digits in the whole ring. "Limb" is the usual word for one digit of a long integer.
LIMBS = 46
MAX_SITES = 2**14
DIGIT_MASK = 2**DIGIT_BITS - 1
_LOWEST_EXPONENT = -1126
_MANTISSA_BITS = 53
# How many of a total's top bits are gathered before it is rounded: more than a mantissa, within an int64.
_LEADING_BITS = 62
# Room for the sign, and for the sum of MAX_SITES shares, so that a total can never wrap.
_HEADROOM_BITS = 16


class Window(NamedTuple):
    """A range of the ring's digits, from `low` up to, but not including, `high`."""

    low: int
    high: int

    @property
    def width(self) -> int:
        return self.high - self.low

    def covers(self, other: "Window | None") -> bool:
        """Whether all of `other` lies in this window. None stands for no digits at all."""
        return other is None or (self.low <= other.low and other.high <= self.high)


def window_for(values: Array) -> Window | None:
    """Return a window that holds these real values exactly, with room for their sum over the sites.

    Returns None if all are zero, since zeros need no digits.
    """
    sizes = np.abs(values[values != 0])
    if not sizes.size:
        return None
    _, smallest_position = _split(sizes.min())
    _, largest_position = _split(sizes.max())
    highest_bit = int(largest_position) + _MANTISSA_BITS + _HEADROOM_BITS
    return Window(int(smallest_position) // DIGIT_BITS, highest_bit // DIGIT_BITS + 1)


def to_digits(values: Array, window: Window) -> Array:
    """Write a real vector in the ring, with a row for each digit and a column for each value.

    The window must cover the values. The digits of a negative value are negative, until they are `carried`.
    """
    mantissas, positions = _split(np.abs(values))
    limbs, offsets = np.divmod(positions, DIGIT_BITS)
    limbs = np.where(values == 0, 0, limbs - window.low)
    offsets = offsets.astype(np.uint64)
    signs = np.sign(values).astype(np.int64)
    columns = np.arange(len(values))
    # A mantissa that is shifted by its offset spans up to three digits. The two spare rows only get zeros.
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
    """Take the carries, which gives the same elements of the ring with every digit from 0 to 2^48 − 1."""
    digits = digits.astype(np.int64)
    for limb in range(len(digits) - 1):
        digits[limb + 1] += digits[limb] >> DIGIT_BITS
    digits &= DIGIT_MASK
    return digits


def from_digits(digits: Array, window: Window) -> Array:
    """Read each column of digits as a number, and round it to the nearest double."""
    digits = carried(digits)
    # In two's complement, the top bit of the top digit is set for a negative number.
    signs = np.where(digits[-1] >> (DIGIT_BITS - 1), -1, 1)
    # Three rows of zeros go underneath, so that there are always digits below the top one.
    magnitudes = np.vstack([np.zeros((3, len(signs)), np.int64), carried(digits * signs)])
    leading, positions = _leading_bits(magnitudes)
    exponents = positions + (window.low - 3) * DIGIT_BITS + _LOWEST_EXPONENT
    # The conversion of the leading bits to a double is the only rounding.
    with np.errstate(over="ignore"):
        values: Array = np.ldexp(leading.astype(np.float64), exponents.astype(np.int32)) * signs
    return values


def _leading_bits(digits: Array) -> tuple[Array, Array]:
    """Return the top _LEADING_BITS bits of each column's number, and the position of the lowest of them.

    That lowest bit is also set if any bit below it is, so that the result rounds as the whole number would.
    """
    is_set = digits != 0
    columns = np.arange(digits.shape[1])
    top = len(digits) - 1 - is_set[::-1].argmax(axis=0)
    _, top_digit_bits = np.frexp(digits[top, columns].astype(np.float64))
    shifts = _LEADING_BITS - top_digit_bits.astype(np.int64)
    leading = np.zeros(len(columns), np.int64)
    # The leading bits come from the top three digits. `has_more` tells whether any other bit is set.
    has_more = is_set.any(axis=0) & (is_set.argmax(axis=0) < top - 2)
    for below in range(3):
        digit = digits[top - below, columns]
        shift = shifts - below * DIGIT_BITS
        bits_cut_off = np.clip(-shift, 0, DIGIT_BITS)
        leading |= (digit >> bits_cut_off) << np.maximum(shift, 0)
        has_more |= (digit & ((1 << bits_cut_off) - 1)) != 0
    return leading | has_more, top * DIGIT_BITS - shifts


def _split(sizes: Array) -> tuple[Array, Array]:
    """Split non-negative doubles into integer mantissas, and the ring's position of each one's lowest bit."""
    fractions, exponents = np.frexp(sizes)
    mantissas = np.ldexp(fractions, _MANTISSA_BITS).astype(np.uint64)
    return mantissas, exponents.astype(np.int64) - _MANTISSA_BITS - _LOWEST_EXPONENT
