"""The rows of a site's table that a description is of, and their weights."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from fedlsq.shards.columns import Columns
from fedlsq.shards.description.columns import read_column
from fedlsq.shards.description.layout import NO_VALUE
from fedlsq.shards.disclosure.guarded_table import GuardedTable
from fedlsq.shards.disclosure.limits import Limits
from fedlsq.shards.disclosure.pool import Pooling
from fedlsq.shards.disclosure.statement import Stretch
from fedlsq.shards.formulas.design import Design, read_design
from fedlsq.shards.formulas.row_choice import is_row_choice
from fedlsq.shards.names import quoted
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array


class View(NamedTuple):
    """Some rows whose figures a description would show, by itself or by subtraction from another."""

    rows: Array
    # Set if it is their weighted figures that are to be judged. It has an entry for each row of the table.
    weights: Array | None
    # Whether these are the rows that the description leaves out.
    is_left_out: bool

    def groups(self, groups: dict[str, Array]) -> dict[str, Array]:
        """Those of these rows' groups that are to be judged.

        That a few of the rows left out lack the column to describe by is chance. If the groups of all the
        rows are asked for too, it is for the study's memory to compare the two.
        """
        if self.is_left_out and NO_VALUE in groups:
            return groups | {NO_VALUE: np.zeros_like(self.rows)}
        return groups

    def limits(self, limits: Limits) -> Limits:
        """The limits that hold for these rows. As in a fit, fewer than --min-rows may be left out."""
        return replace(limits, min_rows=0) if self.is_left_out else limits


class RowSets(Protocol):
    """The sets of rows that a choice of rows forms, in the whole table."""

    # As this site alone would state them.
    own: Stretch

    def shared(self) -> Stretch:
        """As every member of a pool forms them alike, before they have compared their weights."""

    def finally_shared(self, members: int) -> Pooling[Stretch]:
        """The same, with the rows of each weight if the members have just two weights between them."""


# Finds the sets that a `row_choice` design forms in a table.
Chooser = Callable[[Columns, Design], RowSets]


class _AllRows:
    """The `RowSets` of a description that has no subset and no weights."""

    def __init__(self, table: Columns) -> None:
        nobody = np.zeros(sum(map(len, table.chunks([]))), bool)
        self.own = Stretch(used=~nobody, lacking=nobody, kept_despite_gap=nobody, groupings=[])

    def shared(self) -> Stretch:
        return self.own

    def finally_shared(self, members: int) -> Pooling[Stretch]:
        yield from ()
        return self.own


class Selection:
    """The rows that a `row_choice` design picks, given as it was sent. Without one, those are all the rows.

    Attributes:
        sets: The sets of rows that the choice forms.
        rows: For each row of the table, whether it is described.
        weights: For each row of the table its weight, or NaN. None if there are no weights.
        lacks_weight: The rows whose weight is missing. As in a fit, that is an accident and no choice.
    """

    def __init__(self, guarded: GuardedTable, text: str | None, choose: Chooser) -> None:
        self.text = text
        design = self._design = None if text is None else _allowed_design(guarded, text)
        self.weights: Array | None = None
        if design is not None and design.weights is not None:
            self.weights = _read_weights(guarded, design.weights)
        self.sets: RowSets = _AllRows(guarded.table) if design is None else choose(guarded.table, design)
        self.rows = self.sets.own.used
        self.lacks_weight = np.zeros_like(self.rows) if self.weights is None else np.isnan(self.weights)

    def further_views(self) -> Iterator[View]:
        """What is to be judged besides the plain figures of the described rows.

        A description of all the rows, less this one, describes the rows that the analyst has left out.
        """
        if self._design is None:
            return
        yield View(~self.rows & ~self.lacks_weight, None, is_left_out=True)
        if self.weights is not None:
            yield View(self.rows, self.weights, is_left_out=False)
            if self._design.subset is not None:
                yield View(~self.rows & (self.weights > 0), self.weights, is_left_out=True)


def _allowed_design(guarded: GuardedTable, text: str) -> Design:
    design = read_design(text)
    if not is_row_choice(design):
        raise InputError("the description's choice of rows is not valid")
    guarded.check_design(design)
    return design


def _read_weights(guarded: GuardedTable, name: str) -> Array:
    """Read the weights of all the rows, so that an error says nothing of the subset's."""
    column = read_column(guarded.table, name)
    if column.kind not in ("number", "empty"):
        raise InputError(f"the weights in column {quoted(name)} are text")
    if (column.values < 0).any():
        raise InputError(f"a weight in column {quoted(name)} is negative")
    return column.values
