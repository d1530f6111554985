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
    # For a fit: how each site turns its table into rows, as JSON.
    design: str | None = None
    # The ridge penalty's weight for each column.
    penalty: Array | None = None
    # The sites divide b by 2 to this power, so that its squares neither overflow nor vanish.
    b_exponent: int = 0
    # The number of rows at all sites together, where the server knows it.
    rows: int | None = None
    # The abilities that a site must have to build this design, as `releases.py` names them.
    needs: tuple[str, ...] = ()
    # How many right-hand sides (columns of b) there are, and which one to ask about if not all.
    sides: int = 1
    side: int | None = None

    def slot(self, *shape: int) -> Slot:
        """Describe an array of this shape in a reply. It is complex if the rows are."""
        return Slot(shape, "complex128" if self.is_complex else "float64")

    def zeros(self, *shape: int) -> Array:
        return np.zeros(shape, self.slot().dtype)

    @property
    def matrix_bytes(self) -> int:
        """The memory that one n-by-n matrix takes."""
        return self.slot(self.columns, self.columns).nbytes

    @property
    def fits_matrices(self) -> bool:
        """Whether the problem is narrow enough for methods that hold n-by-n matrices."""
        return self.matrix_bytes <= MATRIX_BUDGET

    @property
    def is_small(self) -> bool:
        """Whether a pass over all the rows takes less time than asking for it."""
        return self.rows is not None and self.rows * self.columns <= 2**12

    def request(self, operation: str, slots: dict[str, Slot], **arrays: Array | None) -> Request:
        """Build a request for an operation on this problem's rows. Arrays that are None are left out."""
        given = {name: array for name, array in arrays.items() if array is not None}
        if not self.b_exponent:
            options = {} if self.side is None else {SIDE: self.side}
            return Request(operation, slots, given, options, self.design, self.needs)
        return Request(
            operation, slots, given, {B_EXPONENT: self.b_exponent}, self.design, (Ability.SCALE_B,)
        )

    @property
    def gradient_slots(self) -> dict[str, Slot]:
        """The layout of a reply with the gradient Aᴴ(Ax − b) and the squared residual ‖Ax − b‖²."""
        return {"gradient": self.slot(self.columns), "squares": Slot()}

    def gradient_request(self, x: Array) -> Request:
        return self.request("gradient", self.gradient_slots, x=x)

    @cached_property
    def _penalty_rows(self) -> ArrayRows:
        """The n rows diag(√penalty), with b = 0, whose squared residual is the ridge penalty."""
        assert self.penalty is not None
        return ArrayRows(scipy.sparse.diags_array(np.sqrt(self.penalty)).tocsr(), np.zeros(self.columns))

    def ask(self, request: Request) -> Steps[Sums]:
        """Get the sum over the sites for a request, including the ridge penalty's part.

        The penalty counts as n more rows, which the server evaluates itself.
        """
        total: Sums = yield request
        if self.penalty is None:
            return total
        extra = evaluate(self._penalty_rows, replace(request, options={}))
        return {name: value + extra[name] for name, value in total.items()}
