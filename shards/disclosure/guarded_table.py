"""A table behind its operator's limits: what a server may know of it, and what it may ask."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence

from fedlsq.shards.columns import Columns
from fedlsq.shards.disclosure.allowed_models import AllowedModels
from fedlsq.shards.disclosure.concentration import RoundGuard
from fedlsq.shards.disclosure.gate import Gate
from fedlsq.shards.disclosure.grammar import plainness_refusals
from fedlsq.shards.disclosure.limits import Limits
from fedlsq.shards.disclosure.pool import Pool
from fedlsq.shards.disclosure.refusal import Refusal
from fedlsq.shards.disclosure.rules import broken_rules
from fedlsq.shards.disclosure.statement import Statement
from fedlsq.shards.formulas.design import Design
from fedlsq.shards.formulas.row_choice import is_row_choice
from fedlsq.shards.names import column_key, nearest, quoted
from fedlsq.solvers.errors import InputError


class GuardedTable:
    """All that a kind of job is given to answer from. `log` reaches the site's operator, if there is one.

    A hidden column among the `job_columns` becomes visible if the `gate` lets its refusal through.
    """

    def __init__(
        self,
        table: Columns,
        site_name: str,
        limits: Limits,
        log: Callable[[str], None] | None,
        gate: Gate,
        job_columns: Sequence[str] = (),
    ) -> None:
        self.table = table
        self.site_name = site_name
        self.limits = limits
        self.log = log
        self.gate = gate
        # Set if the job has a pool. A kind of job that makes no use of it is judged on this site's rows.
        self.pool: Pool | None = None
        # Whether the job's latest statement has passed on the pool's total, and not on this site's rows.
        self.relies_on_pool = False
        # The name of a column that the site has computed, and that a job may use only as its weights.
        self._computed_weights: str | None = None
        self.round_guard = None
        if limits.min_level_rows > 1 or limits.max_fit_rounds:
            self.round_guard = RoundGuard(limits, gate)

        # The keys of the columns that the operator's lists allow, or None if there is no list.
        self._listed = _allowed_columns(limits, table)
        self._allowed_models = None
        if limits.allow_formula:
            self._allowed_models = AllowedModels(limits.allow_formula, _among(table.names, self._listed))
            if self._listed is None:
                self._listed = self._allowed_models.columns
        shown = self._listed
        if shown is not None:
            shown = shown | {
                column_key(name) for name in job_columns if gate.lets_through(self._hidden(name).key)
            }
        self._visible: dict[str, str] = {}
        for name in _among(table.names, shown):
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

    def may_use(self, name: str) -> bool:
        """Whether a column is visible, or holds weights that the site has computed."""
        return self.is_visible(name) or name == self._computed_weights

    def with_computed_weights(self, table: Columns, name: str) -> "GuardedTable":
        """Put the same limits on a `table` that is this one with a further column of weights."""
        weighted = copy.copy(self)
        weighted.table, weighted._computed_weights, weighted.relies_on_pool = table, name, False
        weighted._visible = {key: own for key, own in self._visible.items() if key != column_key(name)}
        return weighted

    def check_columns(self, names: Iterable[str]) -> None:
        """Refuse a column that is not on the operator's lists, whether or not the table has it."""
        self.gate.enforce(self._column_refusals(names))

    def check_design(self, design: Design) -> None:
        """Refuse a design for its columns or for how it is written."""
        self.check_columns(design.columns)
        # The response of a mere choice of rows is true everywhere, whichever column it names.
        expressions = design.expressions[1:] if is_row_choice(design) else design.expressions
        if any(self._computed_weights in expression.columns for expression in expressions):
            raise InputError(f"{self._computed_weights} can only be a job's weights")
        if self._allowed_models is not None:
            self.gate.enforce(self._allowed_models.refusals(design))
        elif self.limits.grammar == "plain":
            for expression in design.expressions:
                self.gate.enforce(plainness_refusals(expression))

    def judge(self, make_statement: Callable[[], Statement]) -> None:
        """Refuse a job for what it would show of the rows. The statement is made only if a rule needs it."""
        if not self.limits.counts_rows and self.gate.consult_memory is None:
            return
        statement = make_statement()
        self.gate.enforce(broken_rules(statement, self.limits))
        if self.gate.consult_memory is not None:
            recollection = self.gate.consult_memory(statement, None)
            self.gate.enforce(recollection.refusals)
            recollection.keep()

    def _column_refusals(self, names: Iterable[str]) -> Iterator[Refusal]:
        for name in names:
            is_listed = self._listed is None or column_key(name) in self._listed
            if not is_listed and name != self._computed_weights:
                refusal = self._hidden(name)
                for near in nearest(name, self.visible):
                    if column_key(near) in (self._listed or ()):
                        refusal = refusal._replace(
                            remedy=f"Did you mean {quoted(near)}? If not, leave it out"
                        )
                yield refusal

    def _hidden(self, name: str) -> Refusal:
        rule, cause = "allow-columns", "is not on its list"
        if self.limits.allow_columns is None:
            rule, cause = "allow-formula", "is in none of the models on its list"
        return Refusal(
            rule,
            f"column {column_key(name)}",
            f"column {quoted(name)} {cause}",
            "Leave the column out",
            f"it would use the column {quoted(name)}, which this site keeps hidden",
        )


def _among(names: Sequence[str], keys: set[str] | None) -> list[str]:
    """Those of the names that have one of the keys, or all of them if there are no keys."""
    return [name for name in names if keys is None or column_key(name) in keys]


def _allowed_columns(limits: Limits, table: Columns) -> set[str] | None:
    """The keys of the columns that `--allow-columns` names, or None if it allows all."""
    if limits.allow_columns is None:
        return None
    present = set(map(column_key, table.names))
    for name in limits.allow_columns:
        if column_key(name) not in present:
            raise InputError(f"{table.label} has no column {quoted(name)} (given to --allow-columns)")
    return set(map(column_key, limits.allow_columns))
