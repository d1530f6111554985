"""A table that the operator's query gives. It is fetched once, so every round sees the same rows."""

import hashlib
import os
import sqlite3
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fedlsq.shards.locations import PASSWORD, DatabaseUrl
from fedlsq.shards.names import quoted
from fedlsq.shards.opening import first_bytes
from fedlsq.shards.tables.frame import FrameTable, check_size
from fedlsq.shards.text.options import TableOptions
from fedlsq.solvers.errors import FedlsqError, InputError, PrivateInputError, import_extra

CHUNK_ROWS = 10_000
_CONNECT_SECONDS = 10
# Other kinds of database have no such statement. Nothing is ever committed.
_READ_ONLY = dict.fromkeys(("postgresql", "mysql", "mariadb", "oracle"), "SET TRANSACTION READ ONLY") | {
    "sqlite": "PRAGMA query_only = ON"
}


class SqlTable(FrameTable):
    def __init__(self, url: DatabaseUrl, options: TableOptions) -> None:
        if not (options.query or "").strip():
            raise InputError(
                f'{url} is a database: say which rows to use, as in --query "select * from visits"'
            )
        with _connected(url) as connection:
            streaming = connection.execution_options(stream_results=True, no_parameters=True)
            result = streaming.exec_driver_sql(options.query)
            if not result.returns_rows:
                raise InputError("--query must be one SELECT")
            names, count = list(result.keys()), 0
            parts: list[list[pd.Series[Any]]] = [[] for _ in names]
            for rows in result.partitions(CHUNK_ROWS):
                check_size(str(url), count := count + len(rows), len(names))
                for column, values in zip(parts, zip(*rows, strict=True), strict=True):
                    column.append(_column(values))
        frame = pd.DataFrame({at: _joined(column) for at, column in enumerate(parts)}, copy=False)
        super().__init__(frame.set_axis(names, axis=1), str(url), options, has_flags=True)

    def _content_digest(self) -> bytes:
        """The same in any order of the rows, which a database is free to change."""
        texts = {
            at: column.map(repr) if column.dtype == object else column
            for at, (_, column) in enumerate(self._frame.items())
        }
        hashes = np.sort(pd.util.hash_pandas_object(pd.DataFrame(texts), index=False).to_numpy())
        return hashlib.sha256(repr(self._headers).encode() + hashes.tobytes()).digest()


def _column(values: Sequence[Any]) -> "pd.Series[Any]":
    kinds = set(map(type, values)) - {type(None)}
    if kinds <= {int} and all(value is None or abs(value) < 2**63 for value in values):
        return pd.Series(values, dtype="Int64")
    if kinds <= {int, float, Decimal}:
        return pd.Series(np.array(values, np.float64))
    # Each level is held once.
    seen: dict[str, str] = {}
    cells = (str(value) if isinstance(value, uuid.UUID) else value for value in values)
    return pd.Series(
        [seen.setdefault(cell, cell) if isinstance(cell, str) else cell for cell in cells], dtype=object
    )


def _joined(parts: "list[pd.Series[Any]]") -> "pd.Series[Any]":
    if any(part.dtype == object for part in parts):
        parts = [part.astype(object).where(part.notna(), None) for part in parts]
    elif any(part.dtype == np.float64 for part in parts):
        parts = [part.astype(np.float64) for part in parts]
    return pd.concat(parts, ignore_index=True) if parts else pd.Series([], dtype=np.float64)


@contextmanager
def _connected(given: DatabaseUrl) -> Iterator[Any]:
    """In a read-only transaction. A driver's words may quote a cell, so they stay at the site."""
    sqlalchemy, secrets = import_extra("sqlalchemy", "sql", f"Reading {given}"), [os.environ.get(PASSWORD)]
    try:
        url = sqlalchemy.make_url(given.secret)
    except (sqlalchemy.exc.ArgumentError, ValueError):
        raise InputError(
            "a database's URL is not valid: write postgresql://user@host:5432/name, or sqlite:///file.db"
        ) from None
    secrets += [
        url.password,
        *(value for key, value in url.query.items() if key.lower() in ("password", "pwd")),
    ]
    try:
        with _engine(sqlalchemy, url, given).connect() as connection:
            if statement := _READ_ONLY.get(connection.dialect.name):
                connection.exec_driver_sql(statement)
            yield connection
    except FedlsqError:
        raise
    except ModuleNotFoundError as error:
        raise InputError(f"Reading {given} needs the driver {error.name}: install it with pip") from None
    except Exception as error:
        cause = (
            " ".join(str(getattr(error, "orig", None) or error).split("\nLINE")[0].split())
            or type(error).__name__
        )
        for secret in filter(None, secrets):
            cause = cause.replace(str(secret), "***")
        raise PrivateInputError(
            f"cannot read {given}: {quoted(cause, 300)[1:-1]}",
            "its database could not be read; its own log says why",
        ) from None


def _engine(sqlalchemy: Any, url: Any, given: DatabaseUrl) -> Any:
    choices: dict[str, Any] = {"poolclass": sqlalchemy.NullPool}
    if url.get_backend_name() == "sqlite":
        if given.file is None or not first_bytes(given.file).startswith(b"SQLite format 3"):
            raise InputError(f"{given} names no SQLite database: write sqlite:///file.db")
        address = Path(given.file).absolute().as_uri() + "?mode=ro"
        return sqlalchemy.create_engine(
            "sqlite://", creator=lambda: sqlite3.connect(address, uri=True), **choices
        )
    if url.drivername in ("postgres", "postgresql", "postgresql+psycopg"):
        import_extra("psycopg", "sql", f"Reading {given}")
        url = url.set(
            drivername="postgresql+psycopg", query={"connect_timeout": str(_CONNECT_SECONDS), **url.query}
        )
    if url.password is None and (password := os.environ.get(PASSWORD)):
        url = url.set(password=password)
    return sqlalchemy.create_engine(url, **choices)
