"""The sets of rows whose sums a job would show, for a site's memory."""

import ast
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from fedlsq.shards.formulas.design import Design
from fedlsq.shards.formulas.grammar.expressions import Expression
from fedlsq.shards.formulas.grammar.syntax import is_call, is_condition
from fedlsq.shards.formulas.site.design_rows import DesignRows
from fedlsq.solvers.exchange import Array


class RowSets(NamedTuple):
    """Each array has a truth value for each row of the table."""

    # The rows that are left out for a missing value.
    lacking: Array
    # Each with the term that picks it out, or with no name for all the rows used.
    sets: Iterator[tuple[str, Array]]


def design_row_sets(rows: DesignRows) -> RowSets:
    design, stretches = rows.encoder.design, list(rows.stretches())
    used, outside = (
        np.concatenate([[], *part]) > 0
        for part in ([c.kept for c in stretches], [c.outside | c.uncut for c in stretches])
    )
    # A weight of zero is a choice, and no accident.
    lacking = np.concatenate(
        [
            [],
            *(
                np.logical_or.reduce([*cases.lacking.values()]) & ~cases.weightless & ~cases.uncut
                for cases in stretches
            ),
        ]
    )

    def sets() -> Iterator[tuple[str, Array]]:
        yield "", used
        yield design.subset or "", outside
        for name, codes in _partitions(rows) if rows.count else ():
            for code in range(codes.max() + 1):
                for part in (codes == code, codes != code):
                    members = np.zeros(len(used), bool)
                    members[used] = part
                    yield name, members

    return RowSets(lacking > 0, sets())


def _partitions(rows: DesignRows) -> Iterator[tuple[str, Array]]:
    """The rows by each level and each condition, and by their combinations within a term."""
    design, stretches = rows.encoder.design, list(rows.cases())
    values = [
        np.concatenate(parts) for parts in zip(*map(rows.encoder.factor_values, stretches), strict=True)
    ]
    codes = [
        pd.factorize(each if each.ndim == 1 else each @ np.sqrt(np.arange(each.shape[1]) + 2))[0]
        for each in values
    ]
    # Whatever takes two values is a condition, however it is written.
    discrete = {
        at for at, factor in enumerate(design.factors) if factor.levels is not None or codes[at].max() == 1
    }
    for at in sorted(discrete):
        if (factor := design.factors[at]).levels is not None or (
            factor.parsed and factor.parsed.column is None
        ):
            yield factor.name, codes[at]
    if design.role("stratum"):
        yield "strata", rows.codes("stratum")
    for term in design.terms:
        if len(own := [codes[at] for at, _ in term if at in discrete]) > 1:
            yield (
                design.term_name(term),
                np.unique(np.column_stack(own), axis=0, return_inverse=True)[1].ravel(),
            )
    for expression in design.expressions:
        for part in _inner_conditions(design, expression) if expression is not design.parsed_subset else ():
            found = pd.factorize(np.concatenate([cases.numbers(part) for cases in stretches]))[0]
            if found.max() == 1:
                yield expression.name, found


def _inner_conditions(design: Design, expression: Expression) -> Iterator[Expression]:
    nodes: list[ast.expr] = [node for node in design.parts(expression) if is_condition(node)]
    is_text = expression.cut or (
        is_call(expression.root, "ifelse") and expression.is_category(design.text_columns)
    )
    for node in [
        *nodes,
        *[expression.root] * (expression.column is None and not is_text and not expression.basis),
    ]:
        if (part := expression.part(node)) is not None:
            yield part
