"""A fit's statement of all that its sums would show of one table."""

import ast
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import numpy as np
import scipy.sparse

from fedlsq.shards.columns import Columns, each_part
from fedlsq.shards.disclosure.pieces import ExpressionPiece
from fedlsq.shards.disclosure.statement import (
    FEWEST,
    Quantities,
    QuantityBlock,
    Shown,
    Statement,
    Stretch,
    T,
    Topic,
)
from fedlsq.shards.formulas.design import INTERCEPT, SITE, Design, Term
from fedlsq.shards.formulas.grammar.expressions import Expression
from fedlsq.shards.formulas.grammar.transforms import polynomial_degree
from fedlsq.shards.formulas.grammar.wording import spoken_name
from fedlsq.shards.formulas.row_choice import is_row_choice
from fedlsq.shards.formulas.site.complete_cases import CompleteCases, complete_cases
from fedlsq.shards.formulas.site.design_rows import DesignRows
from fedlsq.shards.jobs.answers.fit_groupings import DistinctValues, FitGroupings, Ingredient
from fedlsq.shards.jobs.answers.fit_slopes import rows_that_set_a_slope
from fedlsq.shards.names import quoted
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.sums.rows import Matrix, block_rows

# How many rows' groupings are held at a time.
_STRETCH_ROWS = 2**18


class FitStatement(Statement):
    """What a design would show. Without its `rows`, as for a draft, it states only the sets of rows.

    A statement that a pool shares is given the `groupings` that the members have agreed on.
    """

    job_name = "a fit"

    def __init__(
        self,
        table: Columns,
        design: Design,
        rows: DesignRows | None = None,
        groupings: FitGroupings | None = None,
    ) -> None:
        self._table = table
        self._design = design
        if is_row_choice(design):
            self.job_name = "a description"
        self._groupings = groupings or FitGroupings(design)
        first_two = [] if table.spread else list(islice(_cases(table, design), 2))
        self.distinct_values: DistinctValues = {}
        if groupings is None:
            self._find_distinct_values(first_two)
            self._groupings.settle(self.distinct_values)
        # A small table is gone through once, and its one stretch is kept.
        self._held = [self._groupings.stretch(first_two[0])] if len(first_two) == 1 else None
        self.shows_own_sums = self._groupings.shows_own_sums
        if rows is not None:
            self.parameters = _coefficients_here(design)
            self.rows_behind_sums = design.kind.rows_behind_sums(rows.summed) if rows.count else 0
            self.other_sizes = [*_event_counts(rows), *self._rows_that_share_a_label(rows)]
            if "group" in self._groupings.roles_with_few_labels:
                self.other_sizes = [*self.other_sizes, *rows_that_set_a_slope(rows)]
            self.quantities = _quantities(rows, self._groupings.ingredients)

    def _find_distinct_values(self, first_two: list[CompleteCases]) -> None:
        if len(first_two) == 1:
            parts = [self._groupings.distinct_values(first_two)]
        else:
            parts = each_part(self._table, partial(_distinct_values, self._groupings, self._design))
        for part in parts:
            for key, labels in part.items():
                self.distinct_values.setdefault(key, set()).update(labels)

    def stretches(self) -> Iterator[Stretch]:
        if self._held is not None:
            return iter(self._held)
        return map(self._groupings.stretch, _cases(self._table, self._design))

    def each_part(self, work: Callable[[Iterator[Stretch]], T]) -> list[T]:
        if self._held is not None:
            return [work(self.stretches())]
        return each_part(self._table, partial(_on_stretches, work, self._groupings, self._design))

    def _rows_that_share_a_label(self, rows: DesignRows) -> Iterator[tuple[Topic, int]]:
        """Count the rows that are not alone in their cluster or group.

        If just two are not, the fit differs only by those two from one in which every row is on its own.
        """
        for role in ("cluster", "group"):
            for expression in self._design.role(role):
                if role not in self._groupings.roles_with_few_labels:
                    name = quoted(spoken_name(expression), 80)
                    rule = f"at least {FEWEST} rows here, or none, must share their value of {name}"
                    sizes = np.bincount(rows.codes(role)) if rows.count else np.zeros(0)
                    topic = Topic(f"a shared value of {name}", Shown.SIZE, rule, f"Do without the {role}s")
                    yield topic, int(sizes[sizes > 1].sum())


def _cases(table: Columns, design: Design) -> Iterator[CompleteCases]:
    return complete_cases(table, design, _STRETCH_ROWS)


def _distinct_values(groupings: FitGroupings, design: Design, table: Columns) -> DistinctValues:
    return groupings.distinct_values(_cases(table, design))


def _on_stretches(
    work: Callable[[Iterator[Stretch]], T], groupings: FitGroupings, design: Design, table: Columns
) -> T:
    return work(map(groupings.stretch, _cases(table, design)))


def _term_name(design: Design, term: Term) -> str:
    factors = [design.factors[at].parsed for at, _ in term]
    return ":".join(SITE if factor is None else spoken_name(factor) for factor in factors) or INTERCEPT


def _coefficients_here(design: Design) -> dict[str, int]:
    """Count each term's coefficients that one site's rows bear on. A column may have several."""
    by_term = design.coefficients_by_term()
    counts = {}
    for term, width in zip(design.terms, design.term_widths, strict=True):
        for_each_column = len(by_term[design.term_name(term)]) // max(width, 1)
        counts[_term_name(design, term)] = design.width_at_one_site(term) * for_each_column
    return counts


def _modelled_levels(design: Design) -> int:
    """Count the levels of a response that has sums of its own for each of them."""
    return len(design.outcomes or ()) if design.kind.response.most_levels else 0


def _event_counts(rows: DesignRows) -> Iterator[tuple[Topic, int]]:
    """Count the rows with an event, and those without. A weight could make one row look like many."""
    design = rows.encoder.design
    response = design.kind.response
    if not response.has_events:
        return
    name = quoted(spoken_name(design.parsed_response), 80)
    events, non_events = sum(rows.each(_count_events), np.zeros(2, int)).tolist()
    counts = {"events": events, "non-events": non_events} if response.is_binary else {"events": events}
    for what, count in counts.items():
        rule = f"{name} needs at least {FEWEST} rows with {what} here, or none"
        yield (
            Topic(f"having {what} in {name}", Shown.SIZE, rule, "Choose an outcome that is less rare"),
            count,
        )


def _count_events(rows: DesignRows) -> Array:
    """Count the rows that have an event, and those that have a non-event. A share can have both."""
    counts = [(np.count_nonzero(each.y), np.count_nonzero(each.y < 1)) for each in rows.observations()]
    return np.asarray(np.sum(counts, axis=0))


def _quantities(rows: DesignRows, ingredients: list[Ingredient]) -> Quantities:
    """List the weights, the columns of A and the response, and then the parts that any of them is made of.

    The sums weigh each row by the root of its weight, which hides a wild one. So the weights come last again.
    """
    design = rows.encoder.design
    names, is_computed = [design.weights or INTERCEPT], [False]
    for term, width in zip(design.terms, design.term_widths, strict=True):
        names += [_term_name(design, term)] * width
        is_computed += [any(_is_computed(design.factors[at].parsed) for at, _ in term)] * width
    names.append(" - ".join(map(spoken_name, [design.parsed_response, *design.role("offset")])))
    is_computed.append(_is_computed(design.parsed_response) or bool(design.role("offset")))

    parts = [*_parts(design, ingredients), *_powers_to_learn_from(design)]
    names += [spoken_name(each.expression) for each in parts]
    names += [spoken_name(design.parsed_response)] * _modelled_levels(design)
    if design.weights is not None:
        names.append(design.weights)
    return Quantities(names, is_computed, lambda work: rows.each(partial(_on_blocks, work, parts)))


def _is_computed(expression: Expression | None) -> bool:
    return expression is not None and expression.column is None


def _parts(design: Design, ingredients: list[Ingredient]) -> Iterator[Ingredient]:
    """Pick the ingredients that are numbers, and that are not already a column of A or the response."""
    own_terms = [design.factors[term[0][0]].parsed for term in design.terms if len(term) == 1]
    in_sums = {each.text for each in (*own_terms, design.parsed_response) if each is not None}
    times = {each.text for each in design.role("start", "stop")}
    for each in ingredients:
        if each.piece.kind in ("number", "condition") and not (
            each.is_whole and each.expression.text in in_sums
        ):
            if each.expression.text in times:
                # Only the order of survival times matters.
                each = each._replace(piece=each.piece._replace(keeps_size=False))
            yield each


def _powers_to_learn_from(design: Design) -> Iterator[Ingredient]:
    """While the constants of scale() or poly() are being learned, the sums show powers of the argument."""
    for transform, argument in design.to_learn:
        for power in range(1, polynomial_degree(transform) + 1):
            node = ast.BinOp(argument.root, ast.Pow(), ast.Constant(power))
            yield Ingredient(argument, ExpressionPiece("number", node), "")


def _on_blocks(work: Callable[[Iterator[QuantityBlock]], T], parts: list[Ingredient], rows: DesignRows) -> T:
    return work(_blocks(parts, rows))


def _blocks(parts: list[Ingredient], rows: DesignRows) -> Iterator[QuantityBlock]:
    """Yield the quantities a few rows at a time, weighted as the first round of the fit weighs them."""
    encoder = rows.encoder
    levels = np.arange(_modelled_levels(encoder.design))
    keeps_size = np.array([each.piece.keeps_size for each in parts] + [True] * len(levels))
    step = block_rows(rows.columns + 2 + len(keeps_size))
    # A kind of model may cut the rows of one stretch into several blocks.
    starting_blocks = rows.starting_blocks()
    for cases in rows.cases():
        a, y, weights = encoder.matrix(cases), encoder.response(cases), encoder.weights(cases)
        values = np.zeros((cases.size, len(keeps_size)))
        values[:, len(parts) :] = y[:, None] == levels
        for at, each in enumerate(parts):
            values[:, at] = np.nan_to_num(each.numbers(cases.columns, encoder.design))
        done = 0
        while done < cases.size:
            weighted_a, b, root = next(starting_blocks)
            for start in range(0, len(b), step):
                own = slice(start, min(start + step, len(b)))
                some = slice(done + own.start, done + own.stop)
                weighted_parts = values[some] * keeps_size * root[own, None]
                weights_again = [] if encoder.design.weights is None else [weights[some]]
                yield QuantityBlock(
                    np.column_stack([weights[some], _dense(a[some]), y[some], values[some], *weights_again]),
                    np.column_stack(
                        [root[own], _dense(weighted_a[own]), b[own], weighted_parts, *weights_again]
                    ),
                )
            done += len(b)


def _dense(matrix: Matrix) -> Array:
    return np.asarray(matrix.toarray() if scipy.sparse.issparse(matrix) else matrix)
