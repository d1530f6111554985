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
from fedlsq.shards.jobs.weighted_table import weighted_table
from fedlsq.shards.jobs.weighting import Weighting, split_design, split_question
from fedlsq.shards.names import column_key
from fedlsq.shards.survey import final_design
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Report, Survey
from fedlsq.solvers.sums.rows import Rows

_NOT_A_MATRIX = "this site holds a table, so the server needs a --formula"


class _Answers:
    """A guarded table, with the answers of each kind of job that has asked about it."""

    def __init__(self, guarded: GuardedTable) -> None:
        self.guarded = guarded
        self._by_kind: dict[type[SiteHalf[Any]], TableAnswers] = {}

    def of(self, kind: type[SiteHalf[Any]]) -> TableAnswers:
        if kind not in self._by_kind:
            self._by_kind[kind] = kind.table_answers(self.guarded)
        return self._by_kind[kind]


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
        self._plain = _Answers(self._guarded)
        # The table under the latest propensity weights, and the one that the latest query was about.
        self._weighted: tuple[Weighting, _Answers] | None = None
        self._current = self._plain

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
        weighting, question = split_question(question)
        kind = kind_of_question(question.get("ask"))
        report = None if kind is None else self._under(weighting).of(kind).answer(question)
        if report is not None:
            return report
        if "ask" in question or "formula" in question:
            raise InputError("it does not understand the server's question: use one version of fedlsq")
        raise InputError(_NOT_A_MATRIX)

    def rows(self, design: str | None) -> Rows:
        answers, design = self._answers_to(design)
        return answers.rows(design)

    def traits(self, design: str | None) -> Traits:
        answers, design = self._answers_to(design)
        return answers.traits(design)

    def join(self, pool: Pool) -> None:
        """From now on, judge this site's job together with the other members of a pool."""
        self._guarded.pool = pool

    @property
    def relies_on_pool(self) -> bool:
        return self._current.guarded.relies_on_pool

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

    def _answers_to(self, design: str | None) -> tuple[TableAnswers, str]:
        """Find who answers for a design, and return them with the design as they know it."""
        if design is None:
            raise InputError(_NOT_A_MATRIX)
        weighting, design = split_design(design)
        return self._under(weighting).of(kind_of_design(design)), design

    def _under(self, weighting: Weighting | None) -> _Answers:
        """Turn to the table as it is, or with a column of propensity weights."""
        self._current = self._plain
        if weighting is not None:
            if self._weighted is None or self._weighted[0] != weighting:
                self._weighted = None
                model_rows = self._plain.of(kind_of_design(weighting.design)).rows(weighting.design)
                self._weighted = weighting, _Answers(weighted_table(self._guarded, weighting, model_rows))
            self._current = self._weighted[1]
        return self._current
