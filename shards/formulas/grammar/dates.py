"""Arithmetic on dates: where a column of dates stands for its days, and what may be done with them."""

import ast
from collections.abc import Collection

from fedlsq.shards.dates import iso_days
from fedlsq.shards.formulas.grammar.functions import GrammarError, takes_whole_column
from fedlsq.shards.formulas.grammar.syntax import Aliases, call, column_and_constant, is_call, operands
from fedlsq.shards.names import quoted


class DateRewriter:
    """Rewrites `leave - admit` as `days(leave) - days(admit)`, given the columns that hold dates."""

    def __init__(self, aliases: Aliases, date_columns: Collection[str]) -> None:
        self._aliases = aliases
        self._date_columns = date_columns

    def rewrite(self, root: ast.expr) -> ast.expr:
        """Rewrite a whole expression in place, and return its root."""
        return self._visit(root, is_level=True)[0]

    def _visit(self, node: ast.expr, is_level: bool) -> tuple[ast.expr, bool]:
        """Return the rewritten node, and whether its value is a date.

        A node `is_level` if its value becomes the whole expression's. There, text stays text.
        """
        if isinstance(node, ast.Name) and self._holds_dates(node.id) and not is_level:
            return call("days", node), True
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            return node, not is_level
        if takes_whole_column(node):
            return node, is_call(node, "days", "date")
        if (compared := column_and_constant(node)) is not None:
            identifier, constant = compared
            if not self._holds_dates(identifier) or iso_days(constant) is None:
                return node, False

        rewritten, are_dates = [], []
        for at, operand in enumerate(operands(node)):
            is_branch = is_call(node, "ifelse") and at > 0
            new, is_date = self._visit(operand, is_level and is_branch)
            rewritten.append(new)
            # NA goes with a date and with a number alike.
            if not is_call(operand, "NA"):
                are_dates.append(is_date)
        _set_operands(node, rewritten)
        self._refuse_number_for_date(node, are_dates)
        return node, any(are_dates) and _gives_date(node, are_dates)

    def _refuse_number_for_date(self, node: ast.expr, are_dates: list[bool]) -> None:
        """Name a column of numbers that is compared with a date, or from which one is subtracted."""
        match node, are_dates:
            case (
                (ast.Compare(left=ast.Name(id=column)), [False, True])
                | (ast.Compare(comparators=[ast.Name(id=column)]), [True, False])
                | (ast.BinOp(left=ast.Name(id=column), op=ast.Sub()), [False, True])
            ):
                raise GrammarError(numbers_for_dates(self._aliases.name(column)))

    def _holds_dates(self, identifier: str) -> bool:
        return self._aliases.name(identifier) in self._date_columns


def numbers_for_dates(column: str) -> str:
    """The cause and the remedy, where a column of numbers is used as if it held dates."""
    return f"column {quoted(column)} holds plain numbers, and not dates: save it as dates such as 2024-01-31"


def _set_operands(node: ast.expr, new: list[ast.expr]) -> None:
    match node:
        case ast.Call():
            node.args = new
        case ast.Compare():
            node.left, *node.comparators = new
        case ast.BinOp():
            node.left, node.right = new
        case ast.UnaryOp():
            node.operand = new[0]


def _gives_date(node: ast.expr, are_dates: list[bool]) -> bool:
    """Whether an operation that has a date among its operands gives a date. Raises if it makes no sense."""
    match node, are_dates:
        case ast.Compare() | ast.BinOp(op=ast.Sub()), [True, True]:
            return False
        case ast.BinOp(op=ast.Add() | ast.Sub()), [True, False]:
            return True
        case ast.BinOp(op=ast.Add()), [False, True]:
            return True
    if is_call(node, "pmin", "pmax", "coalesce") and all(are_dates):
        return True
    if is_call(node, "ifelse") and not are_dates[0] and all(are_dates[1:]):
        return True
    if is_call(node, "I", "scale", "poly", "bs", "ns", "is_na"):
        return False
    raise GrammarError(
        "a date can be compared with or subtracted from a date, such as '2024-01-31' in quotes, "
        "and moved by a number of days. year(), month() and as.numeric() make numbers of it"
    )
