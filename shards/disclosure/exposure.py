"""Find the terms through which a design's masked totals would show a single site's own sums.

A column that holds the hospital's name is the plain case: the total for one of its levels is that hospital's.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from fedlsq.shards.disclosure.traits import MIN_SITES, Exposure, Traits, value_hash
from fedlsq.shards.formulas.design import LABELS, SITE, Design, read_design
from fedlsq.shards.formulas.grammar.evaluation import as_written
from fedlsq.shards.formulas.grammar.expressions import Expression
from fedlsq.shards.formulas.site.design_rows import DesignRows

# A category with more levels than this at a site does not set that site apart.
_FEW_LEVELS = 20
# A plain number that takes this many values among the sites, such as a school's mean, isolates none of them.
_CONTINUOUS = 10


class _FewValues(NamedTuple):
    """The values of one column at a site, for as long as they are few."""

    counts: Counter[str]
    # How many different values still count as few.
    most: int


def traits_of(rows: DesignRows, fewest_rows: int) -> Traits:
    """A site's traits under a design.

    A value that fewer than `fewest_rows` rows have is left out, since its hash could be guessed.
    """
    design = rows.encoder.design
    parts = rows.each(_few_values)
    values = {}
    for name in design.model_columns:
        if not parts or not all(name in part for part in parts):
            continue
        counts = sum((part[name].counts for part in parts), Counter[str]())
        hashes = sorted(value_hash(name, value) for value, count in counts.items() if count >= fewest_rows)
        if hashes and len(counts) <= parts[0][name].most:
            values[name] = hashes
    has_rows = rows.count > 0 and design.kind.rows_behind_sums(rows.summed) > 0
    return Traits(has_rows=has_rows, values=values)


def _few_values(rows: DesignRows) -> dict[str, _FewValues]:
    """The columns that are categories with few levels in these rows, or that have just one value."""
    design = rows.encoder.design
    categories = {each.parsed.column for each in design.factors if each.parsed and each.levels is not None}
    labels = {each.column for each in design.role(*LABELS)}
    found = {name: _FewValues(Counter(), 1) for name in design.model_columns}
    for cases in rows.cases():
        for name, (counts, _) in list(found.items()):
            values = cases.columns[name]
            is_category = name in categories or (isinstance(values, pd.Categorical) and name not in labels)
            most = _FEW_LEVELS if is_category else 1
            codes, distinct = pd.factorize(as_written(values))
            # A term such as is.na(x) keeps rows that lack the column. Their code is -1.
            sizes = np.bincount(codes[codes >= 0])
            # One more than the most is enough to show that they are not few.
            for value, count in zip(distinct[: most + 1].tolist(), sizes.tolist(), strict=False):
                counts[design.level(name, value)] += count
            if len(counts) > most:
                del found[name]
            else:
                found[name] = _FewValues(counts, most)
    return found


def exposing_columns(site: str, traits: Mapping[str, Traits]) -> Iterator[Exposure]:
    """Where each column is summed by itself: those in which too few sites share a value with `site`."""
    for column, own in traits[site].values.items():
        alike = [each for each in traits.values() if set(own) & set(each.values.get(column, ()))]
        if own and len(alike) < MIN_SITES:
            yield Exposure(column, is_interaction=True)


def exposing_terms(design_text: str, site: str, traits: Mapping[str, Traits]) -> Iterator[Exposure]:
    """The terms of a fit in which too few sites are like `site`."""
    design = read_design(design_text)
    own_values = traits[site].values
    for name, factors in _factors_by_term(design).items():
        columns = {column for factor in factors if factor is not None for column in factor.columns}
        if None in factors:
            yield Exposure(name, is_interaction=bool(columns))
            continue
        alike = {
            column: _sites_alike(column, own_values[column], traits)
            for column in columns & own_values.keys()
            if not _is_continuous(design, factors, column, traits)
        }
        if alike and len(set.intersection(*alike.values())) < MIN_SITES:
            # One column may pick out the site by itself, or it may take all of these together. Any other
            # column of the term is then summed for this site alone.
            is_one_enough = any(len(sites) < MIN_SITES for sites in alike.values())
            columns_that_pick = 1 if is_one_enough else len(alike)
            yield Exposure(name, is_interaction=len(columns) > columns_that_pick)


def _factors_by_term(design: Design) -> dict[str, list[Expression | None]]:
    """Each term's factors, with the other parts of a design that act as terms. None stands for the site."""
    terms = {design.term_name(term): [design.factors[at].parsed for at, _ in term] for term in design.terms}
    if design.parsed_response.column is None:
        terms[design.parsed_response.name] = [design.parsed_response]
    groups: dict[str, Expression | None] = {
        each.name: Expression(f"C({each.text})") for each in design.role("group")
    }
    if design.has_site_intercept:
        groups[SITE] = None
    for name, group in groups.items():
        for product in [product for block in design.random_blocks for product in block] or [()]:
            factors = [design.factors[at] for at in product]
            effect = ":".join(factor.name for factor in factors) or "1"
            terms[f"({effect} | {name})"] = [group, *(factor.parsed for factor in factors)]
    return terms


def _sites_alike(column: str, own: list[str], traits: Mapping[str, Traits]) -> set[str]:
    """The sites that share one of these values. One at which the column takes many values is like any."""
    return {site for site, each in traits.items() if set(own) & set(each.values.get(column, own))}


def _is_continuous(
    design: Design, factors: list[Expression | None], column: str, traits: Mapping[str, Traits]
) -> bool:
    """Whether a term uses a column as a plain number that takes many values among the sites."""
    uses = [factor for factor in factors if factor is not None and column in factor.columns]
    is_plain = all(factor.column == column and not factor.is_wrapped_as_category for factor in uses)
    if not is_plain or column in design.text_columns:
        return False
    return len({value for each in traits.values() for value in each.values.get(column, ())}) >= _CONTINUOUS
