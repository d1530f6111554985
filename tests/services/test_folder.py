"""A study's store: how it is made, upgraded, and refused when it has been lost."""

import shutil
import sqlite3
import stat
from contextlib import closing

import pytest

from fedlsq.services.folder import AUDIT_FILE, SERVER_FILE, SITE_FILE, Claim, Database, StoreError
from fedlsq.solvers.errors import InputError

SCHEMA = "CREATE TABLE notes (text TEXT)"


def add_a_note(connection):
    connection.execute("INSERT INTO notes VALUES ('third', 3)")


UPGRADES = {1: "ALTER TABLE notes ADD size; INSERT INTO notes VALUES ('a; b', 2)", 2: add_a_note}


def notes(path, *arguments):
    with closing(Database(path, *arguments)) as database:
        return [tuple(row) for row in database.read("SELECT * FROM notes")]


@pytest.fixture
def running_release_2(tmp_path):
    """The path of a store that is open as release 0.2 has it, with everything in a write-ahead log."""
    (tmp_path / "live").mkdir()
    with closing(sqlite3.connect(path := tmp_path / "live" / SITE_FILE)) as connection:
        connection.executescript(
            f"PRAGMA journal_mode = WAL; {SCHEMA}; "
            "INSERT INTO notes VALUES ('first'); PRAGMA user_version = 1"
        )
        yield path


@pytest.fixture
def killed_release_2(running_release_2, tmp_path):
    return shutil.copytree(running_release_2.parent, tmp_path / "killed") / SITE_FILE


def test_an_old_store_is_upgraded_once_and_becomes_one_private_file(killed_release_2):
    killed_release_2.chmod(0o644)
    for _ in range(2):
        assert notes(killed_release_2, 3, "", UPGRADES) == [("first", None), ("a; b", 2), ("third", 3)]
    assert list(killed_release_2.parent.iterdir()) == [killed_release_2]
    assert stat.S_IMODE(killed_release_2.stat().st_mode) == 0o600


def test_an_upgrade_that_fails_changes_nothing(killed_release_2):
    with pytest.raises(StoreError, match="no such table"):
        Database(killed_release_2, 3, "", UPGRADES | {2: "DROP TABLE absent"})
    assert notes(killed_release_2, 1, SCHEMA) == [("first",)]


def test_a_store_is_read_but_not_upgraded_under_a_running_older_release(running_release_2):
    assert notes(running_release_2, 1, SCHEMA) == [("first",)]
    with pytest.raises(InputError, match="in use by an earlier release"):
        Database(running_release_2, 2, "", UPGRADES)


def test_a_store_that_was_copied_without_its_log_is_refused(running_release_2, tmp_path):
    shutil.copy(running_release_2, tmp_path)
    with pytest.raises(InputError, match=r"is empty.*site\.sqlite-wal.*Restore it from a backup"):
        Database(tmp_path / SITE_FILE, 1, SCHEMA)


def test_a_store_of_no_bytes_is_refused_and_its_log_is_kept(killed_release_2):
    killed_release_2.write_bytes(b"")
    with pytest.raises(InputError, match="is empty"):
        Database(killed_release_2, 1, SCHEMA)
    assert killed_release_2.with_name(f"{SITE_FILE}-wal").stat().st_size > 0


@pytest.mark.parametrize(
    ("store", "trace"), [(SITE_FILE, AUDIT_FILE), (SERVER_FILE, "lock"), (SERVER_FILE, "job-3.checkpoint")]
)
def test_a_used_folder_without_its_store_is_refused_and_left_as_it_is(tmp_path, store, trace):
    (tmp_path / trace).touch()
    with pytest.raises(InputError, match=f"{store} is gone, though the file {trace}.*new --study folder"):
        Claim(tmp_path, store)
    assert [path.name for path in tmp_path.iterdir()] == [trace]


def test_neither_other_files_nor_a_failed_first_start_count_as_use(tmp_path):
    (tmp_path / "patients.csv").touch()
    with closing(Claim(tmp_path, SITE_FILE)), pytest.raises(StoreError):
        Database(tmp_path / SITE_FILE, 1, "not SQL")
    with closing(Claim(tmp_path, SITE_FILE)):
        assert notes(tmp_path / SITE_FILE, 1, SCHEMA) == []


def test_a_transaction_inside_another_is_undone_with_it(tmp_path):
    with closing(Database(tmp_path / SITE_FILE, 1, SCHEMA)) as database:

        def write_and_fail():
            with database.writing():
                with database.writing() as connection:
                    connection.execute("INSERT INTO notes VALUES ('inner')")
                raise InputError("the audit log is full")

        with pytest.raises(InputError, match="audit log"):
            write_and_fail()
        assert database.read("SELECT * FROM notes") == []


def test_a_store_needs_no_shared_memory_and_asks_the_drive_to_flush(tmp_path):
    with closing(Database(tmp_path / SITE_FILE, 1, SCHEMA)) as database:
        settings = [database.read(f"PRAGMA {name}")[0][0] for name in ("journal_mode", "fullfsync")]
    assert settings == ["delete", 1]
