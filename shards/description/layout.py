"""What both ends of a description share: the sites' reports, and the layout of the sums."""

from functools import cached_property
from typing import Annotated, Literal

from pydantic import BaseModel, Field, ValidationError

from fedlsq.solvers.errors import InputError

MOST_LEVELS = 50
# The group of the rows that have no value in the column to describe by.
NO_VALUE = "(missing)"
# With a subset or weights, the question for the columns holds the layout's `row_choice` under this name.
ROW_CHOICE = "row_choice"
Count = Annotated[int, Field(ge=0)]
Kind = Literal["number", "text", "boolean", "empty", "unreadable"]


class ColumnReport(BaseModel, strict=True):
    """What a site says of one of its columns."""

    kind: Kind
    # How many rows have a value. None if they are too few to tell.
    rows: Count | None = None
    # The levels that have enough rows. None for numbers, and if there are too many levels.
    levels: list[str] | None = None
    # The levels that are too rare to be named at any one member of a pool, but not at all of them together.
    levels_of_pool: list[str] = Field(default_factory=list)
    fault: str = ""


class TableReport(BaseModel, strict=True):
    """A site's first answer in a description."""

    rows: Count
    columns: dict[str, ColumnReport]
    groups: list[str]
    # Each column that was asked for and is not there, with the nearest name.
    absent: dict[str, list[str]]
    notes: list[str]
    # With --pool-limits, a site gives no count here, and `rows` reads 0.
    withholds_counts: bool = False


class WithheldCells(BaseModel, strict=True):
    """What a site withholds of one column in the groups."""

    # The groups in which it withholds all figures, and those in which it withholds just the quartiles.
    groups: list[str] = Field(default_factory=list)
    quartiles: list[str] = Field(default_factory=list)
    # For a group, the levels whose counts it withholds.
    levels: dict[str, list[str]] = Field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.groups or self.quartiles or self.levels)

    def covers(self, other: "WithheldCells") -> bool:
        """Whether this withholds everything that `other` does."""
        for group, levels in other.levels.items():
            if group not in self.levels or not set(levels) <= set(self.levels[group]):
                return False
        return set(other.groups) <= set(self.groups) and set(other.quartiles) <= set(self.quartiles)

    def __or__(self, other: "WithheldCells") -> "WithheldCells":
        levels = {
            group: sorted({*self.levels.get(group, ()), *other.levels.get(group, ())})
            for group in sorted({*self.levels, *other.levels})
        }
        return WithheldCells(
            groups=sorted({*self.groups, *other.groups}),
            quartiles=sorted({*self.quartiles, *other.quartiles}),
            levels=levels,
        )


class Withheld(BaseModel, strict=True):
    """What a site's limits take out of a layout."""

    columns: list[str]
    # The columns of which something is withheld in a group. With fedlsq 0.2 at any end, all their groups are.
    by_group: list[str]
    levels: dict[str, list[str]]
    # What exactly is withheld of each of those columns. A site of 0.2 does not say.
    cells: dict[str, WithheldCells] | None = None
    # Whether counts below thresholds hide the site's most extreme values. A site of 0.2 does not say.
    hides_extremes: bool | None = None
    # From a site that withheld its counts at first: its rows, if the pool's verdict lets it say.
    rows: Count | None = None
    # From any member of a pool: the groups in which no member has a row.
    empty_groups: list[str] = Field(default_factory=list)
    # Whether this is what the total over the pool calls for, and not the site's own rows.
    is_on_total: bool = False

    def __or__(self, other: "Withheld") -> "Withheld":
        """Withhold what either does. The other fields are this one's."""
        columns = list(dict.fromkeys([*self.columns, *other.columns]))
        levels = {
            name: sorted({*self.levels.get(name, ()), *other.levels.get(name, ())})
            for name in {**self.levels, **other.levels}
        }
        cells = dict(self.cells or {})
        for name, own in (other.cells or {}).items():
            cells[name] = cells.get(name, WithheldCells()) | own
        cells = {name: own for name, own in cells.items() if name not in columns}
        return self.model_copy(
            update={"columns": columns, "by_group": list(cells), "levels": levels, "cells": cells}
        )

    def named_in(self, layout: "Layout") -> "Withheld":
        """Leave out the groups and levels that a layout lacks, since their names may not leave the site."""
        cells = {}
        for name, own in (self.cells or {}).items():
            counted = layout.described[name] or ()
            levels = {
                group: [level for level in own.levels.get(group, ()) if level in counted]
                for group in layout.groups
            }
            cells[name] = WithheldCells(
                groups=[group for group in own.groups if group in layout.groups],
                quartiles=[group for group in own.quartiles if group in layout.groups],
                levels={group: each for group, each in levels.items() if each},
            )
        cells = {name: own for name, own in cells.items() if own}
        return self.model_copy(update={"by_group": list(cells), "cells": cells})


class Layout(BaseModel, frozen=True, strict=True, extra="forbid"):
    """Which figures a description adds up. It takes the place of a design in a request."""

    # The columns, each with the levels to count, or None for numbers.
    described: dict[str, tuple[str, ...] | None]
    by: str | None = None
    groups: tuple[str, ...] = Field(default=(), max_length=MOST_LEVELS + 1)
    # The columns that are described in each group too, and what is left out of those.
    by_group: tuple[str, ...] = ()
    left_out: dict[str, WithheldCells] = Field(default_factory=dict)
    # The columns in which different Unicode forms of a level are one level.
    folded: tuple[str, ...] = ()
    # With a subset or weights: the design that chooses and weighs the rows, as it is sent. See `row_choice`.
    row_choice: str | None = None

    def sent(self) -> str:
        """The layout as text. A site of fedlsq 0.2 can read it if the last three fields are not set."""
        return self.model_dump_json(
            exclude={name for name in ("left_out", "folded", "row_choice") if not getattr(self, name)}
        )

    def is_part_of(self, draft: "Layout") -> bool:
        """Whether it has no figure that a draft lacks."""
        for name, levels in self.described.items():
            if name not in draft.described or (levels is None) != (draft.described[name] is None):
                return False
            if not set(levels or ()) <= set(draft.described[name] or ()):
                return False
        if (self.by, self.folded, self.row_choice) != (draft.by, draft.folded, draft.row_choice):
            return False
        return set(self.groups) <= set(draft.groups) and set(self.by_group) <= set(draft.by_group)

    def left_out_of(self, name: str) -> WithheldCells:
        return self.left_out.get(name) or WithheldCells()

    @cached_property
    def cells(self) -> list[tuple[str, str | None]]:
        """Each column with None for all rows, and then with each group that it is described in."""
        cells: list[tuple[str, str | None]] = []
        for name in self.described:
            cells.append((name, None))
            if name in self.by_group:
                cells += [
                    (name, group) for group in self.groups if group not in self.left_out_of(name).groups
                ]
        return cells

    @property
    def number_cells(self) -> list[tuple[str, str | None]]:
        return [cell for cell in self.cells if self.described[cell[0]] is None]

    @property
    def has_quartiles(self) -> list[bool]:
        """For each of the `number_cells`, whether its quartiles are to be found."""
        return [group not in self.left_out_of(name).quartiles for name, group in self.number_cells]

    @property
    def counted(self) -> list[tuple[str | None, str | None, str | None]]:
        """The column, group and level of each count. None stands for any."""
        counted: list[tuple[str | None, str | None, str | None]]
        counted = [(None, group, None) for group in (None, *self.groups)]
        for name, group in self.cells:
            left_out = () if group is None else self.left_out_of(name).levels.get(group, ())
            counted.append((name, group, None))
            counted += [(name, group, level) for level in self.described[name] or () if level not in left_out]
        return counted


def read_layout(text: object) -> Layout:
    try:
        return Layout.model_validate_json(text if isinstance(text, str) else "")
    except ValidationError as error:
        raise InputError("the layout is not valid, or comes from another version of fedlsq") from error
