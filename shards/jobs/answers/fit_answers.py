"""A table's answers to a fit: the three reports that lead to a design, and then the design's rows."""

import json
from dataclasses import dataclass
from functools import partial

from pydantic import TypeAdapter

from fedlsq.shards.disclosure.exposure import traits_of
from fedlsq.shards.disclosure.guarded_table import GuardedTable
from fedlsq.shards.disclosure.pool import Pooling
from fedlsq.shards.disclosure.traits import Traits
from fedlsq.shards.formulas.design import Design, read_design
from fedlsq.shards.formulas.reports import POSSIBLE_LEVELS, Levels
from fedlsq.shards.formulas.site.column_kinds import column_kinds
from fedlsq.shards.formulas.site.design_rows import DesignRows
from fedlsq.shards.formulas.site.learning_values import learning_cells
from fedlsq.shards.formulas.site.level_counts import LevelCounts
from fedlsq.shards.formulas.site.level_report import level_report
from fedlsq.shards.jobs.answers.fit_in_pool import judge_design, pooled_report, provisional_report
from fedlsq.shards.jobs.answers.fit_statement import FitStatement
from fedlsq.shards.jobs.answers.on_grid import OnGrid
from fedlsq.shards.jobs.answers.own_fit import OwnFitter
from fedlsq.shards.names import column_key, nearest
from fedlsq.solvers.exchange import Report
from fedlsq.solvers.sums.rows import Rows

_LEVEL_LISTS = TypeAdapter(dict[str, list[str]])


@dataclass
class _Built:
    """The rows of one design, which has passed the site's limits."""

    design: str
    design_rows: DesignRows
    # What the design's requests work on.
    summed: Rows
    traits: Traits | None = None


class FitAnswers:
    """The `TableAnswers` of a fit. It keeps the latest design's rows, since every round asks for them."""

    def __init__(self, guarded: GuardedTable) -> None:
        self._guarded = guarded
        self._table = guarded.table
        self._limits = guarded.limits
        self._latest: _Built | None = None
        self._provisional: tuple[str, Levels] | None = None

    def answer(self, question: Report) -> Report | None:
        match question:
            case {"ask": "names"}:
                return {"names": self._guarded.visible}
            case {"ask": "kinds", "columns": list(names)} if all(isinstance(name, str) for name in names):
                report = self._kinds(names, possible_dates=self._present(question.get("dates")))
                return report | _unless_empty(joined=self._present(question.get("joined")))
            case {"ask": "levels", "design": design}:
                report_on_draft = self._levels(self._allowed(design), question.get(POSSIBLE_LEVELS))
                return report_on_draft.model_dump(exclude_defaults=True)
        return None

    def rows(self, design: str) -> Rows:
        return self._built(design).summed

    def traits(self, design: str) -> Traits:
        built = self._built(design)
        if built.traits is None:
            built.traits = traits_of(built.design_rows, self._limits.min_level_rows)
        return built.traits

    def _built(self, text: str) -> _Built:
        if self._latest is None or self._latest.design != text:
            # The earlier rows are let go first, so that the site never holds two designs.
            self._latest = None
            design, pool = self._allowed(text), self._guarded.pool
            if pool is None:
                rows = self._design_rows(design)
                self._judge_alone(design, rows)
                self._latest = _Built(text, rows, self._summed(rows))
            else:
                self._latest = pool.run(text, lambda: self._built_in_pool(text, design))
        return self._latest

    def _judge_alone(self, design: Design, rows: DesignRows) -> None:
        statement = partial(FitStatement, self._table, design, rows)
        if design.grid is None:
            self._guarded.judge(statement)
            return
        on_grid = OnGrid(self._guarded, rows)
        self._guarded.gate.enforce(on_grid.refusals())
        self._guarded.judge(lambda: on_grid.stated(statement()))

    def _built_in_pool(self, text: str, design: Design) -> Pooling[_Built]:
        rows = self._design_rows(design)
        verdict = yield from judge_design(self._guarded, design, rows)
        # The pool has seen to it that enough sites have rows, and that no term marks one of them out.
        traits = Traits(has_rows=True) if verdict.is_on_total else None
        return _Built(text, rows, self._summed(rows), traits)

    def _design_rows(self, design: Design) -> DesignRows:
        guarded = self._guarded
        return DesignRows(
            self._table, design, guarded.site_name, guarded.round_guard, self._limits.min_level_rows
        )

    def _summed(self, rows: DesignRows) -> Rows:
        if rows.encoder.design.to_learn:
            return learning_cells(rows, hidden=self._limits.min_level_rows - 1)
        rows.summed.fit_alone = OwnFitter(self._guarded, rows)
        return rows.summed

    def _allowed(self, text: object) -> Design:
        design = read_design(text)
        self._guarded.check_design(design)
        return design

    def _kinds(self, names: list[str], possible_dates: list[str]) -> Report:
        """What each column holds; or, if some are not here, the nearest names to those."""
        guarded = self._guarded
        guarded.check_columns(names)
        wanted = set(map(column_key, names))
        others = [name for name in guarded.visible if column_key(name) not in wanted]
        absent = {name: nearest(name, others) for name in names if not guarded.may_use(name)}
        if absent:
            return {"kinds": {}, "absent": absent}
        return column_kinds(self._table, names, possible_dates).model_dump(exclude_defaults=True)

    def _present(self, names: object) -> list[str]:
        """Those of a question's names that are columns here."""
        if not isinstance(names, list):
            return []
        return [name for name in names if isinstance(name, str) and self._guarded.is_visible(name)]

    def _levels(self, design: Design, possible: object) -> Levels:
        """Report on a draft. In a pool, this is asked again with each category's `possible` levels."""
        guarded, pool = self._guarded, self._guarded.pool
        if pool is not None and possible is not None:
            levels = _LEVEL_LISTS.validate_python(possible)
            subject = json.dumps([design.sent(), levels])
            provisional = partial(self._provisional_report, design)
            return pool.run(subject, lambda: pooled_report(guarded, design, levels, provisional))
        if pool is not None and pool.judges_total:
            return self._provisional_report(design)
        guarded.judge(lambda: FitStatement(self._table, design))
        found = LevelCounts.of(self._table, design)
        return level_report(
            self._table, design, found, guarded.visible, self._limits.min_level_rows, guarded.log
        )

    def _provisional_report(self, draft: Design) -> Levels:
        """The first report on a draft. It takes a pass over the table, so it is kept for the second."""
        if self._provisional is None or self._provisional[0] != draft.sent():
            self._provisional = draft.sent(), provisional_report(self._guarded, draft)
        return self._provisional[1]


def _unless_empty(**fields: object) -> Report:
    return {name: value for name, value in fields.items() if value}
