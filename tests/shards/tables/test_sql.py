"""Tables from SQLite, and from the PostgreSQL that .ci/run starts."""

import datetime
import os
import sys
import uuid
from decimal import Decimal

import pytest
import sqlalchemy as sa
from numpy.testing import assert_allclose

import fedlsq
from fedlsq.shards.locations import PASSWORD, location
from fedlsq.shards.tables import frame as frames
from fedlsq.shards.tables import sql
from fedlsq.shards.tables.files import open_table
from fedlsq.shards.text.options import TableOptions
from fedlsq.solvers.errors import InputError, PrivateInputError
from support.processes import free_address
from support.regression import assert_same_fit, cut, patients, pooled
from support.studies import Study

FRAME = patients(90).round(3).assign(days=range(90), flag=lambda frame: frame.w > 1)
FRAME.loc[:11, "x"] = None


class Database:
    def __init__(self, url, is_postgres):
        self.url, self.name = url, f"t{uuid.uuid4().hex}"
        self.engine = sa.create_engine(
            url.replace("postgresql:", "postgresql+psycopg:"), poolclass=sa.NullPool
        )
        self.query = f"select * from {self.name} where g like '%' and g != ':a'"
        self.run(
            f"create table {self.name} (y numeric(8, 3), x numeric, g text, k integer, flag boolean, "
            "day date)"
        )
        self._is_postgres = is_postgres

    def run(self, statement, rows=()):
        with self.engine.begin() as connection:
            result = connection.execute(sa.text(statement), *[rows] * bool(rows))
            return result.scalar() if result.returns_rows else None

    def add(self, frame):
        number, date = (lambda x: Decimal(str(x)), lambda day: day) if self._is_postgres else (float, str)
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


@pytest.fixture(params=["sqlite", pytest.param("postgres", marks=pytest.mark.postgres)])
def database(request, tmp_path):
    is_postgres = request.param == "postgres"
    made = Database(
        os.environ["FEDLSQ_TEST_POSTGRES"] if is_postgres else f"sqlite:///{tmp_path}/a b.db", is_postgres
    )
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
    database = Database(whole := os.environ["FEDLSQ_TEST_POSTGRES"], True)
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
