"""No command writes over an input or a key, and a log holds whole lines only."""

import json
import os
import resource
import subprocess
import sys

import numpy as np
import pytest
from typer.testing import CliRunner

import fedlsq
from fedlsq.orchestrator.cli.main import app
from fedlsq.services.agent.audit import Audit
from fedlsq.services.network.keys import generate, read_secret
from fedlsq.solvers.exchange import Survey
from support.processes import free_address
from support.regression import patients


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "stderr", sys.stderr)
    for name, role in (("server", "server"), ("north", "agent")):
        generate(name, role, tmp_path / "keys")
    for name in ("p.csv", "other.csv"):
        patients().to_csv(name, index=False)
    fedlsq.fit("y ~ x", ["p.csv"]).save("model.json")
    np.savetxt("a.txt", np.eye(3)), np.savetxt("b.txt", np.ones(3)), np.savez("shard-0.npz", A=np.eye(3))
    os.symlink("p.csv", "soft"), os.link("p.csv", "hard"), os.symlink("a.txt", "a.png")
    os.symlink("keys/north.key", "innocent.json")
    return tmp_path


SERVER = "server --agents 1 --join-timeout 1 --bind ADDRESS"
AGENT = "agent p.csv --connect ADDRESS --server-timeout 1"


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (f"{SERVER} --key keys/server.key --allow keys --out keys/server.key", "would overwrite the input"),
        (f"{SERVER} --key keys/server.key --allow keys --log keys/north.pub", "holds a key"),
        (f"{SERVER} --checkpoint keys/north.key", "holds a key"),
        (f"{SERVER} --x0 b.txt --out b.txt", "would overwrite the input"),
        (f"{SERVER} --checkpoint run --out ./keys/../run", "both name"),
        (f"{SERVER} --log run --out run", "both name"),
        (f"{SERVER} --out absent/result", "its folder does not exist"),
        *(
            (f"{AGENT} --audit {name}", "would overwrite the input p.csv")
            for name in ("p.csv", "soft", "hard")
        ),
        (f"{AGENT} --audit other.csv", "not an audit log"),
        (f"{AGENT} --audit innocent.json", "holds a key"),
        ("relay p.csv --name r --agents 1 --connect ADDRESS --audit hard", "would overwrite the input"),
        ("fit y~x other.csv p.csv --log soft", "would overwrite the input"),
        ("fit y~x p.csv --out innocent.json", "holds a key"),
        ("predict model.json p.csv --out model.json", "would overwrite the input"),
        ("solve a.txt --rhs b.txt --out b.txt", "would overwrite the input"),
        ("solve a.txt --truth b.txt --out b.txt", "would overwrite the input"),
        ("compare a.txt --truth ones --plot a.png", "would overwrite the input"),
        ("plot a.txt --out a.png", "would overwrite the input"),
        ("split shard-0.npz --truth ones --agents 2 --out .", "would overwrite the input"),
    ],
)
def test_a_slip_of_the_hand_costs_nothing(folder, command, cause):
    before = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    error = CliRunner().invoke(app, command.replace("ADDRESS", free_address()).split()).exception
    assert isinstance(error, fedlsq.InputError)
    assert cause in str(error)
    assert {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()} == before


def test_a_model_is_not_saved_over_a_key(folder):
    with pytest.raises(fedlsq.InputError, match="holds a key"):
        fedlsq.Model.load("model.json").save("keys/north.key")


FILL_THE_DISK = """
from pathlib import Path
from fedlsq.services.agent.audit import Audit
from fedlsq.solvers.exchange import Survey
audit = Audit(Path("audit"))
while True:
    audit.sent(Survey(), {"north": {"rows": 1}})
"""


def test_a_full_disk_leaves_whole_lines_and_a_torn_one_is_cut_at_the_start(tmp_path):
    done = subprocess.run(
        [sys.executable, "-B", "-c", FILL_THE_DISK],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000)),
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert "cannot write the audit log audit: File too large" in done.stderr
    whole = (path := tmp_path / "audit").read_text()
    assert whole.endswith("}\n")
    path.write_text(whole + whole[:40])
    Audit(path).sent(Survey(), {"north": {}})
    assert len([json.loads(line) for line in path.read_text().splitlines()]) == whole.count("\n") + 1


def test_a_key_on_a_disk_without_modes_is_read(folder):
    (path := folder / "keys/north.key").chmod(0o777)
    assert read_secret(path, "agent").name == "north"


def test_a_rename_waits_for_a_reader_to_let_go(folder, monkeypatch):
    replace, refusals = os.replace, [PermissionError()] * 2

    def as_on_windows(*paths):
        if refusals:
            raise refusals.pop()
        replace(*paths)

    monkeypatch.setattr(os, "replace", as_on_windows)
    fedlsq.fit("y ~ z", ["p.csv"]).save("model.json")
    assert (fedlsq.Model.load("model.json").formula, refusals) == ("y ~ z", [])
