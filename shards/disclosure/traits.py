"""What sets a site apart from the others under a design. Masks hide a site only among sites like it."""

import hashlib

from pydantic import BaseModel, Field

# With two, each could subtract its own share from the total.
MIN_SITES = 3


class Traits(BaseModel, frozen=True, strict=True):
    has_rows: bool
    # For each column with few values here, such as the hospital's name: a short hash of each value.
    values: dict[str, list[str]] = Field(default_factory=dict)


def value_hash(column: str, value: str) -> str:
    return hashlib.sha256(repr((column, value)).encode()).hexdigest()[:12]
