"""Refuse a query that is not exactly one SELECT, before the database sees it.

A read-only transaction is not enough. MariaDB commits it before it drops a table, `SELECT ... INTO OUTFILE`
and DuckDB's `COPY` write files, and some databases have no such transactions. The query is split into words
as its own database would split it, so that words in strings, quoted names and comments do not count.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from fedlsq.solvers.errors import InputError

_QUERY_STARTS = {"SELECT", "WITH", "VALUES", "TABLE", "FROM", "PIVOT", "UNPIVOT"}
# These may follow a WITH clause in the place of SELECT, or stand inside one.
_ROW_CHANGES = {"INSERT", "UPDATE", "DELETE", "MERGE", "REPLACE"}
# SQL Server starts another statement at such a word, even without a semicolon.
_OTHER_STATEMENTS = re.compile(
    "INSERT|UPDATE|DELETE|MERGE|CREATE|ALTER|DROP|TRUNCATE|GRANT|REVOKE|DENY|EXEC|EXECUTE|CALL|COMMIT"
    "|BEGIN|DECLARE|SET|BACKUP|RESTORE|DBCC|KILL|SHUTDOWN|RECONFIGURE|WRITETEXT|UPDATETEXT|DISABLE|ENABLE"
    "|NEXTVAL|OPENQUERY|OPENROWSET"
)
# These functions of PostgreSQL write outside the transaction.
_WRITING_FUNCTIONS = {"LO_EXPORT", "DBLINK_EXEC", "PG_FILE_WRITE", "PG_FILE_RENAME", "PG_FILE_UNLINK"}
_NUMBER_WORD_OR_MARK = r"\d+\.?\d*(?:[eE][-+]?\d+)?|[^\W\d][\w$]*|\S"


@dataclass(frozen=True)
class Syntax:
    """How one kind of database writes strings, quoted names and comments."""

    # Regular expressions for its strings and quoted names, besides those in single and double quotes.
    other_quotes: tuple[str, ...] = ()
    # The quotation marks within which a backslash escapes the next character.
    backslash_within: str = ""
    line_comment: str = r"--[^\n\r]*"
    comments_nest: bool = False
    # Whether it runs what stands in a comment of the form /*! ... */.
    runs_comments: bool = False
    # Whether fedlsq can open it read-only. If not, no word that starts a statement may occur at all.
    opens_read_only: bool = True


_BACKTICKS = r"`[^`]*`"
_POSTGRESQL = Syntax(
    (r"[eE]'(?:[^'\\]|\\.|'')*'", r"\$(?P<tag>(?:[^\W\d]\w*)?)\$.*?\$(?P=tag)\$"), comments_nest=True
)
_MYSQL = Syntax((_BACKTICKS,), "'\"", line_comment=r"(?:#|--(?=[\x00-\x20]|$))[^\n]*", runs_comments=True)
_SYNTAXES = {
    "postgresql": _POSTGRESQL,
    "duckdb": _POSTGRESQL,
    "mysql": _MYSQL,
    "mariadb": _MYSQL,
    "sqlite": Syntax((_BACKTICKS, r"\[[^\]]*\]"), line_comment=r"--[^\n]*"),
    "mssql": Syntax((r"\[(?:[^\]]|\]\])*\]",), comments_nest=True, opens_read_only=False),
}
_STANDARD = Syntax(opens_read_only=False)


def check_query(query: str, dialect: str, backslash_within: str | None = None) -> None:
    """Raise an InputError unless `query` is one SELECT in the SQLAlchemy dialect of this name.

    `backslash_within` overrides the field of `Syntax`, for a server whose settings change it.
    """
    if dialect in _SYNTAXES:
        syntaxes = [_SYNTAXES[dialect]]
    else:
        # The query must then be harmless however its quotes and comments are understood.
        syntaxes = [replace(syntax, opens_read_only=False) for syntax in (_STANDARD, _POSTGRESQL, _MYSQL)]
    for syntax in syntaxes:
        if backslash_within is not None:
            syntax = replace(syntax, backslash_within=backslash_within)
        fault = _fault(list(_tokens(query, syntax)), syntax)
        if fault is not None:
            raise InputError(f"--query must be one SELECT that only reads, but {fault}. It was not run")


def _fault(tokens: list[str], syntax: Syntax) -> str | None:
    """Say why these tokens are not one SELECT, or return None if they are."""
    while tokens and tokens[-1] == ";":
        tokens = tokens[:-1]
    first_word = next((token for token in tokens if token != "("), None)
    if "/*!" in tokens:
        return "it has a comment of the form /*! ... */, which the database would run"
    if first_word not in _QUERY_STARTS:
        return "it does not start with SELECT or WITH"
    if ";" in tokens:
        return "it has several statements"
    for word in _words_that_start_statements(tokens):
        if word in _ROW_CHANGES:
            return f"it has {word}"
    for token, following in zip(tokens, [*tokens[1:], ""], strict=True):
        if token == "INTO" or (token in _WRITING_FUNCTIONS and following == "("):
            return f"it has {token}"
        if not syntax.opens_read_only and _OTHER_STATEMENTS.fullmatch(token):
            return f"it has {token} (if that is a name, put it in quotes)"
    return None


def _words_that_start_statements(tokens: Sequence[str]) -> Iterator[str]:
    """Yield the tokens that may start a statement within or after a WITH clause.

    Elsewhere, a word such as UPDATE or REPLACE is the name of a column or of a function.
    """
    # For each open parenthesis, and for the query itself: whether a WITH clause is still going on there.
    in_with_clause = [False]
    for previous, token in zip(["", *tokens], tokens, strict=False):
        starts_a_part = previous == "(" and len(in_with_clause) > 1 and in_with_clause[-2]
        if starts_a_part or (previous == ")" and in_with_clause[-1]):
            yield token
        if token == "(":
            in_with_clause.append(False)
        elif token == ")" and len(in_with_clause) > 1:
            in_with_clause.pop()
        elif token in _QUERY_STARTS:
            in_with_clause[-1] = token == "WITH" and previous in ("", "(")


def _tokens(query: str, syntax: Syntax) -> Iterator[str]:
    """Yield the words in capitals, the numbers and the marks. Anything quoted is one `'`."""
    quotes = [*syntax.other_quotes]
    for mark in "'\"":
        if mark in syntax.backslash_within:
            quotes.append(rf"{mark}(?:[^{mark}\\]|\\.)*{mark}")
        else:
            quotes.append(f"{mark}[^{mark}]*{mark}")
    pattern = re.compile(
        rf"(?P<line_comment>{syntax.line_comment})|(?P<comment>/\*)|(?P<quoted>{'|'.join(quotes)})"
        f"|{_NUMBER_WORD_OR_MARK}",
        re.DOTALL,
    )
    position = 0
    while found := pattern.search(query, position):
        position = found.end()
        if found["comment"]:
            if syntax.runs_comments and query.startswith(("!", "M!"), position):
                yield "/*!"
            position = _end_of_comment(query, position, syntax.comments_nest)
        elif found["quoted"]:
            yield "'"
        elif not found["line_comment"]:
            yield found[0].upper()


def _end_of_comment(query: str, start: int, comments_nest: bool) -> int:
    """Return the position just after the comment whose text begins at `start`."""
    depth = 1
    for mark in re.compile(r"\*/|/\*" if comments_nest else r"\*/").finditer(query, start):
        depth += 1 if mark[0] == "/*" else -1
        if depth == 0:
            return mark.end()
    return len(query)
