"""Generated survival data, with the cases that are hard for curves on a grid."""

import numpy as np
import pandas as pd


def followed_up(seed, rows=300, sites=3):
    """Ordinary patients: two arms, times in whole days, much censoring, and two kinds of event."""
    random = np.random.default_rng(seed)
    arm, age = random.choice(["drug", "usual"], rows), random.normal(60, 10, rows).round(1)
    event = random.exponential(600 * np.exp(0.5 * (arm == "drug") - 0.03 * (age - 60)))
    censoring = random.uniform(100, 1000, rows)
    time = np.ceil(np.minimum(event, censoring))
    return pd.DataFrame(
        {
            "site": [f"s{at % sites}" for at in range(rows)],
            "arm": arm,
            "age": age,
            "entry": np.floor(time * random.uniform(0, 0.8, rows)),
            "time": time,
            "status": (event <= censoring) * 1,
            "outcome": np.where(event <= censoring, random.choice(["death", "relapse"], rows), "alive"),
            "w": random.uniform(0.5, 3, rows).round(3),
        }
    )


def by_site(frame):
    return {name: rows.drop(columns="site") for name, rows in frame.groupby("site")}


def hard_case(seed):
    """A table, and what to ask of it. The seed's low bits choose late entry, weights and competing events."""
    random = np.random.default_rng([seed, 1])
    rows = int(random.choice([30, 80, 400]))
    frame = followed_up(seed, rows)
    frame["arm"] = random.choice(["a", "b", "c"][: random.integers(2, 4)], rows)
    if random.random() < 0.5:
        # Heavy ties, which also lie on the grid.
        frame["time"] = np.ceil(frame.time / 100) * 100
    if random.random() < 0.4:
        # Intervals in which nothing happens.
        frame["time"] += 700 * (frame.time > 400)
    if random.random() < 0.3:
        frame.loc[frame.arm == "b", ["status", "outcome"]] = 0, "alive"
    if random.random() < 0.3:
        # A group whose curve falls to zero.
        frame.loc[(frame.arm == "a") & (frame.status == 0), ["status", "outcome"]] = 1, "death"
    if random.random() < 0.4:
        frame = frame[(frame.site != "s0") | (frame.arm != "a")].copy()
    if random.random() < 0.4:
        frame["w"] = np.exp(random.normal(0, 3, len(frame)))
    is_late, is_weighted, is_competing = (bool(seed >> bit & 1) for bit in range(3))
    if not is_late and random.random() < 0.3:
        frame.loc[frame.index[:2], "time"] = 0
    asked = {"every": float(random.choice([20, 50, 200])), "late": is_late, "weighted": is_weighted}
    return frame, asked | {"competing": is_competing, "until": 400.0 if random.random() < 0.4 else None}
