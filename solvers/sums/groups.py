"""What a site adds up for a random intercept."""

import numpy as np

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Request, Sums
from fedlsq.solvers.sums.regression import by_code, of_table
from fedlsq.solvers.sums.rows import Rows


def group_sums(rows: Rows, request: Request) -> Sums:
    """With Z = [AW, b − Ax] and V = I + θ·(same group): ZᵀV⁻¹Z and log det V, with two derivatives."""
    table, x, w = of_table(rows), request.arrays["x"], request.arrays["w"]
    if not (ratio := float(request.arrays["ratio"][0])) >= 0:
        raise InputError("a ratio of variances cannot be negative")
    codes = table.codes("group")
    sizes, sums = np.zeros(codes.max() + 1), np.zeros((codes.max() + 1, w.shape[1] + 1))
    within = np.zeros((sums.shape[1],) * 2)
    # Two passes, since a group's sum of squares less that of its mean would cancel.
    for has_means in (False, True):
        start = 0
        for a, b, root in table.weighted_blocks():
            z, own = np.column_stack([a @ w, b - a @ x]), codes[start : (start := start + len(b))]
            if has_means:
                z -= root[:, None] * (sums[own] / sizes[own, None])
                within += z.T @ z
            else:
                sums += by_code(own, z * root[:, None], len(sums))
                sizes += np.bincount(own, root**2, len(sizes))
    shrunk = 1 / (1 + sizes * ratio)
    return {
        "gram": within + (sums.T * shrunk / sizes) @ sums,
        "slope": -(sums.T * shrunk**2) @ sums,
        "bend": 2 * (sums.T * sizes * shrunk**3) @ sums,
        "log_det": np.array(
            [np.log1p(sizes * ratio).sum(), sizes @ shrunk, -np.square(sizes * shrunk).sum()]
        ),
        "groups": np.array(len(sizes)),
    }
