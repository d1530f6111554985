"""What sets a site apart from the others under a design. Masks hide a site only among sites like it."""

import hashlib
from typing import NamedTuple

from pydantic import BaseModel, Field

from fedlsq.shards.names import quoted

# The fewest sites that masks need. With two, each could subtract its own share from the total.
MIN_SITES = 3


class Traits(BaseModel, frozen=True, strict=True):
    """What a site tells the others before it masks, so that each can see whether it is hidden among them."""

    # Whether it adds anything to the sums.
    has_rows: bool
    # For each column that has few values here, such as the hospital's name: a short hash of each value.
    values: dict[str, list[str]] = Field(default_factory=dict)


class Exposure(NamedTuple):
    """A term through which masked totals would show one site's own sums."""

    term: str
    # Whether it shows the site's sums of products, and so its own fit, rather than only its means.
    is_interaction: bool

    def warning(self, whose: str) -> str:
        shown = "sums of squares and products" if self.is_interaction else "sums of each column"
        return f"masks do not hide {whose}: the term {quoted(self.term, 80)} shows each one's own {shown}"


def value_hash(column: str, value: str) -> str:
    """A short hash by which sites can see that they have the same value in a column."""
    return hashlib.sha256(repr((column, value)).encode()).hexdigest()[:12]
