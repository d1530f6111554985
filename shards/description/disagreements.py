"""Where the sites' tables disagree on a column's name, kind or levels."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import TypeAlias

from fedlsq.shards.description.layout import ColumnReport, TableReport
from fedlsq.shards.names import column_key, folded, listed, nearest, quoted, sites_named

# One column, at each site that has it.
Found: TypeAlias = dict[str, ColumnReport]


def matched_columns(reports: Mapping[str, TableReport]) -> dict[str, Found]:
    """Gather the sites' reports on each column, under the first site's spelling of its name."""
    names: dict[str, str] = {}
    columns: dict[str, Found] = defaultdict(dict)
    for site, report in reports.items():
        for name, column in report.columns.items():
            columns[names.setdefault(column_key(name), name)][site] = column
    return dict(columns)


def disagreements(reports: Mapping[str, TableReport], columns: Mapping[str, Found]) -> Iterator[str]:
    """Yield a warning for each column that the sites do not have alike, and pass on their readers' notes."""
    for name, found in columns.items():
        if lacking := [site for site in reports if site not in found]:
            own = [
                other for other, there in columns.items() if lacking[0] in there and len(there) < len(reports)
            ]
            near = reports[lacking[0]].absent.get(name) or nearest(name, own)
            hint = f": if {quoted(near[0])} there is the same, use --rename" if near else ""
            yield f"there is no column {quoted(name)} at {sites_named(lacking)}{hint}"
        yield from (
            f"site {quoted(site)} cannot read {quoted(name)}: {each.fault}"
            for site, each in found.items()
            if each.fault
        )
        kinds = _sites_by({site: each.kind for site, each in found.items() if not each.fault})
        if len(kinds) > 1:
            yield f"{quoted(name)} is " + ", but ".join(
                f"{kind} at {sites_named(sites)}" for kind, sites in kinds.items()
            )
        levels = {site: each.levels for site, each in found.items() if each.levels}
        for site in [site for site in levels if reports[site].withholds_counts]:
            # Such a site may well have the other sites' further levels, but too few rows to name them.
            if any(set(levels[site]) < set(other) for other in levels.values()):
                del levels[site]
        if len({frozenset(map(folded, own)) for own in levels.values()}) > 1:
            lists = _sites_by({site: listed(sorted(own)) for site, own in levels.items()})
            parts = [f"{own} at {sites_named(sites)}" for own, sites in lists.items()]
            yield f"the levels of {quoted(name)} differ: {'; '.join(parts[:5])}"
    notes = defaultdict(list)
    for site, report in reports.items():
        for note in report.notes:
            notes[note].append(site)
    yield from (f"at {sites_named(sites)}, {note}" for note, sites in notes.items())


def _sites_by(values: Mapping[str, str]) -> dict[str, list[str]]:
    sites = defaultdict(list)
    for site, value in values.items():
        sites[value].append(site)
    return sites
