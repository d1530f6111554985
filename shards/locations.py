"""Where a site's table is: in a file, or in a database."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import TypeAlias
from urllib.parse import unquote

from fedlsq.solvers.errors import InputError

PASSWORD = "FEDLSQ_DB_PASSWORD"
_URL = re.compile(r"([A-Za-z][\w+]+)://")


@dataclass(frozen=True)
class DatabaseUrl:
    """As text it has no user, password or options."""

    secret: str = field(repr=False)

    def __post_init__(self) -> None:
        # Any other @ would make part of a password look like the host, and so show.
        if self.file is None and not re.fullmatch(r"[^/]*//([^@/?]*@)?[^@]*", self.secret):
            raise InputError(
                f"a database's URL has an @, / or ? in its password: put the password in {PASSWORD}"
            )

    def __str__(self) -> str:
        return (self.secret if self.file else re.sub(r"//[^@]*@", "//", self.secret)).partition("?")[0]

    @property
    def file(self) -> Path | None:
        found = re.match(r"sqlite(?:\+\w+)?:///(?:file:)?([^?]+)", self.secret)
        return Path(unquote(found[1])) if found else None

    @property
    def stem(self) -> str:
        return PurePosixPath(str(self)).stem


Location: TypeAlias = Path | DatabaseUrl


def location(given: str | os.PathLike[str]) -> Location:
    return DatabaseUrl(given) if isinstance(given, str) and _URL.match(given) else Path(given)


def without_passwords(text: str) -> str:
    """For a message about a URL that was given where none is taken."""
    return re.sub(r"(?i)(\w://?[^\s:/]*:)\S*(?=@)|([?&](?:password|pwd)=)[^\s&]+", r"\1\2***", text)
