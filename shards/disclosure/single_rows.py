"""Find the ways in which a design picks out a few rows. Each function gives the name of a term that does."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from fedlsq.shards.formulas.design import Design, Factor, Term
from fedlsq.shards.formulas.grammar.expressions import Expression
from fedlsq.shards.formulas.grammar.syntax import is_condition
from fedlsq.shards.formulas.site.design_rows import DesignRows
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.sums.rows import Matrix, block_rows

# A row has leverage 1 exactly when some combination of the columns is zero in every other row.
MAX_LEVERAGE = 0.9999
_ROUNDING = 1e-13
# Under this scaled singular value, rounding may hide what a combination of columns holds.
_DEPENDENT = 1e-9
_COEFFICIENT_DIGITS = 9


def rare_cells(rows: DesignRows, fewest: int) -> Iterator[str]:
    """Every combination of levels within a term, those of the reference levels too."""
    design = rows.encoder.design
    groups = {
        tuple(at for at, _ in term if design.factors[at].levels is not None): design.term_name(term)
        for term in reversed(design.terms)
    }
    groups.pop((), None)
    parts = rows.each(partial(_cell_sizes, list(groups))) if groups else []
    for group, name in groups.items():
        if min(sum((part[group] for part in parts), Counter[bytes]()).values()) < fewest:
            yield name


def _cell_sizes(groups: list[tuple[int, ...]], rows: DesignRows) -> dict[tuple[int, ...], Counter[bytes]]:
    counts: dict[tuple[int, ...], Counter[bytes]] = defaultdict(Counter)
    for values in map(rows.encoder.factor_values, rows.cases()):
        for group in groups:
            cells, sizes = np.unique(
                np.column_stack([values[at] for at in group]), axis=0, return_counts=True
            )
            counts[group].update(dict(zip(map(bytes, cells), sizes.tolist(), strict=True)))
    return counts


def rare_indicators(rows: DesignRows, fewest: int) -> Iterator[str]:
    """A column that is constant but for a few rows is an indicator, however it was written."""
    # If so few rows differ, then the median of twice as many is the constant.
    first = np.vstack(rows.each(partial(_first_rows, needed := 2 * fewest - 1)))[:needed]
    unusual = np.sum(rows.each(partial(_unusual, np.sort(first, axis=0)[len(first) // 2])), axis=0)
    return (name for name, count in zip(_owners(rows), unusual, strict=False) if 0 < count < fewest)


def _first_rows(count: int, rows: DesignRows) -> Array:
    return np.array([*islice(chain.from_iterable(_unweighted(rows)), count)])


def _unusual(usual: Array, rows: DesignRows) -> Array:
    return np.asarray(np.sum([(block != usual).sum(axis=0) for block in _unweighted(rows)], axis=0))


def rare_conditions(rows: DesignRows, fewest: int) -> Iterator[str]:
    """The same for a condition inside arithmetic, which can shrink it to any size."""
    for expression in rows.encoder.design.expressions:
        for node in rows.encoder.design.parts(expression):
            if is_condition(node) and (part := expression.part(node)) is not None:
                true = sum(rows.each(partial(_true_rows, part)))
                if 0 < min(true, rows.count - true) < fewest:
                    yield expression.name


def _true_rows(condition: Expression, rows: DesignRows) -> int:
    return sum(int(np.count_nonzero(cases.numbers(condition))) for cases in rows.cases())


def singled_out(rows: DesignRows, fewest: int) -> Iterator[str]:
    """A combination of columns that is zero but for one row. A server could choose it as its W."""
    spectrum = _spectrum(rows)
    yield from _high_leverage(rows, spectrum)
    # Where computed columns all but cancel, what is left of them is too faint for the leverage to show.
    design, null = rows.encoder.design, spectrum.directions[spectrum.values <= _DEPENDENT]
    involved = (np.abs(null) > 1e-6).any(axis=0) & spectrum.is_filled
    starts = np.cumsum([0, *design.term_widths])
    terms = [
        term
        for term, start, end in zip(design.terms, starts, starts[1:], strict=False)
        if involved[start:end].any() and any(_is_computed(design.factors[at].parsed) for at, _ in term)
    ]
    has_response = bool(involved[rows.columns]) and (
        _is_computed(design.parsed_response) or bool(design.role("offset"))
    )
    if terms or has_response:
        yield from _rare_remainders(rows, spectrum, null, fewest)
        opened = rows.under(_opened(design, terms, has_response))
        yield from rare_indicators(opened, fewest)
        yield from _high_leverage(opened, _spectrum(opened))


class _Spectrum(NamedTuple):
    """Of the weighted rows of [A b], with the weights' roots as a further column. The first value is 1."""

    scales: Array
    is_filled: Array
    values: Array
    directions: Array


def _spectrum(rows: DesignRows) -> _Spectrum:
    width, r = rows.columns + 2, _triangle(rows.each(_triangle_of))
    if not np.isfinite(r).all():
        raise InputError("its sums of squares overflow double precision: rescale the data")
    largest = np.abs(r).max(axis=0)
    scales = np.where(largest > 0, largest, 1)
    _, values, directions = np.linalg.svd(r / scales)
    return _Spectrum(scales, largest > 0, np.pad(values, (0, width - len(values))) / values[0], directions)


def _triangle_of(rows: DesignRows) -> Array:
    return _triangle(_weighted(rows))


def _triangle(blocks: Iterable[Array]) -> Array:
    """The R of their QR factors."""
    r: Matrix = None
    for block in blocks:
        r = np.linalg.qr(block if r is None else np.vstack([r, block]), mode="r")
    return np.asarray(r)


def _high_leverage(rows: DesignRows, spectrum: _Spectrum) -> Iterator[str]:
    kept = spectrum.values > _ROUNDING
    whitening = spectrum.directions[kept].T / spectrum.values[kept]
    squares, extremes = zip(*rows.each(partial(_longest_row, spectrum.scales, whitening)), strict=True)
    extreme = max(extremes, key=lambda row: row @ row)
    if extreme @ extreme > MAX_LEVERAGE * sum(squares):
        yield _last_owner(rows, whitening @ extreme)


def _longest_row(scales: Array, whitening: Array, rows: DesignRows) -> tuple[float, Array]:
    """After the sum of squares in the first direction, which gives the unit."""
    squares, extreme = 0.0, np.zeros(whitening.shape[1])
    for block in _weighted(rows):
        whitened = block / scales @ whitening
        lengths = np.square(whitened).sum(axis=1)
        squares += np.square(whitened[:, 0]).sum()
        extreme = whitened[lengths.argmax()].copy() if lengths.max() > extreme @ extreme else extreme
    return squares, extreme


def _rare_remainders(rows: DesignRows, spectrum: _Spectrum, null: Array, fewest: int) -> Iterator[str]:
    """Cancel the columns with round coefficients, as a server would, and count the rows that are left."""
    pivots = scipy.linalg.qr(null, mode="r", pivoting=True)[1][: len(null)]
    for pivot, combination in zip(pivots, np.linalg.solve(null[:, pivots], null), strict=True):
        used = np.flatnonzero((np.abs(combination) > _DEPENDENT) & spectrum.is_filled)
        exact = combination[used] / spectrum.scales[used] * spectrum.scales[pivot]
        for unit in {exact[0], exact[-1]} if len(used) > 1 else ():
            coefficients = [float(f"{value:.{_COEFFICIENT_DIGITS}g}") for value in exact / unit]
            if 0 < sum(rows.each(partial(_rows_left, used, coefficients))) < fewest:
                yield _last_owner(rows, combination)


def _rows_left(used: Array, coefficients: list[float], rows: DesignRows) -> int:
    # Not a matrix product, whose fused steps would keep other rows from cancelling.
    return sum(
        int(np.count_nonzero((block[:, used] * coefficients).sum(axis=1))) for block in _weighted(rows)
    )


def _opened(design: Design, terms: list[Term], has_response: bool) -> Design:
    """The design with further terms, in which each part of a computed factor stands in for that factor."""
    factors, added = list[Factor](), []
    wholes = [
        (design.factors[at].parsed, tuple(other for other in term if other[0] != at))
        for term in terms
        for at, _ in term
    ]
    for expression, rest in [
        *wholes,
        *[(each, ()) for each in (design.parsed_response, *design.role("offset"))] * has_response,
    ]:
        for node in design.parts(expression) if expression is not None else ():
            if expression is not None and (part := expression.part(node)) is not None:
                added.append(((len(design.factors) + len(factors), False), *rest))
                factors.append(Factor(expression=part.text, label=part.name))
    return design.with_terms(factors, added)


def _is_computed(expression: Expression | None) -> bool:
    return expression is not None and expression.column is None


def _owners(rows: DesignRows) -> list[str]:
    """For each column of [A b] and the weights' roots, what it is called."""
    design = rows.encoder.design
    widths = zip(design.terms, design.term_widths, strict=True)
    names = [design.term_name(term) for term, width in widths for _ in range(width)]
    return [*names, design.parsed_response.name, design.weights or design.term_name(())]


def _last_owner(rows: DesignRows, combination: Array) -> str:
    """As with aliasing, the last column that matters is the one to name."""
    weighty = np.flatnonzero(np.abs(combination) > 0.1 * np.abs(combination).max())
    if rows.encoder.design.weights is None and len(weighty) > 1:
        weighty = weighty[weighty <= rows.columns]
    return _owners(rows)[int(weighty[-1])]


def _dense(a: Matrix, b: Array) -> Iterator[Array]:
    """The columns of a with b beside them, a few rows at a time."""
    step = block_rows(a.shape[1])
    for start in range(0, len(b), step):
        part = a[start : start + step]
        yield np.column_stack(
            [part.toarray() if scipy.sparse.issparse(part) else part, b[start : start + step]]
        )


def _unweighted(rows: DesignRows) -> Iterator[Array]:
    for cases in rows.cases():
        yield from _dense(rows.encoder.matrix(cases), rows.encoder.response(cases))


def _weighted(rows: DesignRows) -> Iterator[Array]:
    for a, b, root in rows.starting_blocks():
        yield from _dense(a, np.column_stack([b, root]))
