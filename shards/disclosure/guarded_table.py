"""A table behind its operator's limits: what a server may know of it and ask of it, before a row is read."""

from collections.abc import Callable, Iterable

from fedlsq.shards.columns import Columns
from fedlsq.shards.disclosure.allowed_models import AllowedModels
from fedlsq.shards.disclosure.grammar import check_plain
from fedlsq.shards.disclosure.limits import Limits
from fedlsq.shards.disclosure.refusal import RefusalError
from fedlsq.shards.formulas.design import Design
from fedlsq.shards.names import column_key, nearest, quoted
from fedlsq.solvers.errors import InputError


class GuardedTable:
    """All that a kind of job is given to answer from. `log` reaches the site's operator, if there is one."""

    def __init__(
        self, table: Columns, site_name: str, limits: Limits, log: Callable[[str], None] | None
    ) -> None:
        self.table = table
        self.site_name = site_name
        self.limits = limits
        self.log = log
        self.round_guard = limits.guard()
        self._allowed_columns = _allowed_columns(limits, table)
        names = table.names
        if self._allowed_columns is not None:
            names = [name for name in names if column_key(name) in self._allowed_columns]
        self._allowed_models = AllowedModels(limits.allow_formula, names) if limits.allow_formula else None
        if self._allowed_models is not None and self._allowed_columns is None:
            names = [name for name in names if column_key(name) in self._allowed_models.columns]
        self._visible: dict[str, str] = {}
        for name in names:
            self._visible.setdefault(column_key(name), name)

    @property
    def is_private(self) -> bool:
        """Whether the table's operator is someone other than the analyst, as in all but a local run."""
        return self.log is not None

    @property
    def visible(self) -> list[str]:
        """The columns that a server may know of."""
        return list(self._visible.values())

    def is_visible(self, name: str) -> bool:
        return column_key(name) in self._visible

    def check_columns(self, names: Iterable[str]) -> None:
        """Refuse a column that is not on the operator's lists, whether or not the table has it."""
        for name in names:
            if self._allowed_columns is not None:
                if column_key(name) not in self._allowed_columns:
                    hint = "".join(f": did you mean {quoted(near)}?" for near in nearest(name, self.visible))
                    raise RefusalError("allow-columns", f"column {quoted(name)} is not on its list{hint}")
            elif self._allowed_models is not None and column_key(name) not in self._allowed_models.columns:
                raise RefusalError(
                    "allow-formula", f"column {quoted(name)} is in none of the models on its list"
                )

    def check_design(self, design: Design) -> None:
        """Refuse a design for its columns or for how it is written."""
        self.check_columns(design.columns)
        if self._allowed_models is not None:
            self._allowed_models.check(design)
        elif self.limits.grammar == "plain":
            for expression in design.expressions:
                check_plain(expression)


def _allowed_columns(limits: Limits, table: Columns) -> set[str] | None:
    """The keys of the columns that `--allow-columns` names, or None if it allows all."""
    if limits.allow_columns is None:
        return None
    present = set(map(column_key, table.names))
    for name in limits.allow_columns:
        if column_key(name) not in present:
            raise InputError(f"{table.label} has no column {quoted(name)} (given to --allow-columns)")
    return set(map(column_key, limits.allow_columns))
