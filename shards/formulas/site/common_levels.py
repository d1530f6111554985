"""The levels that a site may name whatever rows a job chooses: those that are common in its whole table."""

from collections import Counter

import numpy as np
import pandas as pd

from fedlsq.shards.columns import Columns
from fedlsq.shards.formulas.design import Design
from fedlsq.shards.formulas.grammar.evaluation import as_written
from fedlsq.shards.formulas.levels import merge_levels


class CommonLevels:
    """A column's levels that at least `fewest` rows have. There are none if under `min_rows` have any.

    Attributes:
        counts: The rows of each such level, in the column's own order.
        places: If its stored categories are not sorted, each such level's place among them.
    """

    def __init__(self, table: Columns, design: Design, column: str, fewest: int, min_rows: int) -> None:
        counts: Counter[str] = Counter()
        order: list[str] = []
        places: dict[str, int] = {}
        for chunk in table.chunks([column]):
            values = chunk[column].dropna()
            if isinstance(values.array, pd.Categorical):
                codes, distinct = values.array.codes, np.asarray(values.array.categories)
            else:
                codes, distinct = pd.factorize(as_written(values.to_numpy()), sort=True)
            levels = [design.level(column, value) for value in distinct.tolist()]
            for level, count in zip(levels, np.bincount(codes).tolist(), strict=False):
                counts[level] += count
            order = merge_levels([order, list(dict.fromkeys(levels))])
            if isinstance(values.array, pd.Categorical) and levels != sorted(levels):
                places |= {level: at for at, level in enumerate(levels)}
        if counts.total() < min_rows:
            counts.clear()
        self.counts = Counter({level: counts[level] for level in order if counts[level] >= max(fewest, 1)})
        self.places = {level: at for level, at in places.items() if level in self.counts}
