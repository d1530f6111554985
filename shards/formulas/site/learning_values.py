"""A site's part in learning the constants of scale(), poly() and splines."""

import numpy as np

from fedlsq.shards.formulas.grammar.transforms import Spline, polynomial_degree
from fedlsq.shards.formulas.site.design_rows import DesignRows
from fedlsq.solvers.sums.cells import CellValues

# So many values are hidden at either end even where a site sets no limits, since knots are printed and saved.
_FEWEST_HIDDEN = 2


def learning_cells(rows: DesignRows, hidden: int) -> CellValues:
    """A site's part: each argument's values, of which it tells no more than that function needs."""
    wanted = rows.encoder.design.to_learn
    values = [
        np.sort(np.concatenate([[], *(cases.numbers(each) for cases in rows.cases())])) for _, each in wanted
    ]
    cells = CellValues(rows.count, np.zeros(0), values, max(hidden, _FEWEST_HIDDEN))
    cells.degrees = [polynomial_degree(transform) for transform, _ in wanted]
    cells.ranked = [isinstance(transform, Spline) for transform, _ in wanted]
    cells.chosen_out = rows.chosen_out
    return cells
