"""A hospital's table in which the first patient is unique in several ways."""

import numpy as np
import pandas as pd

# What can set her apart, with her value in each case.
ODDITIES = {"age": 93, "ecmo": 1, "visits": 2, "ward": None, "lab": None, "unit": "burns"}


def hospital(seed, rows=200, oddities=()):
    """Make a table. Only in the columns among `oddities` does the first patient differ from all others."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": random.permutation(np.resize(np.arange(40, 90), rows)),
            "sex": random.permutation(np.resize(["F", "M"], rows)),
            "ward": random.permutation(np.resize(["a", "b", "c"], rows)).astype(object),
            "unit": random.permutation(np.resize(["east", "west"], rows)).astype(object),
            "hiv": random.permutation(np.resize([1, 0, 0, 0], rows)),
            "ecmo": 0,
            "visits": 1,
            "bmi": random.normal(26, 4, rows).round(2),
            "lab": random.normal(5, 1, rows).round(2),
            "stay": random.gamma(4, 2, rows).round(2),
            "died": random.permutation(np.resize([1, 0, 0], rows)),
        }
    )
    for column in oddities:
        frame.loc[0, column] = ODDITIES[column]
    return frame
