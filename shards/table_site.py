"""A site whose data is a table. It hands each question and each design to the kind of job that knows it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from fedlsq.shards.columns import Columns
from fedlsq.shards.disclosure.gate import Gate, RehearsalGate
from fedlsq.shards.disclosure.guarded_table import GuardedTable
from fedlsq.shards.disclosure.limits import NO_LIMITS, Limits
from fedlsq.shards.disclosure.pool import Pool
from fedlsq.shards.disclosure.traits import Traits
from fedlsq.shards.jobs.catalogue import kind_of_design, kind_of_question
from fedlsq.shards.jobs.site_half import SiteHalf, TableAnswers
from fedlsq.shards.names import column_key
from fedlsq.shards.survey import final_design
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Report, Survey
from fedlsq.solvers.sums.rows import Rows

_NOT_A_MATRIX = "this site holds a table, so the server needs a --formula"


class TableSite:
    """The `Site` of a table under an operator's limits.

    `log` reaches the site's operator. There is none in a local run, where one person holds every table.
    """

    def __init__(
        self,
        table: Columns,
        name: str,
        limits: Limits = NO_LIMITS,
        log: Callable[[str], None] | None = None,
        gate: Gate | None = None,
        job_columns: Sequence[str] = (),
    ) -> None:
        self.table = table
        self.limits = limits
        self._guarded = GuardedTable(table, name, limits, log, gate or Gate(), job_columns)
        self._answers: dict[type[SiteHalf[Any]], TableAnswers] = {}

    @property
    def visible(self) -> list[str]:
        """The columns that a server may know of."""
        return self._guarded.visible

    def digest(self) -> bytes:
        return self.table.digest()

    def describe(self, question: Report) -> Report:
        design = final_design(question)
        if design is not None:
            # Building the rows applies the limits, and there is nothing else to say.
            self.rows(design)
            return {}
        kind = kind_of_question(question.get("ask"))
        report = None if kind is None else self._answers_of(kind).answer(question)
        if report is not None:
            return report
        if "ask" in question or "formula" in question:
            raise InputError("it does not understand the server's question: use one version of fedlsq")
        raise InputError(_NOT_A_MATRIX)

    def rows(self, design: str | None) -> Rows:
        if design is None:
            raise InputError(_NOT_A_MATRIX)
        return self._answers_of(kind_of_design(design)).rows(design)

    def traits(self, design: str | None) -> Traits:
        if design is None:
            raise InputError(_NOT_A_MATRIX)
        return self._answers_of(kind_of_design(design)).traits(design)

    def join(self, pool: Pool) -> None:
        """From now on, judge this site's job together with the other members of a pool."""
        self._guarded.pool = pool

    @property
    def relies_on_pool(self) -> bool:
        return self._guarded.relies_on_pool

    @property
    def rounds(self) -> int:
        """How many rounds of a fit it has answered."""
        guard = self._guarded.round_guard
        return 0 if guard is None else guard.rounds

    def for_job(self, job: SiteHalf[Any], gate: Gate, rounds_so_far: int = 0) -> "TableSite":
        """Make the site anew for one job of a study, so that no verdict on an earlier job carries over."""
        guarded = self._guarded
        site = TableSite(self.table, guarded.site_name, self.limits, guarded.log, gate, job.columns)
        if site._guarded.round_guard is not None:
            site._guarded.round_guard.rounds = rounds_so_far
        return site

    def without_limits(self, job: SiteHalf[Any], gate: Gate) -> "TableSite":
        """Make the site for a job whose limits are all set aside, as an acceptance under fedlsq 0.2 does.

        Hidden columns stay hidden, but for those that the job names.
        """
        shown = {column_key(name) for name in (*self.visible, *job.columns)}
        columns = tuple(name for name in self.table.names if column_key(name) in shown)
        limits = replace(NO_LIMITS, allow_columns=columns)
        return TableSite(self.table, self._guarded.site_name, limits, self._guarded.log, gate)

    def rehearse(self, job: SiteHalf[Any], gate: RehearsalGate) -> None:
        """Play a job's questions through on this table alone, so that the gate collects all its refusals."""
        name = self._guarded.site_name
        site = TableSite(self.table, name, self.limits, lambda text: None, gate, job.columns)
        steps = job.rehearsal()
        # One site alone may be too little for a model. The refusals up to that point still count.
        with suppress(InputError, StopIteration):
            query = next(steps)
            while isinstance(query, Survey):
                query = steps.send({name: site.describe(query.question)})

    def _answers_of(self, kind: type[SiteHalf[Any]]) -> TableAnswers:
        if kind not in self._answers:
            self._answers[kind] = kind.table_answers(self._guarded)
        return self._answers[kind]
