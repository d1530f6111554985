"""A site's part in learning the constants of scale(), poly() and splines."""

import numpy as np

from fedlsq.shards.formulas.grammar.transforms import Spline, polynomial_degree
from fedlsq.shards.formulas.site.design_rows import DesignRows
from fedlsq.solvers.sums.cells import CellValues

# Even a site with no limits hides so many values at either end, since knots are printed and saved.
_FEWEST_HIDDEN = 2


def learning_cells(rows: DesignRows, hidden: int) -> CellValues:
    """Gather the values of each argument that a design has `to_learn` from, for the server to ask sums of.

    The site gives powers only up to the degree that a transform needs, and ranks only for a spline.
    `hidden` is how many of the most extreme values at either end the ranks must not show.
    """
    wanted = rows.encoder.design.to_learn
    values = []
    for _, argument in wanted:
        # The empty list is there for a site that has no rows.
        values.append(np.sort(np.concatenate([[], *(cases.numbers(argument) for cases in rows.cases())])))
    cells = CellValues(rows.count, np.zeros(0), values, max(hidden, _FEWEST_HIDDEN))
    cells.degrees = [polynomial_degree(transform) for transform, _ in wanted]
    cells.ranked = [isinstance(transform, Spline) for transform, _ in wanted]
    cells.chosen_out = rows.chosen_out
    return cells
