"""The package as pip installs it, used from a folder that has packages with the names of our own folders."""

import json
import os
import re
import sys
import zipfile

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from support.processes import environment
from support.regression import HEART_COLUMNS, HOSPITALS, pooled
from support.repository import ROOT, call, copy_work_tree
from support.tutorial import follow_tutorial

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]

USE = """
import fedlsq, services
assert services.OWNER == "the user"
print(fedlsq.solve([([[2.0]], [6.0])] * 2, transport="tcp").x.round(9).tolist())
"""


def make_clone(folder):
    copy_work_tree(folder)
    call("git", "init", "-q", cwd=folder)
    call("git", "add", "-A", cwd=folder)
    author = ["-c", "user.name=test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false"]
    call("git", *author, "commit", "-qm", "All", cwd=folder)
    return folder


def build_wheel(python, clone):
    call(python, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", clone / "dist", clone)
    (wheel,) = (clone / "dist").iterdir()
    names = zipfile.ZipFile(wheel).namelist()
    assert {name.split("/")[0] for name in names if ".dist-info" not in name} == {"fedlsq"}
    static = (clone / "services/monitor/static").rglob("*.*")
    assert {"fedlsq/py.typed", *(f"fedlsq/{path.relative_to(clone)}" for path in static)} <= set(names)
    return wheel


def install(route, folder):
    clone = make_clone(folder / "clone")
    call(sys.executable, "-m", "venv", folder / "venv")
    python, command = (folder / "venv/bin" / name for name in ("python", "fedlsq"))
    source = build_wheel(python, clone) if route == "wheel" else f"git+{clone.as_uri()}"
    # Python compiles the modules that are imported, which are a small part of what pip would compile.
    call(python, "-m", "pip", "install", "--no-compile", source)
    return python, command


@pytest.mark.parametrize("route", ["wheel", "git"])
async def test_an_installed_package_runs_beside_the_users_own_services(
    tmp_path, route, request, launch, monkeypatch
):
    python, command = install(route, tmp_path)
    for package in ("services", "messages", "solvers"):
        (tmp_path / "project" / package).mkdir(parents=True)
        (tmp_path / "project" / package / "__init__.py").write_text('OWNER = "the user"')
    there = {"cwd": tmp_path / "project", "env": environment()}
    assert call(python, "-c", USE, **there) == "[3.0]\n"
    lines = call(command, "demo", **there).splitlines()
    assert [line.split()[0] for line in lines if line.endswith("  converged")] == ["ipg", "ipg-factored"]

    monkeypatch.chdir(tmp_path / "project")
    await follow_tutorial(launch, python, [command])

    data = request.getfixturevalue("data")
    solved = call(command, "solve", data / "matrices/bcsstm07.mtx", "--truth", "ones", "--json", **there)
    assert_allclose(json.loads(solved)["x"], 1, 1e-8)
    paths, formula = [data / f"tables/processed.{name}.data" for name in HOSPITALS], "thalach ~ age + C(cp)"
    fitted = json.loads(call(command, "fit", formula, *paths, "--columns", HEART_COLUMNS, "--json", **there))
    frames = [pd.read_csv(path, names=HEART_COLUMNS.split(","), na_values="?") for path in paths]
    assert_allclose(fitted["x"], pooled(formula, frames).params, 1e-9)


def test_the_readmes_first_command_installs_no_tools(tmp_path):
    command = re.search(r"```sh\n(.*)", (ROOT / "README.md").read_text())[1]
    outside = {name: value for name, value in environment().items() if name != "VIRTUAL_ENV"}
    # The interpreter that this environment was made from has pip.
    outside["PATH"] = os.pathsep.join([f"{sys.base_prefix}/bin", outside["PATH"]])
    assert "converged" in call("sh", "-c", command, cwd=copy_work_tree(tmp_path), env=outside)
    installed = {path.name.split("-")[0] for path in tmp_path.glob(".venv/lib/*/site-packages/*.dist-info")}
    assert {"fedlsq", "numpy"} <= installed
    assert not installed & {"pytest", "mypy", "ruff", "dask", "matplotlib", "pyarrow", "statsmodels"}
