"""The problem as the server knows it: its width and its penalty, but none of its rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse

from fedlsq.solvers.exchange import Array, Request, Slot, Steps, Sums
from fedlsq.solvers.numerics import MATRIX_BUDGET
from fedlsq.solvers.sums.operations import evaluate
from fedlsq.solvers.sums.rows import ArrayRows

MAX_COLUMNS = 2**24


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise ‖Ax − b‖² + Σ penalty[j]·|x[j]|² over `columns` unknowns."""

    columns: int
    is_complex: bool = False
    design: str | None = None
    penalty: Array | None = None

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

    def request(self, operation: str, slots: dict[str, Slot], **arrays: Array | None) -> Request:
        given = {name: array for name, array in arrays.items() if array is not None}
        return Request(operation, slots, given, design=self.design)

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
        extra = evaluate(self._penalty_rows, request)
        return {name: value + extra[name] for name, value in total.items()}
