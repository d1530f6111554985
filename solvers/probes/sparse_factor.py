"""Build IPG's preconditioner K = (AᴴA + βI)⁻¹ as a sparse factor.

The sites first show their patterns: the places that they fill in the lower triangle of AᴴA. Each place is
known by its key, row·n + column. Then they sum their values on the union of the patterns, and the server
factors that sum.
"""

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

# The two questions that a survey can ask a site: about how many places it fills in AᴴA, and which ones.
PLACES = "places"
PATTERN = "pattern"
# The most memory that the factor may take.
FACTOR_BYTES = 2**30
# Patterns are asked for a page at a time, with this many keys from all sites together, because a relay
# must fit their reports into one header.
_PAGE = 2**20


class UnsuitedError(Exception):
    """The sparse method cannot be used on this problem, or should not be. The message says why."""


@dataclass(frozen=True, eq=False)
class SparseFactor:
    """A sparse factor of AᴴA, with the columns' lengths and the conditioning that were found on the way."""

    lengths: Array
    # The lengths, with 1 for a column of zeros. The factor is of the columns divided by these.
    scales: Array
    # SciPy's SuperLU object.
    lu: Any
    # Estimates of the condition number of A as it is, and of A with unit columns.
    condition_number: float
    condition: float

    def newton_step(self, gradient: Array) -> Array:
        """Return about (AᴴA)⁻¹·gradient, for a gradient with one column for each right-hand side."""
        step: Array = self.lu.solve(gradient / self.scales[:, None])
        return np.divide(step, self.scales[:, None], order="C")


def pattern_page(rows: Rows, asked: object) -> Report:
    """Answer, at a site, the question for one page of its pattern.

    `asked` is [start, count]. Anything else gets an empty page.
    """
    keys, _ = gram_entries(rows)
    start, count = 0, 0
    if isinstance(asked, list) and [type(number) for number in asked] == [int, int]:
        start, count = asked
    page = keys[start : start + count].astype(key_type(rows.columns))
    return {"total": len(keys), "keys": base64.b64encode(page.tobytes()).decode()}


def sparse_factor(problem: Problem, sites: int, most_entries: float) -> Steps[SparseFactor]:
    """Gather AᴴA from the sites and factor it.

    Raises UnsuitedError if the factor would have over `most_entries` entries, or take too much memory.
    """
    n = problem.columns
    keys = yield from _pattern(n, sites)
    places = _symmetric(keys, n)
    _check_fill(places, most_entries, problem.is_complex)

    total = yield problem.request("gram_diagonal", {"squares": Slot((n,))})
    squares = total["squares"]
    if problem.penalty is not None:
        squares = squares + problem.penalty
    lengths = checked_lengths(squares)
    scales = np.where(lengths > 0, lengths, 1)

    slots = {"values": problem.slot(len(keys))}
    request = problem.request("gram_values", slots, pattern=keys.astype(key_type(n)), scales=scales)
    total = yield replace(request, sizes=UNIT_SIZES)
    gram, lu = _shifted_factor(total["values"], keys, places)
    return SparseFactor(lengths, scales, lu, *_condition_numbers(gram, lu, lengths))


def _check_fill(places: Matrix, most_entries: float, is_complex: bool) -> None:
    """Raise UnsuitedError if the factor of a matrix with this pattern would be too large."""
    # Imported here because it is slow to import, and most solves do not need it.
    from fedlsq.solvers.probes.fill import fits_within

    # SuperLU keeps both triangles, at 12 bytes for each real entry and 20 for a complex one.
    most_in_memory = FACTOR_BYTES // (40 if is_complex else 24)
    if fits_within(places, min(most_entries, most_in_memory)):
        return
    if most_in_memory < most_entries:
        outcome = f"take over the limit of {FACTOR_BYTES // 2**20:,} MiB"
    else:
        outcome = "be nearly dense"
    raise UnsuitedError(f"its factor would fill in, and {outcome}")


def _shifted_factor(values: Array, keys: Array, places: Matrix) -> tuple[Matrix, Any]:
    """Return AᴴA with unit columns and a tiny shift on its diagonal, and SuperLU's factor of that."""
    from scipy.sparse.linalg import splu

    from fedlsq.solvers.probes.fill import MINIMUM_DEGREE, SYMMETRIC

    n = places.shape[0]
    diagonal = np.flatnonzero(keys % (n + 1) == 0)
    for shift in 4 * EPSILON * 16.0 ** np.arange(13):
        values[diagonal] = 1 + shift
        both_triangles = np.concatenate([values, values.conj()])
        gram = scipy.sparse.csc_array((both_triangles[places.data], places.indices, places.indptr), (n, n))
        try:
            return gram, splu(gram, MINIMUM_DEGREE, relax=4, panel_size=4, **SYMMETRIC)
        except RuntimeError:
            # Rounding left a pivot of exactly zero, so the shift was too small.
            continue
    raise UnsuitedError("the sum of the sites' products cannot be factored")


def _pattern(n: int, sites: int) -> Steps[Array]:
    """Ask for the sites' patterns page by page. Return their union, with the diagonal, as rising keys."""
    keys = np.arange(n) * (n + 1)
    page_size = max(_PAGE // sites, 256)
    start = 0
    while True:
        reports = yield Survey({PATTERN: [start, page_size]})
        pages = [_read_page(site, report, n) for site, report in reports.items()]
        # Each page is in order already, which this kind of sort makes use of.
        keys = np.sort(np.concatenate([keys, *(page for page, _ in pages)]), kind="stable")
        is_new = np.diff(keys, prepend=-1) > 0
        keys = keys[is_new]
        longest_pattern = max(total for _, total in pages)
        if max(len(keys), longest_pattern) > MAX_PATTERN:
            raise UnsuitedError(TOO_DENSE)
        start += page_size
        if start >= longest_pattern:
            return keys


def _read_page(site: str, report: Report, n: int) -> tuple[Array, int]:
    """Check a site's report. Return the keys on its page, and how many its whole pattern has."""
    try:
        keys = np.frombuffer(base64.b64decode(report["keys"]), key_type(n)).astype(np.int64)
        rows, columns = np.divmod(keys, n)
        if ((columns <= rows) & (rows < n)).all():
            return keys, int(report["total"])
    except (KeyError, TypeError, ValueError):
        pass
    raise FederationError(f"agent {site} sent a pattern that is not valid")


def _symmetric(keys: Array, n: int) -> Matrix:
    """Lay out both triangles of the pattern as a sparse matrix, whose entries say where their values are.

    An entry of the lower triangle holds the position of its key. Its mirror image holds that plus len(keys),
    which is where its value lies once the conjugates are appended to the values.
    """
    rows, columns = (part.astype(np.int32) for part in np.divmod(keys, n))
    below = np.flatnonzero(rows != columns)
    places = np.concatenate([np.arange(len(keys)), len(keys) + below], dtype=np.int32)
    coordinates = np.concatenate([rows, columns[below]]), np.concatenate([columns, rows[below]])
    return scipy.sparse.csc_array((places, coordinates), (n, n))


@np.errstate(all="ignore")
def _condition_numbers(gram: Matrix, lu: Any, lengths: Array) -> list[float]:
    """Estimate the condition number of A as it is, and of A with unit columns.

    A few power steps on AᴴA give its largest eigenvalue, and a few on its inverse the smallest. The two
    estimates run side by side, as the two columns of each array.
    """
    is_used = lengths[:, None] > 0
    relative_lengths = lengths / (lengths.max() or 1)
    scales = np.where(is_used, np.column_stack([relative_lengths, np.ones(len(lengths))]), 1)
    up = down = (np.random.default_rng(0).standard_normal(scales.shape) * is_used).astype(gram.dtype)
    for _ in range(3):
        up = scales * (gram @ (scales * up / _column_norms(up)))
        down = lu.solve(down / _column_norms(down) / scales) / scales
    conditions = []
    for largest, inverse_of_smallest in zip(_column_norms(up), _column_norms(down), strict=True):
        square = largest * inverse_of_smallest
        conditions.append(np.inf if np.isnan(square) else max(square**0.5, 1.0))
    return conditions


def _column_norms(matrix: Array) -> list[float]:
    return [norm(column) for column in matrix.T]
