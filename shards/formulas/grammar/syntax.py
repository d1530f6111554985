"""Helpers to parse an expression into a Python syntax tree, and to inspect and build its nodes."""

import ast
import re
import threading
import warnings
from collections.abc import Iterator

# The most characters that an expression may have.
MAX_LENGTH = 2000
# A pattern for text in single or double quotes.
STRING = r"'(?:[^'\\]|\\.)*'" + r'|"(?:[^"\\]|\\.)*"'
# What Python's parser raises on odd text.
UNPARSABLE = (SyntaxError, ValueError, RecursionError, MemoryError)

_STRING_OR_BACKQUOTED = re.compile(rf"{STRING}|`((?:[^`]|``)+)`")
_PARSING = threading.Lock()
_LARGEST_NUMBER = 1e308


def backquoted(name: str) -> str:
    """Write a column's name so that an expression can hold it, whatever marks it has."""
    return "`" + name.replace("`", "``") + "`"


def parsed(text: str) -> ast.Expression:
    """Parse text as a Python expression, without printing Python's warnings about it."""
    # The warning filters are shared by all threads, so only one thread may change them at a time.
    with _PARSING, warnings.catch_warnings(action="ignore"):
        return ast.parse(text, mode="eval")


class Aliases:
    """Replaces the backquoted names in a text with identifiers that a parser accepts, and restores them.

    For example, `text` is "log( _q0_ )" for "log(`fixed acidity`)".
    """

    def __init__(self, text: str) -> None:
        self._prefix = "_q"
        while self._prefix in text:
            self._prefix += "q"
        self._alias_of: dict[str, str] = {}
        self._name_of: dict[str, str] = {}
        self.text = _STRING_OR_BACKQUOTED.sub(self._replace, text).strip()

    def _replace(self, found: re.Match[str]) -> str:
        if found[1] is None:
            # Backquotes inside a string are part of the string.
            return found[0]
        name = found[1].replace("``", "`")
        return f" {self.alias(name)} "

    def alias(self, name: str) -> str:
        """Return the identifier that stands for a name, making one if the name is new."""
        alias = self._alias_of.setdefault(name, f"{self._prefix}{len(self._alias_of)}_")
        self._name_of[alias] = name
        return alias

    def name(self, identifier: str) -> str:
        """Return the name that an identifier stands for. One that is no alias stands for itself."""
        return self._name_of.get(identifier, identifier)

    def restore(self, text: str) -> str:
        """Replace each alias in a text with its backquoted name."""
        return re.sub(rf"{self._prefix}\d+_", lambda found: backquoted(self.name(found[0])), text)

    def unparse(self, node: ast.expr) -> str:
        """Write a tree as text, with backquoted names in place of the aliases."""
        return self.restore(ast.unparse(node))

    def as_typed(self, text: str) -> str:
        """Restore a piece of `self.text`, and remove the spaces that were put around each alias."""
        return self.restore(re.sub(rf" ?({self._prefix}\d+_) ?", r"\1", text))


def function_of(call: ast.Call) -> str:
    """Return the name of a called function. `np.log` only spells `log`: nothing is looked up in numpy."""
    return ast.unparse(call.func).removeprefix("np.")


def is_call(node: ast.expr, *functions: str) -> bool:
    """Whether a node calls one of these functions."""
    return isinstance(node, ast.Call) and function_of(node) in functions


def call(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function), list(arguments), [])


def equals(node: ast.expr, constant: str | float) -> ast.expr:
    """Build the comparison `node == constant`."""
    return ast.Compare(node, [ast.Eq()], [ast.Constant(constant)])


def operands(node: ast.expr) -> list[ast.expr]:
    """Return the operands of an operator, or the positional arguments of a call."""
    if isinstance(node, ast.Call):
        return node.args
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]


def descendants(node: ast.expr) -> Iterator[ast.expr]:
    """Yield a node, its operands, theirs and so on. Unlike `ast.walk`, this skips functions' names."""
    yield node
    for operand in operands(node):
        yield from descendants(operand)


def has_column(node: ast.expr) -> bool:
    """Whether a node reads any column, and so is not a constant."""
    return isinstance(node, ast.Name) or any(map(has_column, operands(node)))


def is_condition(node: ast.expr) -> bool:
    """Whether a node is a comparison, or joins its operands with & or |. An I() around it is ignored."""
    match node:
        case ast.Compare() | ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
            return True
        case ast.Call(args=[argument]) if function_of(node) == "I":
            return is_condition(argument)
    return False


def literal_of(node: ast.expr) -> str | float | None:
    """Return the text or the finite number that a node spells out, or None for any other node."""
    match node:
        case ast.Constant(value=str() as text):
            return text
        case ast.Constant(value=int() | float() as number):
            return number if abs(number) < _LARGEST_NUMBER else None
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as number)):
            return -number if number < _LARGEST_NUMBER else None
    return None


def column_and_constant(node: ast.expr) -> tuple[str, str | float] | None:
    """Split `column == constant` or `column != constant` in two. Any other node gives None.

    These are the only comparisons in which a column may hold text. The column is given by its identifier.
    """
    match node:
        case ast.Compare(left=ast.Name(id=identifier), ops=[ast.Eq() | ast.NotEq()], comparators=[other]):
            constant = literal_of(other)
            return None if constant is None else (identifier, constant)
    return None


def choices(node: ast.expr) -> Iterator[ast.expr]:
    """Yield the branches of an ifelse() and of those nested in it. Any other node yields itself."""
    if is_call(node, "ifelse"):
        for branch in operands(node)[1:]:
            yield from choices(branch)
    else:
        yield node


def results(node: ast.expr) -> Iterator[ast.expr]:
    """Yield the nodes whose value may become this node's value. Unlike `choices`, it looks inside I()."""
    for choice in choices(node):
        if is_call(choice, "I") and len(operands(choice)) == 1:
            yield from results(operands(choice)[0])
        else:
            yield choice
