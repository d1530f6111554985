"""The package as pip installs it, used from a folder that has packages with the names of our own folders."""

import sys
import zipfile

import pytest

from support.processes import environment
from support.repository import call, copy_work_tree

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]

USE = """
import fedlsq, services
assert services.OWNER == "the user"
print(fedlsq.solve([([[2.0]], [6.0])] * 2, transport="tcp").x.round(9).tolist())
"""


@pytest.fixture
def clone(tmp_path):
    folder = copy_work_tree(tmp_path / "clone")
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


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_package_runs_beside_the_users_own_services(clone, tmp_path, route):
    call(sys.executable, "-m", "venv", tmp_path / "venv")
    python, command = (tmp_path / "venv/bin" / name for name in ("python", "fedlsq"))
    call(
        python,
        "-m",
        "pip",
        "install",
        build_wheel(python, clone) if route == "wheel" else f"git+{clone.as_uri()}",
    )
    for package in ("services", "messages", "solvers"):
        (tmp_path / "project" / package).mkdir(parents=True)
        (tmp_path / "project" / package / "__init__.py").write_text('OWNER = "the user"')
    there = {"cwd": tmp_path / "project", "env": environment()}
    assert call(python, "-c", USE, **there) == "[3.0]\n"
    lines = call(command, "demo", **there).splitlines()
    assert [line.split()[0] for line in lines if line.endswith("  converged")] == ["ipg", "ipg-factored"]
