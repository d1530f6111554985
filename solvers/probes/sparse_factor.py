"""IPG's preconditioner K = (AᴴA + βI)⁻¹ as a sparse factor, from the sites' patterns and one sum."""

import base64
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from fedlsq.solvers.errors import FederationError
from fedlsq.solvers.exchange import Array, Report, Slot, Steps, Survey
from fedlsq.solvers.numerics import EPSILON, checked_lengths, norm
from fedlsq.solvers.problem import Problem
from fedlsq.solvers.sums.rows import Matrix, Rows
from fedlsq.solvers.sums.sparse import MAX_PATTERN, TOO_DENSE, UNIT_SIZES, gram_entries, key_type

# The two questions: about how many places a site fills in AᴴA, and which.
PLACES, PATTERN = "places", "pattern"
# SuperLU keeps both triangles, at 12 bytes for each real entry and 20 for a complex one.
FACTOR_BYTES = 2**30
# All the sites' keys in one survey, which a relay must fit into one header.
_PAGE = 2**20


class UnsuitedError(Exception):
    """Why the problem has no sparse factor."""


@dataclass(frozen=True, eq=False)
class SparseFactor:
    lengths: Array
    # The lengths, with 1 for a column of zeros. The factor is of the columns divided by these.
    scales: Array
    lu: Any
    # Estimates for A, and for A with unit columns.
    condition_number: float
    condition: float

    def newton_step(self, gradient: Array) -> Array:
        step: Array = self.lu.solve(gradient / self.scales[:, None])
        return np.divide(step, self.scales[:, None], order="C")


def pattern_page(rows: Rows, asked: object) -> Report:
    """A site's answer."""
    keys = gram_entries(rows)[0]
    start, count = asked if isinstance(asked, list) and [*map(type, asked)] == [int, int] else (0, 0)
    return {
        "total": len(keys),
        "keys": base64.b64encode(
            keys[start : start + count].astype(key_type(rows.columns)).tobytes()
        ).decode(),
    }


def sparse_factor(problem: Problem, sites: int, most_entries: float) -> Steps[SparseFactor]:
    # Slow to import, and most solves need neither.
    from scipy.sparse.linalg import splu

    from fedlsq.solvers.probes.fill import MINIMUM_DEGREE, SYMMETRIC, fits_within

    n = problem.columns
    keys = yield from _pattern(n, sites)
    most = min(most_entries, FACTOR_BYTES // (40 if problem.is_complex else 24))
    places = _symmetric(keys, n)
    if not fits_within(places, most):
        fill = (
            f"take over the limit of {FACTOR_BYTES // 2**20:,} MiB"
            if most < most_entries
            else "be nearly dense"
        )
        raise UnsuitedError(f"its factor would fill in, and {fill}")
    total = yield problem.request("gram_diagonal", {"squares": Slot((n,))})
    lengths = checked_lengths(total["squares"] + (0 if problem.penalty is None else problem.penalty))
    scales = np.where(lengths > 0, lengths, 1)
    slots = {"values": problem.slot(len(keys))}
    request = problem.request("gram_values", slots, pattern=keys.astype(key_type(n)), scales=scales)
    values = (yield replace(request, sizes=UNIT_SIZES))["values"]
    diagonal = np.flatnonzero(keys % (n + 1) == 0)
    # Rounding may leave a pivot of exactly zero, and then the shift was too small.
    for shift in 4 * EPSILON * 16.0 ** np.arange(13):
        values[diagonal] = 1 + shift
        both = np.concatenate([values, values.conj()])
        gram = scipy.sparse.csc_array((both[places.data], places.indices, places.indptr), (n, n))
        try:
            lu = splu(gram, MINIMUM_DEGREE, relax=4, panel_size=4, **SYMMETRIC)
        except RuntimeError:
            continue
        return SparseFactor(lengths, scales, lu, *_conditions(gram, lu, lengths))
    raise UnsuitedError("the sum of the sites' products cannot be factored")


def _pattern(n: int, sites: int) -> Steps[Array]:
    """The union of the sites' keys, and the diagonal's."""
    keys, start, count, most = np.arange(n) * (n + 1), 0, max(_PAGE // sites, 256), 1
    while start < most:
        reports = yield Survey({PATTERN: [start, count]})
        pages = [_read_page(site, report, n) for site, report in reports.items()]
        # Each page is in order already, which this kind of sort makes use of.
        keys = np.sort(np.concatenate([keys, *(page for page, _ in pages)]), kind="stable")
        keys, most, start = (
            keys[np.diff(keys, prepend=-1) > 0],
            max(total for _, total in pages),
            start + count,
        )
        if max(len(keys), most) > MAX_PATTERN:
            raise UnsuitedError(TOO_DENSE)
    return keys


def _read_page(site: str, report: Report, n: int) -> tuple[Array, int]:
    try:
        keys = np.frombuffer(base64.b64decode(report["keys"]), key_type(n)).astype(np.int64)
        rows, columns = np.divmod(keys, n)
        if ((columns <= rows) & (rows < n)).all():
            return keys, int(report["total"])
    except (KeyError, TypeError, ValueError):
        pass
    raise FederationError(f"agent {site} sent a pattern that is not valid")


def _symmetric(keys: Array, n: int) -> Matrix:
    """Both triangles by column.

    Each entry holds the place of its key, counted on past the end for a mirror image.
    """
    rows, columns = (part.astype(np.int32) for part in np.divmod(keys, n))
    below = np.flatnonzero(rows != columns)
    places = np.concatenate([np.arange(len(keys)), len(keys) + below], dtype=np.int32)
    coordinates = np.concatenate([rows, columns[below]]), np.concatenate([columns, rows[below]])
    return scipy.sparse.csc_array((places, coordinates), (n, n))


@np.errstate(all="ignore")
def _conditions(gram: Matrix, lu: Any, lengths: Array) -> list[float]:
    """By a few power steps each way, with the columns as they are and at unit length."""
    is_used = lengths[:, None] > 0
    scales = np.where(is_used, np.column_stack([lengths / (lengths.max() or 1), np.ones(len(lengths))]), 1)
    up = down = (np.random.default_rng(0).standard_normal(scales.shape) * is_used).astype(gram.dtype)
    for _ in range(3):
        up = scales * (gram @ (scales * up / [*map(norm, up.T)]))
        down = lu.solve(down / [*map(norm, down.T)] / scales) / scales
    squares = (norm(largest) * norm(inverse) for largest, inverse in zip(up.T, down.T, strict=True))
    return [max(square**0.5, 1.0) if square >= 0 else np.inf for square in squares]
