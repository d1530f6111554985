"""What a site adds up so that the sites' own fits of a model can be compared.

A site that has no estimate of a coefficient adds zeros for it.
"""

import json

import numpy as np

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Request, Sums
from fedlsq.solvers.sums.declaration import Shows, operation
from fedlsq.solvers.sums.rows import OwnFit, Rows

# The options of a request: the kind of standard errors, the kind of model's own options as a list in JSON,
# and for `own_estimates` the sites' names, likewise.
COV_TYPE, MODEL_OPTIONS, SITES = "cov_type", "model_options", "sites"


def _own_fit(rows: Rows, request: Request) -> OwnFit:
    if rows.fit_alone is None:
        raise InputError("it has no fit of its own for this request")
    return rows.fit_alone(request)


def _has_estimates(rows: Rows, request: Request, judges_own_rows: bool) -> Array:
    return (_own_fit(rows, request).std_errors > 0).astype(np.int64)


# The site chooses the coefficients of its own fit, and guards those rounds itself.
@operation(Rows, is_guarded=False, counts_for_pool=_has_estimates)
def heterogeneity_sums(rows: Rows, request: Request) -> Sums:
    """For each coefficient: 1 if the site has an estimate b, and then w, wd, wd² and w².

    With the server's centre c and scale s, d is (b − c)/s and w is (s/se)². Whatever those two are, the sums
    tell no more than they do for c = 0 and s = 1. A scale of 0 asks for nothing but the 1.
    A site whose pool has too few estimates to hide its own adds zeros, and says so under "withholding".
    """
    _, estimates, errors, is_hidden = _own_fit(rows, request)
    centres, scales = request.arrays["centres"], request.arrays["scales"]
    has_estimate = errors > 0
    is_wanted = has_estimate & is_hidden & (scales > 0)
    weights = np.where(is_wanted, np.square(scales / errors), 0.0)
    distances = np.where(is_wanted, (estimates - centres) / scales, 0.0)
    return {
        "sites": has_estimate,
        "withholding": has_estimate & ~is_hidden,
        "weights": weights,
        "weighted_distances": weights * distances,
        "weighted_squares": weights * np.square(distances),
        "squared_weights": np.square(weights),
    }


@operation(Rows, shows=Shows.EACH_SITE, is_guarded=False)
def own_estimates(rows: Rows, request: Request) -> Sums:
    """The site's estimates and their standard errors, in its own row of a matrix with a row for each site."""
    site, estimates, errors, _ = _own_fit(rows, request)
    sites = json.loads(str(request.options[SITES]))
    is_own_row = np.array([name == site for name in sites])
    return {"estimates": np.outer(is_own_row, estimates), "std_errors": np.outer(is_own_row, errors)}
