"""The sets of rows that a fit forms: by its subset, its terms, its response, and whatever else it has."""

import ast
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from fedlsq.shards.columns import level_text
from fedlsq.shards.disclosure.pieces import ExpressionPiece, columns_in, pieces_of, sides_of
from fedlsq.shards.disclosure.pool import Pooling
from fedlsq.shards.disclosure.statement import (
    FEWEST,
    NO_GROUP,
    UNNAMED,
    Grouping,
    Shown,
    Stretch,
    Topic,
    few_or_none_topic,
    levels_topic,
    single_group,
)
from fedlsq.shards.formulas.design import LABELS, Design
from fedlsq.shards.formulas.grammar.evaluation import Evaluation, Values, as_numbers, as_written
from fedlsq.shards.formulas.grammar.expressions import Expression
from fedlsq.shards.formulas.grammar.syntax import backquoted
from fedlsq.shards.formulas.grammar.wording import spoken_name, spoken_part
from fedlsq.shards.formulas.site.complete_cases import CompleteCases
from fedlsq.shards.names import quoted
from fedlsq.shards.pooling.few_values import OwnValues, SharedValues, shared_values
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array

# Up to so many clusters, groups or strata are judged as the levels of a category are. So are as many as the
# model has coefficients and one more, since their sums could then be told apart. Many hide each other.
FEW_LABELS = 10
# The buckets by which a pool tells apart the values of a number, and the labels of a role.
_NUMBER_BUCKETS, _LABEL_BUCKETS = 64, 2048

# The labels that are found under each ingredient's position, and under each role.
DistinctValues = dict[int | str, set[str]]

_MERGE = "Merge the rare levels, or leave the term out"
_NO_INTERACTION = "Merge the levels in which an outcome is rare, or leave the interaction out"
_CHANGE_CONDITION = "Move the threshold, merge it with other values of its column, or leave it out"
_NO_SLOPE = "Merge the small groups, or do without its random slope"
_ROLE_NAMES = {"stratum": "strata", "group": "groups", "cluster": "clusters"}


class Ingredient(NamedTuple):
    """A piece of one of a fit's expressions."""

    expression: Expression
    piece: ExpressionPiece
    # How a refusal names it.
    subject: str

    @property
    def is_whole(self) -> bool:
        return self.piece.node is self.expression.root and self.piece.kind != "bend"

    def numbers(self, columns: Mapping[str, Values], design: Design, node: ast.expr | None = None) -> Array:
        """Compute it, or another node of its expression. The result is NaN where it is missing or undefined.

        This never raises for a row, as an error that came before a refusal would say something about the row.
        """
        expression = self.expression
        size = len(next(iter(columns.values())))
        evaluation = Evaluation(expression.text, expression.aliases, columns, design.level)
        with np.errstate(all="ignore"):
            values = as_numbers(evaluation.value(node or self.piece.node), expression.name)
        return np.broadcast_to(np.where(np.isfinite(values), values, np.nan), size)


class _Sourced(NamedTuple):
    """A grouping with the expression that it comes from, and whether it is that expression's own value."""

    source: Expression | None
    is_whole: bool
    grouping: Grouping


class FitGroupings:
    """Forms a design's groupings in each stretch of a table.

    Whether a number is really an indicator, and whether the clusters are few, depends on the whole table.
    So call `distinct_values` on every part, and give their union to `settle`, before the first `stretch`.

    In a pool, that depends on all the members' tables, and every member must form the same groups, even those
    that it has no rows in. For that, call `share_levels`, and for a final design `share_values`, instead.
    """

    def __init__(self, design: Design) -> None:
        self._design = design
        self._categories = design.categories
        self._label_roles = [role for role in LABELS if design.role(role)]
        self._most_labels = max(FEW_LABELS, design.width + 1)
        subset = design.parsed_subset
        self._of_subset = [] if subset is None else list(_ingredients(subset, False, "the subset"))
        self.ingredients = [
            each for expression in self._summed() for each in self._ingredients_of(expression)
        ]
        # The positions of the ingredients that are numbers with two values, and the roles with few labels.
        self._indicators: set[int] = set()
        self.roles_with_few_labels: list[str] = []
        # In a pool: the levels of each category, and the values of those ingredients and roles.
        self._shared_levels: Mapping[str, Sequence[str]] | None = None
        self._shared_values: dict[int | str, SharedValues] = {}
        # In a pool: whether the clusters or groups are so few that each site's sums could be told apart.
        self.shows_own_sums = False

    def _summed(self) -> list[Expression]:
        """Every expression that has a part in the sums, in whatever role."""
        design = self._design
        weights = [] if design.weights is None else [Expression(backquoted(design.weights))]
        return [*design.model_expressions, *weights]

    def _ingredients_of(self, expression: Expression) -> Iterator[Ingredient]:
        gives_levels = [*self._categories, *self._design.role(*LABELS)]
        is_category = any(each.text == expression.text for each in gives_levels)
        return _ingredients(expression, is_category, quoted(spoken_name(expression), 80))

    # ---- The first pass ----

    def distinct_values(self, stretches: Iterable[CompleteCases]) -> DistinctValues:
        """Collect the labels of each number's values and each role's groups, for as long as they are few."""
        found: DistinctValues = {}
        for cases in stretches:
            if not cases.size:
                continue
            for at, each in enumerate(self.ingredients):
                if each.piece.kind == "number" and len(found.setdefault(at, set())) < 3:
                    values = _up_to_three_values(each.numbers(cases.columns, self._design))
                    found[at].update(map(_label_of_value, values))
            for role in self._label_roles:
                if len(found.setdefault(role, set())) <= self._most_labels:
                    found[role].update(self._labels(cases, role, self._most_labels + 1).labels)
        return found

    def settle(self, found: DistinctValues) -> None:
        """Decide from the whole table's values which numbers are indicators, and which labels are few."""
        self._indicators = {at for at in range(len(self.ingredients)) if len(found.get(at, ())) == 2}
        self.roles_with_few_labels = [
            role for role in self._label_roles if len(found.get(role, ())) <= self._most_labels
        ]

    def share_levels(self, levels: Mapping[str, Sequence[str]]) -> None:
        """Give each category, by its text, the levels that all the members of a pool count."""
        self._shared_levels = levels

    def share_values(self, found: DistinctValues, members: int) -> Pooling[None]:
        """Do what `settle` does, for the values of all the members."""
        own: dict[int | str, OwnValues] = {}
        for at, each in enumerate(self.ingredients):
            if each.piece.kind == "number":
                own[at] = OwnValues(found.get(at, ()), 2, _NUMBER_BUCKETS)
        for role in self._label_roles:
            own[role] = OwnValues(found.get(role, ()), self._most_labels, _LABEL_BUCKETS)
        shared = self._shared_values = yield from shared_values(own)
        self._indicators = {key for key in shared if isinstance(key, int) and len(shared[key].filled) == 2}
        self.roles_with_few_labels = [
            role
            for role in self._label_roles
            if role in shared and len(shared[role].filled) <= self._most_labels
        ]
        # Clusters and groups lie within the sites, so another site's rows cannot hide one of a few.
        self.shows_own_sums = any(
            shared[role].count_by_site <= max(self._most_labels, members)
            for role in ("cluster", "group")
            if role in shared
        )

    # ---- The groupings ----

    def stretch(self, cases: CompleteCases) -> Stretch:
        """State the sets of rows in one stretch."""
        design = self._design
        is_complete = cases.kept | cases.outside | cases.uncut | _only_weightless(cases)
        groupings, is_chosen = [], is_complete
        is_undecided = kept_despite_gap = np.zeros(len(is_complete), bool)
        if self._of_subset:
            groupings += [self._subset_grouping(each, cases, is_complete) for each in self._of_subset]
            truth = self._of_subset[-1].numbers(cases.whole, design)
            is_chosen, is_undecided = is_complete & (truth == 1), np.isnan(truth)
            groupings += self._left_out_by_subset(cases, is_complete, is_chosen)
            for name in self._of_subset[-1].expression.columns:
                kept_despite_gap = kept_despite_gap | ((truth == 1) & pd.isna(cases.whole[name]))
        of_ingredients = self._ingredient_groupings(cases)
        groupings += [each.grouping for each in of_ingredients if each.grouping.topic.decides_rows]
        groupings += self._left_out_otherwise(cases, is_chosen)
        groupings += [
            self._with_outcome_marked(each) for each in of_ingredients if not each.grouping.topic.decides_rows
        ]
        of_categories = [_Sourced(each, True, self._levels(cases, each)) for each in self._categories]
        groupings += map(self._with_outcome_marked, of_categories)
        groupings += self._cells([*of_ingredients, *of_categories])
        of_labels = {
            role: self._shared(role, self._labels(cases, role)) for role in self.roles_with_few_labels
        }
        groupings += of_labels.values()
        if "group" in of_labels:
            groupings += self._cells_of_slopes(of_labels["group"], [*of_ingredients, *of_categories])
        return Stretch(cases.kept, ~is_complete | is_undecided, kept_despite_gap, groupings)

    def _levels(self, cases: CompleteCases, category: Expression) -> Grouping:
        grouping = _category(cases, category)
        if self._shared_levels is None:
            return grouping
        labels = [*dict.fromkeys(map(_label_of_level, self._shared_levels.get(category.text, ()))), UNNAMED]
        positions = {label: at for at, label in enumerate(labels)}
        return _relabelled(grouping, lambda label: positions.get(label, positions[UNNAMED]), labels)

    def _shared(self, key: int | str, grouping: Grouping) -> Grouping:
        shared = self._shared_values.get(key)
        return grouping if shared is None else _relabelled(grouping, shared.position_of, shared.labels)

    def _with_outcome_marked(self, sourced: _Sourced) -> Grouping:
        """Return a grouping, with its topic marked if it is that of a response column."""
        response, grouping = self._design.parsed_response, sourced.grouping
        if (
            response.column is not None
            and sourced.source is not None
            and sourced.source.text == response.text
        ):
            return grouping._replace(topic=grouping.topic._replace(is_outcome=True))
        return grouping

    def _subset_grouping(self, ingredient: Ingredient, cases: CompleteCases, among: Array) -> Grouping:
        if ingredient.piece.kind == "number":
            # It is only compared with something, and that comparison is judged.
            return _no_groups(levels_topic(ingredient.subject, _CHANGE_CONDITION), len(among))
        # The sums over the rows that the whole subset picks are stated as those of the used rows.
        shows = Shown.SIZE if ingredient.is_whole else Shown.CHOICE
        return self._by_truth(ingredient, cases, among, shows, decides_rows=True)

    def _left_out_by_subset(
        self, cases: CompleteCases, is_complete: Array, is_chosen: Array
    ) -> Iterator[Grouping]:
        remedy = "Leave out more rows, or none"
        topic = few_or_none_topic("the subset", "leave out", Shown.SIZE, remedy, decides_rows=True)
        yield single_group(topic, is_complete & ~is_chosen, "left out")
        # A model that uses one of the subset's columns would run on the rows that have that column.
        for name in dict.fromkeys(self._of_subset[-1].expression.columns):
            differs = is_complete & (is_chosen == np.asarray(pd.isna(cases.whole[name])))
            verb = f"differ from the rows that have {quoted(name, 80)} by"
            topic = few_or_none_topic("the subset", verb, Shown.SIZE, remedy, decides_rows=True)
            yield single_group(topic, differs, f"from those who have {quoted(name, 80)}")

    def _left_out_otherwise(self, cases: CompleteCases, is_chosen: Array) -> Iterator[Grouping]:
        design = self._design
        cuts = [spoken_name(each) for each in design.model_expressions if each.cut]
        droppers = [spoken_name(each) for each in design.model_expressions if self._drops_rows(each)]
        causes = [
            (cuts[0] if cuts else "", cases.uncut, "Let its breaks run from -Inf to Inf"),
            (design.weights, cases.weightless, "Use weights that are all above zero"),
            (droppers[0] if droppers else "", cases.made_missing, "Move its threshold"),
        ]
        for name, rows, remedy in causes:
            if name:
                topic = few_or_none_topic(
                    quoted(name, 80), "leave out", Shown.SIZE, remedy, decides_rows=True
                )
                yield single_group(topic, rows & is_chosen, "left out")

    def _ingredient_groupings(self, cases: CompleteCases) -> list[_Sourced]:
        found = []
        for at, each in enumerate(self.ingredients):
            drops_rows = self._drops_rows(each.expression)
            among = cases.kept | cases.made_missing if drops_rows else cases.kept
            if each.piece.kind == "number":
                if at in self._indicators:
                    found.append(
                        _Sourced(
                            each.expression, each.is_whole, self._shared(at, self._by_value(each, cases))
                        )
                    )
            else:
                shows = Shown.SUMS if each.piece.kind == "condition" else Shown.CHOICE
                grouping = self._by_truth(each, cases, among, shows, drops_rows)
                # A clause only feeds another grouping, which takes its place in an interaction.
                source = None if each.piece.kind == "clause" else each.expression
                found.append(_Sourced(source, each.is_whole, grouping))
        return found

    def _drops_rows(self, expression: Expression) -> bool:
        """Whether an expression's arithmetic can drop rows. It is then judged on those rows too."""
        if expression.handles_missing:
            return True
        design = self._design
        return bool(design.role("start")) and any(
            each.text == expression.text for each in design.role("start", "stop")
        )

    def _by_truth(
        self, ingredient: Ingredient, cases: CompleteCases, among: Array, shows: Shown, decides_rows: bool
    ) -> Grouping:
        """Divide rows by whether a condition holds, or by the side of a bend that they are on."""
        node, columns, design = ingredient.piece.node, cases.whole, self._design
        if ingredient.piece.kind == "bend":
            first, second = (ingredient.numbers(columns, design, side) for side in sides_of(node))
            is_true, is_false = first > second, first < second
            verb, labels = "have, on each side of its bend,", ["below its bend", "above its bend"]
        else:
            truth = ingredient.numbers(columns, design)
            is_true = np.abs(truth) > 0
            # That a column is missing is an accident. Whether that matters to a condition on several
            # columns is up to the others, and so to the analyst.
            is_false = truth == 0 if len(columns_in(node)) == 1 else ~is_true
            verb, labels = "be true, and false, in", ["for whom it is false", "for whom it is true"]
        codes = np.where(among & (is_true | is_false), is_true.astype(np.int8), np.int8(NO_GROUP))
        topic = few_or_none_topic(ingredient.subject, verb, shows, _CHANGE_CONDITION, decides_rows)
        return Grouping(topic, codes, labels)

    def _by_value(self, ingredient: Ingredient, cases: CompleteCases) -> Grouping:
        """Divide the used rows by a number that has two values, and so is an indicator."""
        codes, values = pd.factorize(ingredient.numbers(cases.columns, self._design) + 0.0)
        topic = levels_topic(ingredient.subject, "Leave it out")
        return Grouping(topic, _among_all(cases, codes), list(map(_label_of_value, values)))

    def _cells(self, found: list[_Sourced]) -> Iterator[Grouping]:
        """For each interaction, divide the rows by the levels of all its factors together.

        A condition inside one of the factors divides those cells further.
        """
        design = self._design
        seen = set()
        for term in design.terms:
            factors = [factor for at, _ in term if (factor := design.factors[at].parsed) is not None]
            texts = {factor.text for factor in factors}
            own = [at for at, each in enumerate(found) if each.source and each.source.text in texts]
            wholes = tuple(at for at in own if found[at].is_whole)
            crossings = [wholes, *((*wholes, at) for at in own if at not in wholes)]
            topic = levels_topic(quoted(":".join(map(spoken_name, factors)), 80), _MERGE)
            for crossing in crossings:
                if len(factors) > 1 and len(crossing) > 1 and crossing not in seen:
                    seen.add(crossing)
                    cross = _crossed if self._shared_levels is None else _fully_crossed
                    yield cross(topic, [found[at].grouping for at in crossing])
            if 0 < len(wholes) < len(factors):
                yield from self._outcomes_in_cells(topic, [found[at].grouping for at in wholes], found)

    def _outcomes_in_cells(
        self, of_term: Topic, cells: list[Grouping], found: list[_Sourced]
    ) -> Iterator[Grouping]:
        """For an interaction of categories with a number, divide its cells by the response's levels too.

        If one patient of a unit has died, the sum of `died` times `unit:bmi` is her own bmi.
        """
        response = self._design.parsed_response
        for each in found:
            if each.is_whole and each.source is not None and each.source.text == response.text:
                subject = f"{each.grouping.topic.subject} within {of_term.subject}"
                topic = levels_topic(subject, _NO_INTERACTION)._replace(shows=Shown.SIZE)
                cross = _crossed if self._shared_levels is None else _fully_crossed
                yield cross(topic, [*cells, each.grouping])

    def _cells_of_slopes(self, groups: Grouping, found: list[_Sourced]) -> Iterator[Grouping]:
        """Divide each of a few groups by each category or indicator that has a random slope."""
        cross = _crossed if self._shared_levels is None else _fully_crossed
        for block in self._design.random_blocks:
            for product in block:
                texts = {self._design.factors[at].expression for at in product}
                own = [each for each in found if each.source and each.source.text in texts]
                wholes = [each.grouping for each in own if each.is_whole]
                crossings = [wholes, *([*wholes, each.grouping] for each in own if not each.is_whole)]
                for crossing in filter(None, crossings):
                    subject = " with ".join(each.topic.subject for each in crossing)
                    topic = levels_topic(f"{subject} within each of {groups.topic.subject}", _NO_SLOPE)
                    yield cross(topic, [*crossing, groups])

    def _labels(self, cases: CompleteCases, role: str, most: int | None = None) -> Grouping:
        """Divide the used rows by their stratum, group or cluster. With `most`, only so many are labelled."""
        expressions = self._design.role(role)
        names = quoted(", ".join(map(spoken_name, expressions)), 80)
        rule = f"as {names} makes few {_ROLE_NAMES[role]}, each of them needs at least {FEWEST} rows here"
        topic = Topic(names, Shown.SUMS, rule, f"Merge the small {_ROLE_NAMES[role]}, or do without them")
        return _crossed(topic, [_category(cases, each, most) for each in expressions])


def _ingredients(expression: Expression, is_category: bool, name: str) -> Iterator[Ingredient]:
    for piece in pieces_of(expression, is_category):
        part = quoted(spoken_part(expression, piece.node), 80)
        if part == name or (piece.node is expression.root and name != "the subset"):
            yield Ingredient(expression, piece, name)
        else:
            yield Ingredient(expression, piece, f"{part} in {name}")


def _only_weightless(cases: CompleteCases) -> Array:
    """Find the rows with a weight of zero that have every other value that the model needs."""
    if not cases.weightless.any():
        return cases.weightless
    is_complete = cases.weightless
    for expression in cases.design.model_expressions:
        for name in expression.required_columns:
            is_complete = is_complete & ~np.asarray(pd.isna(cases.whole[name]))
    return is_complete


def _up_to_three_values(numbers: Array) -> list[float]:
    found: list[float] = []
    rest = numbers[~np.isnan(numbers)]
    while len(rest) and len(found) < 3:
        found.append(float(rest[0]))
        rest = rest[rest != rest[0]]
    return found


def category_topic(expression: Expression) -> Topic:
    return levels_topic(quoted(spoken_name(expression), 80), _MERGE)


def _category(cases: CompleteCases, expression: Expression, most: int | None = None) -> Grouping:
    """Divide the used rows by an expression's levels. With `most`, rows beyond so many levels are skipped."""
    topic = category_topic(expression)
    # If it is undefined in some row, the job ends with that error once no refusal stands in its way.
    with suppress(InputError):
        if cases.size:
            values = cases.values(expression)
            if isinstance(values, pd.Categorical):
                codes, levels = cases.levels(expression)
            else:
                codes, distinct = pd.factorize(as_written(values))
                levels = [level_text(value) for value in distinct[:most].tolist()]
            labels = list(map(_label_of_level, levels[:most]))
            return Grouping(topic, _among_all(cases, np.where(codes < len(labels), codes, NO_GROUP)), labels)
    return _no_groups(topic, len(cases.kept))


def _crossed(topic: Topic, groupings: list[Grouping]) -> Grouping:
    """Divide rows by several groupings at once. A row must be in a group of each."""
    codes, labels = groupings[0].codes, list(groupings[0].labels)
    for other in groupings[1:]:
        is_grouped = (codes != NO_GROUP) & (other.codes != NO_GROUP)
        width = len(other.labels)
        own, pairs = pd.factorize(codes[is_grouped].astype(np.int64) * width + other.codes[is_grouped])
        labels = [f"{labels[pair // width]} and {other.labels[pair % width]}" for pair in pairs.tolist()]
        codes = np.full(len(is_grouped), NO_GROUP)
        codes[is_grouped] = own
    return Grouping(topic, codes, labels)


def _fully_crossed(topic: Topic, groupings: list[Grouping]) -> Grouping:
    """Divide rows as `_crossed` does, but with a group for every combination, even one that no row has."""
    codes, labels = groupings[0].codes.astype(np.int64), list(groupings[0].labels)
    for other in groupings[1:]:
        is_grouped = (codes != NO_GROUP) & (other.codes != NO_GROUP)
        codes = np.where(is_grouped, codes * len(other.labels) + other.codes, NO_GROUP)
        labels = [f"{one} and {another}" for one in labels for another in other.labels]
    return Grouping(topic, codes, labels)


def _relabelled(grouping: Grouping, position_of: Callable[[str], int], labels: Sequence[str]) -> Grouping:
    # NO_GROUP is -1, which picks the last entry.
    positions = np.array([*map(position_of, grouping.labels), NO_GROUP])
    return Grouping(grouping.topic, positions[grouping.codes], labels)


def _label_of_value(value: float) -> str:
    return f"with {level_text(value + 0.0)}"


def _label_of_level(level: str) -> str:
    return f"with {quoted(level, 200)}"


def _among_all(cases: CompleteCases, codes: Array) -> Array:
    """Spread the codes of the used rows over the whole stretch."""
    spread = np.full(len(cases.kept), NO_GROUP, np.int32)
    spread[cases.kept] = codes
    return spread


def _no_groups(topic: Topic, size: int) -> Grouping:
    return Grouping(topic, np.full(size, NO_GROUP, np.int8), [])
