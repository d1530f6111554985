"""The part of a model's formula that its predictions depend on."""

from collections.abc import Sequence
from typing import Any

from fedlsq.shards.formulas.formula import Formula
from fedlsq.shards.formulas.term_algebra import Expansion

# Groups and clusters have no say in a prediction, or in what it is compared with.
_KEPT_ROLES = ("failures", "start", "stop", "offset", "stratum")


class FixedPart(Formula):
    """A formula without its random effects and clusters.

    If `dot_columns` are given, a dot stands for those, whichever further columns a site has.
    """

    def __init__(
        self, text: str, available: Sequence[str] = (), *, dot_columns: Sequence[str] = (), **options: Any
    ) -> None:
        self._given_dot_columns = list(dot_columns)
        self._given_options = options
        super().__init__(text, available, **options)

    def with_names(self, available: Sequence[str]) -> "FixedPart":
        if not self.needs_names:
            return self
        return FixedPart(self.text, available, dot_columns=self._given_dot_columns, **self._given_options)

    def _dot_columns(self, available: Sequence[str]) -> list[str]:
        if self._given_dot_columns:
            return self._given_dot_columns
        return [name for name in super()._dot_columns(available) if name not in self._left_out_columns]

    def _read(self, expansion: Expansion) -> None:
        super()._read(expansion)
        left_out = [expression for role, expression in self.roles if role not in _KEPT_ROLES]
        self._left_out_columns = {name for expression in left_out for name in expression.columns}
        self.roles = [(role, expression) for role, expression in self.roles if role in _KEPT_ROLES]
        self.has_site_intercept = False
