"""`describe --tests`: compare the groups of each column.

Nothing but a column's published figures goes in, and the sites are asked nothing more. So a p-value or a
difference cannot give away a figure that is withheld.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fedlsq.orchestrator.results.description import Column, Figures
from fedlsq.shards.description.layout import NO_VALUE
from fedlsq.shards.names import listed
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.models.descriptive.group_tests import NoTestError, compare_counts, compare_means
from fedlsq.solvers.models.descriptive.standardised_difference import (
    Moments,
    average_over_pairs,
    difference_of_means,
    difference_of_shares,
)

_WEIGHTS = (
    "there are no p-values, as the usual tests do not hold for weighted rows: "
    "judge by the standardised differences, or use a weighted fit with --cov HC0"
)
# A deviation that is this small beside the mean is the rounding of values that are all the same.
_ROUNDING = 1e-14
_MOST_NAMED = 20


def with_tests(columns: Mapping[str, Column], is_weighted: bool) -> tuple[dict[str, Column], list[str]]:
    """Return the columns with their tests and differences, and warnings that name what is not computed."""
    tested = {}
    names_by_gap: dict[tuple[str, str], list[str]] = defaultdict(list)
    for name, column in columns.items():
        fields: dict[str, Any] = {"test": None, "p_value": None, "smd": None}
        try:
            groups = _groups_to_compare(column)
        except NoTestError as cause:
            gaps = {"p-value or standardised difference": str(cause)}
        else:
            gaps = _compare(column, groups, is_weighted, fields)
        for gap in gaps.items():
            names_by_gap[gap].append(name)
        tested[name] = column.model_copy(update=fields)
    warnings = [
        f"there is no {what} for {listed(names, _MOST_NAMED)}, as {cause}"
        for (what, cause), names in names_by_gap.items()
    ]
    if is_weighted:
        warnings.append(_WEIGHTS)
    return tested, warnings


def _groups_to_compare(column: Column) -> list[Figures]:
    """The groups that have values. As in R, the rows that lack the column of --by are no group."""
    groups = [figures for group, figures in column.groups.items() if group != NO_VALUE and figures.rows != 0]
    if column.kind != "number" and column.levels is None:
        raise NoTestError("the values are not counted")
    if not all(map(_is_whole, groups)):
        raise NoTestError("some figures are withheld")
    if len(groups) < 2:
        raise NoTestError("fewer than two groups have values")
    return groups


def _is_whole(figures: Figures) -> bool:
    if figures.kind == "number":
        return figures.mean is not None
    counts = list((figures.levels or {}).values())
    # A level may be too rare even to be named.
    return None not in counts and sum(filter(None, counts)) == figures.rows


def _compare(
    column: Column, groups: Sequence[Figures], is_weighted: bool, fields: dict[str, Any]
) -> dict[str, str]:
    """Fill in the `fields` that can be computed, and return why each of the others cannot."""
    is_counted = column.kind != "number" or column.ones is not None
    if is_counted:
        fields["smd"] = average_over_pairs(list(map(_shares, groups)), difference_of_shares)
    else:
        fields["smd"] = average_over_pairs(list(map(_moments, groups)), difference_of_means)
    gaps = {}
    if fields["smd"] is None:
        gaps["standardised difference"] = "there is no spread to divide by"
    if is_weighted:
        return gaps
    try:
        if is_counted:
            test = compare_counts(np.array(list(map(_counts, groups))))
        else:
            test = compare_means([each.rows or 0 for each in groups], list(map(_moments, groups)))
        fields["test"], fields["p_value"] = test
    except NoTestError as cause:
        gaps["p-value"] = str(cause)
    return gaps


def _moments(figures: Figures) -> Moments:
    mean = figures.mean or 0.0
    if figures.std is None:
        return Moments(mean, np.nan)
    if figures.std <= _ROUNDING * abs(mean):
        # Equal values must have equal means, whatever their number.
        return Moments(float(f"{mean:.13g}"), 0.0)
    return Moments(mean, figures.std**2)


def _counts(figures: Figures) -> list[int]:
    if figures.ones is not None:
        return [(figures.rows or 0) - figures.ones, figures.ones]
    return [count or 0 for count in (figures.levels or {}).values()]


def _shares(figures: Figures) -> Array:
    if figures.ones is not None:
        return np.array([1 - (figures.mean or 0.0), figures.mean])
    return np.array([figures.share(level) for level in figures.levels or {}])
