"""What a site computes on its own rows. The server wants the sum of the results over the sites."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any, cast

import numpy as np
import scipy.sparse

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Request, Scattered, Slot, Sums, is_finite, zeros
from fedlsq.solvers.numerics import UNDERFLOW_MARK
from fedlsq.solvers.sums.cells import CELL_OPERATIONS
from fedlsq.solvers.sums.fine_gradient import fine_gradient_of
from fedlsq.solvers.sums.kernels import gradient_of, product_of
from fedlsq.solvers.sums.regression import FIT_OPERATIONS
from fedlsq.solvers.sums.row_space import row_space
from fedlsq.solvers.sums.rows import Matrix, Rows, added, block_rows, cross, squared_norm
from fedlsq.solvers.sums.scaling import B_EXPONENT, SIDE, with_chosen_b
from fedlsq.solvers.sums.sparse import gradients, gram_diagonal, gram_values

Operation = Callable[[Rows, Request], Sums]


def pack_triangle(matrix: Array) -> Array:
    """The lower triangle of a Hermitian matrix, row by row."""
    packed: Array = matrix[np.tri(len(matrix), dtype=bool)]
    return packed


def unpack_triangle(packed: Array, size: int) -> Array:
    matrix = np.zeros((size, size), packed.dtype)
    lower = np.tri(size, dtype=bool)
    matrix.T[lower] = packed.conj()
    matrix[lower] = packed
    return matrix


def _curvature(v: Array, a: Matrix, b: Array) -> Sums:
    image = a @ v
    return {"product": cross(a, image), "curvature": squared_norm(image)}


def _column_squares(a: Matrix, b: Array) -> Sums:
    sizes = abs(a)
    squares = (sizes * sizes).sum(axis=0)
    return {"squares": np.where((squares == 0) & (sizes.sum(axis=0) > 0), UNDERFLOW_MARK, squares)}


def _plain_gram(a: Matrix) -> Array:
    product = cross(a, a)
    gram: Array = product.toarray() if scipy.sparse.issparse(product) else product
    silent = np.flatnonzero(gram.diagonal() == 0)
    if silent.size:
        faint = silent[np.ones(a.shape[0]) @ abs(a[:, silent]) > 0]
        gram[faint, faint] = UNDERFLOW_MARK
    return gram


def _gram(x: Array | None, w: Array | None, a: Matrix, b: Array) -> Sums:
    residual = b if x is None else b - a @ x
    if w is None:
        return {
            "gram": _plain_gram(a),
            "projection": cross(a, residual),
            "squares": squared_norm(residual),
        }
    kind = np.result_type(a.dtype, w, residual)
    gram, projection = np.zeros((w.shape[1],) * 2, kind), np.zeros(w.shape[1], kind)
    # AW is dense even where A is sparse, so it is never formed whole.
    step = block_rows(w.shape[1])
    for start in range(0, len(b), step):
        q = a[start : start + step] @ w
        gram += cross(q, q)
        projection += cross(q, residual[start : start + step])
    return {"gram": gram, "projection": projection, "squares": squared_norm(residual)}


def gradient(rows: Rows, request: Request) -> Sums:
    """Aᴴ(Ax − b) and ‖Ax − b‖²."""
    return rows.total(partial(gradient_of, request.arrays["x"]))


def fine_gradient(rows: Rows, request: Request) -> Sums:
    """The same, with a remainder that carries the gradient beyond double precision."""
    return rows.total(partial(fine_gradient_of, request.arrays["x"]))


def product(rows: Rows, request: Request) -> Sums:
    """AᴴAv, for a vector v."""
    return rows.total(partial(product_of, request.arrays["v"]))


def gram(rows: Rows, request: Request) -> Sums:
    """With Q = AW and r = b − Ax: a triangle of QᴴQ, Qᴴr and ‖r‖². W defaults to I, and x to zero."""
    total = rows.total(partial(_gram, request.arrays.get("x"), request.arrays.get("w")))
    return total | {"gram": pack_triangle(total["gram"])}


def gradient_and_product(rows: Rows, request: Request) -> Sums:
    """The gradient at x, and AᴴAK for a square matrix K."""
    k = request.arrays["k"]
    if rows.count <= rows.columns:
        return gradient(rows, request) | rows.total(partial(product_of, k))
    if "gram" not in rows.cache:
        rows.cache["gram"] = rows.total(partial(_gram, None, None))["gram"]
    return gradient(rows, request) | {"product": rows.cache["gram"] @ k}


def gradient_and_curvature(rows: Rows, request: Request) -> Sums:
    """The gradient at x, and AᴴAv and ‖Av‖² for a vector v."""
    x, v = request.arrays["x"], request.arrays["v"]
    return rows.total(lambda a, b: gradient_of(x, a, b) | _curvature(v, a, b))


def column_squares(rows: Rows, request: Request) -> Sums:
    """The diagonal of AᴴA."""
    return rows.total(_column_squares)


def gradient_and_correction(rows: Rows, request: Request) -> Sums:
    """The gradient at x; c = A⁺(Aw − b) and ‖c‖²; and a 1, which counts the sites that have rows."""
    correction = row_space(rows).correction(request.arrays["w"])
    own = {"correction": correction, "scatter": squared_norm(correction), "sites": np.ones(())}
    return gradient(rows, request) | own


def projection(rows: Rows, request: Request) -> Sums:
    """A⁺Av, for a vector v."""
    return {"product": row_space(rows).project(request.arrays["v"])}


# These show no more than AᴴA, Aᴴb and bᴴb do.
GRAM_OPERATIONS: tuple[Operation, ...] = (
    gradient,
    fine_gradient,
    product,
    gram,
    gradient_and_product,
    gradient_and_curvature,
    column_squares,
    gram_diagonal,
    gram_values,
    gradients,
)
# Those of a fit that add up over any parts of a site's rows. The others are given the whole site.
_ROW_BY_ROW = {
    *(each.__name__ for each in GRAM_OPERATIONS if each not in (gram_diagonal, gram_values, gradients)),
    *("totals", "spread", "row_scores", "glm_totals", "glm_step", "glm_null_step", "firth_step"),
}
ROW_SPACE_OPERATIONS: tuple[Operation, ...] = (gradient_and_correction, projection)
OPERATIONS: dict[str, Operation] = {
    operation.__name__: operation
    for operation in (*GRAM_OPERATIONS, *ROW_SPACE_OPERATIONS, *FIT_OPERATIONS, *CELL_OPERATIONS)
}


@cache
def model_operations() -> dict[str, Operation]:
    """Loaded on first use, since a site with a matrix needs none of scipy.special."""
    from fedlsq.solvers.sums.cox import COX_OPERATIONS
    from fedlsq.solvers.sums.glm import GLM_OPERATIONS, firth_step
    from fedlsq.solvers.sums.groups import group_sums

    return {each.__name__: each for each in (*GLM_OPERATIONS, firth_step, *COX_OPERATIONS, group_sums)}


def evaluate(rows: Rows, request: Request, may_scatter: bool = False) -> dict[str, Any]:
    """One site's share of the sum that `request` asks for.

    With `may_scatter`, an array may be `Scattered`.
    """
    return bind(rows, request, may_scatter)(request.arrays)


def bind(
    rows: Rows, request: Request, may_scatter: bool = False
) -> Callable[[Mapping[str, Array]], dict[str, Any]]:
    """`evaluate`, as a function of the arrays alone. It is for one thread."""
    if (operation := OPERATIONS.get(request.operation) or model_operations().get(request.operation)) is None:
        raise InputError(f"it does not know the operation {request.operation!r}: upgrade fedlsq there")
    if rows.count == 0:
        return lambda arrays: zeros(request.slots)
    if B_EXPONENT in request.options or SIDE in request.options:
        rows = with_chosen_b(rows, request.options)
    elif rows.sides > 1 and operation not in (gradients, gram_diagonal, gram_values, product):
        raise InputError(
            "its b has several columns, which this server cannot solve for: upgrade fedlsq there"
        )
    is_shared_out = rows.is_spread and request.operation in _ROW_BY_ROW
    current: dict[str, Array] = {}
    request = replace(request, arrays=current)

    @np.errstate(all="ignore")
    def share(arrays: Mapping[str, Array]) -> dict[str, Any]:
        current.update(arrays)
        rows.check(request)
        total = (
            added(rows.each(partial(_applied, operation, request)))
            if is_shared_out
            else operation(rows, request)
        )
        current.clear()
        return {name: _checked(total[name], slot, may_scatter) for name, slot in request.slots.items()}

    return share


def _checked(part: Any, slot: Slot, may_scatter: bool) -> Array | Scattered:
    is_scattered = type(part) is Scattered
    values: Array = part.values if is_scattered else np.asarray(part, slot.dtype)
    if not is_finite(values):
        raise InputError("its sums of squares overflow double precision: rescale the data")
    if not is_scattered:
        if values.shape != slot.shape:
            raise InputError("the request does not fit its rows")
        return values
    if may_scatter:
        return cast(Scattered, part)
    whole = np.zeros(slot.shape, slot.dtype)
    whole[part.rows] = values
    return whole


def _applied(operation: Operation, request: Request, rows: Rows) -> Sums:
    return operation(rows, request)
