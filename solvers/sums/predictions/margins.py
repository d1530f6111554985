"""What a site adds up for a model's mean prediction, with one column set to the same value in every row."""

from collections.abc import Iterator
from typing import Protocol, cast

import numpy as np

from fedlsq.solvers.exchange import Array, Request, Sums, add_into, is_finite, zeros
from fedlsq.solvers.sums.declaration import operation
from fedlsq.solvers.sums.families import LINKS
from fedlsq.solvers.sums.glm import GlmRows
from fedlsq.solvers.sums.observations import Observations, out_of_range, whitened
from fedlsq.solvers.sums.regression import WeightedRows
from fedlsq.solvers.sums.rows import Weighing

# The options of a request. The value is a number, or the name of a level.
COLUMN, VALUE = "column", "value"


class CounterfactualSource(Protocol):
    """A table under a design, whose rows can be built as if a column had another value."""

    def observations_with(self, column: str, value: float | str) -> Iterator[Observations]:
        """The rows in blocks, with `column` set to `value` in their terms and offsets."""

    def is_indicator(self, column: str) -> bool:
        """Whether a column is 0 or 1 in all the rows."""


def _source(rows: WeightedRows) -> CounterfactualSource:
    """The rows of a linear model are their own source."""
    return cast(CounterfactualSource, rows.source if isinstance(rows, GlmRows) else rows)


def _predicted(rows: WeightedRows, request: Request) -> Iterator[tuple[Observations, Array, Array]]:
    """Yield blocks of the changed rows, with each row's predicted mean and its slope in the predictor."""
    link = LINKS[rows.link if isinstance(rows, GlmRows) else "identity"]
    for block in _source(rows).observations_with(str(request.options[COLUMN]), request.options[VALUE]):
        eta = block.a @ request.arrays["x"] + block.offset
        mean, slope = link.mean(eta), link.slope(eta)
        if not (is_finite(mean) and is_finite(slope)):
            raise out_of_range()
        yield block, mean, slope


def _weighings(rows: WeightedRows, request: Request) -> Iterator[Weighing]:
    for block, mean, slope in _predicted(rows, request):
        weights = block.weights * np.abs(slope)
        yield Weighing(whitened(block.a, None) * np.sqrt(weights)[:, None], weights, block.weights * mean)


@operation(WeightedRows, weighings=_weighings, adds_over_parts=True)
def mean_prediction(rows: WeightedRows, request: Request) -> Sums:
    """The sum of the weights, the weighted sum of the predictions, and its gradient in x."""
    total = zeros(request.slots)
    for block, mean, slope in _predicted(rows, request):
        gradient = block.a.T @ (block.weights * slope)
        add_into(
            total, {"weight": block.weights.sum(), "predicted": block.weights @ mean, "gradient": gradient}
        )
    return total


@operation(WeightedRows, is_guarded=False)
def other_values(rows: WeightedRows, request: Request) -> Sums:
    """1 if a column has any value here but 0 and 1, and else 0. A count could be of a single row."""
    return {"sites": np.array(not _source(rows).is_indicator(str(request.options[COLUMN])))}
