"""The server's plan of a description: all that the sites' reports allow, less what any site withholds."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

from fedlsq.shards.description.disagreements import Found
from fedlsq.shards.description.layout import (
    MOST_LEVELS,
    NO_VALUE,
    Layout,
    TableReport,
    Withheld,
    WithheldCells,
)
from fedlsq.shards.disclosure.traits import MIN_SITES
from fedlsq.shards.formulas.levels import coding_warnings, has_unicode_twins, merge_levels
from fedlsq.shards.names import folded, listed, quoted, sites_named
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.releases import upgrade_to


def draft_layout(
    reports: Mapping[str, TableReport],
    columns: Mapping[str, Found],
    by: str | None,
    row_choice: str | None,
    is_masked: bool,
) -> tuple[Layout, list[str]]:
    """Lay out every figure that the sites' columns have. Return that, and the warnings about it."""
    described: dict[str, tuple[str, ...] | None] = {}
    warnings: list[str] = []
    folded_columns = []

    def pooled_levels(name: str, lists: Sequence[Sequence[str]]) -> list[str]:
        if has_unicode_twins(level for levels in lists for level in levels):
            folded_columns.append(name)
            lists = [list(dict.fromkeys(map(folded, levels))) for levels in lists]
        levels = merge_levels(lists)
        warnings.extend(coding_warnings(name, {"": levels}))
        return levels

    for name, found in columns.items():
        kind = pooled_kind(found)
        filled = [column for column in found.values() if column.kind != "empty"]
        if kind not in ("number", "text", "boolean"):
            continue
        if is_masked and sum(column.rows != 0 for column in filled) < MIN_SITES:
            warnings.append(
                f"fewer than {MIN_SITES} sites have values of {quoted(name)}, so masks cannot hide them"
            )
        elif kind == "number":
            described[name] = None
        else:
            lists = [each for column in filled for each in (column.levels or [], column.levels_of_pool)]
            levels = pooled_levels(name, lists)
            if len(levels) > MOST_LEVELS or any(column.levels is None for column in filled):
                warnings.append(f"{quoted(name)} has more than {MOST_LEVELS} levels, which are not listed")
            else:
                described[name] = tuple(levels)

    own_groups = [[group for group in report.groups if group != NO_VALUE] for report in reports.values()]
    groups = [] if by is None else pooled_levels(by, own_groups)
    if len(groups) > MOST_LEVELS:
        raise InputError(f"{quoted(by)} has more than {MOST_LEVELS} values, which is too many groups")
    # A site that withholds its counts does not say whether a few of its rows lack the column.
    if by is not None and any(NO_VALUE in each.groups or each.withholds_counts for each in reports.values()):
        groups.append(NO_VALUE)
    # Where a site lacks the column, a group's missing values could not be told from its absent ones.
    by_group = [name for name in described if groups and len(columns[name]) == len(reports)]
    layout = Layout(
        described=described,
        by=by,
        groups=tuple(groups),
        by_group=tuple(by_group),
        folded=tuple(folded_columns),
        row_choice=row_choice,
    )
    return layout, warnings


def pooled_kind(found: Found) -> str:
    """Return a column's kind over all the sites that have it."""
    kinds = {column.kind for column in found.values()} - {"empty"}
    if not kinds:
        return "empty"
    if "unreadable" in kinds:
        return "unreadable"
    if len(kinds) == 1:
        return kinds.pop()
    return "mixed" if "number" in kinds else "text"


def without_empty_groups(
    draft: Layout, reports: Iterable[TableReport], withheld: Iterable[Withheld]
) -> Layout:
    """Take out a group that no site has named, and in which a pool has found no row."""
    empty = {group for each in withheld for group in each.empty_groups}
    empty -= {group for report in reports for group in report.groups}
    groups = tuple(group for group in draft.groups if group not in empty)
    return Layout.model_validate(dict(draft) | {"groups": groups})


def without_withheld(draft: Layout, withheld: Iterable[Withheld]) -> Layout:
    """Take out of a layout whatever any site withholds."""
    withheld = list(withheld)
    described = {}
    for name, levels in draft.described.items():
        if not any(name in each.columns for each in withheld):
            hidden = {level for each in withheld for level in each.levels.get(name, ())}
            described[name] = None if levels is None else tuple(each for each in levels if each not in hidden)
    by_group = [name for name in draft.by_group if name in described]
    left_out: dict[str, WithheldCells] = defaultdict(WithheldCells)
    if any(each.cells is None for each in withheld):
        # A site of fedlsq 0.2 can describe a column only in all the groups, or in none.
        by_group = [name for name in by_group if not any(name in each.by_group for each in withheld)]
    else:
        for each in withheld:
            for name, cells in (each.cells or {}).items():
                if name in described:
                    left_out[name] |= cells
    return Layout(
        described=described,
        by=draft.by,
        groups=draft.groups,
        by_group=tuple(by_group),
        left_out=dict(left_out),
        folded=draft.folded,
        row_choice=draft.row_choice,
    )


def withheld_warnings(withheld: Mapping[str, Withheld], further_causes: Sequence[str] = ()) -> Iterator[str]:
    """Say which sites withhold figures of which columns. Each further cause completes "too few rows"."""
    causes = ", or ".join(["are behind them", *further_causes])
    if further_causes:
        causes += ","
    sites = defaultdict(list)
    for site, each in withheld.items():
        names = {*each.columns, *each.by_group, *(name for name, levels in each.levels.items() if levels)}
        if names:
            sites[listed(sorted(names)), each.is_on_total].append(site)
    for (which, is_on_total), named in sites.items():
        where = "over all the sites" if is_on_total else f"at {sites_named(named)}"
        yield f"some figures of {which} are withheld, as too few rows {causes} {where}"
    older_sites = [site for site, each in withheld.items() if each.cells is None]
    in_some_groups = sorted({name for each in withheld.values() for name in each.cells or ()})
    if older_sites and in_some_groups:
        verb = "is" if len(in_some_groups) == 1 else "are"
        yield (
            f"{listed(in_some_groups)} {verb} withheld in every group, as {sites_named(older_sites)} "
            f"cannot leave out just some: {upgrade_to('0.3')}"
        )
