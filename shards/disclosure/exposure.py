"""Whose own sums the masked totals of a design would show. The server and each site reckon it alike."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from fedlsq.shards.disclosure.traits import MIN_SITES, Traits, value_hash
from fedlsq.shards.formulas.design import LABELS, Design, read_design
from fedlsq.shards.formulas.grammar.evaluation import as_written
from fedlsq.shards.formulas.grammar.expressions import Expression
from fedlsq.shards.formulas.site.design_rows import DesignRows, count_events
from fedlsq.shards.names import quoted
from fedlsq.shards.survey import is_layout
from fedlsq.solvers.sums.families import COX

_FEW_VALUES = 20
# A plain number that takes this many values among the sites, such as a school's mean, isolates none of them.
_CONTINUOUS = 10


class Exposure(NamedTuple):
    term: str
    # Whether it shows the site's sums of products, and so its own fit, rather than only its means.
    is_interaction: bool

    def warning(self, whose: str) -> str:
        shown = "sums of squares and products" if self.is_interaction else "sums of each column"
        return f"masks do not hide {whose}: the term {quoted(self.term, 80)} shows each one's own {shown}"


def traits_of(rows: DesignRows, fewest_rows: int) -> Traits:
    """A level with fewer rows than the site's limit is left out, as its hash could be guessed."""
    design, parts, hashes = rows.encoder.design, rows.each(_few_values), {}
    for name in design.model_columns:
        if parts and all(name in part for part in parts):
            found = sum((part[name][0] for part in parts), Counter[str]())
            if len(found) <= parts[0][name][1]:
                hashes[name] = sorted(
                    value_hash(name, level) for level, count in found.items() if count >= fewest_rows
                )
    # Without an event, a site adds nothing to a Cox model's sums.
    adds = any(events for events, _ in rows.each(count_events)) if design.family == COX else bool(rows.count)
    return Traits(has_rows=adds, values={name: found for name, found in hashes.items() if found})


def _few_values(rows: DesignRows) -> dict[str, tuple[Counter[str], int]]:
    """For each column that has few: their counts, and how many are still few."""
    design = rows.encoder.design
    categories = {f.parsed.column for f in design.factors if f.parsed and f.levels is not None}
    labels = {each.column for each in design.role(*LABELS)}
    found = {name: (Counter[str](), 1) for name in design.model_columns}
    for cases in rows.cases():
        for name, (counts, _) in list(found.items()):
            values = cases.columns[name]
            is_category = name in categories or (isinstance(values, pd.Categorical) and name not in labels)
            found[name] = counts, (most := _FEW_VALUES if is_category else 1)
            codes, distinct = pd.factorize(as_written(values))
            for value, count in zip(distinct[: most + 1].tolist(), np.bincount(codes).tolist(), strict=False):
                counts[design.level(name, value)] += count
            if len(counts) > most:
                del found[name]
    return found


def exposures(design: str, sites: Iterable[str], traits: Mapping[str, Traits]) -> dict[str, Exposure]:
    """For each of `sites` that has one, the worst term in which fewer than MIN_SITES are like it."""
    parsed = None if is_layout(design) else read_design(design)
    with_rows, worst = {name: each for name, each in traits.items() if each.has_rows}, {}
    for site in filter(with_rows.__contains__, sites):
        found = _in_columns(site, with_rows) if parsed is None else _in_terms(parsed, site, with_rows)
        if exposure := max(found, key=lambda each: each.is_interaction, default=None):
            worst[site] = exposure
    return worst


def _in_columns(site: str, traits: Mapping[str, Traits]) -> Iterator[Exposure]:
    """In a description each column stands by itself."""
    for column, own in traits[site].values.items():
        if own and sum(bool({*own} & {*each.values.get(column, ())}) for each in traits.values()) < MIN_SITES:
            yield Exposure(column, True)


def _in_terms(design: Design, site: str, traits: Mapping[str, Traits]) -> Iterator[Exposure]:
    terms = {design.term_name(term): [design.factors[at].parsed for at, _ in term] for term in design.terms}
    if design.parsed_response.column is None:
        terms[design.parsed_response.name] = [design.parsed_response]
    if design.has_site_intercept:
        terms["(1 | Site)"] = [None]
    terms |= {f"(1 | {each.name})": [Expression(f"C({each.text})")] for each in design.role("group")}
    own = traits[site].values
    for name, factors in terms.items():
        columns = {column for factor in factors if factor is not None for column in factor.columns}
        marks = [
            column for column in columns & own.keys() if not _is_continuous(design, factors, column, traits)
        ]
        # A site at which the column takes many values is like any other.
        alike = {
            column: {
                other
                for other, each in traits.items()
                if {*own[column]} & {*each.values.get(column, own[column])}
            }
            for column in marks
        }
        if None in factors:
            yield Exposure(name, bool(columns))
        elif marks and len(set.intersection(*alike.values())) < MIN_SITES:
            telling = [column for column in marks if len(alike[column]) < MIN_SITES]
            yield Exposure(name, len(columns) > (1 if telling else len(marks)))


def _is_continuous(
    design: Design, factors: list[Expression | None], column: str, traits: Mapping[str, Traits]
) -> bool:
    uses = [factor for factor in factors if factor is not None and column in factor.columns]
    is_plain = all(factor.column == column and not factor.is_wrapped_as_category for factor in uses)
    if not is_plain or column in design.text_columns:
        return False
    return len({value for each in traits.values() for value in each.values.get(column, ())}) >= _CONTINUOUS
