"""Cochran's Q, I², and DerSimonian and Laird's τ², for the sites' own estimates of each coefficient."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.special

from fedlsq.solvers.exchange import Array, Request, Slot, Steps, Sums
from fedlsq.solvers.models.fitting import Fitting
from fedlsq.solvers.releases import added_in
from fedlsq.solvers.sums.heterogeneity import (
    COV_TYPE,
    MODEL_OPTIONS,
    SITES,
    heterogeneity_sums,
    own_estimates,
)

FIT_ALONE = added_in("0.3", "fit a model by itself, for --heterogeneity")
_SUMS = ("weights", "weighted_distances", "weighted_squares", "squared_weights")


@dataclass(frozen=True)
class Heterogeneity:
    """How far the sites' own estimates of one coefficient differ. A figure that is not computed is None."""

    sites: int
    """How many sites have an estimate of their own. The figures need two."""
    q: float | None = None
    """Cochran's Q, on one degree of freedom less than `sites`."""
    p_value: float | None = None
    """The p-value of Q."""
    i_squared: float | None = None
    """The share of the estimates' spread that is beyond chance, from 0 to 1."""
    tau_squared: float | None = None
    """DerSimonian and Laird's estimate of the coefficient's variance between sites."""
    estimates: dict[str, float] | None = None
    """Each of those sites' estimate. It is None under masks."""
    std_errors: dict[str, float] | None = None
    """The standard errors of `estimates`."""
    withheld: bool = False
    """Whether sites with `--pool-limits` keep the figures back, because only two of them have an estimate."""


def heterogeneity(
    fitting: Fitting, x: Array, errors: Array, named_sites: Sequence[str] | None
) -> Steps[list[Heterogeneity]]:
    """Compare the sites on each coefficient, given the fit of them all. There, NaN marks an aliased one.

    A coefficient that has no finite error is not compared. With `named_sites`, each site's own estimates are
    asked for too, which a site refuses under masks.
    """
    size = len(x)
    options = {COV_TYPE: fitting.cov_type, MODEL_OPTIONS: json.dumps(sorted(fitting.own_options))}

    def request(operation: str, slots: dict[str, Slot], **arrays: Array) -> Request:
        plain = fitting.problem.request(operation, slots, aliased=np.isnan(x).astype(float), **arrays)
        return replace(plain, options=options, needs=(FIT_ALONE, *plain.needs))

    # The sites are counted first, since the sums of a single one would be its own estimate, and of no use.
    nothing = np.zeros(size)
    slots = dict.fromkeys(("sites", "withholding"), Slot((size,)))
    total = yield request(heterogeneity_sums.name, slots, centres=nothing, scales=nothing)
    counts = np.rint(total["sites"]).astype(int)
    is_withheld = (counts > 1) & (total["withholding"] > 0.5)
    found = [Heterogeneity(int(counts[at]), withheld=bool(is_withheld[at])) for at in range(size)]
    is_compared = (counts > 1) & ~is_withheld & (errors > 0) & np.isfinite(errors)
    if is_compared.any():
        # Measured from the common estimate, and in its errors, the sums neither cancel nor overflow.
        centres, scales = np.where(is_compared, x, 0.0), np.where(is_compared, errors, 0.0)
        slots = dict.fromkeys(_SUMS, Slot((size,)))
        total = yield request(heterogeneity_sums.name, slots, centres=centres, scales=scales)
        for at in np.flatnonzero(is_compared).tolist():
            found[at] = _from_sums(found[at].sites, {name: total[name][at] for name in _SUMS}, scales[at])
    if named_sites is None:
        return found

    slots = dict.fromkeys(("estimates", "std_errors"), Slot((len(named_sites), size)))
    options = options | {SITES: json.dumps(list(named_sites))}
    total = yield request(own_estimates.name, slots)
    for at, own in enumerate(found):
        rows = np.flatnonzero(total["std_errors"][:, at]).tolist()
        by_site = {name: {named_sites[row]: float(total[name][row, at]) for row in rows} for name in slots}
        found[at] = replace(own, estimates=by_site["estimates"], std_errors=by_site["std_errors"])
    return found


def _from_sums(sites: int, sums: Sums, scale: float) -> Heterogeneity:
    weight, distance, squares, squared_weight = (float(sums[name]) for name in _SUMS)
    spread_of_weights = weight - squared_weight / weight if weight else math.nan
    if not spread_of_weights > 0:
        # One site has all the weight, as far as double precision can tell.
        return Heterogeneity(sites)
    q = max(squares - distance**2 / weight, 0.0)
    excess = max(q - (sites - 1), 0.0)
    return Heterogeneity(
        sites,
        q=q,
        p_value=float(scipy.special.chdtrc(sites - 1, q)),
        i_squared=excess / q if excess else 0.0,
        tau_squared=float(excess / spread_of_weights * scale**2),
    )
