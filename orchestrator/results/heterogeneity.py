"""The heterogeneity of a fitted model as a table, and each site's estimates with their intervals."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import scipy.special

from fedlsq.orchestrator.results.estimates import Estimates
from fedlsq.orchestrator.results.layout import aligned
from fedlsq.solvers.models.heterogeneity import Heterogeneity
from fedlsq.solvers.models.number_format import number, p_value, stated_p_value

CAPTION = "heterogeneity of the sites' own estimates"
ALL_SITES = "all sites"
_NORMAL_QUANTILE = -float(scipy.special.ndtri(0.025))


class SiteEstimate(NamedTuple):
    """One row of a forest plot by site: a coefficient or its ratio, with its 95% interval."""

    # None for the fit of all the sites together.
    site: str | None
    rows: int | None
    value: float
    low: float
    high: float


def heterogeneity_table(
    by_term: Mapping[str, Heterogeneity],
    figure: Callable[[float], str] = lambda value: number(value, 4),
    probability: Callable[[float], str] = p_value,
) -> list[list[str]]:
    """A header, and a row for each term."""
    rows = [["term", "sites", "Q", "p", "I²", "τ²"]]
    for term, own in by_term.items():
        cells = ["-"] * 4
        if own.q is not None and own.p_value is not None and own.tau_squared is not None:
            cells = [figure(own.q), probability(own.p_value), f"{own.i_squared:.0%}", figure(own.tau_squared)]
        rows.append([term, f"{own.sites:,}", *cells])
    return rows


def in_a_line(own: Heterogeneity) -> str:
    """One term's figures, for the caption of its plot."""
    if own.q is None or own.p_value is None:
        return "no heterogeneity is computed"
    test = f"Q({own.sites - 1}) = {number(own.q, 3)}, {stated_p_value(own.p_value)}"
    return f"I² = {own.i_squared:.0%}, τ² = {number(own.tau_squared, 3)}, {test}"


def heterogeneity_lines(by_term: Mapping[str, Heterogeneity] | None) -> list[str]:
    """The part of a summary that shows the heterogeneity. It is empty for a fit without it."""
    if not by_term:
        return []
    table = heterogeneity_table(by_term)
    lines = ["", CAPTION, *aligned(table)]
    sites = list(dict.fromkeys(site for own in by_term.values() for site in own.estimates or ()))
    if sites:
        rows = [["estimate (std error) at", *by_term]]
        rows += [[site, *(_with_error(own, site) for own in by_term.values())] for site in sites]
        # The longer side runs down the page.
        is_wide = len(by_term) > len(sites)
        lines += ["", *aligned([list(each) for each in zip(*rows, strict=True)] if is_wide else rows)]
    return lines


def _with_error(own: Heterogeneity, site: str) -> str:
    if own.estimates is None or own.std_errors is None or site not in own.estimates:
        return "-"
    return f"{number(own.estimates[site], 4)} ({number(own.std_errors[site], 3)})"


def estimates_by_site(model: Estimates) -> dict[str, list[SiteEstimate]]:
    """For each term but the intercept: each site's estimate, and then that of all. Empty under masks.

    They are ratios where the model has those. A site's interval is from the normal distribution.
    """
    by_term = {term: own for term, own in (model.heterogeneity or {}).items() if own.estimates}
    intercepts = model.design.intercept_names()
    limits = model.conf_int()
    found = {}
    for term in [term for term in by_term if term not in intercepts] or by_term:
        own, rows = by_term[term], []
        for site, value in (own.estimates or {}).items():
            reach, counts = _NORMAL_QUANTILE * (own.std_errors or {})[site], model.site_rows[site]
            rows.append(
                SiteEstimate(
                    site, None if counts is None else counts.used, value, value - reach, value + reach
                )
            )
        if np.isfinite(limits.loc[term]).all():
            rows.append(SiteEstimate(None, model.nobs, model.params[term], limits[0][term], limits[1][term]))
        found[term] = rows if model._ratio_name is None else list(map(_as_ratio, rows))
    return found


@np.errstate(over="ignore")
def _as_ratio(row: SiteEstimate) -> SiteEstimate:
    value, low, high = np.exp([row.value, row.low, row.high]).tolist()
    return row._replace(value=value, low=low, high=high)
