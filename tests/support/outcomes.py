"""Generated patients with an outcome for each kind of model."""

import numpy as np

from support.regression import patients


def outcomes(rows=300, seed=0):
    """Add yes-or-no outcomes, counts, costs, survival times and repeated scores to `patients`."""
    frame, random = patients(rows, seed), np.random.default_rng([seed, 1])
    eta = 0.5 * frame.x - 0.2 * frame.z + 0.4 * (frame.g == "b")
    entry, wait = random.uniform(0, 1, rows), random.exponential(np.exp(-eta))
    person = np.arange(rows) // 4
    return frame.assign(
        ill=(random.uniform(size=rows) < 1 / (1 + np.exp(-eta))) * 1,
        rare=(random.uniform(size=rows) < 0.2 * np.exp(eta / 3)) * 1,
        count=random.poisson(6 + 1.5 * eta),
        hits=random.binomial(frame.k + 2, 1 / (1 + np.exp(-eta))),
        cost=random.gamma(4, (5 + eta) / 4),
        entry=entry.round(1),
        time=(entry + wait).round(1) + 0.1,
        status=(random.uniform(size=rows) < 0.7) * 1,
        person=person,
        score=frame.y + random.normal(size=rows)[person],
    )
