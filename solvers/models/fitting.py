"""What every kind of model is given to fit with, and what it gives back."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from fedlsq.solvers.exchange import Array
from fedlsq.solvers.journal import Journal
from fedlsq.solvers.methods.solution import Solution
from fedlsq.solvers.options import Options
from fedlsq.solvers.problem import Problem
from fedlsq.solvers.releases import reason_to_go_without, release_has


@dataclass(frozen=True)
class Fitting:
    """One fit as the server knows it before any sum is taken."""

    problem: Problem
    options: Options
    journal: Journal
    link: str
    cov_type: str
    # Those of the kind's `own_options` that the analyst has set, by name.
    own_options: Mapping[str, Any]
    # The name of each column of the design, and the columns that each term of the formula has.
    column_names: list[str]
    columns_by_term: Mapping[str, range]
    # Columns that add up to 1 in every row, such as the intercept alone. Empty if the design shows none.
    constant_columns: list[int]
    # Whether the formula has an intercept. `y ~ 0 + sex` has constant columns, but no intercept.
    has_intercept: bool
    rows: int
    sites_with_rows: int
    # Whether a column says which rows form a cluster. If not, each site is one.
    has_cluster_column: bool
    # Each site's release, if it is new enough to say.
    site_releases: Mapping[str, str | None]
    # The step of the grid to which survival times are rounded, if they are.
    every: float | None = None
    # The levels of a response that is a category, in their order.
    levels: tuple[str, ...] = ()
    has_offset: bool = False
    # With random slopes, the columns that have random effects, in blocks of those that are correlated.
    random_columns: list[list[int]] = field(default_factory=list)

    def why_sites_cannot(self, need: str) -> str | None:
        """Name the sites that lack an ability that the fit can do without, or give None if all have it."""
        older = [site for site, release in self.site_releases.items() if not release_has(release, need)]
        return reason_to_go_without(older, need) if older else None


@dataclass
class Inference:
    """A fitted model's coefficients, with all that its standard errors and its summary need."""

    # Aliased coefficients are 0 in `solution.x`.
    solution: Solution
    # These three list positions in x. A separated coefficient is infinite.
    aliased: list[int] = field(default_factory=list)
    nearly_dependent: list[int] = field(default_factory=list)
    separated: list[int] = field(default_factory=list)
    # Whether the likelihood is at its highest: at a maximum, or as near as it gets where some are infinite.
    is_at_top: bool = False
    # How many coefficients were estimated: the rank, or with a ridge the trace of the hat matrix.
    parameters: float = math.nan
    # L, where LLᵀ is the covariance. Tests that are made from L lose half as many digits as from LLᵀ.
    covariance_factor: Array | None = None
    clusters: int | None = None
    # Further figures, under the names that they have in the fitted model.
    figures: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
