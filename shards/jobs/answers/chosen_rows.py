"""The sets of rows that a subset and weights form by themselves, as a fit would state them."""

from fedlsq.shards.columns import Columns
from fedlsq.shards.disclosure.pool import Pooling
from fedlsq.shards.disclosure.statement import Stretch
from fedlsq.shards.formulas.design import Design
from fedlsq.shards.jobs.answers.fit_groupings import FitGroupings
from fedlsq.shards.jobs.answers.fit_statement import FitStatement


class ChosenRows:
    """The `RowSets` of a `row_choice` design on one table."""

    def __init__(self, table: Columns, design: Design) -> None:
        self._table = table
        self._design = design
        statement = FitStatement(table, design)
        self._distinct_values = statement.distinct_values
        self.own = statement.whole()

    def shared(self) -> Stretch:
        return self._stated(FitGroupings(self._design))

    def finally_shared(self, members: int) -> Pooling[Stretch]:
        groupings = FitGroupings(self._design)
        if self._design.weights is not None:
            yield from groupings.share_values(self._distinct_values, members)
        return self._stated(groupings)

    def _stated(self, groupings: FitGroupings) -> Stretch:
        return FitStatement(self._table, self._design, groupings=groupings).whole()
