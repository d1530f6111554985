"""The baseline hazard of a Cox model on a grid of times, from which absolute risks follow."""

from dataclasses import dataclass

import numpy as np

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.models.survival.time_grid import grid_time
from fedlsq.solvers.sums.survival.grid import ROUNDING


@dataclass(frozen=True)
class Baseline:
    """The cumulative hazard of a row whose columns and offset are at their means."""

    every: float
    """The step of the grid."""
    end: float
    """The last time at which any row is at risk."""
    centre: list[float]
    """The mean of each of the model's columns, and then that of its offset."""
    time: list[float]
    """The times of the grid that have events."""
    hazard: list[float]
    """The cumulative hazard at each."""
    variance: list[float]
    """Its variance, if the coefficients were known."""
    slopes: list[list[float]]
    """Its derivatives by the coefficients."""

    def __post_init__(self) -> None:
        has_all_times = len(self.time) == len(self.hazard) == len(self.variance) == len(self.slopes)
        has_all_columns = all(len(row) == len(self.centre) - 1 for row in self.slopes)
        if not (has_all_times and has_all_columns and self.every > 0):
            raise ValueError("the baseline's lists do not go together")

    def _at(self, time: float) -> tuple[float, float, Array, list[str]]:
        """The hazard, its variance and its slopes at a time, and a warning if that is not on the grid."""
        if not 0 <= time <= self.end + ROUNDING * self.every:
            raise InputError(
                f"--at must be from 0 to {self.end:.10g}, where the follow-up ends, not {time:g}"
            )
        on_grid = grid_time(np.floor(time / self.every + ROUNDING), self.every)
        doubts = []
        if time - on_grid > ROUNDING * self.every:
            doubts.append(
                f"{time:.10g} is not a multiple of the model's step of {self.every:.10g}, "
                f"so these are the risks by {on_grid:.10g}"
            )
        at = int(np.searchsorted(self.time, on_grid, "right")) - 1
        if at < 0:
            return 0.0, 0.0, np.zeros(len(self.centre) - 1), doubts
        return self.hazard[at], self.variance[at], np.array(self.slopes[at]), doubts
