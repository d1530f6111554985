"""Make a site's `Levels` report, for a draft design that has passed its limits."""

from collections import Counter
from collections.abc import Callable, Sequence

from fedlsq.shards.columns import Columns
from fedlsq.shards.formulas.design import Design
from fedlsq.shards.formulas.levels import is_respelling
from fedlsq.shards.formulas.reports import Levels, identifier_error, looks_like_identifier, unmatched_note
from fedlsq.shards.formulas.site.level_counts import LevelCounts
from fedlsq.solvers.releases import RELEASES

# With more levels than this, a site refuses a column that looks like an identifier. With fewer it leaves
# that to the server, which sees all the sites.
_MANY_LEVELS = 1000
# Up to this many levels of a compared column are all reported.
_FEW_LEVELS = 20


def table_report(table: Columns, design: Design, visible: Sequence[str]) -> Levels:
    """The part of the report that says how the table was read, and nothing about the design's rows."""
    categories = {each.text: each for each in design.categories}
    return Levels(
        rows=0,
        dropped=0,
        levels={},
        labelled=[
            text for text, each in categories.items() if each.column and table.is_labelled(each.column)
        ],
        notes=table.notes(design.columns, visible),
        unmatched_codes=table.unmatched_codes(visible),
        release=RELEASES[-1],
    )


def level_report(
    table: Columns,
    design: Design,
    found: LevelCounts,
    visible: Sequence[str],
    fewest: int,
    log: Callable[[str], None] | None,
) -> Levels:
    """Report the levels among the complete rows, but not their counts. There is no `log` in a local run."""
    for text, expression in found.categories.items():
        level_count = len(found.levels[text])
        if level_count > _MANY_LEVELS and looks_like_identifier(level_count, found.used):
            raise identifier_error(expression.name)
    of_table = table_report(table, design, visible)
    if log is not None:
        for note in [*of_table.notes, *map(unmatched_note, of_table.unmatched_codes), *found.time_notes()]:
            log(f"warning: {note}")
    of_rows = {
        "rows": found.used,
        "dropped": found.dropped,
        "levels": found.levels,
        "places": dict(found.places),
        "compared": {
            name: shown_levels(found.compared[name], wanted, fewest)
            for name, wanted in design.compared_levels().items()
        },
        "constant": found.constant_expressions(table),
        "dropped_by": dict(found.dropped_by),
        "uncut": found.uncut,
        "never_together": found.never_together(table) if found.dropped and not found.used else [],
        "mark": found.mark if log is None else None,
    }
    return of_table.model_copy(update=of_rows | found.time_report(fewest))


def shown_levels(counts: Counter[str], wanted: list[str], fewest: int) -> list[str]:
    """Enough of a compared column's levels to tell a misspelt level from an absent one.

    A rare level is named only if the formula names it already.
    """
    levels = sorted(level for level, count in counts.items() if count >= fewest or level in wanted)
    if len(counts) <= _FEW_LEVELS:
        return levels
    if all(level in counts for level in wanted):
        return wanted
    return [level for level in levels if any(is_respelling(level, other) for other in wanted)]
