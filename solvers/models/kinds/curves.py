"""What a design for survival curves declares. It is no regression, but its formula is read as one's is."""

from collections.abc import Mapping
from typing import Any

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Steps
from fedlsq.solvers.models.fitting import Fitting, Inference
from fedlsq.solvers.models.kind import FittedModel
from fedlsq.solvers.models.kinds.cox import Cox
from fedlsq.solvers.releases import added_in
from fedlsq.solvers.sums.declaration import Operation
from fedlsq.solvers.sums.regression import WeightedRows
from fedlsq.solvers.sums.survival.curves import CurveRows, curve_counts, log_rank_sums
from fedlsq.solvers.sums.survival.grid import follow_up, grid_extent


class Curves(Cox):
    """A Surv() response as Cox's model has it, with a curve for each combination of the factors' levels."""

    has_groups = True
    needs = (*Cox.needs, added_in("0.3", "count events for survival curves"))

    def event_coding(self, name: str, levels: list[str], reference: int, shown: str) -> tuple[str, str]:
        if len(levels) > 2:
            raise InputError(f"the status {name} has {shown}: say with --censored which stands for no event")
        return super().event_coding(name, levels, reference, shown)

    def rows(self, source: Any, link: str) -> CurveRows:
        return CurveRows(source)

    def operations(self, own_options: Mapping[str, Any]) -> tuple[Operation, ...]:
        return follow_up, grid_extent, curve_counts, log_rank_sums

    def rows_behind_sums(self, rows: WeightedRows) -> int:
        return rows.count

    def fit(self, fitting: Fitting) -> Steps[Inference]:
        raise InputError("curves have no coefficients to fit")

    def statistics(self, model: FittedModel) -> dict[str, str]:
        return {}
