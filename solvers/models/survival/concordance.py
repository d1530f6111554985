"""Harrell's concordance of a Cox model's predictions, over the pairs within each site and stratum."""

import math
from typing import NamedTuple

import numpy as np

from fedlsq.solvers.exchange import Array, Slot, Steps
from fedlsq.solvers.problem import Problem
from fedlsq.solvers.sums.survival.cox import cox_pairs


class Concordance(NamedTuple):
    """The share of pairs in which the higher risk fails first, with its jackknife standard error."""

    share: float
    std_error: float


def concordance(problem: Problem, x: Array) -> Steps[Concordance | None]:
    """Ask for the concordance at x. There is none if no row fails while another is at risk."""
    slots = {"pairs": Slot((2,)), "products": Slot((2, 2))}
    total = yield problem.request(cox_pairs.name, slots, x=x)
    pairs, margin = total["pairs"]
    if not pairs > 0:
        return None
    # A row's influence on margin/pairs is its own margin less its share of the whole one.
    influence = np.array([-margin / pairs, 1.0]) / pairs
    variance = max(float(influence @ total["products"] @ influence), 0.0)
    return Concordance(float(1 + margin / pairs) / 2, math.sqrt(variance) / 2)
