"""The limits that a site's operator sets, and that no server can change."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Limits:
    """Each field is the option of `fedlsq agent` of the same name. 0 turns a rule off."""

    min_rows: int
    min_level_rows: int
    min_rows_per_parameter: int
    allow_columns: tuple[str, ...] | None = None
    allow_formula: tuple[str, ...] = ()
    grammar: Literal["plain", "any"] = "any"
    max_fit_rounds: int = 0

    @property
    def counts_rows(self) -> bool:
        """Whether any rule on the numbers of rows is on."""
        return bool(self.min_rows or self.min_level_rows > 1 or self.min_rows_per_parameter)


NO_LIMITS = Limits(0, 0, 0)
