"""Read linear hypotheses about a fit's coefficients."""

import ast
import re
from collections.abc import Mapping, Sequence

import numpy as np

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array


def read_hypothesis(
    text: str, terms: Sequence[str], wholes: Mapping[str, Sequence[int]]
) -> tuple[Array, Array]:
    """Turn equations in the coefficients' names, such as "a = b, 2*c = 1", into R and q of Rx = q.

    `wholes` gives the positions of the coefficients of each whole term, such as a category. A whole term,
    alone or set to 0, stands for all of its coefficients.
    """
    try:
        with np.errstate(all="ignore"):
            rows = np.array(_equations(text, terms, wholes))
    except (SyntaxError, ValueError, RecursionError, OverflowError, TypeError, IndexError):
        shown = ", ".join(terms[:8]) + (", ..." if len(terms) > 8 else "")
        raise InputError(
            f'cannot test {text!r}: name a whole term, or write linear equations such as "a = b, '
            f'c = 0" in the terms {shown}'
        ) from None
    if not len(rows):
        raise InputError(f"cannot test {text!r}: it involves an aliased term")
    lengths = np.linalg.norm(rows[:, :-1], axis=1, keepdims=True)
    is_usable = np.isfinite(rows).all() and lengths.all()
    if not is_usable or np.linalg.matrix_rank(rows[:, :-1] / lengths) < len(rows):
        raise InputError(f"cannot test {text!r}: an equation is empty, or repeats or contradicts the others")
    return rows[:, :-1], -rows[:, -1]


def _equations(text: str, terms: Sequence[str], wholes: Mapping[str, Sequence[int]]) -> list[Array]:
    """Return a row for each equation: a multiplier for each coefficient, and then the constant."""
    rows = []
    for equation in _with_placeholders(text, [*terms, *wholes]).split(","):
        whole = re.fullmatch(r" *t(\d+) *(==? *0 *)?", equation)
        if whole and int(whole[1]) >= len(terms):
            positions = list(wholes.values())[int(whole[1]) - len(terms)]
            rows += [np.eye(1, len(terms) + 1, at)[0] for at in positions]
            continue
        trees = [ast.parse(side.strip(), mode="eval").body for side in re.split("==?", equation)]
        sides = [_linear(tree, len(terms)) for tree in trees]
        if len(sides) == 1:
            # An expression alone is set to zero.
            rows += sides
        else:
            rows += [side - sides[-1] for side in sides[:-1]]
    return rows


def _with_placeholders(text: str, names: Sequence[str]) -> str:
    """Replace each name in the text by t0, t1 and so on, after its position in `names`.

    Names hold spaces, brackets and operators, so they must go before anything is parsed.
    """
    bare = _bare(text)
    likely = sorted(
        (at for at, name in enumerate(names) if _bare(name) in bare), key=lambda at: -len(_bare(names[at]))
    )
    patterns = {at: _pattern(names[at]) for at in likely}

    def placeholder(found: re.Match[str]) -> str:
        if found[1] is None:
            raise ValueError("an unknown name")
        fitting = [at for at in likely if re.fullmatch(patterns[at], found[1])]
        exact = [at for at in fitting if found[1] in (names[at], f"`{names[at]}`")]
        return f" t{(exact or fitting)[0]} "

    return re.sub(
        rf"(?<![\w.])({'|'.join(patterns.values()) or '(?!)'})(?![\w.])|(?<![\w.])[^\W\d]", placeholder, text
    )


def _bare(name: str) -> str:
    """Strip a name of its spaces and quotes."""
    return re.sub(r"""[\s'"`]""", "", name)


def _pattern(name: str) -> str:
    """Make a pattern for a term's name that allows either kind of quotes, backquotes, and spaces in calls."""
    pieces = [
        "['\"]" if piece in "'\"" else re.escape(piece)
        for piece in re.findall(r"[\w.]+|[^\s`]" if "(" in name else r"[\w.]+|[^`]", name)
    ]
    return "`?" + (r"[\s`]*" if "(" in name else "`?").join(pieces) + "`?"


def _linear(node: ast.expr, size: int) -> Array:
    """Evaluate one side of an equation to a multiplier for each coefficient, and then the constant."""
    row = np.zeros(size + 1)
    match node:
        case ast.Name(id=name):
            row[:-1][int(name[1:])] = 1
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
