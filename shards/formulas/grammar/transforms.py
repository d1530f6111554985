"""The functions that take constants beside a column. Their fields are R's arguments, in R's order."""

import math
from itertools import pairwise
from typing import Annotated, ClassVar, Self

import numpy as np
import pandas as pd
from pydantic import BaseModel, BeforeValidator, Field, FiniteFloat, model_validator

from fedlsq.shards.columns import level_text
from fedlsq.solvers.exchange import Array

_AS_LIST = BeforeValidator(lambda given: given if isinstance(given, list) else [given])
Numbers = Annotated[list[FiniteFloat], _AS_LIST]


class Transform(BaseModel, frozen=True, strict=True, extra="forbid", defer_build=True):
    # Whether it gives several columns, and so can only be a whole factor.
    is_basis: ClassVar[bool] = False
    # What the server has worked out from all the sites' rows.
    learned: list[FiniteFloat] = Field(default_factory=list)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.learned) not in (0, self.to_learn):
            raise ValueError("its constants do not match it")
        if fault := self._fault():
            raise ValueError(fault)
        return self

    def _fault(self) -> str | None:
        return None

    @property
    def to_learn(self) -> int:
        """How many constants it needs."""
        return 0

    @property
    def is_ready(self) -> bool:
        return len(self.learned) == self.to_learn

    @property
    def width(self) -> int:
        return 1

    @property
    def power(self) -> int:
        return 1

    def __call__(self, x: Array) -> "Array | pd.Categorical[str]":
        raise NotImplementedError


class Scale(Transform, frozen=True):
    center: bool | FiniteFloat = True
    scale: bool | Annotated[FiniteFloat, Field(gt=0)] = True

    @property
    def to_learn(self) -> int:
        return 2 * (self.center is True or self.scale is True)

    @property
    def constants(self) -> tuple[float, float]:
        center = self.learned[0] if self.center is True else float(self.center)
        return center, self.learned[1] if self.scale is True else self.scale or 1.0

    def __call__(self, x: Array) -> Array:
        center, scale = self.constants
        return (x - center) / scale


class Poly(Transform, frozen=True):
    """It learns the recurrence of its orthogonal polynomials: each one's centre, then each one's Σp²."""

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
        columns = [np.zeros_like(x), np.ones_like(x)]
        for at, centre in enumerate(centres):
            columns.append((x - centre) * columns[-1] - squares[at] / squares[max(at - 1, 0)] * columns[-2])
        basis: Array = np.column_stack(columns[2:]) / np.sqrt(squares[1:])
        return basis


class Spline(Transform, frozen=True):
    """It learns its knots in order, the two boundaries among them."""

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
        return self.degree + self.intercept

    @property
    def inner_count(self) -> int:
        if self.knots is not None:
            return len(self.knots)
        return 0 if self.df is None else self.df - self._width_without_knots

    @property
    def to_learn(self) -> int:
        is_given = self.boundary_knots is not None and (self.knots is not None or not self.inner_count)
        return 0 if is_given else self.inner_count + 2

    @property
    def width(self) -> int:
        return self.inner_count + self._width_without_knots

    @property
    def power(self) -> int:
        return self.degree

    @property
    def all_knots(self) -> list[float]:
        """Those that are given hold, whatever is said to be learned."""
        low, high = sorted(self.boundary_knots or (self.learned[0], self.learned[-1]))
        return [low, *(self.learned[1:-1] if self.knots is None else sorted(self.knots)), high]

    def __call__(self, x: Array) -> Array:
        return self._pieces(x)

    def _pieces(self, x: Array, derivative: int = 0) -> Array:
        # Slow to import, and few fits need it.
        from scipy.interpolate import BSpline

        knots = np.pad(self.all_knots, self.degree, "edge")
        count = len(knots) - self.degree - 1
        pieces: Array = BSpline(knots, np.eye(count)[:, int(not self.intercept) :], self.degree)(
            x, derivative
        )
        return pieces


class NaturalSpline(Spline, frozen=True):
    def _fault(self) -> str | None:
        return "it is always cubic" if "degree" in self.model_fields_set else super()._fault()

    @property
    def _width_without_knots(self) -> int:
        return 1 + self.intercept

    def __call__(self, x: Array) -> Array:
        ends = np.array(self.all_knots)[[0, -1]]
        within = np.clip(x, *ends)
        pieces = self._pieces(within) + (x - within)[:, None] * self._pieces(within, 1)
        # R's choice among the combinations that are straight at both ends. The sign of a zero would
        # change it.
        straight: Array = np.linalg.qr(self._pieces(ends, 2).T + 0.0, "complete")[0][:, 2:]
        return np.asarray(pieces @ straight)


class Cut(Transform, frozen=True):
    breaks: Annotated[list[float], _AS_LIST, Field(max_length=51)]
    labels: Annotated[list[str | float], _AS_LIST] | None = None
    include_lowest: bool = False
    right: bool = True

    def _fault(self) -> str | None:
        if len(self.breaks) < 2:
            return "give the breaks themselves, since a number of them would need the sites' extremes"
        if len({*self.breaks}) < len(self.breaks) or any(map(math.isnan, self.breaks)):
            return "the breaks must differ"
        if len(self.levels) != len(self.breaks) - 1 or not all(self.levels):
            return "it needs one label fewer than breaks"
        return None

    @property
    def levels(self) -> list[str]:
        """One for each interval. Labels that repeat merge theirs."""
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
        """Missing beyond the breaks."""
        breaks = np.sort(self.breaks)
        places = breaks.searchsorted(x, "left" if self.right else "right") - 1
        if self.include_lowest:
            places[x == breaks[0 if self.right else -1]] += 1 if self.right else -1
        codes, levels = pd.factorize(pd.Index(self.levels))
        return pd.Categorical.from_codes(np.append(codes, -1)[places], levels)


def polynomial_degree(transform: Transform) -> int:
    """The highest power of its argument that must be summed to learn a transform's constants."""
    if isinstance(transform, Poly):
        return transform.degree
    return 1
