"""The earlier releases, built from git's history with the dependencies that each of them locked."""

import fcntl
import shutil
import sys
from contextlib import ExitStack

import pytest

from support.processes import environment, forking_commands
from support.repository import ROOT, call

COMMITS = {"0.1": "5e45cad", "0.2": "922d66c"}
# Both releases call themselves 0.1.0. Each has a module that no other has, which shows whose code runs.
OWN_MODULES = {"0.1": "fedlsq.services.hub", "0.2": "fedlsq.services.agent.holding"}


def build(release, folder):
    """Install the release in `folder`, unless another of pytest's workers has. Returns its interpreter."""
    if shutil.which("uv") is None:
        pytest.fail("building a release needs uv on PATH")
    folder.mkdir(exist_ok=True)
    python = folder / ".venv/bin/python"
    with open(folder / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "built").exists():
            call("git", "archive", "--output", folder / "source.tar", COMMITS[release], cwd=ROOT)
            call("tar", "-xf", "source.tar", cwd=folder)
            flags = ["--frozen", "--no-dev", "--extra", "plot", "--no-editable", "--no-compile-bytecode"]
            call("uv", "sync", *flags, cwd=folder)
            call(python, "-c", f"import {OWN_MODULES[release]}", cwd=folder.parent, env=environment())
            (folder / "built").touch()
    return python


@pytest.fixture(scope="session")
def pythons(tmp_path_factory, worker_id, may_fork):
    """The interpreter of each release, by its number, and that of "today"."""
    shared = tmp_path_factory.getbasetemp()
    if worker_id != "master":
        shared = shared.parent
    released = {release: build(release, shared / f"release-{release}") for release in COMMITS}
    with ExitStack() as stack:
        if may_fork:
            for python in released.values():
                stack.enter_context(forking_commands(python))
        yield released | {"today": sys.executable}
