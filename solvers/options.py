"""What the user may choose about a solve, checked before any agent is started."""

import hashlib
import math
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.problem import Problem

DEFAULT_TOL = 1e-8
DEFAULT_MAX_ROUNDS = 100_000
# The step sizes and momenta. Each iterative method takes some of them.
PARAMETERS = ("alpha", "beta", "delta", "gamma", "eta")
_MAY_BE_ZERO = ("beta", "ridge")


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """The user's choices for a solve, named as in `fedlsq.solve`. None means that one was left out."""

    method: str = "auto"
    tol: float | None = None
    max_rounds: int = DEFAULT_MAX_ROUNDS
    ridge: float = 0.0
    alpha: float | None = None
    beta: float | None = None
    delta: float | None = None
    gamma: float | None = None
    eta: float | None = None
    # The true solution, the first x and the first preconditioner. The number of columns is not known yet,
    # so each may be a single number, which `sized` turns into a constant vector or a diagonal matrix.
    truth: Array | None = None
    x0: Array | None = None
    k0: Array | None = None

    def __post_init__(self) -> None:
        for name in ("tol", "ridge", *PARAMETERS):
            if (value := getattr(self, name)) is not None:
                _check_number(name, value)
        if not isinstance(self.max_rounds, Integral) or self.max_rounds < 1:
            raise InputError(f"max-rounds must be a whole number from 1 up, not {self.max_rounds!r}")
        for name in ("truth", "x0", "k0"):
            array = getattr(self, name)
            if array is not None and not (array.dtype.kind in "biufc" and np.isfinite(array).all()):
                raise InputError(f"{name} must hold finite numbers only")
        if self.truth is not None and not self.truth.any():
            raise InputError("truth is all zeros, so there is no relative error to measure")

    @property
    def target(self) -> float:
        """The relative error to reach: `tol`, or its default."""
        return DEFAULT_TOL if self.tol is None else self.tol

    def identity(self) -> dict[str, Any]:
        """Return the options as JSON values, with a hash for each array, to tell one job from another."""
        return {
            name: hashlib.sha256(value.tobytes()).hexdigest()[:16] if isinstance(value, np.ndarray) else value
            for name, value in vars(self).items()
        }

    def sized(self, problem: Problem) -> "Options":
        """Return these options with truth, x0 and k0 at the problem's width and in its number type."""
        return replace(
            self,
            truth=_sized("truth", self.truth, problem, 1),
            x0=_sized("x0", self.x0, problem, 1),
            k0=_sized("k0", self.k0, problem, 2),
        )

    def start(self, problem: Problem) -> Array:
        """Return the x at which a method starts: x0, or zeros."""
        return problem.zeros(problem.columns) if self.x0 is None else self.x0


def _check_number(name: str, value: Any) -> None:
    is_number = isinstance(value, Real) and math.isfinite(value)
    if name in _MAY_BE_ZERO:
        bound = "0 or more"
        is_valid = is_number and value >= 0
    else:
        bound = "above 0"
        is_valid = is_number and value > 0
    if not is_valid:
        raise InputError(f"{name} must be a finite number, {bound}, not {value!r}")


def _sized(name: str, array: Array | None, problem: Problem, dimensions: int) -> Array | None:
    """Expand the option `name` to the problem's width, or refuse it if its shape does not fit.

    `dimensions` is 1 for an option that is a vector, and 2 for a square matrix.
    """
    if array is None:
        return None
    n = problem.columns
    if array.dtype.kind == "c" and not problem.is_complex:
        raise InputError(f"{name} is complex, but the rows are real")
    if dimensions == 1 and problem.sides > 1 and problem.side is None:
        # The user may give a column for each right-hand side, or one vector for all of them.
        given = array.T if array.shape == (n, problem.sides) else [array] * problem.sides
        return np.column_stack([_sized(name, each, replace(problem, sides=1), 1) for each in given])  # type: ignore[misc]
    if array.ndim == 0:
        array = array * (np.ones(n) if dimensions == 1 else np.eye(n))
    elif dimensions == 1 and array.shape in ((n, 1), (1, n)):
        array = array.ravel()
    if array.shape != (n,) * dimensions:
        found = " by ".join(map(str, array.shape))
        raise InputError(f"{name} has {found} entries, but the rows have {n} columns")
    return np.array(array, problem.slot().dtype, order="C")
