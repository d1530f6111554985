"""The operations of least squares: gradients, products with AᴴA, and AᴴA itself.

The rows have fixed weights in all of them, so none needs the guard against extreme coefficients.
"""

from functools import partial

import numpy as np
import scipy.sparse

from fedlsq.solvers.exchange import Array, Request, Sums
from fedlsq.solvers.numerics import UNDERFLOW_MARK
from fedlsq.solvers.sums.declaration import Shows, operation
from fedlsq.solvers.sums.fine_gradient import fine_gradient_of
from fedlsq.solvers.sums.kernels import gradient_of, product_of
from fedlsq.solvers.sums.row_space import row_space
from fedlsq.solvers.sums.rows import Matrix, Rows, block_rows, cross, squared_norm


@operation(Rows, shows=Shows.GRAM, is_guarded=False, adds_over_parts=True)
def gradient(rows: Rows, request: Request) -> Sums:
    """The gradient Aᴴ(Ax − b), and the squared residual ‖Ax − b‖²."""
    return _gradient(rows, request)


@operation(Rows, shows=Shows.GRAM, is_guarded=False, adds_over_parts=True)
def fine_gradient(rows: Rows, request: Request) -> Sums:
    """The gradient and the squared residual, with a remainder that carries the gradient's further digits."""
    return rows.total(partial(fine_gradient_of, request.arrays["x"]))


@operation(Rows, shows=Shows.GRAM, is_guarded=False, adds_over_parts=True, takes_several_sides=True)
def product(rows: Rows, request: Request) -> Sums:
    """The product AᴴAv, for a vector v."""
    return rows.total(partial(product_of, request.arrays["v"]))


@operation(Rows, shows=Shows.GRAM, is_guarded=False, adds_over_parts=True)
def gram(rows: Rows, request: Request) -> Sums:
    """A triangle of QᴴQ, and Qᴴr and ‖r‖², where Q = AW and r = b − Ax. W defaults to I, and x to zero."""
    total = rows.total(partial(_gram, request.arrays.get("x"), request.arrays.get("w")))
    return total | {"gram": pack_triangle(total["gram"])}


@operation(Rows, shows=Shows.GRAM, is_guarded=False, adds_over_parts=True)
def gradient_and_product(rows: Rows, request: Request) -> Sums:
    """The gradient at x, and AᴴAK for a square matrix K."""
    k = request.arrays["k"]
    if rows.count <= rows.columns:
        return _gradient(rows, request) | rows.total(partial(product_of, k))
    if "gram" not in rows.cache:
        rows.cache["gram"] = rows.total(partial(_gram, None, None))["gram"]
    return _gradient(rows, request) | {"product": rows.cache["gram"] @ k}


@operation(Rows, shows=Shows.GRAM, is_guarded=False, adds_over_parts=True)
def gradient_and_curvature(rows: Rows, request: Request) -> Sums:
    """The gradient at x, and AᴴAv and ‖Av‖² for a vector v."""
    x, v = request.arrays["x"], request.arrays["v"]
    return rows.total(lambda a, b: gradient_of(x, a, b) | _curvature(v, a))


@operation(Rows, shows=Shows.GRAM, is_guarded=False, adds_over_parts=True)
def column_squares(rows: Rows, request: Request) -> Sums:
    """The sum of squares of each column, which is the diagonal of AᴴA."""
    return rows.total(_column_squares)


@operation(Rows, shows=Shows.OWN_SOLUTION, is_guarded=False)
def gradient_and_correction(rows: Rows, request: Request) -> Sums:
    """The gradient at x; the correction c = A⁺(Aw − b) and ‖c‖²; and a 1, which counts the sites."""
    correction = row_space(rows).correction(request.arrays["w"])
    own = {"correction": correction, "scatter": squared_norm(correction), "sites": np.ones(())}
    return _gradient(rows, request) | own


@operation(Rows, shows=Shows.OWN_SOLUTION, is_guarded=False)
def projection(rows: Rows, request: Request) -> Sums:
    """The projection A⁺Av of a vector v on the span of the site's rows."""
    return {"product": row_space(rows).project(request.arrays["v"])}


def pack_triangle(matrix: Array) -> Array:
    """The lower triangle of a Hermitian matrix, row by row."""
    packed: Array = matrix[np.tri(len(matrix), dtype=bool)]
    return packed


def unpack_triangle(packed: Array, size: int) -> Array:
    """The Hermitian matrix that `pack_triangle` packed."""
    matrix = np.zeros((size, size), packed.dtype)
    lower = np.tri(size, dtype=bool)
    matrix.T[lower] = packed.conj()
    matrix[lower] = packed
    return matrix


def _gradient(rows: Rows, request: Request) -> Sums:
    return rows.total(partial(gradient_of, request.arrays["x"]))


def _curvature(v: Array, a: Matrix) -> Sums:
    image = a @ v
    return {"product": cross(a, image), "curvature": squared_norm(image)}


def _column_squares(a: Matrix, b: Array) -> Sums:
    sizes = abs(a)
    squares = (sizes * sizes).sum(axis=0)
    has_underflowed = (squares == 0) & (sizes.sum(axis=0) > 0)
    return {"squares": np.where(has_underflowed, UNDERFLOW_MARK, squares)}


def _plain_gram(a: Matrix) -> Array:
    """AᴴA as a dense array. A column too small to square is marked, so that it is not taken for zero."""
    product = cross(a, a)
    gram: Array = product.toarray() if scipy.sparse.issparse(product) else product
    seem_zero = np.flatnonzero(gram.diagonal() == 0)
    if seem_zero.size:
        underflowed = seem_zero[np.ones(a.shape[0]) @ abs(a[:, seem_zero]) > 0]
        gram[underflowed, underflowed] = UNDERFLOW_MARK
    return gram


def _gram(x: Array | None, w: Array | None, a: Matrix, b: Array) -> Sums:
    """Return QᴴQ, Qᴴr and ‖r‖² for one block, where Q = AW and r = b − Ax. W and x may be absent."""
    residual = b if x is None else b - a @ x
    if w is None:
        return {
            "gram": _plain_gram(a),
            "projection": cross(a, residual),
            "squares": squared_norm(residual),
        }
    dtype = np.result_type(a.dtype, w, residual)
    gram = np.zeros((w.shape[1], w.shape[1]), dtype)
    projection = np.zeros(w.shape[1], dtype)
    # AW is dense even where A is sparse, so it is never formed whole.
    step = block_rows(w.shape[1])
    for start in range(0, len(b), step):
        q = a[start : start + step] @ w
        gram += cross(q, q)
        projection += cross(q, residual[start : start + step])
    return {"gram": gram, "projection": projection, "squares": squared_norm(residual)}
