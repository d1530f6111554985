"""Tables from SQLite and DuckDB, and from the PostgreSQL and the MariaDB that .ci/run starts."""

import datetime
import os
import sys
import uuid
from decimal import Decimal
from pathlib import PurePosixPath, PureWindowsPath

import pytest
import sqlalchemy as sa
from numpy.testing import assert_allclose

import fedlsq
from fedlsq.shards.locations import PASSWORD, location
from fedlsq.shards.tables import frame as frames
from fedlsq.shards.tables import sql
from fedlsq.shards.tables.files import open_table
from fedlsq.shards.tables.sql_connections import sqlite_uri
from fedlsq.shards.tables.sql_queries import check_query
from fedlsq.shards.text.options import TableOptions
from fedlsq.solvers.errors import InputError, PrivateInputError
from support.processes import free_address
from support.regression import assert_same_fit, cut, patients, pooled
from support.studies import Study

FRAME = patients(90).round(3).assign(days=range(90), flag=lambda frame: frame.w > 1)
FRAME.loc[:11, "x"] = None


class Database:
    def __init__(self, url):
        self.url, self.name = url, f"t{uuid.uuid4().hex}"
        self.engine = sa.create_engine(
            url.replace("postgresql:", "postgresql+psycopg:"), poolclass=sa.NullPool
        )
        self.query = f"select * from {self.name} where g like '%' and g != ':a'"
        self.run(
            f"create table {self.name} (y numeric(8, 3), x numeric(9, 3), g text, k integer, flag boolean, "
            "day date)"
        )
        self.kind = self.engine.dialect.name

    def run(self, statement, rows=()):
        with self.engine.begin() as connection:
            result = connection.execute(sa.text(statement), *[rows] * bool(rows))
            return result.scalar() if result.returns_rows else None

    def add(self, frame):
        number, date = (lambda x: Decimal(str(x)), lambda day: day) if self.kind != "sqlite" else (float, str)
        rows = [
            {
                "y": number(row.y),
                "x": None if row.x != row.x else number(row.x),
                "g": row.g,
                "k": row.k,
                "flag": row.flag,
            }
            | {"day": date(datetime.date(2020, 1, 1) + datetime.timedelta(row.days))}
            for row in frame.itertuples()
        ]
        self.run(f"insert into {self.name} values (:y, :x, :g, :k, :flag, :day)", rows)

    def open(self, query=None):
        return open_table(location(self.url), TableOptions(query=query or self.query))


@pytest.fixture(
    params=[
        "sqlite",
        pytest.param("duckdb", marks=pytest.mark.slow),
        pytest.param("postgres", marks=pytest.mark.postgres),
        pytest.param("mariadb", marks=pytest.mark.mariadb),
    ]
)
def database(request, tmp_path):
    if request.param in ("sqlite", "duckdb"):
        made = Database(f"{request.param}:///{tmp_path}/a b.db")
    else:
        made = Database(os.environ[f"FEDLSQ_TEST_{request.param.upper()}"])
    made.add(FRAME)
    return made


def test_numerics_truth_values_dates_and_nulls_in_chunks(database, monkeypatch):
    monkeypatch.setattr(sql, "CHUNK_ROWS", 7)
    model = fedlsq.fit(
        "y ~ x + g + factor(k) + flag + I(day - '2020-01-01')", [database.url], query=database.query
    )
    expected = pooled("y ~ x + g + C(k) + flag + days", [FRAME])
    assert_allclose([model.x, model.bse], [expected.params, expected.bse], 1e-10)
    assert model.dropped_by_column == {"x": 12}


@pytest.mark.parametrize(
    "statement",
    [
        "delete from {}",
        "delete from {} returning *",
        "select 1; commit; delete from {}",
        "drop table {}",
        "commit; drop table {}",
        "with gone as (delete from {} returning *) select * from gone",
        "with one as (select 1) delete from {}",
        "truncate table {}",
        "/* select */ alter table {} rename to other",
        "select 1 -- '\n; drop table {} -- '",
        "/*!50000 drop table {} */",
    ],
)
def test_nothing_can_be_written(database, statement):
    with pytest.raises(InputError):
        database.open(statement.format(database.name))
    assert database.run(f"select count(*) from {database.name}") == 90


def test_the_digest_follows_the_rows_and_not_their_order(database):
    def digest(rest):
        return database.open(f"select * from {database.name} {rest}")._content_digest()

    assert digest("order by y") == digest("order by day desc") != digest("where k > 1")


def test_faults_are_named_at_the_site_alone(database, monkeypatch):
    with pytest.raises(PrivateInputError, match="secret") as caught:
        database.open(f"select secret from {database.name}")
    assert "secret" not in caught.value.public
    with pytest.raises(InputError, match="say which rows"):
        fedlsq.fit("y ~ x", [database.url])
    monkeypatch.setattr(frames, "MAX_CELLS", 100)
    with pytest.raises(InputError, match="more than 100 cells"):
        database.open()
    monkeypatch.setitem(sys.modules, "sqlalchemy", None)
    with pytest.raises(InputError, match=r"pip install \".\[sql\]\""):
        database.open()


async def test_a_job_keeps_its_rows_and_the_next_one_reads_anew(database, launch, tmp_path):
    study, others = Study(launch, tmp_path), cut(patients(120, 1), 2)
    study.files["a"] = database.url
    for name, frame in zip("bc", others, strict=True):
        frame.to_csv(study.files[name], index=False)
    await study.server()
    agent = await study.agent("a", "--query", database.query)
    await study.agent("b"), await study.agent("c")
    async with study.connect() as analyst:
        held = database.open()
        assert_same_fit(await analyst.fit("y ~ x + g"), pooled("y ~ x + g", [FRAME, *others]))
        database.add(more := FRAME[20:50].eval("y = y + 1"))
        assert len(next(held.chunks(["y"]))) == 90
        assert_same_fit(await analyst.fit("y ~ x + g"), pooled("y ~ x + g", [FRAME, more, *others]))
    await agent.err.wait_for("the data has changed")


@pytest.mark.slow
async def test_the_command_takes_several_and_never_writes_over_one(launch, tmp_path):
    urls = [f"sqlite:///{tmp_path}/{name}.db" for name in "ab"]
    for url, frame in zip(urls, cut(FRAME, 2), strict=True):
        frame.to_sql("t", sa.create_engine(url, poolclass=sa.NullPool))
    words = ["fit", "y ~ x", "--query", "select * from t", "--json", urls[0]]
    for more, sites in (([urls[1]], ["a", "b"]), (["--split-by", "k"], ["1", "2", "3"])):
        result = await (await launch(*words, *more)).result()
        assert list(result["site_rows"]) == sites
        assert_allclose(result["x"], pooled("y ~ x", [FRAME if len(more) == 1 else FRAME[:45]]).params, 1e-10)
    for more, cause in (
        (["--out", tmp_path / "a.db"], "would overwrite"),
        ([f"sqlite:///{tmp_path}/c.db"], "no such file"),
    ):
        refused = await launch(*words, *more)
        assert (await refused.exit_code(), cause in refused.err.text) == (2, True)
    assert not (tmp_path / "c.db").exists()


@pytest.mark.parametrize(
    "words",
    [
        "fit y~x --query q postgresql://ana:hush1@{}/db",
        "agent --query q postgresql://{}/db?password=hush1",
        "agent --query q postgresql://ana:hush1@hush1@{}/db",
        "agent --query q postgresql://ana:hush1/hush1@{}/db",
        "agent --query q nosuch://ana:hush1@{}/db",
        "solve postgresql://ana:hush1@{}/db",
        "predict a b postgresql://ana:hush1@{}/db",
    ],
)
async def test_a_password_shows_in_no_error(launch, words):
    command = await launch(*words.format(free_address().removeprefix("tcp://")).split())
    assert await command.exit_code() == 2
    assert "hush1" not in command.err.text + command.out.text


@pytest.mark.postgres
async def test_a_password_from_the_environment_or_the_url_shows_nowhere(launch, tmp_path, monkeypatch):
    database = Database(whole := os.environ["FEDLSQ_TEST_POSTGRES"])
    database.add(FRAME)
    password = sa.make_url(whole).password
    database.url = whole.replace(f":{password}@", "@")
    monkeypatch.setenv(PASSWORD, "wrong")
    with pytest.raises(InputError, match="password authentication failed"):
        database.open()
    monkeypatch.setenv(PASSWORD, password)
    for url in (database.url, whole):
        files = ["--log", tmp_path / "log", "--out", tmp_path / "model"]
        command = await launch("fit", "y ~ x", url, "--query", database.query, *files)
        assert await command.exit_code() == 0
        assert (
            password not in command.err.text + command.out.text + files[1].read_text() + files[3].read_text()
        )


def cells(table, name):
    return next(table.chunks([name]))[name].tolist()


def test_no_file_can_be_written(database, tmp_path):
    target = f"{tmp_path}/copy"
    for query in (
        f"select 1 into outfile '{target}'",
        f"select 1 /*! into outfile '{target}' */",
        f"copy {database.name} to '{target}'",
        f"vacuum into '{target}'",
        f"attach '{target}' as other",
    ):
        if "/*!" not in query or database.kind == "mysql":
            with pytest.raises(InputError, match="It was not run"):
                database.open(query)
    assert not os.path.exists(target)


@pytest.mark.parametrize("statement", ["delete from {}", "drop table {}"])
def test_the_connection_cannot_write_either(database, monkeypatch, statement):
    monkeypatch.setattr(sql, "check_query", lambda *_: None)
    with pytest.raises(InputError):
        database.open(statement.format(database.name))
    assert database.run(f"select count(*) from {database.name}") == 90


def test_ordinary_queries_pass(database):
    for query in (
        "-- don't drop anything; just read\nSELECT k FROM {} ; -- done",
        "/* insert into; */ with a as (select * from {}), b (k) as (select k from a) select k from b;",
        "select k, replace(g, 'a', 'b') as updated from {} where g != 'it''s; drop table x -- into'",
        'select k, y as "into; delete" from {}',
    ):
        assert sorted(cells(database.open(query.format(database.name)), "k")) == sorted(FRAME.k)


@pytest.mark.parametrize(
    ("dialect", "reads", "writes"),
    [
        ("mysql", r"select 'a\'; drop table t'", r"select 'a\''; drop table t -- '"),
        ("mysql", "select 1 # into x", "select 1 --1 into outfile 'x'"),
        ("mysql", "select `into`, insert('a', 1, 1, 'b'), 1 /*+ hint */", "select 1.into outfile 'x'"),
        ("mysql", "select 1 /* /* */", "select 1 /* /* */ into @x -- */"),
        ("postgresql", "select $a$ ; $$ into $a$", "select a$$ into x, b$$"),
        ("postgresql", r"select E'\'; drop'", r"select '\'; drop table t --'"),
        ("postgresql", "select 1 /* /* */ ; drop */", "select 1 # 2 into t"),
        ("postgresql", "select max(update) delete from t", "with a as (update t set x = 1) select 1"),
        ("postgresql", "(select lo_export from t) union select 2", "select lo_export(1, 'x')"),
        ("duckdb", "from t", "from t; copy t to 'x'"),
        ("sqlite", "select [it's; into]", "with recursive a(n) as (select 1) update t set x = 1"),
        ("mssql", "select [update] from t with (nolock)", "select 1 drop table t"),
        ("oracle", "select 'drop' from dual", "select s.nextval from dual"),
        ("other", 'select "delete" from t', r"select '\''; drop table t -- '"),
    ],
)
def test_each_dialect_has_its_own_strings_and_comments(dialect, reads, writes):
    check_query(reads, dialect)
    with pytest.raises(InputError, match="must be one SELECT"):
        check_query(writes, dialect)


@pytest.mark.mariadb
def test_mariadbs_own_settings_and_functions():
    database = Database(os.environ["FEDLSQ_TEST_MARIADB"])
    database.add(FRAME)
    name = database.name
    database.run(f"alter table {name} engine = MyISAM")
    database.run(f"create function f{name}() returns int begin delete from {name}; return 1; end")
    with pytest.raises(InputError, match="READ ONLY"):
        database.open(f"select f{name}()")
    assert database.run(f"select count(*) from {name}") == 90
    query = r"select 'a\' into @x -- ' as k"
    assert cells(database.open(query), "k") == ["a' into @x --"]
    database.url = database.url.replace("mysql+pymysql", "mariadb") + "?sql_mode=NO_BACKSLASH_ESCAPES"
    with pytest.raises(InputError, match="it has INTO"):
        database.open(query)


def test_times_and_durations_are_written_alike(database):
    clock, long = {
        "sqlite": ("time('08:30')", "'25:00:00'"),
        "mysql": ("time '08:30:00'", "time '25:00:00'"),
    }.get(database.kind, ("time '08:30:00'", "interval '25 hours'"))
    table = database.open(f"select {clock} as clock, {long} as stay")
    assert (cells(table, "clock"), cells(table, "stay")) == (["08:30:00"], ["25:00:00"])


def test_long_whole_numbers_arrive_exact_beside_nulls(database, monkeypatch):
    monkeypatch.setattr(sql, "CHUNK_ROWS", 2)
    kind = "integer" if database.kind == "sqlite" else "decimal(20, 0)"
    stored = [5, None, 10**18 + 1, None, 10**18 + 2]
    query = " union all ".join(f"select cast({each or 'null'} as {kind}) as id" for each in stored)
    assert [int(each) for each in database.open(query)._raw([0])[0].dropna()] == [5, 10**18 + 1, 10**18 + 2]


def test_an_unused_column_may_hold_anything(database):
    odd = {
        "sqlite": "cast(x'61818d' as text) a, x'00ff' b, 9e999 c",
        "duckdb": "date 'infinity' a, [1, 2] b, {'x': 1} c, now() d, time '24:00:00' e, 'nan'::double f",
        "mysql": "cast('0000-00-00' as date) a, x'00ff' b, point(1, 2) c, b'1' d",
        "postgresql": "date 'infinity' a, date '20214-01-01' b, timestamptz '0044-03-15 BC' c, "
        "time '24:00' d, "
        "array[date '-infinity'] e, interval '100000000 years' f, 'NaN'::numeric g, '{}'::json h, 1e400 i",
    }[database.kind]
    table = database.open(f"select k, {odd} from {database.name}").for_fitting()
    assert sorted(cells(table, "k")) == sorted(FRAME.k)
    assert len(table.digest()) == 32


@pytest.mark.postgres
def test_postgresql_without_an_encoding():
    server = sa.make_url(os.environ["FEDLSQ_TEST_POSTGRES"])
    name = f"d{uuid.uuid4().hex}"
    engine = sa.create_engine(server.set(drivername="postgresql+psycopg"), isolation_level="AUTOCOMMIT")
    with engine.connect() as connection:
        connection.exec_driver_sql(f"create database {name} encoding 'SQL_ASCII' template template0")
    engine.dispose()
    url = location(server.set(database=name).render_as_string(hide_password=False))
    query = r"select 'Zürich' as städte, E'Z\xfcrich' as latin, E'\x81' as bad, length('ü') as bytes"
    table = open_table(url, TableOptions(query=query))
    assert [cells(table, name) for name in ("städte", "latin", "bytes")] == [["Zürich"], ["Zürich"], [2]]
    with pytest.raises(InputError, match="'bad' has text in an unknown encoding"):
        cells(table, "bad")
    assert cells(open_table(url, TableOptions(query=query, encoding="cp850")), "bad") == ["ü"]


def test_the_uri_of_a_sqlite_file_has_no_host():
    assert sqlite_uri(PureWindowsPath(r"\\nas\share\a b.db")) == "file:////nas/share/a%20b.db?mode=ro"
    assert sqlite_uri(PureWindowsPath(r"C:\data\a.db")) == "file:///C:/data/a.db?mode=ro"
    assert sqlite_uri(PurePosixPath("/data/50%#1.db")) == "file:///data/50%25%231.db?mode=ro"


def test_sqlite_takes_a_path_that_starts_as_a_share_does(tmp_path):
    database = Database(f"sqlite:///{tmp_path}/a.db")
    database.add(FRAME)
    database.url = f"sqlite:////{tmp_path}/a.db"
    assert len(cells(database.open(), "k")) == 90


@pytest.mark.slow
def test_a_duckdb_file_that_is_mistyped_or_given_as_a_path(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        open_table(location(f"duckdb:///{tmp_path}/a.db"), TableOptions(query="select 1"))
    assert not list(tmp_path.iterdir())
    Database(f"duckdb:///{tmp_path}/a.db")
    with pytest.raises(InputError, match="is a DuckDB database: give it as duckdb:///"):
        open_table(tmp_path / "a.db")


@pytest.mark.parametrize(
    ("scheme", "module", "advice"),
    [
        ("mysql", "pymysql", "pip install pymysql"),
        ("mysql+mysqldb", "MySQLdb", "pip install mysqlclient"),
        ("postgresql+psycopg2", "psycopg2", "pip install psycopg2-binary"),
        ("snowflake", "snowflake", "pip install snowflake-sqlalchemy"),
        ("postgress", "postgress", "knows no database 'postgress'"),
    ],
)
def test_a_missing_driver_is_named_with_what_to_install(monkeypatch, scheme, module, advice):
    monkeypatch.setitem(sys.modules, module, None)
    url = free_address().replace("tcp", scheme) + "/db"
    with pytest.raises(InputError, match=advice):
        open_table(location(url), TableOptions(query="select 1"))
