"""What a way of judging predictions declares, is given, and gives back."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from fedlsq.solvers.exchange import Array, Steps
from fedlsq.solvers.journal import Journal
from fedlsq.solvers.problem import Problem
from fedlsq.solvers.sums.declaration import Operation

# How many standard errors a 95% interval reaches to either side.
REACH = 1.959963984540054


class ModelOnRows(NamedTuple):
    """A model's coefficients, and the rows that they are to be judged on."""

    problem: Problem
    x: Array
    journal: Journal
    is_weighted: bool


@dataclass
class Performance:
    """How good a model's predictions are."""

    # Under the names that they have in the result. One that cannot be computed is None, with a warning.
    figures: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    # What the model's own fit minimised. If it comes out the same here, these are the rows of that fit.
    deviance: float = math.nan

    def add(self, name: str, value: float | None, std_error: float | None, is_share: bool = False) -> None:
        """Add a figure, with its standard error and its 95% interval. That of a share stays within 0 to 1."""
        self.figures[name] = value
        self.figures[f"{name}_std_error"] = std_error
        self.figures[f"{name}_interval"] = None
        if value is not None and std_error is not None:
            low, high = value - REACH * std_error, value + REACH * std_error
            self.figures[f"{name}_interval"] = (max(low, 0.0), min(high, 1.0)) if is_share else (low, high)


class Validator(NamedTuple):
    """One way of judging predictions."""

    judge: Callable[[ModelOnRows], Steps[Performance]]
    # The operations that it asks for, and what those show, in words for a site's operator.
    operations: tuple[Operation, ...]
    disclosure: str
    # Whether a prediction is the mean of the response, so that `margins` can average it.
    predicts_mean: bool = True
