"""The job behind `solve`: check that the sites' matrices fit together, then solve."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, Field

from fedlsq.messages.text import name_some
from fedlsq.orchestrator.results.result import Result, result_fields
from fedlsq.services.job import Tally
from fedlsq.shards.survey import survey
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Steps
from fedlsq.solvers.journal import Journal
from fedlsq.solvers.methods.catalogue import check_method
from fedlsq.solvers.methods.ipg_sparse import Factors, Sparsity
from fedlsq.solvers.methods.matrix_problem import solve_matrix
from fedlsq.solvers.options import Options
from fedlsq.solvers.probes.sparse_factor import PLACES
from fedlsq.solvers.problem import MAX_COLUMNS, Problem
from fedlsq.solvers.releases import BEGUN_BY_0_1
from fedlsq.solvers.stopping import Stop
from fedlsq.solvers.sums.scaling import ORDINARY_EXPONENT


class _Header(BaseModel, strict=True):
    """Digests of the names over a text file's columns: as a set, and in their order."""

    names: str
    order: str


class _Shape(BaseModel, strict=True):
    rows: int = Field(ge=0)
    columns: int = Field(ge=0)
    complex: bool
    # The first release sends none of the rest.
    b_exponent: int = Field(default=0, ge=-1200, le=1200)
    header: _Header | None = None
    sides: int = Field(default=1, ge=1, le=2**24)
    # For a sparse factor. A site that keeps its pattern to itself gives no `places`.
    places: int | None = Field(default=None, ge=0)
    pattern: Literal["shown", "withheld"] | None = None


@dataclass(frozen=True)
class SolveJob:
    options: Options
    # Kept from one job of a study to the next.
    factors: Factors | None = None

    def __post_init__(self) -> None:
        check_method(self.options)

    def identity(self) -> dict[str, Any]:
        return {"job": "solve"} | self.options.identity()

    def steps(self, journal: Journal, tally: Tally) -> Steps[Result]:
        shapes = yield from survey(
            {PLACES: True} if self.options.method in ("auto", "ipg-sparse") else {}, _Shape
        )
        tally.rows = {site: shape.rows for site, shape in shapes.items()}
        n = _common_width(shapes)
        penalty = np.full(n, float(self.options.ridge)) if self.options.ridge else None
        problem = Problem(
            n, any(shape.complex for shape in shapes.values()), penalty=penalty, sides=_common_sides(shapes)
        )
        warnings = _check_headers(shapes)
        exponent = yield from _b_exponent(problem, shapes)
        problem = replace(problem, b_exponent=exponent, rows=sum(tally.rows.values()))
        places = tuple(shape.places or 0 for shape in shapes.values())
        sparsity = Sparsity(places, self._objection(shapes, journal, tally), self.factors)
        solution = yield from solve_matrix(problem, self.options, journal, sparsity)
        if len(solution.undetermined) > 1 or solution.stop is Stop.STALLED:
            warnings += _undetermined_warnings(solution.undetermined)
        if solution.factor is not None and (dependent := solution.factor.dependent):
            columns = name_some([column + 1 for column in dependent], 20)
            subject = f"columns {columns} depend" if len(dependent) > 1 else f"column {columns} depends"
            warnings.append(
                f"A has rank {n - len(dependent):,} of {n:,}: {subject} on earlier ones (counting from 1), "
                "so x is one of many least-squares solutions"
            )
        return Result(**result_fields(solution, tally, warnings))

    def _objection(self, shapes: dict[str, _Shape], journal: Journal, tally: Tally) -> str:
        is_auto = self.options.method == "auto"
        if old := [site for site, shape in shapes.items() if shape.places is None and shape.pattern is None]:
            return f"it needs fedlsq 0.2 or later at {name_some(old)}"
        if is_auto and BEGUN_BY_0_1 in journal.stages:
            return "the checkpoint is from fedlsq 0.1"
        unwilling = ("withheld", None) if is_auto and tally.is_masked else ("withheld",)
        if hidden := [site for site, shape in shapes.items() if shape.pattern in unwilling]:
            return (
                "the server would learn which columns share a row at each site, even under masks, "
                f"and that needs --show-pattern at {name_some(hidden)}"
            )
        return ""


def _common_width(shapes: dict[str, _Shape]) -> int:
    widths = {site: shape.columns for site, shape in shapes.items() if shape.rows}
    if not widths:
        raise InputError(f"there are no rows to solve for at {name_some(list(shapes))}")
    width = Counter(widths.values()).most_common(1)[0][0]
    usual = next(site for site in widths if widths[site] == width)
    for site, columns in widths.items():
        if columns != width:
            raise InputError(f"agent {site} has {columns:,} columns, but agent {usual} has {width:,}")
    if not 0 < width <= MAX_COLUMNS:
        raise InputError(f"agent {usual} has {width:,} columns; there must be from 1 to {MAX_COLUMNS:,}")
    return width


def _common_sides(shapes: dict[str, _Shape]) -> int:
    (first, sides), *others = ((site, shape.sides) for site, shape in shapes.items() if shape.rows)
    for site, own in others:
        if own != sides:
            raise InputError(
                f"agent {site} has {own:,} right-hand side{'s' * (own > 1)}, but agent {first} has {sides:,}"
            )
    return sides


def _undetermined_warnings(columns: list[int]) -> list[str]:
    names = name_some([column + 1 for column in columns], 20)
    return (
        [f"the rows do not determine these unknowns, or barely (counting from 1): {names}"] if columns else []
    )


def _check_headers(shapes: dict[str, _Shape]) -> list[str]:
    """Columns are joined by position. Returns the warnings."""
    headers = {site: shape.header for site, shape in shapes.items() if shape.header and shape.rows}
    first_with: dict[str, str] = {}
    for site, header in headers.items():
        first = first_with.setdefault(header.names, site)
        if header.order != headers[first].order:
            raise InputError(
                f"agent {site} has the columns of agent {first} in another order: reorder one file"
            )
    if len(first_with) < 2:
        return []
    return [
        f"the columns are joined by position, but have different names at {name_some([*first_with.values()])}"
    ]


def _b_exponent(problem: Problem, shapes: dict[str, _Shape]) -> Steps[int]:
    exponent = max((shape.b_exponent for shape in shapes.values() if shape.b_exponent), default=0)
    if exponent >= 0:
        return exponent
    # A site does not say whether its b is ordinary or zero, so that is learnt from a sum.
    total = yield problem.gradient_request(problem.zeros(problem.columns))
    return exponent if total["squares"] < 4.0**-ORDINARY_EXPONENT else 0
