"""Decide which columns each term gets: whether a category keeps its reference level, and what is a category.

A category can be split into a constant and its *contrasts*, which are the indicators of all levels but the
reference. So the term `z:sex` covers two *effects*: `z`, and `z` times the contrasts of `sex`. An effect is
written here as the set of its factors' positions. Two codings fit alike if they cover the same effects.
"""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import formulaic
import numpy as np
import pandas as pd

from fedlsq.shards.formulas.design import Term
from fedlsq.shards.formulas.grammar.conditions import cover_every_row
from fedlsq.shards.formulas.grammar.expressions import Expression

# The positions of a term's factors. The intercept has none.
Product = tuple[int, ...]
_Effect = frozenset[int]


@dataclass(frozen=True)
class Coding:
    """The terms of a formula, once it is known what each factor holds."""

    terms: Sequence[Product]
    # The term that a Cox model's baselines take the place of, so that it gets no columns. Otherwise None.
    baseline: Product | None
    # The positions of the categories.
    categories: frozenset[int]
    # The factors that are true or false, by position. R counts them among the categories.
    conditions: Mapping[int, Expression]
    # The terms that fedlsq 0.2 had for the same formula, if they are others.
    released_terms: Sequence[Product] | None

    @cached_property
    def keeps_released_terms(self) -> bool:
        """Whether 0.2's terms fit what R fits, and so stay, with their names.

        0.2 read `b %in% a` as `a + a:b`, and R reads it as `a:b`. These fit alike if b is a category.
        """
        if self.released_terms is None:
            return False
        return self._effects_of(self.released_terms, self.categories) == self._effects_in_r()

    @property
    def _fitted_terms(self) -> Sequence[Product]:
        return self.released_terms if self.released_terms and self.keeps_released_terms else self.terms

    def conditions_as_categories(self) -> set[int]:
        """Choose the conditions that have to be categories for the fit to be right.

        As a number, a condition is its own contrast, and keeps a plain name such as `I(x > 0)`. That is
        enough in `z * I(x > 0)`. But in `z:I(x > 0)` it would leave the rows with x <= 0 without a slope.
        """
        if not self.conditions:
            return set()
        chosen = set(self.conditions)
        if self._effects(as_categories=()) == self._effects_in_r():
            return set()
        complete = self._effects(chosen)
        for at in sorted(self.conditions, reverse=True):
            if self._effects(chosen - {at}) == complete:
                chosen.remove(at)
        return chosen

    def coded_terms(self, as_categories: Collection[int] = ()) -> tuple[Term, ...]:
        """Code the terms as formulaic does, so that no effect is covered twice.

        A term may come out as several, or as none. `as_categories` are the conditions that are categories.
        """
        categories = self.categories | set(as_categories)
        covered = [] if self.baseline is None else [self.baseline]
        terms = [term for term in self._fitted_terms if not self._is_in_baseline(term)]
        if not categories:
            return tuple(tuple((at, False) for at in term) for term in terms)
        # Formulaic codes terms only as it builds a matrix, so it is given two rows of stand-in columns.
        stand_ins = pd.DataFrame(
            {
                f"f{at}": pd.Categorical(["a", "b"]) if at in categories else np.full(2, math.pi)
                for at in set(itertools.chain(*covered, *terms))
            },
            index=range(2),
        )
        names = [":".join(f"f{at}" for at in term) or "1" for term in [*covered, *terms]]
        matrix: Any = formulaic.Formula(names, _ordering="none").get_model_matrix(stand_ins, output="numpy")
        return tuple(
            tuple((int(part.factor.expr[1:]), bool(part.reduced)) for part in scoped.factors)
            for term in matrix.model_spec.structure[len(covered) :]
            for scoped in term.scoped_terms
        )

    def effects_that_r_lacks(self, as_categories: Collection[int]) -> list[Product]:
        """List the effects that are fitted here but not by R, whose rule is wrong for a few odd formulas."""
        if not self.categories and not self.conditions:
            return []
        lacking = self._effects(as_categories) - self._effects_in_r()
        if any(frozenset({at}) in lacking for at in [*self.categories, *self.conditions]):
            # Added to a formula that has no intercept, a category brings the constant with it.
            lacking.discard(frozenset())
        return sorted((tuple(sorted(effect)) for effect in lacking), key=lambda effect: (len(effect), effect))

    def _is_in_baseline(self, term: Product) -> bool:
        return self.baseline is not None and set(term) <= set(self.baseline)

    def _effects(self, as_categories: Collection[int]) -> set[_Effect]:
        """Return the effects that the terms cover, if only these conditions are categories."""
        return self._effects_of(self._fitted_terms, self.categories | set(as_categories))

    def _effects_of(self, terms: Sequence[Product], categories: Collection[int]) -> set[_Effect]:
        return self._with_implied({effect for term in terms for effect in _covered_by(term, categories)})

    def _effects_in_r(self) -> set[_Effect]:
        """Return the effects that R's model.matrix() covers.

        R codes a category by its contrasts if the rest of its term is part of any earlier term. So in
        `z:w + z:sex` it takes `z` for covered, though it is not.
        """
        categories = self.categories | self.conditions.keys()
        lacks_constant = self.baseline is None and () not in self.terms
        parts_so_far: set[_Effect] = {frozenset()}
        effects: set[_Effect] = set()
        for term in self.terms:
            own = sorted(categories.intersection(term))
            by_contrasts = [at for at in own if frozenset(term) - {at} in parts_so_far]
            if lacks_constant and own:
                # Without an intercept, the formula's first category gets all its levels, if it lacks any.
                by_contrasts = [at for at in by_contrasts if at != own[0]]
                lacks_constant = False
            effects.update(_covered_by(term, set(own) - set(by_contrasts)))
            parts_so_far.update(_covered_by(term, term))
        return self._with_implied(effects)

    def _with_implied(self, effects: set[_Effect]) -> set[_Effect]:
        """Add the baseline's effects, and those that conditions make up between them.

        For example, `z:I(x > 0)` and `z:I(x <= 0)` add up to `z`.
        """
        if self.baseline is not None:
            effects = effects | set(_covered_by(self.baseline, self.baseline))
        while True:
            partners: dict[_Effect, list[Expression]] = {}
            for effect in effects:
                for at in effect & self.conditions.keys():
                    partners.setdefault(effect - {at}, []).append(self.conditions[at])
            implied = {
                rest
                for rest, conditions in partners.items()
                if rest not in effects and len(conditions) > 1 and cover_every_row(conditions)
            }
            if not implied:
                return effects
            effects = effects | implied


def _covered_by(term: Product, with_all_levels: Collection[int]) -> Iterator[_Effect]:
    """Yield a term's effects. Each factor that has all its levels may be in an effect, or be left out."""
    optional = [at for at in term if at in with_all_levels]
    for count in range(len(optional) + 1):
        for left_out in itertools.combinations(optional, count):
            yield frozenset(term).difference(left_out)
