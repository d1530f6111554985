"""Run the operation that a request names on one site's rows, which gives that site's share of a sum."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Request, Scattered, Slot, is_finite, zeros

# These declare the operations on a matrix. A model's are declared when the catalogue of models is imported.
from fedlsq.solvers.sums import gram, sparse  # noqa: F401
from fedlsq.solvers.sums.declaration import OPERATIONS, Operation
from fedlsq.solvers.sums.rows import Rows, added
from fedlsq.solvers.sums.scaling import B_EXPONENT, SIDE, with_chosen_b


def evaluate(rows: Rows, request: Request, may_scatter: bool = False) -> dict[str, Any]:
    """One site's share of the sum that `request` asks for.

    With `may_scatter`, an array that is mostly zero may come back as `Scattered`.
    """
    return bind(rows, request, may_scatter)(request.arrays)


def bind(
    rows: Rows, request: Request, may_scatter: bool = False
) -> Callable[[Mapping[str, Array]], dict[str, Any]]:
    """Check a request once, and return `evaluate` as a function of its arrays alone.

    The rounds of a loop differ only in their arrays. The function must be called from one thread at a time.
    """
    operation = OPERATIONS.get(request.operation)
    if operation is None:
        raise InputError(f"it does not know the operation {request.operation!r}: upgrade fedlsq there")
    if rows.count == 0:
        return lambda arrays: zeros(request.slots)
    if B_EXPONENT in request.options or SIDE in request.options:
        rows = with_chosen_b(rows, request.options)
    elif rows.sides > 1 and not operation.takes_several_sides:
        raise InputError(
            "its b has several columns, which this server cannot solve for: upgrade fedlsq there"
        )
    if not isinstance(rows, operation.works_on):
        raise InputError(f"the operation {operation.name!r} is not for rows of this kind")
    runs_on_parts = rows.is_spread and operation.adds_over_parts
    is_guarded = operation.is_guarded and rows.guard is not None
    current_arrays: dict[str, Array] = {}
    request = replace(request, arrays=current_arrays)

    @np.errstate(all="ignore")
    def share(arrays: Mapping[str, Array]) -> dict[str, Any]:
        current_arrays.update(arrays)
        if is_guarded:
            rows.check_round(operation.weighings, request)
        if runs_on_parts:
            total: Mapping[str, Any] = added(rows.each(partial(_on_part, operation, request)))
        else:
            total = operation.compute(rows, request)
        current_arrays.clear()
        return {name: _checked(total[name], slot, may_scatter) for name, slot in request.slots.items()}

    return share


def _checked(part: Any, slot: Slot, may_scatter: bool) -> Array | Scattered:
    """One array of a share, once it is known to be finite and of the shape that was asked for."""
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


def _on_part(operation: Operation, request: Request, rows: Rows) -> dict[str, Any]:
    return dict(operation.compute(rows, request))
