"""NIST's linear regression sets, with their certified values."""

import math
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

_DEGREES = {"Norris": 1, "Pontius": 2, "Filip": 10} | {f"Wampler{number}": 5 for number in range(1, 6)}
NAMES = [*_DEGREES, "NoInt1", "NoInt2", "Longley"]


class Case(NamedTuple):
    """One of NIST's sets: its rows, as a table and as a matrix, and the certified results."""

    formula: str
    frame: pd.DataFrame
    design: np.ndarray
    estimates: np.ndarray
    errors: np.ndarray
    r_squared: float


def digits(values, certified):
    """Count the digits to which the worst of `values` agrees with its certified value."""
    return -math.log10(max(np.max(np.abs(values - certified) / np.abs(certified)), 1e-15))


def read(data, name):
    text = (data / "nist" / f"{name}.dat").read_text()
    estimates, errors = np.array(re.findall(r"^\s+B\d+\s+(\S+)\s+(\S+)\s*$", text, re.M), float).T
    rows = np.loadtxt(text.splitlines()[60:])
    frame = pd.DataFrame(rows, columns=["y", *(f"x{at}" for at in range(1, rows.shape[1]))])
    if name in _DEGREES:
        formula = "y ~ " + " + ".join(f"I(x1**{power})" for power in range(1, _DEGREES[name] + 1))
        design = rows[:, 1:] ** np.arange(_DEGREES[name] + 1)
    elif name == "Longley":
        formula, design = "y ~ .", np.column_stack([np.ones(len(rows)), rows[:, 1:]])
    else:
        formula, design = "y ~ 0 + x1", rows[:, 1:]
    return Case(formula, frame, design, estimates, errors, float(re.search(r"R-Squared\s+(\S+)", text)[1]))
