"""What a site's operator refuses to compute, whatever the server asks. A refusal names a rule and no data."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from fedlsq.shards.columns import Columns
from fedlsq.shards.formulas.design_rows import DesignRows
from fedlsq.shards.names import column_key, quoted
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.sums.rows import Matrix, block_rows

# A row has leverage 1 exactly when some combination of the columns is zero in every other row.
MAX_LEVERAGE = 0.9999
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Limits:
    """Each field is the flag of the same name. 0 turns a rule off."""

    min_rows: int
    min_level_rows: int
    min_rows_per_parameter: int
    allow_columns: tuple[str, ...] | None = None

    def visible(self, table: Columns) -> list[str]:
        """The columns that the server may know of."""
        if self.allow_columns is None:
            return table.names
        present = set(map(column_key, table.names))
        for name in self.allow_columns:
            if column_key(name) not in present:
                raise InputError(f"{table.label} has no column {quoted(name)} (given to --allow-columns)")
        allowed = set(map(column_key, self.allow_columns))
        return [name for name in table.names if column_key(name) in allowed]

    def check_columns(self, names: Iterable[str]) -> None:
        if self.allow_columns is not None:
            allowed = set(map(column_key, self.allow_columns))
            for name in names:
                if column_key(name) not in allowed:
                    raise _refusal("allow-columns", f"column {quoted(name)} is not on its list")

    def check_rows(self, count: int) -> None:
        if 0 < count < self.min_rows:
            raise _refusal("min-rows", f"a fit needs at least {self.min_rows:,} complete rows here")

    def check_levels(self, name: str, counts: Iterable[int]) -> None:
        if any(0 < count < self.min_level_rows for count in counts):
            rule = (
                f"every level or indicator of {quoted(name)} needs at least {self.min_level_rows:,} rows here"
            )
            raise _refusal("min-level-rows", rule)

    def check_design(self, rows: DesignRows) -> None:
        """The rules again, on the rows as built: a server need not have asked for the levels first."""
        if not rows.count:
            return
        self.check_rows(rows.count)
        design = rows.encoder.design
        widths = zip(design.terms, design.term_widths, strict=True)
        parameters = sum(min(width, 1) if design.is_site_effect(term) else width for term, width in widths)
        if parameters * self.min_rows_per_parameter > rows.count:
            rule = (
                f"a model may have at most one parameter for every {self.min_rows_per_parameter:,} rows here"
            )
            raise _refusal("min-rows-per-parameter", rule)
        if self.min_level_rows > 1:
            self._check_cells(rows)
            self._check_indicators(rows)
            if _largest_leverage(rows) > MAX_LEVERAGE:
                raise _refusal("min-level-rows", "the model's columns and weights together single out a row")

    def _check_cells(self, rows: DesignRows) -> None:
        """Every combination of levels within a term, those of the reference levels too."""
        design = rows.encoder.design
        groups = {
            tuple(at for at, _ in term if design.factors[at].levels is not None): design.term_name(term)
            for term in reversed(design.terms)
        }
        groups.pop((), None)
        counts: dict[tuple[int, ...], Counter[bytes]] = defaultdict(Counter)
        for cases in rows.cases() if groups else ():
            values = rows.encoder.factor_values(cases)
            for group in groups:
                cells, sizes = np.unique(
                    np.column_stack([values[at] for at in group]), axis=0, return_counts=True
                )
                counts[group].update(dict(zip(map(bytes, cells), sizes.tolist(), strict=True)))
        for group, name in groups.items():
            self.check_levels(name, counts[group].values())

    def _check_indicators(self, rows: DesignRows) -> None:
        """A column that is constant but for a few rows is an indicator, however it was written."""
        design = rows.encoder.design
        # If so few rows differ, then the median of twice as many is the constant.
        needed, first = 2 * self.min_level_rows - 1, np.empty((0, rows.columns + 1))
        for block in _unweighted(rows):
            first = np.vstack([first, block[: needed - len(first)]])
            if len(first) == needed:
                break
        usual = np.sort(first, axis=0)[len(first) // 2]
        unusual = np.sum([(block != usual).sum(axis=0) for block in _unweighted(rows)], axis=0)
        names = [*map(design.term_name, design.terms), design.parsed_response.name]
        for name, counts in zip(names, np.split(unusual, np.cumsum(design.term_widths)), strict=True):
            self.check_levels(name, counts)


NO_LIMITS = Limits(0, 0, 0)


def _refusal(flag: str, rule: str) -> InputError:
    return InputError(f"refused by the site's limit --{flag}: {rule}")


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
        yield from _dense(rows.encoder.matrix(cases), cases.numbers(rows.encoder.design.parsed_response))


def _largest_leverage(rows: DesignRows) -> float:
    """Among the weighted rows of [A b], with the weights' roots as a further column."""

    def blocks() -> Iterator[Array]:
        for a, b, root in rows.weighted_blocks():
            yield from _dense(a, np.column_stack([b, root]))

    r: Matrix = np.empty((0, rows.columns + 2))
    for block in blocks():
        r = np.linalg.qr(np.vstack([r, block]), mode="r")
    if not np.isfinite(r).all():
        raise InputError("its sums of squares overflow double precision: rescale the data")
    scales = np.abs(r).max(axis=0)
    scales[scales == 0] = 1
    _, values, directions = np.linalg.svd(r / scales, full_matrices=False)
    kept = values > _ROUNDING * values[0]
    whitening = directions[kept].T / values[kept]
    return max(float(np.square(block / scales @ whitening).sum(axis=1).max()) for block in blocks())
