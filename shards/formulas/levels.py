"""The sites' levels side by side: their common order, and signs that they are not coded alike."""

import difflib
import itertools
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter

from fedlsq.shards.names import folded, listed, quoted, sites_named

# Not the marks that tell A+ from A-, <5 from >5, or 1.5 from 15.
_PUNCTUATION = re.compile(r"(?<!\d)[.,;:_'’\"!?/()\s]|[.,;:_'’\"!?/()\s](?!\d)|(?<=[^\W\d])-(?=\w)")
_TRUTHS = ({"true", "1", "t", "yes", "y"}, {"false", "0", "f", "no", "n"})


def merge_levels(lists: Sequence[Sequence[str]]) -> list[str]:
    """The union, sorted, unless the lists agree on an order of their own, as pandas categories can."""
    return common_order(lists) or _sorted(lists)


def common_order(lists: Sequence[Sequence[str]]) -> list[str] | None:
    by_value = _sorted(lists)
    if all(list(levels) == sorted(levels) for levels in lists):
        return by_value
    order: TopologicalSorter[str] = TopologicalSorter(dict.fromkeys(by_value, ()))
    for levels in lists:
        for earlier, later in itertools.pairwise(levels):
            order.add(later, earlier)
    try:
        return list(order.static_order())
    except CycleError:
        return None


def declared_order(places: Sequence[Mapping[str, int]]) -> list[str] | None:
    """The order of categories that all sites declare alike, from the places of those that each one has."""
    pairs = sorted({(place, level) for site in places for level, place in site.items()})
    is_one_list = len(dict(pairs)) == len({level for _, level in pairs}) == len(pairs)
    return [level for _, level in pairs] if is_one_list else None


def _sorted(lists: Sequence[Sequence[str]]) -> list[str]:
    union = sorted({level for levels in lists for level in levels})
    try:
        return sorted(union, key=float)
    except ValueError:
        return union


def has_unicode_twins(levels: Iterable[str]) -> bool:
    distinct = set(levels)
    return not all(map(str.isascii, distinct)) and len(set(map(folded, distinct))) < len(distinct)


def _loose(level: str) -> str:
    return _PUNCTUATION.sub("", folded(level).casefold()) or level


def is_respelling(first: str, second: str) -> bool:
    """Yes and yes, F and Female, True and 1."""
    short, long = sorted(map(_loose, (first, second)), key=len)
    is_initial = (
        len(short) == 1
        and short.isalpha()
        and long.startswith(short)
        and long[1:].isalpha()
        and len(long) > 2
    )
    return short == long or is_initial or any({short, long} <= words for words in _TRUTHS)


def is_near(first: str, second: str) -> bool:
    """A respelling, or a slip of the fingers."""
    same_digits = re.findall(r"\d", first) == re.findall(r"\d", second)
    is_slip = same_digits and difflib.SequenceMatcher(None, _loose(first), _loose(second)).ratio() >= 0.8
    return is_slip or is_respelling(first, second)


def coding_warnings(name: str, by_site: Mapping[str, Sequence[str]]) -> list[str]:
    alike: dict[str, dict[str, None]] = defaultdict(dict)
    for level in itertools.chain(*by_site.values()):
        alike[_loose(level)][level] = None
    if groups := [listed(sorted(levels)) for levels in alike.values() if len(levels) > 1]:
        return [
            f"{quoted(name)} has levels that differ in case or punctuation only, and are fitted apart: "
            f"{'; '.join(groups[:5])}. Recode them if they are the same"
        ]
    if len(apart := _disjoint_groups(by_site)) > 1:
        shown = "; ".join(
            f"{listed(sorted(levels), 4)} at {sites_named(sites)}" for sites, levels in apart[:3]
        )
        return [
            f"the sites have no level of {quoted(name)} in common, so it may be coded differently: {shown}"
        ]
    return []


def _disjoint_groups(by_site: Mapping[str, Sequence[str]]) -> list[tuple[list[str], set[str]]]:
    """Among the sites with several levels. One with a single level, as a girls' school has, shows nothing."""
    groups: list[tuple[list[str], set[str]]] = []
    for site, levels in by_site.items():
        if len(levels) > 1:
            met = [group for group in groups if not group[1].isdisjoint(levels)]
            sites = [*(other for group in met for other in group[0]), site]
            groups = [group for group in groups if group not in met]
            groups.append((sites, set(levels).union(*(group[1] for group in met))))
    return groups
