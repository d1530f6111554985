"""The two products of a block of rows that every method needs. x, b and v may have several columns."""

from fedlsq.solvers.exchange import Array, Sums
from fedlsq.solvers.sums.rows import Matrix, cross, squared_norm


def gradient_of(x: Array, a: Matrix, b: Array) -> Sums:
    """Return this block's share of the gradient Aᴴ(Ax − b) and of the squared residual ‖Ax − b‖²."""
    residual = a @ x - b
    return {"gradient": cross(a, residual), "squares": squared_norm(residual)}


def product_of(v: Array, a: Matrix, b: Array) -> Sums:
    """Return this block's share of AᴴAv. It takes b only because every kernel is called with it."""
    return {"product": cross(a, a @ v)}
