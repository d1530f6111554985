"""A fitted design in R's terms: the parts of its columns' names, and the values that its predictors take."""

import itertools
from contextlib import suppress

from fedlsq.shards.formulas.design import INTERCEPT, SITE, Design, Factor
from fedlsq.shards.formulas.grammar.dialect import R_CONSTANTS, TypedExpression
from fedlsq.shards.formulas.grammar.transforms import Cut
from fedlsq.solvers.errors import InputError

_TRUTH_VALUES = {"False": "FALSE", "True": "TRUE"}
# ifelse(a, TRUE, FALSE) is computed as 0 and 1.
_COMPUTED_TRUTH_VALUES = {"0": "FALSE", "1": "TRUE"} | _TRUTH_VALUES


def name_parts(design: Design) -> dict[str, list[tuple[str, str]]]:
    """For each column, list its factors, each with the suffix that R puts after that factor's name.

    `age:sex[T.male]` has the parts ("age", "") and ("sex", "male"). The intercept has none. R spaces and
    quotes an expression in its own way, so joining the parts is left to R.
    """
    found: dict[str, list[tuple[str, str]]] = {}
    for term in design.terms:
        by_factor = [_named_columns(design, design.factors[at], is_reduced) for at, is_reduced in term]
        for product in itertools.product(*by_factor):
            found[":".join(name for name, _ in product) or INTERCEPT] = [part for _, part in product]
    return found


def predictor_values(design: Design) -> dict[str, list[str] | None]:
    """For each column that a prediction reads, list its levels in order, if the design has all of them.

    A column of numbers has None. A column of text that only conditions read has no levels.
    """
    values: dict[str, list[str] | None] = {
        name: [] if name in design.text_columns else None for name in design.predictors
    }
    for factor in design.factors:
        column = SITE if factor.parsed is None else factor.parsed.column
        if column is not None and factor.levels is not None:
            values[column] = [_TRUTH_VALUES.get(level, level) for level in factor.levels]
    return values


def _named_columns(design: Design, factor: Factor, is_reduced: bool) -> list[tuple[str, tuple[str, str]]]:
    """Pair the name of each of a factor's columns with its part of R's name."""
    is_logical = _is_logical(design, factor)
    if factor.levels is not None:
        spelling = _COMPUTED_TRUTH_VALUES if is_logical else _TRUTH_VALUES
        if factor.parsed is not None and factor.parsed.cut is not None:
            spelling = _interval_names(factor.parsed.cut)
        kept = [level for at, level in enumerate(factor.levels) if not is_reduced or at != factor.reference]
        suffixes = [spelling.get(level, level) for level in kept]
    elif factor.width(is_reduced) > 1:
        suffixes = [str(at + 1) for at in range(factor.width(is_reduced))]
    else:
        suffixes = ["TRUE" if is_logical else ""]
    parts = [(factor.name, suffix) for suffix in suffixes]
    return list(zip(factor.column_names(is_reduced), parts, strict=True))


def _interval_names(cut: Cut) -> dict[str, str]:
    """Map the levels of a cut() to R's, whose ends have three digits, or as many as tell them apart."""
    if cut.labels is not None:
        return {}
    breaks = sorted(cut.breaks)
    for digits in range(3, 18):
        ends = [f"{end + 0.0:.{digits}g}".replace("inf", "Inf") for end in breaks]
        if len(set(ends)) == len(ends):
            break
    if ends[0] == "-Inf" and ends[-1] == "Inf":
        # R pads the two to one width.
        ends[-1] = " Inf"
    return {
        level: f"{level[0]}{low},{high}{level[-1]}"
        for level, (low, high) in zip(cut.levels, itertools.pairwise(ends), strict=True)
    }


def _is_logical(design: Design, factor: Factor) -> bool:
    """Whether R would compute an expression as FALSE and TRUE. Only its typed form shows an as.numeric()."""
    if factor.parsed is None or factor.parsed.column is not None:
        return False
    with suppress(InputError):
        return TypedExpression(factor.name, R_CONSTANTS).whole().is_logical(design.text_columns)
    return False
