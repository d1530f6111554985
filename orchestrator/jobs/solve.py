"""The server's half of `solve`: check that the sites' matrices fit together, and then solve."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, Field

from fedlsq.messages.text import name_some
from fedlsq.orchestrator.jobs.setting import Setting
from fedlsq.orchestrator.results.result import Result, result_fields
from fedlsq.services.job import Tally
from fedlsq.shards.jobs.solve import ASK_FOR_PATTERN, SolveSpec
from fedlsq.shards.survey import survey
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Steps
from fedlsq.solvers.journal import Journal
from fedlsq.solvers.methods.catalogue import check_method
from fedlsq.solvers.methods.ipg_sparse import Factors, Sparsity
from fedlsq.solvers.methods.matrix_problem import solve_matrix
from fedlsq.solvers.methods.solution import Solution
from fedlsq.solvers.options import Options
from fedlsq.solvers.probes.sparse_factor import PLACES
from fedlsq.solvers.problem import MAX_COLUMNS, Problem
from fedlsq.solvers.releases import BEGUN_BY_0_1
from fedlsq.solvers.stopping import Stop
from fedlsq.solvers.sums.scaling import ORDINARY_EXPONENT


def make_job(spec: SolveSpec, setting: Setting) -> "SolveJob":
    sent = {str(name): array.unpacked() for name, array in spec.arrays.items()}
    return SolveJob(spec.solver_options(**setting.arrays, **sent), setting.factors)


def read_result(asked: Mapping[str, Any], stored: dict[str, Any]) -> Result:
    return Result._from_stored(stored)


class _HeaderDigests(BaseModel, strict=True):
    """Hashes of the names over a text file's columns: of the set of names, and of the names in order."""

    names: str
    order: str


class _Shape(BaseModel, strict=True):
    """A site's report on its matrix. An older site may leave out the fields that have defaults."""

    rows: int = Field(ge=0)
    columns: int = Field(ge=0)
    complex: bool
    # Roughly the power of two of b's largest entry, where that is too large or too small to square.
    b_exponent: int = Field(default=0, ge=-1200, le=1200)
    header: _HeaderDigests | None = None
    # How many columns b has.
    sides: int = Field(default=1, ge=1, le=2**24)
    # About how many entries a triangle of its AᵀA has. A site that withholds its pattern does not say.
    places: int | None = Field(default=None, ge=0)
    pattern: Literal["shown", "withheld"] | None = None


@dataclass(frozen=True)
class SolveJob:
    """The server's half of `solve`. `factors` are those that a study keeps from one job to the next."""

    options: Options
    factors: Factors | None = None

    def __post_init__(self) -> None:
        check_method(self.options)

    def identity(self) -> dict[str, Any]:
        return {"job": "solve"} | self.options.identity()

    def steps(self, journal: Journal, tally: Tally) -> Steps[Result]:
        question = {PLACES: True} if self.options.method in ASK_FOR_PATTERN else {}
        shapes = yield from survey(question, _Shape)
        tally.rows = {site: shape.rows for site, shape in shapes.items()}
        width = _common_width(shapes)
        problem = Problem(
            width,
            is_complex=any(shape.complex for shape in shapes.values()),
            penalty=np.full(width, float(self.options.ridge)) if self.options.ridge else None,
            sides=_common_sides(shapes),
        )
        warnings = _header_warnings(shapes)
        exponent = yield from _b_exponent(problem, shapes)
        problem = replace(problem, b_exponent=exponent, rows=sum(tally.rows.values()))
        places = tuple(shape.places or 0 for shape in shapes.values())
        sparsity = Sparsity(places, self._objection_to_sparse(shapes, journal, tally), self.factors)
        solution = yield from solve_matrix(problem, self.options, journal, sparsity)
        warnings += _rank_warnings(solution, width)
        return Result(**result_fields(solution, tally, warnings))

    def _objection_to_sparse(self, shapes: dict[str, _Shape], journal: Journal, tally: Tally) -> str:
        """Why a sparse factor cannot be used, or nothing if it can."""
        is_auto = self.options.method == "auto"
        old = [site for site, shape in shapes.items() if shape.places is None and shape.pattern is None]
        if old:
            return f"it needs fedlsq 0.2 or later at {name_some(old)}"
        if is_auto and BEGUN_BY_0_1 in journal.stages:
            return "the checkpoint is from fedlsq 0.1"
        # Under masks, `auto` asks only a site that has offered its pattern.
        unwilling = ("withheld", None) if is_auto and tally.is_masked else ("withheld",)
        hidden = [site for site, shape in shapes.items() if shape.pattern in unwilling]
        if hidden:
            return (
                "the server would learn which columns share a row at each site, even under masks, "
                f"and that needs --show-pattern at {name_some(hidden)}"
            )
        return ""


def _common_width(shapes: dict[str, _Shape]) -> int:
    """The number of columns, which must be the same at all the sites that have rows."""
    widths = {site: shape.columns for site, shape in shapes.items() if shape.rows}
    if not widths:
        raise InputError(f"there are no rows to solve for at {name_some(list(shapes))}")
    width = Counter(widths.values()).most_common(1)[0][0]
    usual_site = next(site for site in widths if widths[site] == width)
    for site, columns in widths.items():
        if columns != width:
            raise InputError(f"agent {site} has {columns:,} columns, but agent {usual_site} has {width:,}")
    if not 0 < width <= MAX_COLUMNS:
        raise InputError(f"agent {usual_site} has {width:,} columns; there must be from 1 to {MAX_COLUMNS:,}")
    return width


def _common_sides(shapes: dict[str, _Shape]) -> int:
    """The number of right-hand sides, which must be the same at all the sites that have rows."""
    counts = {site: shape.sides for site, shape in shapes.items() if shape.rows}
    first_site, sides = next(iter(counts.items()))
    for site, count in counts.items():
        if count != sides:
            own = "1 right-hand side" if count == 1 else f"{count:,} right-hand sides"
            raise InputError(f"agent {site} has {own}, but agent {first_site} has {sides:,}")
    return sides


def _header_warnings(shapes: dict[str, _Shape]) -> list[str]:
    """Columns are joined by position. So other names are worth a warning, and another order is an error."""
    headers = {site: shape.header for site, shape in shapes.items() if shape.header and shape.rows}
    first_site_with: dict[str, str] = {}
    for site, header in headers.items():
        first = first_site_with.setdefault(header.names, site)
        if header.order != headers[first].order:
            raise InputError(
                f"agent {site} has the columns of agent {first} in another order: reorder one file"
            )
    if len(first_site_with) < 2:
        return []
    sites = name_some(list(first_site_with.values()))
    return [f"the columns are joined by position, but have different names at {sites}"]


def _rank_warnings(solution: Solution, width: int) -> list[str]:
    """Warn where the rows do not determine all of x."""
    warnings = []
    undetermined = solution.undetermined
    if len(undetermined) > 1 or (undetermined and solution.stop is Stop.STALLED):
        names = name_some([column + 1 for column in undetermined], 20)
        warnings.append(f"the rows do not determine these unknowns, or barely (counting from 1): {names}")
    dependent = [] if solution.factor is None else solution.factor.dependent
    if dependent:
        names = name_some([column + 1 for column in dependent], 20)
        subject = f"columns {names} depend" if len(dependent) > 1 else f"column {names} depends"
        warnings.append(
            f"A has rank {width - len(dependent):,} of {width:,}: {subject} on earlier ones "
            "(counting from 1), so x is one of many least-squares solutions"
        )
    return warnings


def _b_exponent(problem: Problem, shapes: dict[str, _Shape]) -> Steps[int]:
    """The power of two by which all sites divide b, so that its squares neither overflow nor vanish."""
    exponent = max((shape.b_exponent for shape in shapes.values() if shape.b_exponent), default=0)
    if exponent >= 0:
        return exponent
    # Some b is tiny. The other sites do not say whether theirs is ordinary or zero, so a sum must show that.
    total = yield problem.gradient_request(problem.zeros(problem.columns))
    if total["squares"] < 4.0**-ORDINARY_EXPONENT:
        return exponent
    return 0
