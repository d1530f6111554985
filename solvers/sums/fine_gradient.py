"""The gradient to about five digits beyond double precision, from ordinary matrix products.

Near the solution Ax − b and Aᴴr both cancel, and on ill-conditioned columns their rounding is all that
is left of x's error. So each factor is split into a head on a coarse grid, whose products add up
exactly, and a small tail: the idea of Ozaki, Ogita, Oishi and Rump's error-free matrix products.
"""

import numpy as np
import scipy.sparse

from fedlsq.solvers.exchange import Array, Sums
from fedlsq.solvers.sums.rows import Matrix, adjoint, squared_norm

# The head of a block's gradient has only this many bits, so that those of all blocks and sites add up
# without rounding, unless they differ in size by more than the bits that are left.
_SHARE_BITS = 26


def fine_gradient_of(x: Array, a: Matrix, b: Array) -> Sums:
    """Return this block's share of Aᴴ(Ax − b) in two parts, "gradient" and "remainder", and of ‖Ax − b‖².

    The two parts must be added only after each has been summed over the sites, or the extra digits are lost.
    x and b may have several columns.
    """
    # Heads of this many bits can be multiplied, and summed along a row or a column, without rounding.
    bits = (51 - int(max(a.shape)).bit_length()) // 2
    a_head, a_tail, a_exponents = _split_columns(a, bits)

    # The residual is `rough` + `rest`. x is rounded so that all products of two heads lie on one grid.
    if x.ndim == 2:
        a_exponents = a_exponents[:, None]
    top = _exponent(np.ldexp(abs(x), a_exponents).max(axis=0, initial=0))
    x_head = _rounded(x, top - a_exponents - bits)
    rough, lost = _two_sum(a_head @ x_head, -b)
    rest = lost + a_head @ (x - x_head) + a_tail @ x
    residual = rough + rest

    # The gradient is `exact`, from the heads of A and the residual, plus the products with their tails.
    r_head = _rounded(residual, _exponent(abs(residual).max(axis=0, initial=0)) - bits)
    r_tail = (rough - r_head) + rest
    exact = adjoint(a_head) @ r_head
    head = _rounded(exact, _exponent(abs(exact)) - _SHARE_BITS)
    remainder = (exact - head) + (adjoint(a_head) @ r_tail + adjoint(a_tail) @ residual)
    return {"gradient": head, "remainder": remainder, "squares": squared_norm(residual)}


def _split_columns(a: Matrix, bits: int) -> tuple[Matrix, Matrix, Array]:
    """Split A into a head, with the top `bits` bits of each column, and a tail with the rest.

    The third result is the binary exponent of each column's largest entry.
    """
    if isinstance(a, np.ndarray):
        exponents = _exponent(abs(a).max(axis=0, initial=0))
        head = _rounded(a, exponents - bits)
        return head, a - head, exponents
    largest = np.zeros(a.shape[1])
    np.maximum.at(largest, a.indices, abs(a.data))
    exponents = _exponent(largest)
    head = _rounded(a.data, (exponents - bits)[a.indices])
    parts = [scipy.sparse.csr_array((data, a.indices, a.indptr), a.shape) for data in (head, a.data - head)]
    return parts[0], parts[1], exponents


def _two_sum(first: Array, second: Array) -> tuple[Array, Array]:
    """Return the rounded sum, and exactly what the rounding lost (Knuth's TwoSum)."""
    total = first + second
    part = total - first
    return total, (first - (total - part)) + (second - part)


def _exponent(sizes: Array) -> Array:
    """Return for each positive size the least whole e with size < 2^e."""
    exponents: Array = np.frexp(sizes)[1]
    return exponents


def _rounded(values: Array, exponents: Array) -> Array:
    """Round to whole multiples of 2^exponents."""
    # Adding a number 2^52 times as large pushes the lower bits out.
    shift = np.ldexp(1.5, np.minimum(exponents + 52, 1022))
    if values.dtype.kind == "c":
        shift = shift * (1 + 1j)
    rounded: Array = values + shift
    rounded -= shift
    return rounded
