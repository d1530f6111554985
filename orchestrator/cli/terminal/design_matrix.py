"""What `predict --design-matrix` prints: new rows in a model's own columns, for contrasts made elsewhere."""

from collections.abc import Iterator

import numpy as np

from fedlsq.shards.columns import Columns, level_text
from fedlsq.shards.formulas.design import SITE, Design
from fedlsq.shards.formulas.site.prediction import design_rows
from fedlsq.shards.names import column_key
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array


def design_csv(table: Columns, design: Design, site: str | None) -> Iterator[str]:
    """Yield the lines of a CSV with the columns x1, x2 and so on, and offset. It holds no user's text."""
    matrix = _matrix(table, design, site)
    yield ",".join([*(f"x{at + 1}" for at in range(design.width)), "offset"]) + "\n"
    for row in matrix:
        yield ",".join("NA" if np.isnan(value) else repr(value) for value in row.tolist()) + "\n"


def _matrix(table: Columns, design: Design, site: str | None) -> Array:
    """Build the rows. If the model has site effects and no `site` is given, each row names its own."""
    if site is not None or not design.has_site_factor:
        return design_rows(table, design, site)
    if column_key(SITE) not in map(column_key, table.names):
        raise InputError(f"the model has an effect for each site: give --site, or a column {SITE}")
    sites = np.array([level_text(cell) for chunk in table.chunks([SITE]) for cell in chunk[SITE]])
    matrix = np.empty((len(sites), design.width + 1))
    for name in np.unique(sites):
        matrix[sites == name] = design_rows(table, design, str(name))[sites == name]
    return matrix
