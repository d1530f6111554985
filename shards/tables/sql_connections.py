"""Connect to a database so that nothing can be written, and put what goes wrong into words."""

import importlib.util
import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import PurePath
from types import ModuleType
from typing import Any
from urllib.parse import quote

from fedlsq.shards.locations import PASSWORD, DatabaseUrl
from fedlsq.shards.names import quoted
from fedlsq.shards.opening import first_bytes
from fedlsq.shards.text.unreadable import BYTE_FOR_BYTE, decoded
from fedlsq.solvers.errors import FedlsqError, InputError, PrivateInputError, import_extra

_CONNECT_SECONDS = 10
_MYSQL_DIALECTS = ("mysql", "mariadb")
# Without SESSION, MySQL would end the read-only transaction at a DROP or a CREATE, and then run that.
_READ_ONLY_STATEMENTS = {
    "postgresql": "SET TRANSACTION READ ONLY",
    "oracle": "SET TRANSACTION READ ONLY",
    "mysql": "SET SESSION TRANSACTION READ ONLY",
    "mariadb": "SET SESSION TRANSACTION READ ONLY",
    "sqlite": "PRAGMA query_only = ON",
}
# What to install for a driver's module, where the two have different names.
_DRIVER_PACKAGES = {
    "MySQLdb": "mysqlclient",
    "mysql": "mysql-connector-python",
    "psycopg2": "psycopg2-binary",
}
# What to install for a kind of database that SQLAlchemy does not know by itself.
_DIALECT_PACKAGES = {
    "duckdb": "duckdb-engine",
    "snowflake": "snowflake-sqlalchemy",
    "bigquery": "sqlalchemy-bigquery",
    "redshift": "sqlalchemy-redshift",
    "databricks": "databricks-sqlalchemy",
}
# PostgreSQL's types that have values which Python's lack, such as the date 'infinity' or the time 24:00.
_WIDER_THAN_IN_PYTHON = ("date", "time", "timetz", "timestamp", "timestamptz", "interval", "json", "jsonb")


@contextmanager
def connected(given: DatabaseUrl, encodings: Sequence[str]) -> Iterator[Any]:
    """Open a SQLAlchemy connection, read-only where the database allows that. Nothing is ever committed.

    A driver's error may quote a cell, so it is raised as a PrivateInputError, with any password taken out.
    `encodings` are those to try on SQLite's text, which SQLite does not check.
    """
    sqlalchemy = import_extra("sqlalchemy", "sql", f"Reading {given}")
    try:
        url = sqlalchemy.make_url(given.secret)
    except (sqlalchemy.exc.ArgumentError, ValueError):
        raise InputError(
            "a database's URL is not valid: write postgresql://user@host:5432/name, or sqlite:///file.db"
        ) from None
    try:
        with _engine(sqlalchemy, url, given, encodings).connect() as connection:
            if connection.dialect.name in _READ_ONLY_STATEMENTS:
                connection.exec_driver_sql(_READ_ONLY_STATEMENTS[connection.dialect.name])
            yield connection
    except FedlsqError:
        raise
    except sqlalchemy.exc.NoSuchModuleError:
        raise _unknown_dialect(url, given) from None
    except ModuleNotFoundError as error:
        module = str(error.name).partition(".")[0]
        raise _missing_driver(_DRIVER_PACKAGES.get(module, module), given) from None
    except Exception as error:
        raise PrivateInputError(
            f"cannot read {given}: {_cause(error, url)}",
            "its database could not be read; its own log says why",
        ) from None


def backslash_within(connection: Any) -> str | None:
    """Return the quotation marks within which a backslash escapes, where a server's settings decide that."""
    if connection.dialect.name in _MYSQL_DIALECTS:
        modes = connection.exec_driver_sql("SELECT @@sql_mode").scalar()
        if "NO_BACKSLASH_ESCAPES" in modes:
            return ""
        return "'" if "ANSI_QUOTES" in modes else "'\""
    if connection.dialect.name == "postgresql":
        is_standard = connection.exec_driver_sql("SHOW standard_conforming_strings").scalar() == "on"
        return "" if is_standard else "'"
    return None


def reads_byte_for_byte(connection: Any) -> bool:
    """Whether the database knows no encoding, so that its text arrives as `BYTE_FOR_BYTE`."""
    return bool(connection.info.get(BYTE_FOR_BYTE))


def sqlite_uri(path: PurePath) -> str:
    r"""Return the URI that opens the SQLite file at this absolute path read-only.

    `Path.as_uri` would make the server of \\server\share the URI's host, and SQLite allows none.
    """
    text = path.as_posix()
    if not text.startswith("/"):
        text = "/" + text
    return f"file://{quote(os.fsencode(text), safe='/:')}?mode=ro"


def _engine(sqlalchemy: ModuleType, url: Any, given: DatabaseUrl, encodings: Sequence[str]) -> Any:
    """Return a SQLAlchemy engine with the driver and the settings for this kind of database."""
    create_engine = partial(sqlalchemy.create_engine, poolclass=sqlalchemy.NullPool)
    if url.get_backend_name() == "sqlite":
        return create_engine("sqlite://", creator=partial(_connect_to_sqlite, given, encodings))
    if url.get_backend_name() == "duckdb" and given.file is not None:
        # This names a missing file as such. DuckDB would create it, if it were not opened read-only.
        first_bytes(given.file)
        return create_engine(url.set(database=str(given.file)), connect_args={"read_only": True})
    password = os.environ.get(PASSWORD)
    if url.password is None and password:
        url = url.set(password=password)
    if url.drivername in ("postgres", "postgresql", "postgresql+psycopg"):
        psycopg = import_extra("psycopg", "sql", f"Reading {given}")
        settings = {"connect_timeout": str(_CONNECT_SECONDS), **url.query}
        engine = create_engine(url.set(drivername="postgresql+psycopg", query=settings))
        # It must come before SQLAlchemy's own first query, which fails on a database without an encoding.
        sqlalchemy.event.listen(engine, "connect", partial(_prepare_postgresql, psycopg), insert=True)
        return engine
    if url.drivername in _MYSQL_DIALECTS and importlib.util.find_spec("MySQLdb") is None:
        # SQLAlchemy's default driver needs a compiler to install, and this one does not.
        url = url.set(drivername=f"{url.drivername}+pymysql")
    return create_engine(url)


def _connect_to_sqlite(given: DatabaseUrl, encodings: Sequence[str]) -> sqlite3.Connection:
    if given.file is None or not first_bytes(given.file).startswith(b"SQLite format 3"):
        raise InputError(f"{given} names no SQLite database: write sqlite:///file.db")
    connection = sqlite3.connect(sqlite_uri(given.file.absolute()), uri=True)
    connection.text_factory = partial(decoded, encodings=encodings)
    return connection


def _prepare_postgresql(psycopg: ModuleType, connection: Any, record: Any) -> None:
    """Set up a new psycopg connection so that every value can be fetched, whatever the server's settings."""
    if connection.info.parameter_status("server_encoding") == "SQL_ASCII":
        # Such a server converts nothing, but checks its text against the client's encoding.
        connection.execute("SET client_encoding = LATIN1")
        record.info[BYTE_FOR_BYTE] = True
    else:
        connection.execute("SET client_encoding = UTF8")
    connection.execute("SET DateStyle = ISO")
    connection.execute("SET IntervalStyle = postgres")
    connection.commit()
    for name in _WIDER_THAN_IN_PYTHON:
        oid = connection.adapters.types[name].oid
        usual = connection.adapters.get_loader(oid, psycopg.pq.Format.TEXT)
        connection.adapters.register_loader(oid, _loader_with_fallback(psycopg, usual))


def _loader_with_fallback(psycopg: ModuleType, usual: type) -> type:
    """Return a psycopg loader that gives the server's own text for a value that `usual` cannot load."""

    class Loader(psycopg.adapt.Loader):  # type: ignore[name-defined,misc]
        """Converts a value as psycopg does, or gives its text where that fails."""

        def __init__(self, oid: int, context: Any = None) -> None:
            super().__init__(oid, context)
            self._usual = usual(oid, context)

        def load(self, data: bytes) -> Any:
            try:
                return self._usual.load(data)
            except (psycopg.DataError, ValueError, OverflowError):
                return bytes(data).decode(BYTE_FOR_BYTE)

    return Loader


def _missing_driver(package: str, given: DatabaseUrl) -> InputError:
    return InputError(f"Reading {given} needs the driver {package}: run pip install {package}")


def _unknown_dialect(url: Any, given: DatabaseUrl) -> InputError:
    if url.drivername in _DIALECT_PACKAGES:
        return _missing_driver(_DIALECT_PACKAGES[url.drivername], given)
    return InputError(
        f"cannot read {given}: SQLAlchemy knows no database {quoted(url.drivername)}: "
        "correct the start of the URL, or install that database's SQLAlchemy dialect with pip"
    )


def _cause(error: Exception, url: Any) -> str:
    """Return a driver's message as one short line, with no password in it."""
    message = str(getattr(error, "orig", None) or error)
    # From "LINE" on, PostgreSQL repeats the query.
    cause = " ".join(message.split("\nLINE")[0].split()) or type(error).__name__
    passwords = [os.environ.get(PASSWORD), url.password]
    passwords += [value for key, value in url.query.items() if key.lower() in ("password", "pwd")]
    for password in passwords:
        if password:
            cause = cause.replace(str(password), "***")
    return quoted(cause, 300)[1:-1]
