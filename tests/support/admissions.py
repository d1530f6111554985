"""A generated table with what R's formulas need: dotted names, truth values, dates and gaps."""

import numpy as np
import pandas as pd


def admissions(rows=450):
    # The legacy generator, whose stream never changes, since R's figures for this table are stored.
    random = np.random.RandomState(7)
    age, bmi = random.randint(20, 91, rows), random.normal(27, 4, rows).round(1)
    ward, smokes = random.choice(list("abcde"), rows), random.rand(rows) < 0.4
    admit = np.datetime64("2019-06-01") + random.randint(0, 900, rows)
    stay = 1 + random.poisson(3 + age / 20)
    y = (np.sin(age / 15) + 0.1 * bmi + (ward == "b") - smokes + random.normal(size=rows)).round(3)
    return pd.DataFrame(
        {
            "y": y,
            "died": (y + random.logistic(size=rows) > 2.5) * 1,
            "visits": random.poisson(2, rows),
            "age.years": age,
            "bmi": np.where(random.rand(rows) < 0.05, np.nan, bmi),
            "ward": ward,
            "sex": random.choice(["F", "M"], rows),
            "class": random.randint(1, 5, rows),
            "smokes": np.where(smokes, "TRUE", "FALSE"),
            "admit": admit.astype(str),
            "leave": (admit + stay).astype(str),
            "site": np.arange(rows) * 3 // rows,
        }
    )
