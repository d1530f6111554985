"""The warnings that a fit of any kind may give about its rows, its terms and its clusters."""

from collections.abc import Mapping

import numpy as np

from fedlsq.messages.text import name_some
from fedlsq.shards.formulas.design import Design
from fedlsq.shards.formulas.reports import Levels
from fedlsq.shards.formulas.server.report_warnings import gaps
from fedlsq.shards.names import quoted
from fedlsq.solvers.models.fitting import Fitting, Inference

# From this many clusters on, the normal distribution is close enough to t.
_MANY_CLUSTERS = 30


def row_warnings(reports: Mapping[str, Levels], rows_without_site: Mapping[str, int]) -> list[str]:
    """Warn of rows that belong to no site, and of sites that have no complete row."""
    warnings = []
    for column, count in rows_without_site.items():
        rows = "1 row" if count == 1 else f"{count:,} rows"
        warnings.append(f"{rows} dropped, with no site: column {quoted(column)} is empty there")
    empty_sites = [site for site, report in reports.items() if not report.may_have_rows]
    if empty_sites:
        warnings.append(
            f"no complete row, and so no part in the fit: {name_some(empty_sites)}{gaps(reports)}"
        )
    return warnings


def term_warnings(inference: Inference, design: Design) -> list[str]:
    """Warn of columns that are aliased, or nearly so."""
    names = design.coefficient_names()
    warnings = []
    if inference.aliased:
        aliased = name_some([names[at] for at in inference.aliased], 20)
        warnings.append(f"aliased with {design.kind.aliased_with}, and so left out: {aliased}")
    if inference.nearly_dependent:
        near = name_some([names[at] for at in inference.nearly_dependent], 20)
        warnings.append(
            f"nearly dependent, so their estimates may only reflect how the data was rounded: {near}. "
            "Leave one out, or centre a column before it is raised to a power"
        )
    return warnings


def cluster_warnings(inference: Inference, fitting: Fitting, use_t: bool) -> list[str]:
    """Warn where there are too few clusters for clustered errors to be trusted."""
    clusters = inference.clusters
    if clusters is None:
        return []
    slopes = int(np.nan_to_num(inference.parameters))
    if fitting.constant_columns:
        # A response with several levels has an intercept for each but one.
        slopes -= max(len(fitting.levels) - 1, 1)
    warnings = []
    if slopes >= clusters:
        units = "groups" if fitting.has_cluster_column else "sites"
        warnings.append(f"{clusters} {units} are too few clusters for the F test, or for reliable errors")
    if clusters < _MANY_CLUSTERS and not use_t:
        warnings.append(
            f"with {clusters} clusters, p-values and intervals from the normal are too small: "
            f"--use-t takes them from t({clusters - 1})"
        )
    return warnings
