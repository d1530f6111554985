"""What a site reports about its table, in answer to the three questions that lead to a design."""

from typing import Annotated, Literal

from pydantic import BaseModel, Field

from fedlsq.shards.names import quoted
from fedlsq.solvers.errors import InputError


class Names(BaseModel, strict=True):
    names: list[str]


class Kinds(BaseModel, strict=True):
    kinds: dict[str, Literal["number", "text", "boolean", "empty"]]
    # Each column that the site lacks, with the nearest name that it has.
    absent: dict[str, list[str]]
    # The first release sends none of the fields that have defaults.
    # Those of the question's `joined` texts that are names of columns here.
    joined: list[str] = Field(default_factory=list)
    # Columns for the design's fields of the same names.
    typed: list[str] = Field(default_factory=list)
    folded: list[str] = Field(default_factory=list)
    # Those of the question's `dates` that hold dates here.
    dates: list[str] = Field(default_factory=list)


class Levels(BaseModel, strict=True):
    rows: int = Field(ge=0)
    dropped: int = Field(ge=0)
    levels: dict[str, list[str]]
    # For stored categories: each level's place among them.
    places: dict[str, dict[str, int]] = Field(default_factory=dict)
    # The categories whose order is that of their codes.
    labelled: list[str] = Field(default_factory=list)
    # For a column that is compared with a level: those of its levels that may leave the site.
    compared: dict[str, list[str]] = Field(default_factory=dict)
    # The expressions that look for a level that the site lacks, and have one value there.
    constant: list[str] = Field(default_factory=list)
    dropped_by: dict[str, Annotated[int, Field(ge=0)]] = Field(default_factory=dict)
    # How many of the dropped rows lie beyond the breaks of a cut().
    uncut: int = Field(default=0, ge=0)
    # Where no row is complete: columns that are never filled together.
    never_together: list[str] = Field(default_factory=list)
    notes: list[str] = Field(default_factory=list)
    unmatched_codes: list[str] = Field(default_factory=list)
    # In a local run, whose sites share their options: a hash of the rows, by which twins show.
    mark: str | None = None


def looks_like_identifier(levels: int, rows: int) -> bool:
    return levels > 0.9 * rows


def identifier_error(name: str) -> InputError:
    return InputError(
        f"{quoted(name)} has a level for nearly every row, like an identifier: leave it out of the formula "
        "(y ~ . - name does that), or store it as numbers"
    )


def unmatched_note(code: str) -> str:
    hint = ": give each code a --missing of its own" if "," in code else ""
    hint = ": is that the column's name, and its code?" if "=" in code else hint
    return f"--missing {quoted(code)} matched no cell{hint}"
