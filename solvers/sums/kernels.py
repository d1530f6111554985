"""The two products of a block of rows that every method needs. x, b and v may have several columns."""

from fedlsq.solvers.exchange import Array, Sums
from fedlsq.solvers.sums.rows import Matrix, cross, squared_norm


def gradient_of(x: Array, a: Matrix, b: Array) -> Sums:
    residual = a @ x - b
    return {"gradient": cross(a, residual), "squares": squared_norm(residual)}


def product_of(v: Array, a: Matrix, b: Array) -> Sums:
    return {"product": cross(a, a @ v)}
