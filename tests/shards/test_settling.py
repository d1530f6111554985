"""A file that is still being written is waited for.

The clock here is simulated: each write happens when the reader has slept until its moment.
"""

import io
import os
import sys
import time

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import scipy.io

from fedlsq.orchestrator.cli.options.site import DataFlags
from fedlsq.orchestrator.cli.options.tables import LimitFlags, TableFlags
from fedlsq.services.agent.site_data import SiteData
from fedlsq.services.agent.store import open_site_database
from fedlsq.shards import settling
from fedlsq.shards.matrices.files import read_matrix
from fedlsq.shards.table_site import TableSite
from fedlsq.shards.tables.files import open_table
from fedlsq.solvers.errors import InputError, PrivateInputError

FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 2)).round(4), columns=["x", "y"])
CSV = FRAME.to_csv(index=False).encode()
# These are taken before the fixture that spares other tests the wait.
QUIET = {name: getattr(settling, name) for name in ("QUIET_SECONDS", "QUIET_SECONDS_AT_AN_AGENT")}


class Clock:
    """Stands in for the time module, and adds to files as its time passes."""

    def __init__(self):
        self.start = time.time()
        self.slept = 0.0
        self._writes = []

    def time(self):
        return self.start + self.slept

    monotonic = time

    def sleep(self, seconds):
        self.slept += seconds
        while self._writes and self._writes[0][0] <= self.time():
            _, path, piece = self._writes.pop(0)
            with path.open("ab") as stream:
                stream.write(piece)
            os.utime(path, (self.time(), self.time()))

    def export(self, path, content, pieces, pause):
        """Write the first piece now, and the others at intervals."""
        path.write_bytes(b"")
        size = len(content) // pieces + 1
        for at in range(pieces):
            self._writes.append((self.time() + at * pause, path, content[at * size : (at + 1) * size]))
        self.sleep(0)


@pytest.fixture
def clock(monkeypatch):
    made = Clock()
    monkeypatch.setattr(settling, "time", made)
    for name, seconds in QUIET.items():
        monkeypatch.setattr(settling, name, seconds)
    return made


def rows(table):
    [frame] = table.chunks(["x", "y"])
    return frame.to_numpy().tolist()


def rows_at_an_agent(path):
    return rows(DataFlags().open_site(path, "north", TableFlags(), LimitFlags(), "plain").table)


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "xlsx", "parquet", "xpt"])
def test_a_table_is_read_when_it_is_complete(clock, tmp_path, suffix):
    whole = tmp_path / f"whole.{suffix}"
    if suffix == "xpt":
        pyreadstat.write_xport(FRAME, str(whole))
    else:
        {"xlsx": FRAME.to_excel, "parquet": FRAME.to_parquet}.get(suffix, FRAME.to_csv)(whole, index=False)
    clock.export(tmp_path / f"site.{suffix}", whole.read_bytes(), pieces=7, pause=0.1)
    assert rows(open_table(tmp_path / f"site.{suffix}")) == FRAME.to_numpy().tolist()


@pytest.mark.parametrize("save", [np.save, np.savez, np.savetxt, scipy.io.mmwrite])
def test_a_matrix_is_read_when_it_is_complete(clock, tmp_path, save):
    content = io.BytesIO()
    save(content, FRAME.to_numpy())
    clock.export(tmp_path / "matrix", content.getvalue(), pieces=7, pause=0.1)
    assert read_matrix(tmp_path / "matrix").tolist() == FRAME.to_numpy().tolist()


def test_an_agent_sits_out_longer_pauses(clock, tmp_path):
    clock.export(tmp_path / "site.csv", CSV, pieces=3, pause=1.5)
    assert len(rows_at_an_agent(tmp_path / "site.csv")) == 300


def test_a_study_waits_for_a_new_export_and_reads_it_once(clock, tmp_path):
    path = tmp_path / "site.csv"
    FRAME[:200].to_csv(path, index=False)
    opened, log = [], []

    def open_site():
        opened.append(open_table(path))
        return TableSite(opened[-1], "north")

    site_data = SiteData(open_site, [path], open_site_database(tmp_path), log.append)
    clock.export(path, CSV, pieces=3, pause=1.5)
    site_data.refresh(starts_job=True)
    site_data.refresh(starts_job=True)
    assert [len(rows(table)) for table in opened] == [200, 300]
    assert log[0] == f"{path} is still being written: waiting for it"


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells who has a file open")
def test_a_writer_that_keeps_the_file_open_may_pause_longer(clock, tmp_path):
    clock.export(tmp_path / "site.csv", CSV, pieces=3, pause=8)
    with (tmp_path / "site.csv").open("ab"):
        assert len(rows_at_an_agent(tmp_path / "site.csv")) == 300


def test_a_program_that_holds_its_own_temporary_file_is_not_held_up(clock, tmp_path):
    clock.export(tmp_path / "site.csv", CSV, pieces=1, pause=0)
    with (tmp_path / "site.csv").open("ab"):
        assert len(rows(open_table(tmp_path / "site.csv"))) == 300
    assert clock.slept <= 0.3


@pytest.mark.parametrize(("age", "longest_wait"), [(3600, 0), (-3600, 0.3)])
def test_a_finished_file_is_not_held_up_whatever_its_date(clock, tmp_path, age, longest_wait):
    (tmp_path / "site.csv").write_bytes(CSV)
    os.utime(tmp_path / "site.csv", (clock.time() - age,) * 2)
    assert len(rows(open_table(tmp_path / "site.csv"))) == 300
    assert clock.slept <= longest_wait


def test_a_file_that_never_settles_is_refused(clock, tmp_path):
    clock.export(tmp_path / "site.csv", CSV, pieces=1000, pause=0.1)
    with pytest.raises(PrivateInputError, match=r"site\.csv is still being written after 60 s: try again"):
        open_table(tmp_path / "site.csv")


@pytest.mark.parametrize("fails", [False, True])
def test_a_change_during_the_read_makes_another(clock, tmp_path, fails):
    path = tmp_path / "site.csv"
    path.write_bytes(CSV[:100])

    def read():
        content = path.read_bytes()
        if content != CSV:
            path.write_bytes(CSV)
            if fails:
                raise InputError("it is truncated")
        return content

    assert settling.read_settled([path], read) == CSV
