"""What both ends of a description share: the sites' reports, and the layout of the sums."""

from functools import cached_property
from typing import Annotated, Literal

from pydantic import BaseModel, Field, ValidationError

from fedlsq.solvers.errors import InputError

MOST_LEVELS = 50
Count = Annotated[int, Field(ge=0)]
Kind = Literal["number", "text", "boolean", "empty", "unreadable"]


class ColumnReport(BaseModel, strict=True):
    kind: Kind
    # Those with a value. None where they are too few to tell.
    rows: Count | None = None
    # Those with enough rows. None for numbers, and where there are too many.
    levels: list[str] | None = None
    fault: str = ""


class TableReport(BaseModel, strict=True):
    rows: Count
    columns: dict[str, ColumnReport]
    groups: list[str]
    # Each column that was asked for and is not there, with the nearest name.
    absent: dict[str, list[str]]
    notes: list[str]


class Withheld(BaseModel, strict=True):
    """What a site's limits take out of a layout."""

    columns: list[str]
    by_group: list[str]
    levels: dict[str, list[str]]


class Layout(BaseModel, frozen=True, strict=True, extra="forbid"):
    """It takes the place of a design in a request."""

    # The columns, each with the levels to count, or None for numbers.
    described: dict[str, tuple[str, ...] | None]
    by: str | None = None
    groups: tuple[str, ...] = Field(default=(), max_length=MOST_LEVELS)
    # Those that are described in each group too.
    by_group: tuple[str, ...] = ()

    @cached_property
    def cells(self) -> list[tuple[str, str | None]]:
        """A column, with a group or with None for all rows."""
        groups = {name: self.groups if name in self.by_group else () for name in self.described}
        return [(name, group) for name in self.described for group in (None, *groups[name])]

    @property
    def number_cells(self) -> list[tuple[str, str | None]]:
        return [cell for cell in self.cells if self.described[cell[0]] is None]

    @property
    def counted(self) -> list[tuple[str | None, str | None, str | None]]:
        """The column, group and level of each count. None stands for any."""
        counted: list[tuple[str | None, str | None, str | None]]
        counted = [(None, group, None) for group in (None, *self.groups)]
        return counted + [
            (name, group, level)
            for name, group in self.cells
            for level in (None, *(self.described[name] or ()))
        ]


def read_layout(text: object) -> Layout:
    try:
        return Layout.model_validate_json(text if isinstance(text, str) else "")
    except ValidationError as error:
        raise InputError("the layout is not valid, or comes from another version of fedlsq") from error
