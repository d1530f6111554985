"""Turn a design into the `Fitting` that its kind of model is given, at the server or at a single site."""

from typing import Any

from fedlsq.shards.formulas.design import Design
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.models.fitting import Fitting
from fedlsq.solvers.problem import Problem


def fitting_of(design: Design, rows: int, penalty: Array | None = None, **choices: Any) -> Fitting:
    """The fit of a design to so many rows. `choices` are the fields that do not follow from the design."""
    return Fitting(
        problem=Problem(design.width, design=design.sent(), penalty=penalty, rows=rows, needs=design.needs),
        link=design.link_name,
        column_names=design.column_names(),
        columns_by_term=design.columns_by_term(),
        constant_columns=design.constant_columns(),
        has_intercept=() in design.terms,
        levels=design.outcomes or (),
        has_offset=bool(design.role("offset")),
        random_columns=design.random_columns,
        rows=rows,
        has_cluster_column=bool(design.role("cluster")),
        every=None if design.grid is None else design.grid.every,
        **choices,
    )
