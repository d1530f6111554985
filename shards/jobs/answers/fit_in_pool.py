"""A table's part in a fit whose sites judge it together. `FitAnswers` turns to this if the job has a pool."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from fedlsq.shards.columns import Columns, each_part
from fedlsq.shards.disclosure.guarded_table import GuardedTable
from fedlsq.shards.disclosure.pool import Pooling
from fedlsq.shards.formulas.design import Design
from fedlsq.shards.formulas.levels import merge_levels
from fedlsq.shards.formulas.reports import COUNTED_FIELDS, Levels, PoolTotals
from fedlsq.shards.formulas.site.common_levels import CommonLevels
from fedlsq.shards.formulas.site.complete_cases import complete_cases
from fedlsq.shards.formulas.site.design_rows import DesignRows
from fedlsq.shards.formulas.site.level_counts import LevelCounts
from fedlsq.shards.formulas.site.level_report import level_report, shown_levels, table_report
from fedlsq.shards.jobs.answers.fit_groupings import FitGroupings, category_topic
from fedlsq.shards.jobs.answers.fit_statement import FitStatement
from fedlsq.shards.jobs.answers.on_grid import OnGrid
from fedlsq.shards.pooling.judgement import JointVerdict, Totals, judge_together, passes_alone
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.sums.rows import BLOCK_NUMBERS

_FIELDS_THAT_GO_WITH_COUNTS = ("dropped_by", "never_together", "withholds_counts")

LevelLists = Mapping[str, Sequence[str]]


def provisional_report(guarded: GuardedTable, draft: Design) -> Levels:
    """The first report of a site with --pool-limits. It has no count, and no level that is rare here."""
    table, limits = guarded.table, guarded.limits
    counts = LevelCounts(draft)
    if passes_alone(guarded, FitStatement(table, draft)):
        counts = LevelCounts.of(table, draft)

    def common(column: str) -> CommonLevels:
        return CommonLevels(table, draft, column, limits.min_level_rows, limits.min_rows)

    levels, places = dict(counts.levels), dict(counts.places)
    for text, expression in counts.categories.items():
        if expression.column is not None:
            own = common(expression.column)
            levels[text] = merge_levels([list(own.counts), levels[text]])
            if own.places:
                places[text] = own.places | places.get(text, {})
        elif expression.cut is None:
            # An ifelse() may pass on the levels of the columns that it reads.
            passed_on = [
                list(common(name).counts) for name in expression.columns if name in draft.text_columns
            ]
            levels[text] = merge_levels(
                [sorted({each for own in (*passed_on, levels[text]) for each in own})]
            )
    compared = {
        name: shown_levels(common(name).counts, wanted, limits.min_level_rows)
        for name, wanted in draft.compared_levels().items()
    }
    of_table = table_report(table, draft, guarded.visible)
    if sum(map(len, table.chunks([]))) < limits.min_rows:
        # Even a note on how its cells were read would be about very few patients.
        of_table = of_table.model_copy(update={"notes": [], "unmatched_codes": []})
    fields = {"levels": levels, "places": places, "compared": compared, "withholds_counts": True}
    return of_table.model_copy(update=fields)


def pooled_report(
    guarded: GuardedTable, draft: Design, possible: LevelLists, provisional: Callable[[], Levels]
) -> Pooling[Levels]:
    """Judge a draft with the other members, and report what the verdict allows.

    `possible` lists the levels that each category may have. `provisional` gives the `provisional_report`.
    """
    table, fewest = guarded.table, guarded.limits.min_level_rows
    counts, error = LevelCounts(draft), None
    try:
        counts = LevelCounts.of(table, draft)
        each_part(table, partial(_check_defined, draft))
    except InputError as undefined:
        # This is raised only if no refusal comes first, as it says something about the rows.
        error = undefined
    listed = {text: possible.get(text, ()) for text in counts.categories}
    subjects = {text: category_topic(each).subject for text, each in counts.categories.items()}
    wanted = draft.compared_levels()
    own = Levels(rows=0, dropped=0, levels={})

    def own_totals() -> Array:
        nonlocal own
        if error is not None:
            raise error
        own = level_report(table, draft, counts, guarded.visible, fewest, guarded.log)
        numbers = [getattr(own, name) for name in COUNTED_FIELDS]
        numbers += [own.dropped_by.get(name, 0) for name in draft.columns]
        numbers += [level in counts.counts[text] for text in listed for level in listed[text]]
        numbers += [level in counts.compared[name] for name in wanted for level in wanted[name]]
        return np.array(numbers, np.int64)

    size = len(COUNTED_FIELDS) + len(draft.columns) + sum(map(len, [*listed.values(), *wanted.values()]))
    groupings = FitGroupings(draft)
    groupings.share_levels(listed)
    shared = FitStatement(table, draft, groupings=groupings)
    shared.unnamed_levels = {
        subjects[text]: {
            level: count for level, count in counts.counts[text].items() if level not in listed[text]
        }
        for text in listed
    }
    totals = Totals(size, own_totals)
    verdict = yield from judge_together(guarded, FitStatement(table, draft), shared, totals, is_draft=True)

    numbers = iter(verdict.totals.tolist())
    found = PoolTotals(
        counts=[next(numbers) for _ in COUNTED_FIELDS],
        dropped_by={name: next(numbers) for name in draft.columns},
        levels={
            text: [*(level for level in listed[text] if next(numbers)), *verdict.named_levels[subjects[text]]]
            for text in listed
        },
        compared={name: [level for level in wanted[name] if next(numbers)] for name in wanted},
    )
    if verdict.is_on_total:
        if any(set(own.levels[text]) - set(found.levels[text]) for text in listed):
            raise InputError(
                "the sites could not name all the levels that are rare at each of them: "
                "name them yourself, as in factor(x, levels = c('a', 'b'))"
            )
        own = _within_own_limits(provisional(), own, draft, found, verdict)
    return own.model_copy(update={"pool_totals": found})


def judge_design(guarded: GuardedTable, design: Design, rows: DesignRows) -> Pooling[JointVerdict]:
    """Judge a final design with the other members."""
    table, pool = guarded.table, guarded.pool
    assert pool is not None
    groupings = FitGroupings(design)
    factors = [factor for factor in (*design.factors, design.outcome) if factor is not None]
    groupings.share_levels(
        {each.expression: each.levels for each in factors if each.expression and each.levels}
    )
    own = FitStatement(table, design, rows)
    yield from groupings.share_values(own.distinct_values, pool.size)
    shared = FitStatement(table, design, rows, groupings)
    if design.grid is None:
        return (yield from judge_together(guarded, own, shared))
    return (yield from OnGrid(guarded, rows).judge_together(own, shared))


def _check_defined(draft: Design, table: Columns) -> None:
    """Raise the error that the final design would, if a row makes one of its expressions undefined."""
    computed = [each for each in draft.model_expressions if each.is_ready and each.column is None]
    if not computed:
        return
    for cases in complete_cases(table, draft, BLOCK_NUMBERS):
        if cases.size:
            for expression in computed:
                cases.values(expression)


def _within_own_limits(
    provisional: Levels, own: Levels, draft: Design, found: PoolTotals, verdict: JointVerdict
) -> Levels:
    """Add to a site's first report whatever the pool has found, and its own counts if they may leave."""
    levels = {
        text: [level for level in named if level in found.levels[text]]
        for text, named in provisional.levels.items()
    }
    seek_absent_level = [
        expression.text
        for expression in draft.model_expressions
        for name, constant in expression.comparisons
        if name in found.compared and draft.level(name, constant) not in found.compared[name]
    ]
    fields: dict[str, object] = {"levels": levels, "constant": seek_absent_level}
    if not verdict.withholds_counts:
        fields |= {name: getattr(own, name) for name in (*COUNTED_FIELDS, *_FIELDS_THAT_GO_WITH_COUNTS)}
        fields["constant"] = [text for text in seek_absent_level if text in own.constant]
    return provisional.model_copy(update=fields)
