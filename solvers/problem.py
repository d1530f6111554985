"""The problem as the server knows it: its width and its penalty, but none of its rows."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse

from fedlsq.solvers.exchange import Array, Request, Slot, Steps, Sums
from fedlsq.solvers.numerics import MATRIX_BUDGET
from fedlsq.solvers.releases import Ability
from fedlsq.solvers.sums.operations import evaluate
from fedlsq.solvers.sums.rows import ArrayRows
from fedlsq.solvers.sums.scaling import B_EXPONENT, SIDE

MAX_COLUMNS = 2**24


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise ‖Ax − b‖² + Σ penalty[j]·|x[j]|² over `columns` unknowns."""

    columns: int
    is_complex: bool = False
    design: str | None = None
    penalty: Array | None = None
    # The sites divide b by 2 to this power, so that its squares neither overflow nor vanish.
    b_exponent: int = 0
    rows: int | None = None
    # What the design needs of the sites.
    needs: tuple[str, ...] = ()
    # How many columns b has, and the one that requests are about.
    sides: int = 1
    side: int | None = None

    def slot(self, *shape: int) -> Slot:
        return Slot(shape, "complex128" if self.is_complex else "float64")

    def zeros(self, *shape: int) -> Array:
        return np.zeros(shape, self.slot().dtype)

    @property
    def matrix_bytes(self) -> int:
        return self.slot(self.columns, self.columns).nbytes

    @property
    def fits_matrices(self) -> bool:
        return self.matrix_bytes <= MATRIX_BUDGET

    @property
    def is_small(self) -> bool:
        """Whether a pass over all the rows takes less time than asking for it."""
        return self.rows is not None and self.rows * self.columns <= 2**12

    def request(self, operation: str, slots: dict[str, Slot], **arrays: Array | None) -> Request:
        given = {name: array for name, array in arrays.items() if array is not None}
        if not self.b_exponent:
            options = {} if self.side is None else {SIDE: self.side}
            return Request(operation, slots, given, options, self.design, self.needs)
        return Request(
            operation, slots, given, {B_EXPONENT: self.b_exponent}, self.design, (Ability.SCALE_B,)
        )

    @property
    def gradient_slots(self) -> dict[str, Slot]:
        return {"gradient": self.slot(self.columns), "squares": Slot()}

    def gradient_request(self, x: Array) -> Request:
        return self.request("gradient", self.gradient_slots, x=x)

    @cached_property
    def _penalty_rows(self) -> ArrayRows:
        assert self.penalty is not None
        return ArrayRows(scipy.sparse.diags_array(np.sqrt(self.penalty)).tocsr(), np.zeros(self.columns))

    def ask(self, request: Request) -> Steps[Sums]:
        """The sum over the sites. A ridge penalty is n more rows, which the server evaluates itself."""
        total: Sums = yield request
        if self.penalty is None:
            return total
        extra = evaluate(self._penalty_rows, replace(request, options={}))
        return {name: value + extra[name] for name, value in total.items()}
