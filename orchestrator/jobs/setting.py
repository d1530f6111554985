"""Where a job runs, as far as the job needs to know."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from fedlsq.solvers.exchange import Array
from fedlsq.solvers.methods.ipg_sparse import Factors


@dataclass(frozen=True)
class Setting:
    """What a job is told beside its spec. The defaults are those of a single run without masks."""

    # In a study, each site judges the final design before any site sends a sum.
    in_study: bool = False
    is_masked: bool = False
    # The sparse factors that a study keeps from one job to the next.
    factors: Factors | None = None
    # The solver's `truth`, `x0` and `k0`, where a single run has them.
    arrays: Mapping[str, Array | None] = field(default_factory=dict)
    # How many rows were dropped before there were sites, by the column that would have named their site.
    rows_without_site: Mapping[str, int] = field(default_factory=dict)
