"""What a site reports about its table, in answer to the three questions that lead to a design."""

from typing import Literal

from pydantic import BaseModel, Field

from fedlsq.shards.names import quoted
from fedlsq.solvers.errors import InputError


class Names(BaseModel, strict=True):
    names: list[str]


class Kinds(BaseModel, strict=True):
    kinds: dict[str, Literal["number", "text", "boolean", "empty"]]
    # Each column that the site lacks, with the nearest name that it has.
    absent: dict[str, list[str]]


class Levels(BaseModel, strict=True):
    rows: int = Field(ge=0)
    dropped: int = Field(ge=0)
    levels: dict[str, list[str]]


def looks_like_identifier(levels: int, rows: int) -> bool:
    return levels > 0.9 * rows


def identifier_error(name: str) -> InputError:
    return InputError(
        f"{quoted(name)} has a level for nearly every row, like an identifier: leave it out of the formula "
        "(y ~ . - name does that), or store it as numbers"
    )
