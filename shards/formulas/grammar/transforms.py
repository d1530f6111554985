"""The functions that take constants beside a column: scale(), poly(), bs(), ns() and cut().

Each is a class whose fields are R's arguments. Some constants, such as a mean or the knots, depend on the
rows of all sites. The server works those out (`server/learning.py`), and sends them as `learned`.
"""

import math
from itertools import pairwise
from typing import Annotated, ClassVar, Self

import numpy as np
import pandas as pd
from pydantic import BaseModel, BeforeValidator, Field, FiniteFloat, model_validator

from fedlsq.shards.columns import level_text
from fedlsq.solvers.exchange import Array

# As in R, a single value is a vector of one.
_AS_LIST = BeforeValidator(lambda given: given if isinstance(given, list) else [given])
Numbers = Annotated[list[FiniteFloat], _AS_LIST]


class Transform(BaseModel, frozen=True, strict=True, extra="forbid", defer_build=True):
    """A function of one column, together with its constants. Call it to compute it."""

    # Whether it gives several columns, and so can only be a whole factor.
    is_basis: ClassVar[bool] = False
    # The constants that the server has worked out from the rows. Empty until then.
    learned: list[FiniteFloat] = Field(default_factory=list)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.learned) not in (0, self.to_learn):
            raise ValueError("its constants do not match it")
        if fault := self._fault():
            raise ValueError(fault)
        return self

    def _fault(self) -> str | None:
        """Say what is wrong with this combination of arguments, if anything."""
        return None

    @property
    def to_learn(self) -> int:
        """How many constants it has to learn from the rows."""
        return 0

    @property
    def is_ready(self) -> bool:
        """Whether it has all its constants, and so can be computed."""
        return len(self.learned) == self.to_learn

    @property
    def width(self) -> int:
        """How many columns it gives."""
        return 1

    @property
    def power(self) -> int:
        """The highest power to which it raises its argument."""
        return 1

    def __call__(self, x: Array) -> "Array | pd.Categorical[str]":
        raise NotImplementedError


class Scale(Transform, frozen=True):
    """R's scale(). Each argument is a number, True to learn it, or False to do without it.

    If either is True, it learns both: the centre, and then the scale.
    """

    center: bool | FiniteFloat = True
    scale: bool | Annotated[FiniteFloat, Field(gt=0)] = True

    @property
    def to_learn(self) -> int:
        return 2 if self.center is True or self.scale is True else 0

    @property
    def constants(self) -> tuple[float, float]:
        """What it subtracts, and what it then divides by."""
        center = self.learned[0] if self.center is True else float(self.center)
        if self.scale is True:
            return center, self.learned[1]
        return center, self.scale or 1.0

    def __call__(self, x: Array) -> Array:
        center, scale = self.constants
        return (x - center) / scale


class Poly(Transform, frozen=True):
    """R's poly(): the powers of x if `raw`, and otherwise polynomials that are orthonormal over the rows.

    It learns their three-term recurrence: first a centre for each degree from 0 to `degree` - 1, and then
    the sum of squares of each polynomial from degree 0 to `degree`.
    """

    is_basis: ClassVar[bool] = True
    degree: int = Field(default=1, ge=1, le=20)
    raw: bool = False

    @property
    def to_learn(self) -> int:
        return 0 if self.raw else 2 * self.degree + 1

    @property
    def width(self) -> int:
        return self.degree

    @property
    def power(self) -> int:
        return self.degree

    def __call__(self, x: Array) -> Array:
        if self.raw:
            return x[:, None] ** np.arange(1, self.degree + 1)
        centres, squares = np.split(np.array(self.learned), [self.degree])
        # The recurrence starts from the polynomials 0 and 1, which are not part of the result.
        columns = [np.zeros_like(x), np.ones_like(x)]
        for at, centre in enumerate(centres):
            ratio = squares[at] / squares[max(at - 1, 0)]
            columns.append((x - centre) * columns[-1] - ratio * columns[-2])
        basis: Array = np.column_stack(columns[2:]) / np.sqrt(squares[1:])
        return basis


class Spline(Transform, frozen=True):
    """R's bs(), a basis of B-splines.

    Unless all its knots are given, it learns them in ascending order, with a boundary knot at each end.
    """

    is_basis: ClassVar[bool] = True
    df: int | None = Field(default=None, ge=1, le=30)
    knots: Annotated[Numbers, Field(max_length=30)] | None = None
    degree: int = Field(default=3, ge=1, le=5)
    intercept: bool = False
    boundary_knots: Annotated[Numbers, Field(min_length=2, max_length=2)] | None = None

    def _fault(self) -> str | None:
        if self.inner_count < 0:
            return f"df must be at least {self._width_without_knots}"
        if self.df is not None and self.df != self.width:
            return f"these knots make df {self.width}, so leave df out"
        known = self.all_knots if self.is_ready else sorted(self.knots or [])
        if any(low >= high for low, high in pairwise(known)):
            return "the knots must differ, and lie between the Boundary.knots"
        return None

    @property
    def _width_without_knots(self) -> int:
        return self.degree + 1 if self.intercept else self.degree

    @property
    def inner_count(self) -> int:
        """How many knots lie between the two boundary knots."""
        if self.knots is not None:
            return len(self.knots)
        return 0 if self.df is None else self.df - self._width_without_knots

    @property
    def to_learn(self) -> int:
        has_inner_knots = self.knots is not None or self.inner_count == 0
        if has_inner_knots and self.boundary_knots is not None:
            return 0
        return self.inner_count + 2

    @property
    def width(self) -> int:
        return self.inner_count + self._width_without_knots

    @property
    def power(self) -> int:
        return self.degree

    @property
    def all_knots(self) -> list[float]:
        """The boundary and inner knots in order. A knot that the formula gives overrides a learned one."""
        low, high = sorted(self.boundary_knots or (self.learned[0], self.learned[-1]))
        inner = self.learned[1:-1] if self.knots is None else sorted(self.knots)
        return [low, *inner, high]

    def __call__(self, x: Array) -> Array:
        return self._b_splines(x)

    def _b_splines(self, x: Array, derivative: int = 0) -> Array:
        """Compute each B-spline, or a derivative of it. Without `intercept`, the first is left out."""
        # Slow to import, and few fits need it.
        from scipy.interpolate import BSpline

        knots = np.pad(self.all_knots, self.degree, "edge")
        coefficients = np.eye(len(knots) - self.degree - 1)
        if not self.intercept:
            coefficients = coefficients[:, 1:]
        values: Array = BSpline(knots, coefficients, self.degree)(x, derivative)
        return values


class NaturalSpline(Spline, frozen=True):
    """R's ns(), a basis of cubic splines that go on as straight lines beyond the boundary knots."""

    def _fault(self) -> str | None:
        return "it is always cubic" if "degree" in self.model_fields_set else super()._fault()

    @property
    def _width_without_knots(self) -> int:
        return 2 if self.intercept else 1

    def __call__(self, x: Array) -> Array:
        ends = np.array(self.all_knots)[[0, -1]]
        within = np.clip(x, *ends)
        extended = self._b_splines(within) + (x - within)[:, None] * self._b_splines(within, 1)
        # Of the combinations with no curvature at either end, take the ones that R's QR takes. Adding 0.0
        # turns -0.0 into 0.0, whose sign would change that choice.
        curvatures = self._b_splines(ends, 2).T + 0.0
        straight: Array = np.linalg.qr(curvatures, "complete")[0][:, 2:]
        return np.asarray(extended @ straight)


class Cut(Transform, frozen=True):
    """R's cut(), which makes a category of the intervals between given breaks."""

    breaks: Annotated[list[float], _AS_LIST, Field(max_length=51)]
    labels: Annotated[list[str | float], _AS_LIST] | None = None
    include_lowest: bool = False
    right: bool = True

    def _fault(self) -> str | None:
        if len(self.breaks) < 2:
            return "give the breaks themselves, since a number of them would need the sites' extremes"
        if len(set(self.breaks)) < len(self.breaks) or any(map(math.isnan, self.breaks)):
            return "the breaks must differ"
        if len(self.levels) != len(self.breaks) - 1 or not all(self.levels):
            return "it needs one label fewer than breaks"
        return None

    @property
    def levels(self) -> list[str]:
        """The name of each interval, such as (40,65]. Intervals with the same label are one level."""
        if self.labels is not None:
            return list(map(level_text, self.labels))
        ends = [level_text(end).replace("inf", "Inf") for end in sorted(self.breaks)]
        opening, closing = "(]" if self.right else "[)"
        levels = [f"{opening}{low},{high}{closing}" for low, high in pairwise(ends)]
        if self.include_lowest:
            at = 0 if self.right else -1
            levels[at] = f"[{levels[at][1:-1]}]"
        return levels

    def __call__(self, x: Array) -> "pd.Categorical[str]":
        """Give each value the level of its interval. A value beyond the breaks is missing."""
        breaks = np.sort(self.breaks)
        intervals = breaks.searchsorted(x, "left" if self.right else "right") - 1
        if self.include_lowest and self.right:
            intervals[x == breaks[0]] += 1
        elif self.include_lowest:
            intervals[x == breaks[-1]] -= 1
        codes, levels = pd.factorize(pd.Index(self.levels))
        # Below the first break the interval is -1, and above the last it is one too high. Both pick the -1.
        return pd.Categorical.from_codes(np.append(codes, -1)[intervals], levels)


def polynomial_degree(transform: Transform) -> int:
    """Return the degree of the orthogonal polynomials from whose sums a transform's constants are learned."""
    if isinstance(transform, Poly):
        return transform.degree
    return 1
