"""Put the sites' levels in one order, and look for signs that the sites do not code them alike."""

import difflib
import itertools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from fedlsq.shards.names import folded, listed, quoted, sites_named

# Spaces and marks that make no difference to a level. They exclude those that tell A+ from A-, <5 from >5,
# or 1.5 from 15.
_PUNCTUATION = re.compile(r"(?<!\d)[.,;:_'’\"!?/()\s]|[.,;:_'’\"!?/()\s](?!\d)|(?<=[^\W\d])-(?=\w)")
_WHOLE_NUMBER = re.compile(r"-?[0-9]{1,100}")
# The name of a level that is a double of 17 digits or more, with all the digits that it can hold.
_ROUNDED_INTEGER = re.compile(r"-?\d\.\d{14,}e\+\d+")
_SPELLINGS_OF_TRUTH = ({"true", "1", "t", "yes", "y"}, {"false", "0", "f", "no", "n"})
# The order in which Unicode's collation puts the marks of ASCII. All come before digits and letters.
_COLLATED_MARKS = " _-,;:!?.'\"()[]{}@*/\\&#%`^+<=>|~$"


def merge_levels(lists: Sequence[Sequence[str]]) -> list[str]:
    """Merge lists of levels into their `common_order`, or sort them if the lists contradict each other."""
    return common_order(lists) or _sorted_union(lists)


def common_order(lists: Sequence[Sequence[str]]) -> list[str] | None:
    """Return all the levels in an order that agrees with each list, or None if there is no such order.

    Lists that are merely alphabetical show no order of their own, so their levels are sorted, by value if
    they are numbers. A list in another order comes from stored categories, such as those of pandas.
    """
    union = _sorted_union(lists)
    if all(list(levels) == sorted(levels) for levels in lists):
        return union
    # Sites that each have some of the numbers in rising order say nothing against that order for the rest.
    places = {level: at for at, level in enumerate(union)}
    if all(list(levels) == sorted(levels, key=places.__getitem__) for levels in lists):
        return union
    order: TopologicalSorter[str] = TopologicalSorter(dict.fromkeys(union, ()))
    for levels in lists:
        for earlier, later in itertools.pairwise(levels):
            order.add(later, earlier)
    try:
        return list(order.static_order())
    except CycleError:
        return None


def declared_order(places: Sequence[Mapping[str, int]]) -> list[str] | None:
    """Recover the list of categories that all sites store, or None if they store different lists.

    Each site gives the place in its stored list of each level that its rows have.
    """
    pairs = sorted({(place, level) for site in places for level, place in site.items()})
    distinct_places = {place for place, _ in pairs}
    distinct_levels = {level for _, level in pairs}
    if len(distinct_places) == len(distinct_levels) == len(pairs):
        return [level for _, level in pairs]
    return None


def _sorted_union(lists: Sequence[Sequence[str]]) -> list[str]:
    """Sort all the levels by value if all are numbers, and otherwise by their characters' code points."""
    union = sorted({level for levels in lists for level in levels})
    try:
        # As floats, long identifiers would tie.
        return sorted(union, key=lambda level: int(level) if _WHOLE_NUMBER.fullmatch(level) else float(level))
    except ValueError:
        return union


def sorted_as_in_r(levels: Iterable[str]) -> list[str]:
    """Sort text as R's factor() does in an English locale, with 'no' before 'Yes' and '-' before '+'."""
    return sorted(levels, key=_collation_key)


def _collation_key(level: str) -> tuple[list[tuple[int, int]], str, str]:
    """Compare by the bare letters first, then by their accents, and last by case, with lower case first."""
    accented = unicodedata.normalize("NFKD", level.casefold())
    letters = []
    for character in accented:
        if character in _COLLATED_MARKS:
            letters.append((0, _COLLATED_MARKS.index(character)))
        elif not unicodedata.combining(character):
            letters.append((2 if character.isalnum() else 1, ord(character)))
    return letters, accented, level.swapcase()


def as_rounded(level: str) -> str:
    """Return the name that a long whole number has as a level where it is held as a double."""
    return repr(float(level)) if _WHOLE_NUMBER.fullmatch(level) else level


def has_unicode_twins(levels: Iterable[str]) -> bool:
    """Whether two of the levels are the same text in different Unicode forms, as B and Ｂ are."""
    distinct = set(levels)
    return not all(map(str.isascii, distinct)) and len(set(map(folded, distinct))) < len(distinct)


def _without_case_or_marks(level: str) -> str:
    return _PUNCTUATION.sub("", folded(level).casefold()) or level


def is_respelling(first: str, second: str) -> bool:
    """Whether two levels probably mean the same, as Yes and yes, F and Female, or True and 1 do."""
    short, long = sorted(map(_without_case_or_marks, (first, second)), key=len)
    is_initial = len(short) == 1 and len(long) > 2 and long.isalpha() and long.startswith(short)
    return short == long or is_initial or any({short, long} <= words for words in _SPELLINGS_OF_TRUTH)


def is_near(first: str, second: str) -> bool:
    """Whether one level is a respelling of the other, or a likely typing error for it."""
    if is_respelling(first, second):
        return True
    if re.findall(r"\d", first) != re.findall(r"\d", second):
        return False
    matcher = difflib.SequenceMatcher(None, _without_case_or_marks(first), _without_case_or_marks(second))
    return matcher.ratio() >= 0.8


def coding_warnings(name: str, by_site: Mapping[str, Sequence[str]]) -> list[str]:
    """Warn if a category has levels that are nearly the same or rounded, or none that the sites share."""
    alike: dict[str, set[str]] = defaultdict(set)
    for level in itertools.chain(*by_site.values()):
        alike[_without_case_or_marks(level)].add(level)
    if variants := [listed(sorted(levels)) for levels in alike.values() if len(levels) > 1]:
        return [
            f"{quoted(name)} has levels that differ in case or punctuation only, and are fitted apart: "
            f"{'; '.join(variants[:5])}. Recode them if they are the same"
        ]
    if rounded := [site for site, levels in by_site.items() if any(map(_ROUNDED_INTEGER.fullmatch, levels))]:
        return [
            f"{quoted(name)} has levels that are rounded to about 16 digits at {sites_named(rounded)}, so "
            "some may have merged: store the column as integers or text, and run fedlsq 0.3 or later there"
        ]
    groups = _groups_sharing_levels(by_site)
    if len(groups) > 1:
        shown = "; ".join(
            f"{listed(sorted(levels), 4)} at {sites_named(sites)}" for sites, levels in groups[:3]
        )
        return [
            f"the sites have no level of {quoted(name)} in common, so it may be coded differently: {shown}"
        ]
    return []


class _Group(NamedTuple):
    """Some sites, and the levels that they have between them."""

    sites: list[str]
    levels: set[str]


def _groups_sharing_levels(by_site: Mapping[str, Sequence[str]]) -> list[_Group]:
    """Divide the sites into as many groups as possible, such that no two groups have a level in common."""
    groups: list[_Group] = []
    for site, levels in by_site.items():
        # A single level, as a girls' school has, says nothing about a site's coding.
        if len(levels) < 2:
            continue
        overlapping = [group for group in groups if not group.levels.isdisjoint(levels)]
        merged = _Group(
            sites=[*(other for group in overlapping for other in group.sites), site],
            levels=set(levels).union(*(group.levels for group in overlapping)),
        )
        groups = [*(group for group in groups if group not in overlapping), merged]
    return groups
