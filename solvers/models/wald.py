"""Linear hypotheses about a fit's coefficients, and their Wald tests."""

import ast
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.special

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array


@dataclass(frozen=True)
class WaldTest:
    """`distribution` is "F", or "chi2" with no `df_denom`. A test that cannot be made has NaN."""

    hypothesis: str
    statistic: float
    p_value: float
    distribution: str
    df_num: int
    df_denom: float | None


def wald_statistic(contrasts: Array, distance: Array, covariance_factor: Array | None) -> float:
    """dᵀ(RVRᵀ)⁻¹d, or NaN where RVRᵀ is singular, as it is with fewer clusters than constraints."""
    if covariance_factor is None or not len(contrasts):
        return math.nan
    spread = contrasts @ covariance_factor
    lengths = np.hypot.reduce(spread, axis=1, initial=0)
    if not lengths.all():
        return math.nan
    whitened, _, rank, _ = np.linalg.lstsq(spread / lengths[:, None], distance / lengths, rcond=1e-12)
    return float(whitened @ whitened) if rank == len(contrasts) else math.nan


def wald_test(hypothesis: str, statistic: float, constraints: int, df_denom: float | None) -> WaldTest:
    if df_denom is None:
        p_value = float(scipy.special.chdtrc(constraints, statistic))
        return WaldTest(hypothesis, statistic, p_value, "chi2", constraints, None)
    p_value = float(scipy.special.fdtrc(constraints, df_denom, statistic / constraints))
    return WaldTest(hypothesis, statistic / constraints, p_value, "F", constraints, df_denom)


def read_hypothesis(text: str, terms: Sequence[str]) -> tuple[Array, Array]:
    """R and q of Rx = q, from equations such as "a = b, 2*c = 1" in the terms' names."""
    try:
        with np.errstate(all="ignore"):
            rows = np.array(_equations(text, terms))
    except (SyntaxError, ValueError, RecursionError, OverflowError, TypeError):
        shown = ", ".join(terms[:8]) + (", ..." if len(terms) > 8 else "")
        raise InputError(
            f'cannot test {text!r}: write linear equations such as "a = b, c = 0" in the terms {shown}'
        ) from None
    lengths = np.linalg.norm(rows[:, :-1], axis=1, keepdims=True)
    is_usable = np.isfinite(rows).all() and lengths.all()
    if not is_usable or np.linalg.matrix_rank(rows[:, :-1] / lengths) < len(rows):
        raise InputError(f"cannot test {text!r}: an equation is empty, or repeats or contradicts the others")
    return rows[:, :-1], -rows[:, -1]


def _equations(text: str, terms: Sequence[str]) -> list[Array]:
    # Names hold spaces, brackets and operators, so they are taken out before anything is parsed.
    # A formula's I(x**2) is named I(x ** 2), and a test may spell it either way.
    positions = {term.replace(" ", ""): at for at, term in enumerate(terms) if "(" in term}
    positions |= {spelling: at for at, term in enumerate(terms) for spelling in (f"`{term}`", term)}
    names = "|".join(
        map(re.escape, sorted((name for name in positions if name in text), key=len, reverse=True))
    )
    pattern = rf"(?<![\w.])({names or '(?!)'})(?![\w.])|(?<![\w.])[^\W\d]"

    def placeholder(found: re.Match[str]) -> str:
        if found[1] is None:
            raise ValueError("an unknown name")
        return f" t{positions[found[1]]} "

    rows = []
    for equation in re.sub(pattern, placeholder, text).split(","):
        trees = [ast.parse(side.strip(), mode="eval").body for side in re.split("==?", equation)]
        sides = [_linear(tree, len(terms)) for tree in trees]
        rows += [side - sides[-1] for side in sides[:-1]] or sides
    return rows


def _linear(node: ast.expr, size: int) -> Array:
    """A multiplier for each term, and then the constant."""
    row = np.zeros(size + 1)
    match node:
        case ast.Name(id=name):
            row[int(name[1:])] = 1
            return row
        case ast.Constant(value=int() | float() as number):
            row[-1] = number
            return row
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return _linear(operand, size) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(op=op):
            left, right = _linear(node.left, size), _linear(node.right, size)
            if isinstance(op, ast.Add | ast.Sub):
                return left + right if isinstance(op, ast.Add) else left - right
            if isinstance(op, ast.Mult) and not left[:-1].any():
                return float(left[-1]) * right
            if isinstance(op, ast.Mult | ast.Div) and not right[:-1].any():
                return left * float(right[-1]) if isinstance(op, ast.Mult) else left / float(right[-1])
    raise ValueError("not linear")
