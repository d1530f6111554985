"""What a site adds up for a linear model with a random intercept."""

from collections.abc import Iterator

import numpy as np

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Request, Sums
from fedlsq.solvers.sums.declaration import operation
from fedlsq.solvers.sums.regression import WeightedRows, by_code


@operation(WeightedRows, is_guarded=False)
def group_sums(rows: WeightedRows, request: Request) -> Sums:
    """ZᵀV⁻¹Z and log det V, each with its first two derivatives in θ, and the number of groups.

    Z is [AW, b − Ax]. V is the identity plus θ for each pair of rows in one group, and θ is the request's
    `ratio` of the groups' variance to the residual one.
    """
    ratio = float(request.arrays["ratio"][0])
    if not ratio >= 0:
        raise InputError("a ratio of variances cannot be negative")
    group_count = rows.codes("group").max() + 1
    width = request.arrays["w"].shape[1] + 1
    sizes = np.zeros(group_count)
    sums = np.zeros((group_count, width))
    for z, root, groups in _blocks(rows, request):
        sums += by_code(groups, z * root[:, None], group_count)
        sizes += np.bincount(groups, root**2, group_count)
    # A second pass, since a group's sum of squares less that of its mean would cancel.
    within = np.zeros((width, width))
    for z, root, groups in _blocks(rows, request):
        z -= root[:, None] * (sums[groups] / sizes[groups, None])
        within += z.T @ z
    shrunk = 1 / (1 + sizes * ratio)
    return {
        "gram": within + (sums.T * shrunk / sizes) @ sums,
        "slope": -(sums.T * shrunk**2) @ sums,
        "bend": 2 * (sums.T * sizes * shrunk**3) @ sums,
        "log_det": np.array(
            [np.log1p(sizes * ratio).sum(), sizes @ shrunk, -np.square(sizes * shrunk).sum()]
        ),
        "groups": np.array(group_count),
    }


def _blocks(rows: WeightedRows, request: Request) -> Iterator[tuple[Array, Array, Array]]:
    """Blocks of Z, with the roots of the rows' weights and the group of each row."""
    x, w = request.arrays["x"], request.arrays["w"]
    codes = rows.codes("group")
    start = 0
    for a, b, root in rows.weighted_blocks():
        yield np.column_stack([a @ w, b - a @ x]), root, codes[start : start + len(b)]
        start += len(b)
