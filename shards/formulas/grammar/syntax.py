"""An expression's text as a tree, and what its nodes are."""

import ast
import re
import threading
import warnings
from collections.abc import Iterator

MAX_LENGTH = 2000
STRING = r"'(?:[^'\\]|\\.)*'" + r'|"(?:[^"\\]|\\.)*"'
_STRING_OR_NAME = re.compile(rf"{STRING}|`((?:[^`]|``)+)`")
_PARSING = threading.Lock()
# What Python's parser raises on odd text.
UNPARSABLE = (SyntaxError, ValueError, RecursionError, MemoryError)


def backquoted(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def parsed(text: str) -> ast.Expression:
    """Without Python's warnings about the text. Its filters are one setting for all threads."""
    with _PARSING, warnings.catch_warnings(action="ignore"):
        return ast.parse(text, mode="eval")


class Aliases:
    """Swaps backquoted names for identifiers that a parser accepts, and back."""

    def __init__(self, text: str) -> None:
        self._prefix = "_q"
        while self._prefix in text:
            self._prefix += "q"
        self._aliases: dict[str, str] = {}
        self._names: dict[str, str] = {}
        self.text = _STRING_OR_NAME.sub(
            lambda found: found[0] if found[1] is None else f" {self.alias(found[1].replace('``', '`'))} ",
            text,
        ).strip()

    def alias(self, name: str) -> str:
        alias = self._aliases.setdefault(name, f"{self._prefix}{len(self._aliases)}_")
        self._names[alias] = name
        return alias

    def name(self, identifier: str) -> str:
        return self._names.get(identifier, identifier)

    def restore(self, text: str) -> str:
        return re.sub(rf"{self._prefix}\d+_", lambda found: backquoted(self.name(found[0])), text)

    def as_typed(self, text: str) -> str:
        """A piece of `self.text`, without the spaces that were put around each alias."""
        return self.restore(re.sub(rf" ?({self._prefix}\d+_) ?", r"\1", text))


def function_of(call: ast.Call) -> str:
    """np.log is only another spelling of log: nothing is looked up in numpy."""
    return ast.unparse(call.func).removeprefix("np.")


def operands(node: ast.expr) -> list[ast.expr]:
    if isinstance(node, ast.Call):
        return node.args
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]


def has_column(node: ast.expr) -> bool:
    return isinstance(node, ast.Name) or any(map(has_column, operands(node)))


def is_condition(node: ast.expr) -> bool:
    match node:
        case ast.Compare() | ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
            return True
        case ast.Call(args=[argument]) if function_of(node) == "I":
            return is_condition(argument)
    return False


def literal_of(node: ast.expr) -> str | float | None:
    match node:
        case ast.Constant(value=str() as text):
            return text
        case ast.Constant(value=int() | float() as number) if abs(number) < 1e308:
            return number
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as number)) if (
            number < 1e308
        ):
            return -number
    return None


def is_call(node: ast.expr, *functions: str) -> bool:
    return isinstance(node, ast.Call) and function_of(node) in functions


def call(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function), list(arguments), [])


def choices(node: ast.expr) -> Iterator[ast.expr]:
    """What an ifelse() may come to, through those nested in it. Any other node is its own."""
    if is_call(node, "ifelse"):
        for branch in operands(node)[1:]:
            yield from choices(branch)
    else:
        yield node
