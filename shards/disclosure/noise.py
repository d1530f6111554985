"""Random whole numbers, which a site sends where it must send something and may show nothing."""

import os

import numpy as np

from fedlsq.solvers.exchange import Array


def noise(shape: tuple[int, ...]) -> Array:
    """Draw uniform int64 numbers from the operating system. They make any total with them unreadable."""
    return np.frombuffer(os.urandom(8 * int(np.prod(shape))), np.int64).reshape(shape)
