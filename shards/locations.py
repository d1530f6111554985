"""Where a site's table is: in a file, or in a database."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import TypeAlias
from urllib.parse import unquote

from fedlsq.solvers.errors import InputError

# The environment variable that holds a database's password.
PASSWORD = "FEDLSQ_DB_PASSWORD"
# A scheme has at least two letters, so that a Windows drive such as C: is none.
_URL_START = re.compile(r"([A-Za-z][\w+]+)://")
# DuckDB takes :memory: and md: (its hosted service) in the place of a file.
_FILE_URL = re.compile(r"(?:sqlite(?:\+\w+)?:///(?:file:)?|duckdb:///(?!:memory:|md:))(?P<path>[^?]+)")
_PASSWORD_IN_TEXT = re.compile(
    r"(?P<user>\w://?[^\s:/]*:)\S*(?=@)|(?P<option>[?&](?:password|pwd)=)[^\s&]+", re.IGNORECASE
)


@dataclass(frozen=True)
class DatabaseUrl:
    """The URL of a database. `secret` is all of it, while `str()` leaves out user, password and options."""

    secret: str = field(repr=False)

    def __post_init__(self) -> None:
        # Any @ but the one before the host would make part of a password look like the host, and be shown.
        if self.file is None and not re.fullmatch(r"[^/]*//([^@/?]*@)?[^@]*", self.secret):
            raise InputError(
                f"a database's URL has an @, / or ? in its password: put the password in {PASSWORD}"
            )

    def __str__(self) -> str:
        without_user = self.secret if self.file else re.sub(r"//[^@]*@", "//", self.secret)
        return without_user.partition("?")[0]

    @property
    def file(self) -> Path | None:
        """The file of a SQLite or DuckDB database, or None for any other."""
        found = _FILE_URL.match(self.secret)
        return Path(unquote(found["path"])) if found else None

    @property
    def stem(self) -> str:
        """The database's name, or its file's without the suffix, as `Path.stem` gives for a file."""
        return PurePosixPath(str(self)).stem


Location: TypeAlias = Path | DatabaseUrl


def location(given: str | os.PathLike[str]) -> Location:
    """Take text that starts like `postgresql://` for a database's URL, and anything else for a path."""
    if isinstance(given, str) and _URL_START.match(given):
        return DatabaseUrl(given)
    return Path(given)


def without_passwords(text: str) -> str:
    """Replace the password of each URL in `text` by ***, for a message that repeats what the user typed."""
    return _PASSWORD_IN_TEXT.sub(r"\g<user>\g<option>***", text)
